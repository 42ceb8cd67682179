"""At bedtime: will there be a low tonight?"""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from glyco_pipeline.errors import UnsuitableData
from glyco_pipeline.models.estimators import predict_logistic, youden_threshold
from glyco_pipeline.models.unscaled_logistic import fit_unscaled
from glyco_pipeline.prepare.bedtime_features import HISTORY, bedtime_features, without_gaps
from glyco_pipeline.prepare.evenings import bedtimes_of, describe_evenings
from glyco_pipeline.prepare.splits import Fold, patient_folds, start_of_testing
from glyco_pipeline.readers.files import POOLED_ID
from glyco_pipeline.reports.bedtime_page import BedtimeReport, splits_of
from glyco_pipeline.reports.blocks import Evidence, Page
from glyco_pipeline.reports.coverage import coverage, settings_table
from glyco_pipeline.scoring.alarm_scores import gather
from glyco_pipeline.scoring.bedtime_metrics import (
    BASELINES,
    NIGHT,
    RECENT_NIGHTS,
    endings_of,
    ranking_of_nights,
    split_metrics,
    with_outcomes,
)
from glyco_pipeline.scoring.bedtime_verdicts import BRIER, compare_risks, verdict_rows
from glyco_pipeline.scoring.gate import Tallies, tally
from glyco_pipeline.scoring.verdicts import Comparison, Measure
from glyco_pipeline.settings.sections import Folds, Simulation
from glyco_pipeline.store.model_files import Arrays
from glyco_pipeline.store.warehouse import Cohort
from glyco_pipeline.tasks.base import Chapter, Tables, Task

BASELINE_STRENGTH = 0.1  # scikit-learn's C
_LEAST_OF_EACH_KIND = 2  # nights with and without a low
_LOWS_WARNED = Measure(
    "nights with a low warned", ".0%", True, material=0.01, large=0.2, counts_warnings=True
)
_QUIET_WARNED = Measure("quiet nights warned", ".0%", False, material=0.01, large=0.2)
_CURVES = {
    "ra": "ra_mg_kg_min",
    "rai": "rai_pmol_kg_min",
    "glut4": "glut4_percent",
    "delivered_rai": "delivered_rai_pmol_kg_min",
    "delivered_glut4": "delivered_glut4_percent",
}


@dataclass(frozen=True)
class Nights:
    """Bedtimes, each with what is known by then and what followed."""

    rows: pd.DataFrame
    series: Arrays  # [nights, slots] for `cgm`, and any simulated curves

    @property
    def labels(self) -> np.ndarray:
        return self.rows["has_low"].to_numpy(int)

    @property
    def at_bedtime(self) -> np.ndarray:
        """The latest glucose."""
        return without_gaps(self.series["cgm"])[:, -1]

    def where(self, is_chosen: pd.Series | np.ndarray) -> "Nights":
        chosen = np.asarray(is_chosen, bool)
        series = {name: values[chosen] for name, values in self.series.items()}
        return Nights(self.rows[chosen].reset_index(drop=True), series)

    def seen_with(self, night_basal: str) -> Arrays:
        """With the curves of the expected or of the delivered basal."""
        prefix = "delivered_" if night_basal == "delivered" else ""
        return {
            name: self.series.get(prefix + name, values) for name, values in self.series.items()
        }


def _joined(each: list[Nights]) -> Nights:
    series = {name: np.vstack([some.series[name] for some in each]) for name in each[0].series}
    return Nights(pd.concat([some.rows for some in each], ignore_index=True), series)


def risk_columns(risk: np.ndarray, draws: np.ndarray) -> Arrays:
    """With the spread of `draws`, [nights, dropout passes or refits]."""
    lower, upper = np.quantile(draws, [0.05, 0.95], axis=1)
    spread = {"sd": draws.std(axis=1), "lower": lower, "upper": upper}
    return {"probability": risk, "score": risk} | {f"probability_{k}": v for k, v in spread.items()}


def name_in_words(candidates: Collection[str]) -> str:
    """Say whose the study's own model is, if it is one of these. With none, nothing was chosen."""
    if not candidates:
        return "the thesis's network"
    if "cgm_network" not in candidates:
        return "our logistic regression"
    if set(candidates) == {"cgm_network"}:
        return "our glucose-only cut of the thesis's network"
    return "our choice of a logistic regression or a glucose-only network"


def can_teach(labels: np.ndarray) -> bool:
    """Say whether there are enough nights with a low, and without one, to fit a model to."""
    return np.bincount(labels, minlength=2).min() >= _LEAST_OF_EACH_KIND


def _recent_nights_risk(nights: pd.DataFrame, taught: pd.DataFrame) -> pd.DataFrame:
    """Turn each night's `usual_nadir` into a risk and a decision, fitted to the `taught` ones."""
    labels, nadirs = taught["has_low"].to_numpy(int), taught[["usual_nadir"]].to_numpy(float)
    if can_teach(labels):
        fitted = fit_unscaled(nadirs, labels, BASELINE_STRENGTH)
        risk = predict_logistic(fitted, nights[["usual_nadir"]].to_numpy(float))
        threshold = youden_threshold(labels, predict_logistic(fitted, nadirs))
    else:  # nothing to learn but the rate, which is never quite 0 or 1
        risk, threshold = np.full(len(nights), (labels.sum() + 1) / (len(labels) + 2)), 0.5
    return nights[NIGHT].assign(
        probability=risk,
        decision=risk >= threshold,
        score=-nights["usual_nadir"],  # not the risk, so that it is the same rule in every fold
        threshold=threshold,
    )


class BedtimeTask(Task):
    kind = "bedtime"
    baseline = RECENT_NIGHTS
    question_settings = tuple(Simulation.model_fields)
    fold_settings = ("second_cohort",)

    def folds(self, group_of: dict[str, str], settings: Folds) -> list[Fold]:
        """Patients left out, and then the thesis's split, which also scores the second cohort."""
        second = [patient for patient in group_of if self.settings.is_in_second_cohort(patient)]
        apart = {group_of[patient] for patient in second}
        first = {patient: group for patient, group in group_of.items() if group not in apart}
        # Somebody's later nights can be among the earlier ones of an id that shares their trace.
        sizes = Counter(first.values())
        alone = [patient for patient, group in first.items() if sizes[group] == 1]
        in_time = Fold(POOLED_ID, sorted(first), sorted(alone + second))  # no patient has that name
        return patient_folds(first, settings, self.seed) + [in_time] * in_time.is_time_split

    def evenings(self, patient: Cohort) -> Nights:
        """Every bedtime of one patient, usable or not, from glucose alone."""
        settings, readings = self.settings, patient.table("glucose")
        times = bedtimes_of(readings, settings.bedtime)
        evenings = describe_evenings(
            *(times, patient.table("slots"), readings),
            *(settings.night_slots, settings.longest_gap_slots, self.preparation),
        )
        start = start_of_testing(readings, settings.test_days)
        columns = {
            "patient_id": patient.patients[0],
            "time": times,
            "is_usable": evenings.is_usable,
            "has_low": evenings.has_low,
            "lowest_mg_dl": evenings.lowest_mg_dl,
            "is_earlier": times + pd.Timedelta(hours=settings.night_hours) < start,
            "is_later": times >= start,
            **bedtime_features(evenings.glucose, settings.night_slots, self.preparation.hypo_mg_dl),
        }
        return Nights(pd.DataFrame(columns), {"cgm": evenings.glucose})

    def nights(self, cohort: Cohort) -> Nights:
        """The bedtimes that have a usable day before them."""
        each = (self.evenings(patient) for _, patient in cohort.one_by_one())
        return _joined([evenings.where(evenings.rows["is_usable"]) for evenings in each])

    def with_curves(self, nights: Nights, cohort: Cohort) -> Nights:
        """Those that were simulated, which takes records of insulin and meals."""
        each, slots = [], self.settings.night_slots
        for name, patient in cohort.one_by_one():
            simulated = patient.table("physiology")
            facts = simulated[::slots].set_index("time")[["weight_kg", "is_basal_assumed"]]
            own = nights.where(
                (nights.rows["patient_id"] == name) & nights.rows["time"].isin(facts.index)
            )
            at = facts.index.get_indexer(own.rows["time"])
            curves = {
                curve: simulated[column].to_numpy(float).reshape(-1, slots)[at]
                for curve, column in _CURVES.items()
            }
            each.append(Nights(own.rows.join(facts, on="time"), own.series | curves))
        return _joined(each)

    def samples(self, cohort: Cohort) -> pd.DataFrame:
        return self.nights(cohort).rows

    def _judged_nights(self, training: Cohort) -> pd.DataFrame:
        """Gather the nights whose outcome is known. Each person's are kept for the next fold."""
        with training.memo.notes("judged nights", (repr(self), repr(training.before))) as noted:
            for name, patient in training.one_by_one():
                if name not in noted:
                    rows = self.samples(patient).dropna(subset="has_low")
                    noted[name] = rows[["usual_nadir", "has_low", "is_earlier"]]
            return pd.concat(noted[name] for name in sorted(training.patients))

    def baselines(
        self, predictions: pd.DataFrame, cohort: Cohort, training: Cohort | None = None
    ) -> pd.DataFrame:
        """Give `recent_nights` for every night that any model has, with risks from `training`."""
        if training is None or not training.patients:
            return predictions[:0]
        wanted = predictions[NIGHT].assign(ending=endings_of(predictions["model"]))
        nights = self.samples(cohort).merge(wanted.drop_duplicates())
        taught = self._judged_nights(training)
        if (nights["ending"] != "").any():  # the split in time scores the training people too
            taught = taught[taught["is_earlier"]]
        return _recent_nights_risk(nights, taught).assign(
            model=RECENT_NIGHTS + nights["ending"], event="hypo", trained_on="all"
        )

    def evaluate(self, predictions: pd.DataFrame, cohort: Cohort) -> Tables:
        usable = self.nights(cohort)
        simulated = self.with_curves(usable, cohort).rows
        nights = usable.rows.merge(simulated[[*NIGHT, "weight_kg", "is_basal_assumed"]], "left")
        nights = nights.drop(columns=[*HISTORY, "is_usable"]).astype(
            {"is_basal_assumed": "boolean"}
        )
        rows = predictions if predictions.empty else with_outcomes(predictions, nights)
        if rows.empty:
            raise UnsuitableData(
                "nothing to score: no fold has both usable nights and lows to learn from"
            )
        thesis, night_min = self.settings.thesis_model, 60 * self.settings.night_hours
        rivals = self.name, thesis, *BASELINES
        key = {"event": "hypo", "trained_on": "all", "period": "night"}
        metrics = [
            frame.assign(**key, horizon_min=night_min)
            for ending, split in rows.groupby(endings_of(rows["model"]))
            for frame in split_metrics(split, ending, rivals, self.scoring, self.seed)
        ]
        verdicts = verdict_rows(rows, self.name, thesis, night_min, cohort.groups())
        return gather({"metrics": metrics}) | {"nights": nights, "verdicts": pd.DataFrame(verdicts)}

    def compare(
        self, ours: pd.DataFrame, theirs: pd.DataFrame, cohort: Cohort
    ) -> dict[str, Comparison]:
        nights = self.samples(cohort)
        own, rival = with_outcomes(ours, nights), with_outcomes(theirs, nights)
        return {"night lows": compare_risks(own, rival, cohort.groups())}

    @property
    def whose(self) -> str:
        if self.settings.is_thesis_own:
            return "This model is the thesis's network."
        return (
            f"This model is {name_in_words(self.settings.candidates)}, not the network that the "
            "thesis gives its figures for. This version does not hold that network; the study's "
            "report scores both on the same nights."
        )

    def tallies(self, predictions: pd.DataFrame, cohort: Cohort) -> Tallies:
        rows = with_outcomes(predictions, self.samples(cohort))
        low, quiet = rows[rows["label"]], rows[~rows["label"]]
        squared = (rows["probability"] - rows["label"]) ** 2
        return {
            _LOWS_WARNED: tally(low, low["decision"]),
            _QUIET_WARNED: tally(quiet, quiet["decision"]),
            BRIER: tally(rows, squared),
        }

    def silent_on(self, predictions: pd.DataFrame, cohort: Cohort) -> dict[str, bool]:
        return {"night lows": not predictions["decision"].any()}

    def summarize(self, predictions: pd.DataFrame, cohort: Cohort) -> pd.DataFrame:
        """Give each patient's latest night, and how the model and two rules ranked earlier ones."""
        nights = self.nights(cohort)
        judged = with_outcomes(predictions, nights.rows.assign(glucose=nights.at_bedtime))

        def record(rows: pd.DataFrame) -> dict[str, object]:
            def auc(score: pd.Series) -> float:
                return round(ranking_of_nights(rows.assign(score=score))["roc_auc"], 3)

            return {
                "past_nights": len(rows),
                "past_lows": int(rows["label"].sum()),
                "past_auc": auc(rows["score"]),
                "glucose_auc": auc(-rows["glucose"]),
                "recent_nights_auc": auc(-rows["usual_nadir"]),
            }

        summary = [
            {
                "patient_id": last.patient_id,
                "bedtime": last.time,
                "risk": round(last.probability, 3),
                "risk_sd": round(last.probability_sd, 3),
                "risk_lower": round(last.probability_lower, 3),
                "risk_upper": round(last.probability_upper, 3),
                "decision": last.decision,
                **record(judged[judged["patient_id"] == last.patient_id]),
            }
            for last in predictions.drop_duplicates("patient_id", keep="last").itertuples()
        ]
        pooled = [{"patient_id": POOLED_ID, **record(judged)}] if len(summary) > 1 else []
        return pd.DataFrame(summary + pooled)

    def _own_name(self, evidence: Evidence, ending: str) -> str:
        """Name what the folds of one split chose."""
        chosen = [
            row["candidate"]
            for fold, rows in evidence.models.items()
            for row in rows
            if (fold == POOLED_ID) == (ending != "") and row.get("chosen", "no") != "no"
        ]
        return name_in_words(chosen)

    def page(self, evidence: Evidence, chapter: Chapter) -> Page:
        settings = self.settings
        names = {ending: self._own_name(evidence, ending) for ending in splits_of(evidence)}
        report = BedtimeReport(evidence, settings.thesis_model, names)
        return Page(
            title=chapter.title,
            question=f"At {settings.bedtime}: a low in the next {settings.night_hours} hours?",
            verdict=report.sentences(),
            sections={
                "Verdict": report.verdict_blocks(),
                **chapter.sections,
                "Patients": [report.patients()],
                "Coverage": coverage(evidence),
                "Method": [*chapter.method, settings_table(evidence)],
            },
        )
