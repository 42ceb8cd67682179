"""Our own study: the earliest alarm that is rarely false.

Networks give the hazard that an episode starts in each of the next nine slots. The score sets the
episodes that cannot wait against a false alarm, and is then held to the trend rule's false alarms
on the person's own past.
"""

import logging
from collections.abc import Callable
from functools import partial
from itertools import accumulate
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from pydantic import Field
from scipy.special import expit

from glyco_pipeline.models import dense_network, training
from glyco_pipeline.models.backend import keras, tf
from glyco_pipeline.models.export import PortableNetwork
from glyco_pipeline.models.keras_network import fit_keras
from glyco_pipeline.prepare import history
from glyco_pipeline.prepare.doses import amounts_on_grid
from glyco_pipeline.prepare.on_board import on_board_features
from glyco_pipeline.prepare.windows import is_prediction_slot
from glyco_pipeline.reports.alarm_sections import thresholds
from glyco_pipeline.reports.blocks import Evidence, Text
from glyco_pipeline.scoring import events, operating_point
from glyco_pipeline.scoring.baselines import RULES, rule_scores
from glyco_pipeline.scoring.timeline import FALSE, Timeline
from glyco_pipeline.settings.sections import (
    EVENTS,
    SLOT_MIN,
    SLOTS_PER_DAY,
    Preparation,
    Scoring,
    Section,
)
from glyco_pipeline.store.model_files import Part
from glyco_pipeline.store.warehouse import Cohort
from glyco_pipeline.studies import early_warning_revision_1
from glyco_pipeline.studies.base import Study
from glyco_pipeline.tasks.alarm import AlarmTask, CalibratedAlarmTask
from glyco_pipeline.tasks.base import Chapter
from glyco_pipeline.tasks.cross_fitting import Examples, ScoredAlarm, Unseen
from glyco_pipeline.threads import in_threads

NAME = "early_warning"
LEADS = Scoring().max_lead_slots
_HAZARDS = len(EVENTS) * LEADS  # a network's first outputs; any auxiliary ones follow
_INWARDS = {"hypo": 1, "hyper": -1}  # from the limit towards the range between the two
log = logging.getLogger(__name__)


class EarlyWarning(Section):
    """Our own alarm. It has no paper, so both profiles are the same."""

    false_alarms_per_day: float | None = Field(
        default=None, gt=0, description="A budget for each event. Unset, it is the trend rule's."
    )
    false_alarm_margin: float = Field(
        default=0.02,
        ge=0,
        lt=1,
        description="Without a budget: the share of the rule's false alarms to stay below it by.",
    )
    night_threshold: Literal["if_better", "never", "always"] = Field(
        default="if_better",
        description="Whether nights get a threshold of their own, in versions of revision 1.",
    )
    notice_min: int = Field(
        default=15, ge=5, le=35, multiple_of=5, description="The notice that the alarm aims for."
    )
    target_slots: int = Field(
        default=2, ge=1, le=9, description="Slots of lead, from the notice on, that it sounds for."
    )
    inputs: list[Literal["hours", "clock", "personal", "on_board"]] = Field(
        default=["hours", "clock", "personal"],
        description="What the model sees besides the last hour of glucose.",
    )
    has_moved_limits: bool = Field(
        default=True, description="Train on limits moved at random, which gives more episodes."
    )
    has_auxiliary_targets: bool = Field(
        default=True, description="Also learn where glucose goes, which every slot can teach."
    )
    has_slow_copies: bool = Field(
        default=True, description="Also train on traces thinned to 15 minutes."
    )
    adapts_to_person: bool = Field(
        default=True, description="Hold the score to the rule's false alarms on the person's past."
    )
    members: int = Field(default=4, ge=2, le=20, description="Networks in the ensemble.")
    units: int = Field(default=64, ge=1, description="Width of both hidden layers.")
    dropout: float = Field(default=0.1, ge=0, le=0.9, description="The dropout rate.")
    l2: float = Field(default=1e-4, ge=0, description="The penalty on squared weights.")
    input_noise: float = Field(
        default=0.5, ge=0, description="Training noise on the hours and personal inputs."
    )
    learning_rate: float = Field(default=0.007, gt=0, description="Adam's first step size.")
    batch_size: int = Field(default=1024, ge=1, description="Slots in a training step.")
    epochs: int = Field(
        default=8, ge=1, description="Each draws as many rows as there are, up to 300,000."
    )


# What a network sees

_SLOW_STEP = 3


def slow_copy(observed: pd.Series) -> pd.Series | None:
    """The trace as a 15-minute sensor would have taken it; None if it is one already."""
    is_known = observed.notna()
    if (is_known & is_known.shift(fill_value=False)).sum() < is_known.sum() / 2:
        return None
    return observed.where(np.arange(len(observed)) % _SLOW_STEP == 0)


def _on_board(patient: Cohort, times: pd.Series) -> history.Columns:
    given, eaten = patient.table("boluses"), patient.table("meals")
    boluses = amounts_on_grid(times, given["start_time"], given["end_time"], given["dose_u"])
    meals = amounts_on_grid(times, eaten["time"], eaten["time"], eaten["carbs_g"])
    return on_board_features("bolus", boluses) | on_board_features("meal", meals)


def input_table(
    patient: Cohort, slots: pd.DataFrame, groups: list[Any], at: history.Slots = slice(None)
) -> pd.DataFrame:
    """A row for each slot, or for those `at`, with columns GROUP.FEATURE. Unknown is zero."""
    observed, limits, index = slots["observed_mg_dl"], patient.preparation, slots.index[at]
    builders = {
        "recent": lambda: history.recent_features(observed, limits, at),
        "hours": lambda: history.hours_features(observed, limits, at),
        "clock": lambda: history.clock_features(slots["time"].iloc[at]),
        "personal": lambda: history.personal_features(observed, limits, at),
        "on_board": lambda: {k: v.iloc[at] for k, v in _on_board(patient, slots["time"]).items()},
    }
    columns = {
        f"{group}.{name}": values
        for group, build in builders.items()
        if group == "recent" or group in groups
        for name, values in build().items()
    }
    names = [*columns, *(f"moved.{event}" for event in EVENTS)]  # only training moves a limit
    table = np.zeros((len(names), len(index)), np.float32)
    for row, values in zip(table, columns.values(), strict=False):
        row[:] = values.to_numpy()
        row[np.isnan(row)] = 0
    return pd.DataFrame(table.T, index, names, copy=False)


# What it learns

_FORECAST_SLOTS = np.array([1, 2, 3, 4, 6, 9])
_FORECAST_CUTS = np.array([-0.045, -0.018, 0, 0.018, 0.045])  # log change in one slot
_AUXILIARY_WEIGHT = 0.1
_MOVES_MG_DL = {"hypo": (-10, 35), "hyper": (-45, 45)}  # inwards
_STREAM_DROPOUT = 0.3
_MOST_ROWS_AN_EPOCH = 300_000
_BLOCK_ROWS = 2048  # few enough to stay in the processor's cache
_NO_LABEL = -1


def outlook(slots: pd.DataFrame, preparation: Preparation) -> np.ndarray:
    """[slots, values] from which labels follow for any limit; NaN without truth for them all.

    For each event, how far inwards its limit can move before no alarm could sound here, and before
    an episode has started within 1, 2, ... slots. Then the log changes of glucose.
    """
    truth, run_slots, columns = slots["truth_mg_dl"], Scoring().run_slots, []
    for event in EVENTS:
        room = _INWARDS[event] * (truth.to_numpy() - preparation.limit(event))
        levels = np.append(events.episode_levels(room, run_slots), [np.inf] * LEADS)
        now, *ahead = sliding_window_view(levels, len(room))
        columns += [np.minimum(room, now), *accumulate(ahead, np.minimum)]
    columns += [np.log(truth.shift(-ahead) / truth) for ahead in _FORECAST_SLOTS]
    span = LEADS + run_slots
    has_truth = truth.notna().rolling(span).min().shift(1 - span).to_numpy() == 1
    return np.where(has_truth, np.array(columns, np.float32), np.nan).T


def hazard_labels(room: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """From one event's columns of `outlook`. A slot has a label until an episode has started."""
    has_started = room < moves[:, None]
    is_over = has_started[:, :-1] | has_started[:, :1]
    return np.where(is_over, _NO_LABEL, has_started[:, 1:]).astype(np.int8)


def _loss(logits: Any, labels: Any, weighting: Any, weights: Any) -> Any:
    labels = tf.cast(labels, tf.float32)
    worth = np.where(np.arange(labels.shape[1]) < _HAZARDS, 1, _AUXILIARY_WEIGHT)
    losses = (tf.nn.softplus(logits) - labels * logits) * worth
    return training.mean_of_rows(tf.where(labels == _NO_LABEL, 0.0, losses), weighting)


def _span(columns: pd.Index, pattern: str) -> slice:
    """The columns that match, which lie side by side. A slice is far quicker than a mask."""
    at = np.flatnonzero(columns.str.match(pattern))
    return slice(at[0], at[-1] + 1) if len(at) else slice(0)


def _nearness(inputs: np.ndarray, columns: pd.Index, event: str) -> np.ndarray:
    """From 0 to 1: whether glucose is within the limit, and near it or heading there."""
    side = history.SIDES[event]
    named = columns.get_indexer([f"recent.from_{side}", f"recent.heading_{side}_2"])
    room = _INWARDS[event] * history.mg_dl_from_limit(inputs[:, named], event)
    return (room[:, 0] > -0.5) * expit((25 - room.min(axis=1)) / 10)


def _is_near_low(observed: pd.Series, at: np.ndarray, limits: Preparation) -> np.ndarray:
    table = pd.DataFrame(history.limit_features(observed, limits, "hypo", at)).add_prefix("recent.")
    return _nearness(table.to_numpy(np.float32), table.columns, "hypo") > 0.25


def move_limit(inputs: np.ndarray, columns: pd.Index, event: str, moves: np.ndarray) -> None:
    """In place: each row as it would be with the limit that many mg/dL further inwards."""
    relative = _span(columns, rf"recent\.(from|heading)_{history.SIDES[event]}")
    mg_dl = history.mg_dl_from_limit(inputs[:, relative], event)
    inputs[:, relative] = history.from_limit(mg_dl - _INWARDS[event] * moves[:, None], event)
    inputs[:, columns.get_loc(f"moved.{event}")] = moves / 20


def _draw_epoch(
    inputs: np.ndarray,
    outlooks: np.ndarray,
    rows: np.ndarray,
    chances: np.ndarray,
    columns: pd.Index,
    settings: EarlyWarning,
    space: np.ndarray,
    rng: np.random.Generator,
) -> training.Samples:
    """Its inputs fill `space`, as getting that much fresh memory takes longer than the drawing."""
    size = len(space)
    drawn = np.repeat(rows, rng.multinomial(size, chances))
    inputs, labels = inputs.take(drawn, 0, space, "clip"), []
    *rooms, changes = np.hsplit(outlooks[drawn], [LEADS + 1, 2 * (LEADS + 1)])

    # A person has few lows below 70, but many below 80 or 90, and they come about alike.
    for event, room in zip(EVENTS, rooms, strict=True):
        moves = rng.integers(*_MOVES_MG_DL[event], size, endpoint=True).astype(np.float32)
        moves *= settings.has_moved_limits & (moves <= room[:, 0])
        move_limit(inputs, columns, event, moves)
        labels.append(hazard_labels(room, moves))
    if settings.has_auxiliary_targets:
        cuts = np.outer(_FORECAST_SLOTS**0.8, _FORECAST_CUTS)
        labels.append((changes[:, :, None] > cuts).reshape(size, -1))

    # Slow inputs would let a network recognise people and days, and streams may be absent.
    for group in ("hours", "personal"):
        noisy = inputs[:, _span(columns, group)]
        for slow in np.split(noisy, range(_BLOCK_ROWS, size, _BLOCK_ROWS)):
            slow += settings.input_noise * rng.standard_normal(slow.shape, np.float32)
    is_cgm_only = rng.random(size) < _STREAM_DROPOUT
    for stream in ("bolus", "meal"):
        is_hidden = is_cgm_only | (rng.random(size) < _STREAM_DROPOUT)
        inputs[is_hidden, _span(columns, f"on_board.*{stream}")] = 0
    return training.Samples(inputs, np.hstack(labels), np.ones(size))


# From hazards to a score

# What an episode counts for if it comes too soon for the notice, and if the alarm could still wait.
_LATE_WORTH, _EARLY_WORTH = 0.35, 0.5
# The trend rule is quieter on a slow sensor, and so the alarm must be.
_SLOW_SENSOR_WORTH = {"hypo": 0.66, "hyper": 0.84}
_MEMORY_SLOTS = 28 * SLOTS_PER_DAY
_PRIOR_FALSE_ALARMS = 10  # on both sides, so that a person's first few move the score little


def lead_worths(settings: EarlyWarning) -> np.ndarray:
    """For an episode that starts 1, 2, ... slots from now."""
    spare = np.arange(1, LEADS + 1) - settings.notice_min // SLOT_MIN
    cases = [spare < 0, spare == 0, spare < settings.target_slots]
    return np.select(cases, [_LATE_WORTH, 1, _EARLY_WORTH])


def score_of(hazards: np.ndarray, worths: np.ndarray) -> np.ndarray:
    """What an alarm now stands to gain, as a share of that and the chance that it is false."""
    gain, none_yet = np.zeros(len(hazards)), np.ones(len(hazards))
    for hazard, worth in zip(hazards.T, worths.T, strict=True):
        before, none_yet = none_yet, none_yet * (1 - hazard)
        gain += (before - none_yet) * worth
    return gain / (gain + none_yet).clip(min=1e-12)


def _past_false_alarms(line: Timeline, is_on: np.ndarray) -> np.ndarray:
    """At each slot, those of the last weeks that are known by then to have been false."""
    alarms = events.sound_alarms(line.is_open & is_on, line.rules.snooze_slots)
    now, wait = np.arange(len(is_on)), line.rules.max_lead_slots + line.rules.run_slots - 1
    return events.count_between(alarms[line.is_false[alarms]], now - _MEMORY_SLOTS, now - wait)


def adapted(score: np.ndarray, line: Timeline, usual: float, is_rule_on: np.ndarray) -> np.ndarray:
    """Divides the odds by how much noisier than the rule the usual threshold has been so far."""
    by_model, by_rule = (
        _past_false_alarms(line, is_on) + _PRIOR_FALSE_ALARMS
        for is_on in (score > usual, is_rule_on)
    )
    return score / (score + (1 - score) * by_model / by_rule)


class HazardAlarm(ScoredAlarm):
    """A member gives pairs: the scores, and the chances of an episode in 45 and in 30 minutes."""

    decision_settings = ("false_alarms_per_day", "false_alarm_margin", "night_threshold")
    calibrated_from: ClassVar[dict[str, int]] = {"episode": 2, "crossing": 4}
    is_reentrant = True

    def inputs(self, patient: Cohort) -> pd.DataFrame:
        slots = patient.table("slots")
        table = input_table(patient, slots, self.settings.inputs)[self._stored_columns]
        return table.set_axis(slots["time"])[is_prediction_slot(slots)]

    @property
    def _stored_columns(self) -> list[str]:
        return self.parts["member_00"].info["inputs"]

    def slot_inputs(self, patient: Cohort, slots: pd.DataFrame) -> np.ndarray:
        return input_table(patient, slots, self.settings.inputs)[self._stored_columns].to_numpy()

    def examples(self, patient: Cohort, slots: pd.DataFrame) -> Examples:
        return self.chosen_examples(patient, slots, lambda is_rare: np.arange(len(is_rare)))[1]

    def chosen_examples(
        self, patient: Cohort, slots: pd.DataFrame, choose: Callable[[np.ndarray], np.ndarray]
    ) -> tuple[np.ndarray, Examples]:
        """Chooses first, as in a large cohort few of a patient's rows need their inputs."""
        outlooks, traces = outlook(slots, self.task.preparation), [slots["observed_mg_dl"]]
        if self.settings.has_slow_copies and (slow := slow_copy(traces[0])) is not None:
            traces.append(slow)
        labelled = [np.flatnonzero(trace.notna() & ~np.isnan(outlooks[:, 0])) for trace in traces]
        is_rare = np.concatenate(
            [
                _is_near_low(*pair, patient.preparation)
                for pair in zip(traces, labelled, strict=True)
            ]
        )
        rows = choose(is_rare)
        at, trace_of = np.concatenate(labelled)[rows], rows >= len(labelled[0])
        tables = [
            input_table(
                patient, slots.assign(observed_mg_dl=trace), self.settings.inputs, at[trace_of == n]
            )
            for n, trace in enumerate(traces)
        ]
        inputs = np.empty((len(rows), tables[0].shape[1]), np.float32)
        for number, table in enumerate(tables):
            inputs[trace_of == number] = table.to_numpy()
        return rows, Examples(at, inputs, outlooks[at], is_rare[rows], tables[0].columns)

    def fit_members(self, inputs: np.ndarray, targets: np.ndarray, owners: np.ndarray) -> None:
        """Side by side, and all from the one copy of the rows."""

        def fit(member: int) -> Part:
            return self._fitted(member, inputs, targets, np.flatnonzero(owners != member))

        for member, part in enumerate(in_threads(fit, range(self.settings.members))):
            self.parts[f"member_{member:02}"] = part

    def fit_member(self, member: int, inputs: np.ndarray, targets: np.ndarray) -> None:
        rows = np.arange(len(inputs))
        self.parts[f"member_{member:02}"] = self._fitted(member, inputs, targets, rows)

    def _fitted(
        self, member: int, inputs: np.ndarray, targets: np.ndarray, rows: np.ndarray
    ) -> Part:
        settings = self.settings
        auxiliary = settings.has_auxiliary_targets * len(_FORECAST_SLOTS) * len(_FORECAST_CUTS)
        widths = [len(self.columns), settings.units, settings.units, _HAZARDS + auxiliary]
        # Rows are drawn by their inputs alone, so the hazards need no correction.
        near_low, near_high = (_nearness(inputs, self.columns, event) for event in EVENTS)
        interest = (0.1 + 2 * near_low + near_high)[rows].astype(float)
        chances = interest / interest.sum()
        space = np.empty((min(len(rows), _MOST_ROWS_AN_EPOCH), inputs.shape[1]), inputs.dtype)
        to_go = 1 - (np.arange(settings.epochs) + 0.5) / settings.epochs
        rates = settings.learning_rate * np.minimum(1, 1.5 * to_go)
        network, curve = fit_keras(
            partial(dense_network.build, widths, settings.dropout, settings.l2),
            partial(_draw_epoch, inputs, targets, rows, chances, self.columns, settings, space),
            None,
            training.Schedule(rates.tolist(), settings.batch_size, settings.epochs, loss=_loss),
            np.random.default_rng([self.task.seed, member]),
        )
        info = {"inputs": list(self.columns), "learning_curve": curve}
        return Part(info, dense_network.weights_of(network))

    def apply_member(self, member: int, inputs: np.ndarray) -> np.ndarray:
        outputs = dense_network.predict(self.parts[f"member_{member:02}"].arrays, inputs)
        outputs = outputs[:, :_HAZARDS].astype(float, order="F")  # it is read by column
        is_slow = inputs[:, self._stored_columns.index("recent.observed_in_15_min")] < 1
        by_event, columns = np.hsplit(outputs, len(EVENTS)), []
        for event, hazards in zip(EVENTS, by_event, strict=True):
            for_sensor = np.where(is_slow, _SLOW_SENSOR_WORTH[event], 1)
            columns.append(score_of(hazards, np.outer(lead_worths(self.settings), for_sensor).T))
        for slots in (LEADS, self.task.preparation.horizon_slots):
            columns += [1 - (1 - hazards[:, :slots]).prod(axis=1) for hazards in by_event]
        return np.column_stack(columns)

    def _adapted(self, slots: pd.DataFrame, outputs: np.ndarray) -> np.ndarray:
        """Outputs at every slot of one patient, with the scores adapted to their past."""
        outputs = outputs.copy()
        for event, usual in self.parts["usual_thresholds"].arrays.items():
            (trend,) = rule_scores(slots, event, self.task.preparation, [RULES["trend"]])
            score = outputs[:, EVENTS.index(event)]
            score[:] = adapted(score, self.timeline(slots, event), float(usual), trend > 0)
        return outputs

    def tune(self, unseen: Unseen) -> list[dict[str, Any]]:
        """Twice: for the usual thresholds, and then for scores that were adapted with those."""
        if self.settings.night_threshold == "always":
            log.warning("  night_threshold is for versions of revision 1; this has one threshold")
        usual = {}
        for event in EVENTS if self.settings.adapts_to_person else ():
            tried = self.tune_event(event, unseen).arrays
            position = operating_point.choose(tried["counts"], tried["trend_counts"]).position
            if position is not None:
                usual[event] = np.array(tried["thresholds"][position])
        self.parts["usual_thresholds"] = Part({}, usual)
        return super().tune([(slots, self._adapted(slots, outputs)) for slots, outputs in unseen])

    def operating_point(self, event: str) -> tuple[float, bool]:
        """Between two candidates if need be, as their spacing is wider than the margin."""
        threshold, warns_as_often = super().operating_point(event)
        tried = self.parts[event].arrays
        if self.settings.false_alarms_per_day is None and np.isfinite(threshold):
            most = self.most_false_alarms(event)
            at = int(np.flatnonzero(tried["thresholds"] == threshold)[0])
            if (false := tried["counts"][at : at + 2, FALSE])[-1] > most:
                threshold = float(np.interp(most, false, tried["thresholds"][at : at + 2]))
        return threshold, warns_as_often

    def slot_outputs(self, patient: Cohort, slots: pd.DataFrame) -> np.ndarray:
        mean, is_predicted = super().slot_outputs(patient, slots), is_prediction_slot(slots)
        on_grid = np.full((len(slots), mean.shape[1]), np.nan)
        on_grid[is_predicted] = mean
        return self._adapted(slots, on_grid)[is_predicted]

    def predict(self, cohort: Cohort, with_rivals: bool) -> pd.DataFrame:
        if "usual_thresholds" in self.parts:
            return super().predict(cohort, with_rivals)
        return early_warning_revision_1.predict(self, cohort)

    def _member_in_keras(self, member: int, inputs: Any) -> Any:
        """`apply_member` for a Keras tensor."""
        ops, worths = keras.ops, lead_worths(self.settings).tolist()
        outputs = dense_network.as_keras(self.parts[f"member_{member:02}"].arrays)(inputs)
        at = self._stored_columns.index("recent.observed_in_15_min")
        is_slow = ops.cast(inputs[:, at : at + 1] < 1, "float32")
        gain, none_yet = 0, [1]
        for lead, worth in enumerate(worths):  # both events at once
            hazards = outputs[:, lead:_HAZARDS:LEADS]
            gain += hazards * none_yet[-1] * worth
            none_yet.append((1 - hazards) * none_yet[-1])
        gain *= ops.concatenate([1 - is_slow * (1 - _SLOW_SENSOR_WORTH[e]) for e in EVENTS], axis=1)
        soon = none_yet[min(self.task.preparation.horizon_slots, LEADS)]
        score = gain / ops.maximum(gain + none_yet[-1], 1e-12)
        return ops.concatenate([score, 1 - none_yet[-1], 1 - soon], axis=1)

    def networks(self, person: Cohort) -> list[PortableNetwork]:
        described = {"units": "scaled", "columns": self._stored_columns}
        if "usual_thresholds" not in self.parts:
            return [early_warning_revision_1.network(self, person, described)]
        recipes, usual = ("history", "adapted"), self.parts["usual_thresholds"].arrays
        network = self.mean_network(person, self._member_in_keras, described, recipes)
        network.description["adaptation"] = {
            "usual_thresholds": {event: float(usual[event]) for event in usual},
            "memory_slots": _MEMORY_SLOTS,
            "prior_false_alarms": _PRIOR_FALSE_ALARMS,
        }
        return [network]


def chapter(task: AlarmTask, evidence: Evidence) -> Chapter:
    settings = task.settings
    method = (
        f"{settings.members} small networks see the last hour of glucose and these further inputs: "
        f"{', '.join(settings.inputs) or 'none'}. All come from the patient's own past. They give "
        f"the hazard that an episode starts in each 5 of the next {LEADS * SLOT_MIN} minutes. The "
        f"score sets episodes about {settings.notice_min} minutes away, or nearer, against a false "
        "alarm. "
    )
    if settings.adapts_to_person:
        method += (
            "It is lowered for a patient who has lately had more false alarms than under the trend "
            "rule, and raised for one who has had fewer. "
        )
    method += (
        "Every prediction comes from networks, a calibration and thresholds that were fitted "
        "without that patient."
    )
    sections = {"Thresholds and probabilities": thresholds(evidence)}
    return Chapter("Early warning of lows and highs", [Text(method)], sections)


STUDY = Study(
    name=NAME,
    question="Will a low or a high begin in 15 to 45 minutes?",
    task=CalibratedAlarmTask,
    model=HazardAlarm,
    chapter=chapter,
    settings=EarlyWarning,
    training_revision=3,
    scoring_revision=4,
)
