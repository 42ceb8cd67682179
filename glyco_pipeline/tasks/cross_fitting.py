"""Models that only learn a number from a row: the task supplies labels, sampling and calibration.

Several members are trained, each without some of the people. What a member makes of those it left
out decides calibration, thresholds and intervals. A prediction is the mean of all members.
People are read one at a time, so memory is bounded by `training.max_windows`.
"""

import logging
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple
from zlib import crc32

import numpy as np
import pandas as pd
from scipy.special import logit

from glyco_pipeline.errors import UnsuitableData
from glyco_pipeline.models.backend import keras
from glyco_pipeline.models.estimators import fit_logistic, predict_logistic
from glyco_pipeline.models.export import PortableNetwork
from glyco_pipeline.prepare.missingness import cadence_at
from glyco_pipeline.prepare.splits import sample_patients
from glyco_pipeline.prepare.windows import is_beyond, is_prediction_slot
from glyco_pipeline.scoring import operating_point
from glyco_pipeline.scoring.baselines import RULES, rule_counts
from glyco_pipeline.scoring.event_metrics import NOUNS
from glyco_pipeline.scoring.timeline import Timeline, timeline_of
from glyco_pipeline.settings.sections import EVENTS, MINUTES_PER_DAY, SLOTS_PER_DAY
from glyco_pipeline.store.model_files import Arrays, Part
from glyco_pipeline.store.text_columns import repeated
from glyco_pipeline.store.warehouse import Cohort
from glyco_pipeline.tasks.base import Model
from glyco_pipeline.threads import in_threads

# One patient's slots with `cadence_min`, and [slots, outputs] from members that had not seen them.
Unseen = list[tuple[pd.DataFrame, np.ndarray]]
log = logging.getLogger(__name__)


class Examples(NamedTuple):
    at: np.ndarray  # each row's slot
    inputs: np.ndarray
    targets: np.ndarray  # [rows, outputs]; NaN where a row teaches that output nothing
    is_rare: np.ndarray  # when rows are sampled, these go first
    columns: Any = None  # the inputs' names, for a model that needs them


def members_of(groups: dict[str, str], members: int) -> dict[str, int | None]:
    """The member that leaves each patient out. None if they are so few that time must be split."""
    places = {group: at for at, group in enumerate(sorted(set(groups.values())))}
    is_enough = len(places) >= members
    return {
        patient: places[group] % members if is_enough else None for patient, group in groups.items()
    }


def drawing_order(is_rare: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """All positions, shuffled, with common and rare rows taking turns while both last."""
    rare, common = (rng.permutation(np.flatnonzero(kind)) for kind in (is_rare, ~is_rare))
    both = min(len(rare), len(common))
    turns = np.column_stack([common[:both], rare[:both]]).ravel()
    return np.concatenate([turns, common[both:], rare[both:]])


class _Drawn(NamedTuple):
    """The first of one patient's examples in their drawing order."""

    rows: np.ndarray  # each one's position among them all
    examples: Examples
    slots: int
    limit: int  # of how many were kept


def _stacked(parts: list[np.ndarray], orders: list[np.ndarray]) -> np.ndarray:
    """Those rows of each part in one array, without a second copy of them all on the way."""
    ends = np.cumsum([len(order) for order in orders])
    whole = np.empty((ends[-1], *parts[0].shape[1:]), parts[0].dtype)
    for part, order, end in zip(parts, orders, ends, strict=True):
        whole[end - len(order) : end] = part[order]
    return whole


class CrossFitted(Model):
    """Its settings have `members`, and may have `max_rows`."""

    samples_rows = True
    columns: Any  # of its examples, once it is being fitted

    @abstractmethod
    def slot_inputs(self, patient: Cohort, slots: pd.DataFrame) -> np.ndarray:
        """A row for each slot, from the past only."""

    @abstractmethod
    def examples(self, patient: Cohort, slots: pd.DataFrame) -> Examples: ...

    @abstractmethod
    def fit_member(self, member: int, inputs: np.ndarray, targets: np.ndarray) -> None: ...

    @abstractmethod
    def apply_member(self, member: int, inputs: np.ndarray) -> np.ndarray:
        """[rows, outputs]"""

    @abstractmethod
    def tune(self, unseen: Unseen) -> list[dict[str, Any]]:
        """Add the parts that turn outputs into predictions, and say what was found."""

    @abstractmethod
    def rows(self, slots: pd.DataFrame, outputs: np.ndarray) -> pd.DataFrame:
        """From prediction slots and the members' mean there."""

    @abstractmethod
    def decoding(self) -> tuple[dict[str, Any], tuple[str, ...]]:
        """For model.json: the numbers that `rows` works with, and the recipes that explain them."""

    def mean_network(
        self,
        person: Cohort,
        member_in_keras: Callable[[int, Any], Any],
        input_description: dict[str, Any],
        recipes: tuple[str, ...],
    ) -> PortableNetwork:
        """All members in one graph. `member_in_keras` is `apply_member` for a Keras tensor."""
        at, members = (
            is_prediction_slot(slots := person.table("slots")),
            range(self.settings.members),
        )
        rows, (description, last_recipes) = self.slot_inputs(person, slots)[at], self.decoding()
        inputs = keras.Input(rows.shape[1:], name="inputs")
        mean = sum(member_in_keras(member, inputs) for member in members) / len(members)
        return PortableNetwork(
            self.task.name,
            keras.Model(inputs, mean),
            {"input": input_description, **description},
            rows,
            self.mean_output(rows),
            slots["time"][at],
            (*recipes, *last_recipes),
        )

    def chosen_examples(
        self, patient: Cohort, slots: pd.DataFrame, choose: Callable[[np.ndarray], np.ndarray]
    ) -> tuple[np.ndarray, Examples]:
        """The positions that `choose` makes of `is_rare`, and the examples there."""
        at, inputs, targets, is_rare, columns = self.examples(patient, slots)
        rows = choose(is_rare)
        return rows, Examples(at[rows], inputs[rows], targets[rows], is_rare[rows], columns)

    def _draw(self, patient: Cohort, most: int, rng: np.random.Generator) -> _Drawn | None:
        if (slots := patient.table("slots"))["observed_mg_dl"].isna().all():
            return None
        chosen = self.chosen_examples(
            patient, slots, lambda is_rare: drawing_order(is_rare, rng)[:most].copy()
        )
        return _Drawn(*chosen, len(slots), most)

    def _draws(self, cohort: Cohort, share: int) -> list[tuple[str, _Drawn | None]]:
        """At least that many rows of everybody who has them.

        A reentrant model draws each patient's by their id, and so only once for all the folds.
        """
        if not self.is_reentrant:
            rng = np.random.default_rng(self.task.seed)
            return [(name, self._draw(view, share, rng)) for name, view in cohort.one_by_one()]

        def draw(name: str) -> tuple[str, _Drawn | None]:
            if name not in noted or (noted[name] and noted[name].limit < share):
                rng = np.random.default_rng([self.task.seed, crc32(name.encode())])
                spare = share // 50 + 1  # the next fold may have fewer people to share among
                noted[name] = self._draw(cohort.only([name]), share + spare, rng)
            return name, noted[name]

        with cohort.memo.notes(
            "examples", (type(self), repr(self.task), repr(cohort.before))
        ) as noted:
            drawn = list(in_threads(draw, sorted(cohort.patients)))
            if cohort.before:  # a production model's, which no other will ask for
                noted.clear()
        return drawn

    def fit_members(self, inputs: np.ndarray, targets: np.ndarray, owners: np.ndarray) -> None:
        """Each on the rows that it does not own."""
        for member in range(self.settings.members):
            self.fit_member(member, inputs[owners != member], targets[owners != member])

    def _train(self, cohort: Cohort, share: int, left_out_by: Callable[[str, int], Any]) -> int:
        """Returns the number of rows."""
        drawn = [(name, each) for name, each in self._draws(cohort, share) if each]
        orders = [np.argsort(each.rows[:share]) for _, each in drawn]
        owned = [
            left_out_by(name, each.slots)[each.examples.at[order]]
            for (name, each), order in zip(drawn, orders, strict=True)
        ]
        if len({member for owners in owned for member in np.unique(owners)}) < 2:
            raise UnsuitableData("too few labelled slots to train a model and to calibrate it")
        examples = [each.examples for _, each in drawn]
        inputs = _stacked([each.inputs for each in examples], orders)
        targets = _stacked([each.targets for each in examples], orders)
        self.columns = examples[0].columns
        del drawn, examples
        self.fit_members(inputs, targets, np.concatenate(owned))
        return len(inputs)

    def fit(self, cohort: Cohort) -> list[dict[str, Any]]:
        people, members = cohort.table("patients").set_index("patient_id"), self.settings.members
        member_of = members_of(people["group_id"].to_dict(), members)
        most_windows = self.task.training.max_windows
        most = min(most_windows, getattr(self.settings, "max_rows", None) or most_windows)
        share = most if people["windows"].sum() <= most else max(most // len(people), 2)

        def left_out_by(patient: str, slots: int) -> np.ndarray:
            member = member_of[patient]
            return np.arange(slots) * members // slots if member is None else np.full(slots, member)

        def unseen_outputs(patient: str) -> tuple[pd.DataFrame, np.ndarray] | None:
            view = cohort.only([patient])
            if not len(at := np.flatnonzero(is_prediction_slot(slots := view.table("slots")))):
                return None
            inputs, by = self.slot_inputs(view, slots), left_out_by(patient, len(slots))[at]
            # Members leave out time in order, so their rows come in order too.
            scored = np.vstack([self.apply_member(m, inputs[at[by == m]]) for m in np.unique(by)])
            outputs = np.full((len(slots), scored.shape[1]), np.nan)
            outputs[at] = scored
            cadence_min = cadence_at(view.table("periods"), slots["time"])
            return slots.assign(cadence_min=cadence_min), outputs

        training_rows = self._train(cohort, share, left_out_by)
        sample = sample_patients(people["windows"].to_dict(), most_windows, self.task.seed)
        outputs = (
            in_threads(unseen_outputs, sample) if self.is_reentrant else map(unseen_outputs, sample)
        )
        unseen = list(filter(None, outputs))
        self.parts["training"] = Part(self.provenance(people.index), {})
        return [
            row | {"members": members, "training_rows": training_rows} for row in self.tune(unseen)
        ]

    def mean_output(self, inputs: np.ndarray) -> np.ndarray:
        return np.mean([self.apply_member(m, inputs) for m in range(self.settings.members)], axis=0)

    def slot_outputs(self, patient: Cohort, slots: pd.DataFrame) -> np.ndarray:
        """The members' mean at each prediction slot."""
        return self.mean_output(self.slot_inputs(patient, slots)[is_prediction_slot(slots)])

    def predict(self, cohort: Cohort, with_rivals: bool) -> pd.DataFrame:
        located, outputs = [], []
        for _, patient in cohort.one_by_one():
            if (at := is_prediction_slot(slots := patient.table("slots"))).any():
                outputs.append(self.slot_outputs(patient, slots))
                located.append(slots[at])
        if not located:
            return pd.DataFrame()
        return self.rows(pd.concat(located, ignore_index=True), np.vstack(outputs))


def _log_odds(chances: np.ndarray) -> np.ndarray:
    return logit(chances.clip(1e-6, 1 - 1e-6))[:, None]


def _calibration(name: str, scores: np.ndarray, labels: np.ndarray) -> Arrays:
    fitted = {"coefficients": np.ones(1), "intercept": np.zeros(1)}
    if 0 < labels.sum() < len(labels):
        fitted = fit_logistic(_log_odds(scores), labels)
    return {f"{name}.{key}": values for key, values in fitted.items()}


def _calibrated(name: str, arrays: Arrays, scores: np.ndarray) -> np.ndarray:
    fitted = {key: arrays[f"{name}.{key}"] for key in ("coefficients", "intercept")}
    return predict_logistic(fitted, _log_odds(scores))


class ScoredAlarm(CrossFitted):
    """A member gives a score from 0 to 1 for each event."""

    # Where in a member's outputs the pair lies that each probability is calibrated from.
    calibrated_from: ClassVar[dict[str, int]] = {"episode": 0, "crossing": 0}

    def _raw_chances(self, event: str, outputs: np.ndarray) -> dict[str, np.ndarray]:
        at = EVENTS.index(event)
        return {name: outputs[:, first + at] for name, first in self.calibrated_from.items()}

    def timeline(self, slots: pd.DataFrame, event: str) -> Timeline:
        return timeline_of(slots, event, self.task.preparation, self.task.training_rules)

    def examples(self, patient: Cohort, slots: pd.DataFrame) -> Examples:
        """Positive from just before the last chance to warn in time; negative if it would be false.

        Late alarms count as positives: without them a model is silent before a sudden episode.
        """
        columns = []
        for line in (self.timeline(slots, event) for event in EVENTS):
            is_positive = line.lead <= line.rules.min_lead_slots + 1
            columns.append(
                np.where(line.is_open & (is_positive | line.is_false), is_positive, np.nan)
            )
        targets = np.column_stack(columns)
        at = np.flatnonzero(~np.isnan(targets).all(axis=1))
        inputs = self.slot_inputs(patient, slots)[at]
        return Examples(at, inputs, targets[at], (targets[at] == 1).any(axis=1))

    def tune_event(self, event: str, unseen: Unseen) -> Part:
        preparation, judged = self.task.preparation, []
        lines = [self.timeline(slots, event) for slots, _ in unseen]
        scores = [outputs[:, EVENTS.index(event)] for _, outputs in unseen]
        for (slots, outputs), line, score in zip(unseen, lines, scores, strict=True):
            beyond = pd.Series(is_beyond(slots["truth_mg_dl"].to_numpy(), event, preparation))
            crosses = (
                beyond.rolling(preparation.horizon_slots).max().shift(-preparation.horizon_slots)
            )
            outcomes = {"score": score, "episode": line.is_followed, "crossing": crosses > 0}
            outcomes |= {f"raw_{k}": raw for k, raw in self._raw_chances(event, outputs).items()}
            judged.append(pd.DataFrame(outcomes)[line.is_known])
        known = pd.concat(judged)
        thresholds, counts = operating_point.sweep(lines, scores)
        arrays = {
            "thresholds": thresholds,
            "counts": counts,
            "trend_counts": sum(
                rule_counts(slots, line, event, preparation, [RULES["trend"]])[0]
                for (slots, _), line in zip(unseen, lines, strict=True)
            ),
        }
        for name in ("episode", "crossing"):
            arrays |= _calibration(name, known[f"raw_{name}"].to_numpy(), known[name].to_numpy())
        minutes = sum(
            slots["cadence_min"].to_numpy()[np.isfinite(score)].sum()
            for (slots, _), score in zip(unseen, scores, strict=True)
        )
        info = {
            "event": event,
            "prediction_days": float(minutes / MINUTES_PER_DAY),
            "episodes": sum(len(line.starts) for line in lines),
            "prediction_slots": int(sum(np.isfinite(score).sum() for score in scores)),
        }
        return Part(info, {name: np.asarray(values) for name, values in arrays.items()})

    def most_false_alarms(self, event: str) -> float:
        """On the people that the threshold is tuned on."""
        info, arrays = self.parts[event]
        # Earlier releases stored slots alone, and their versions must keep their thresholds.
        days = info.get("prediction_days", info["prediction_slots"] / SLOTS_PER_DAY)
        return self.task.most_false_alarms(days, arrays["trend_counts"])

    def operating_point(self, event: str) -> tuple[float, bool]:
        """The threshold, and whether it warned of as many episodes at all as the trend rule."""
        info, arrays = self.parts[event]
        most_false = self.most_false_alarms(event)
        choice = operating_point.choose(arrays["counts"], arrays["trend_counts"], most_false)
        if choice.position is None or not info["episodes"]:
            return np.inf, False
        return float(arrays["thresholds"][choice.position]), choice.warns_as_often

    def tune(self, unseen: Unseen) -> list[dict[str, Any]]:
        summaries = []
        for event in EVENTS:
            self.parts[event] = self.tune_event(event, unseen)
            threshold, warns_as_often = self.operating_point(event)
            summaries.append(self.parts[event].info | {"warns_as_often_as_trend": warns_as_often})
            if np.isinf(threshold):
                log.warning(
                    "  no threshold can warn of %s, so that alarm stays silent", NOUNS[event]
                )
        return summaries

    def rows(self, slots: pd.DataFrame, outputs: np.ndarray) -> pd.DataFrame:
        preparation, frames = self.task.preparation, []
        for event, score in zip(EVENTS, outputs.T, strict=False):
            arrays, (threshold, _) = self.parts[event].arrays, self.operating_point(event)
            is_there = is_beyond(slots["observed_mg_dl"].to_numpy(), event, preparation)
            raw = self._raw_chances(event, outputs)
            chances = {
                "probability": _calibrated("episode", arrays, raw["episode"]),
                "score": score,
                f"probability_{preparation.horizons_min[-1]}_min": _calibrated(
                    "crossing", arrays, raw["crossing"]
                ),
            }
            frames.append(
                slots[["patient_id", "time"]].assign(
                    model=repeated([self.task.name], len(slots)),
                    event=repeated([event], len(slots)),
                    trained_on=repeated(["all"], len(slots)),
                    decision=is_there | (score > threshold),
                    threshold=np.float32(threshold),
                    **{k: np.where(is_there, 1, v).astype(np.float32) for k, v in chances.items()},
                )
            )
        return pd.concat(frames, ignore_index=True)

    def decoding(self) -> tuple[dict[str, Any], tuple[str, ...]]:
        thresholds, calibration = {}, {}
        for at, event in enumerate(EVENTS):
            arrays, (threshold, _) = self.parts[event].arrays, self.operating_point(event)
            thresholds[event] = threshold if np.isfinite(threshold) else None
            calibration[event] = {
                name: {
                    "output": first + at,
                    "slope": arrays[f"{name}.coefficients"].item(),
                    "intercept": arrays[f"{name}.intercept"].item(),
                }
                for name, first in self.calibrated_from.items()
            }
        kinds = ["score", *(name for name, first in self.calibrated_from.items() if first)]
        output = {"units": "0 to 1", "columns": [f"{e}_{kind}" for kind in kinds for e in EVENTS]}
        numbers = {"output": output, "thresholds": thresholds, "calibration": calibration}
        return numbers, ("scored_alarm", "alarm_rules")
