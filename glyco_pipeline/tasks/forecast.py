"""What will glucose be, and how sure is that?"""

from dataclasses import replace

import numpy as np
import pandas as pd
from sklearn.linear_model import Ridge

from glyco_pipeline.errors import UnsuitableData
from glyco_pipeline.prepare.channels import filled_glucose, lagged
from glyco_pipeline.prepare.splits import Fold, start_of_testing
from glyco_pipeline.prepare.windows import is_prediction_slot
from glyco_pipeline.reports import forecast_ranges, forecast_sections
from glyco_pipeline.reports.blocks import Evidence, Page
from glyco_pipeline.reports.coverage import coverage, settings_table
from glyco_pipeline.scoring.alarm_scores import gather
from glyco_pipeline.scoring.forecast_errors import (
    BASELINES,
    EVENT,
    against_readings,
    error_rows,
    has_chances,
    interval_score,
    range_rows,
)
from glyco_pipeline.scoring.forecast_verdicts import (
    INTERVAL_SCORE,
    RMSE,
    compare_forecasts,
    verdict_rows,
)
from glyco_pipeline.scoring.gate import Tallies, tally
from glyco_pipeline.scoring.verdicts import Comparison, Measure
from glyco_pipeline.settings.sections import SLOT_MIN, Folds
from glyco_pipeline.store.warehouse import Cohort
from glyco_pipeline.tasks.base import Chapter, Tables, Task

RIDGE_SLOTS = 12
_BRIER_OF_LOWS = Measure("Brier score of lows", ".4f", False, material=0.05, is_relative=True)
_KEY = ["patient_id", "time", "horizon_min"]


def reading_ahead(slots: pd.DataFrame, minutes: int) -> np.ndarray:
    """The target at each slot of one patient: a reading in a kept period, never a filled value."""
    kept = slots["observed_mg_dl"].where(is_prediction_slot(slots))
    return kept.shift(-minutes // SLOT_MIN).to_numpy()


def _last_hour(slots: pd.DataFrame) -> np.ndarray:
    return lagged(filled_glucose(slots).to_numpy(), RIDGE_SLOTS)


class ForecastTask(Task):
    """For people left out of training, at every prediction slot."""

    kind = "forecast"
    baseline = "persistence"
    strong_baseline = "ridge"
    question_settings = ("horizons_min", "interval_level")

    def scored_readings(self, cohort: Cohort) -> pd.DataFrame:
        return cohort.table("glucose")

    def _ridge(self, training: Cohort, minutes: int) -> Ridge | None:
        inputs, targets = [np.zeros((0, RIDGE_SLOTS))], [np.zeros(0)]
        for _, slots in training.table("slots").groupby("patient_id"):
            target = reading_ahead(slots, minutes)
            is_usable = is_prediction_slot(slots) & ~np.isnan(target)
            inputs.append(_last_hour(slots)[is_usable])
            targets.append(target[is_usable])
        return (
            Ridge().fit(np.vstack(inputs), np.hstack(targets)) if sum(map(len, targets)) else None
        )

    def baselines(
        self, predictions: pd.DataFrame, cohort: Cohort, training: Cohort | None = None
    ) -> pd.DataFrame:
        frames = []
        for minutes in predictions["horizon_min"].unique():
            ridge = self._ridge(training, minutes) if training and self.name != "ridge" else None
            for _, slots in cohort.table("slots").groupby("patient_id"):
                forecasts = {"persistence": slots["observed_mg_dl"].ffill()}
                forecasts |= {"ridge": ridge.predict(_last_hour(slots))} if ridge else {}
                frames += [
                    slots[_KEY[:2]].assign(model=name, horizon_min=minutes, forecast_mg_dl=values)
                    for name, values in forecasts.items()
                ]
        return pd.concat(frames).merge(predictions[_KEY].drop_duplicates())

    def evaluate(self, predictions: pd.DataFrame, cohort: Cohort) -> Tables:
        pairs = against_readings(predictions, self.scored_readings(cohort))
        if pairs.empty:
            raise UnsuitableData("nothing to score: no forecast is for a time that has a reading")
        slots = cohort.table("slots")[["patient_id", "time", "is_night", "observed_mg_dl"]]
        nights = slots.drop(columns="observed_mg_dl").rename(columns={"time": "slot"})
        now = slots.drop(columns="is_night").rename(columns={"observed_mg_dl": "now_mg_dl"})
        pairs = pairs.merge(nights).merge(now, how="left")
        metrics, verdicts, groups = [], [], cohort.groups()
        for minutes, rows in pairs.groupby("horizon_min"):
            periods = {"all": rows, "day": rows[~rows["is_night"]], "night": rows[rows["is_night"]]}
            key = {"event": EVENT, "trained_on": "all", "horizon_min": minutes}
            by_period = {
                period: error_rows(chosen, BASELINES, self.scoring, self.seed)
                for period, chosen in periods.items()
                if len(chosen)
            }
            main = rows[rows["model"].isin([self.name, *BASELINES])]
            whole = pd.concat([by_period["all"], range_rows(main, self.preparation.hypo_mg_dl)])
            by_period["all"] = whole.drop_duplicates(["model", "patient_id", "metric"])
            metrics += [some.assign(period=period, **key) for period, some in by_period.items()]
            verdicts += verdict_rows(main, self.name, self.settings.interval_level, groups)
        return gather({"metrics": metrics}) | {"verdicts": pd.DataFrame(verdicts)}

    def compare(
        self, ours: pd.DataFrame, theirs: pd.DataFrame, cohort: Cohort
    ) -> dict[str, Comparison]:
        readings, groups = cohort.table("glucose"), cohort.groups()
        own, rival = against_readings(ours, readings), against_readings(theirs, readings)
        return {
            f"{minutes} minutes ahead": compare_forecasts(
                rows, rival[rival["horizon_min"] == minutes], self.settings.interval_level, groups
            )
            for minutes, rows in own.groupby("horizon_min")
        }

    def tallies(self, predictions: pd.DataFrame, cohort: Cohort) -> Tallies:
        tallies = {}
        pairs = against_readings(predictions, cohort.table("glucose"))
        for minutes, rows in pairs.groupby("horizon_min"):
            rmse = replace(RMSE, name=f"RMSE at {minutes} min, mg/dL", is_glucose=False)
            tallies[rmse] = tally(rows, rows["error"] ** 2)
            if rows["lower_mg_dl"].notna().all():
                name = f"interval score at {minutes} min, mg/dL"
                score = replace(INTERVAL_SCORE, name=name, is_glucose=False)
                tallies[score] = tally(rows, interval_score(rows, self.settings.interval_level))
            if has_chances(rows):
                is_low = rows["glucose_mg_dl"] < self.preparation.hypo_mg_dl
                brier = replace(_BRIER_OF_LOWS, name=f"Brier score of lows at {minutes} min")
                tallies[brier] = tally(rows, (rows["probability_hypo"] - is_low) ** 2)
        return tallies

    def summarize(self, predictions: pd.DataFrame, cohort: Cohort) -> pd.DataFrame:
        """The latest forecasts, and how the earlier ones turned out beside persistence."""
        key, slots = ["patient_id", "horizon_min"], cohort.table("slots")
        last = slots.groupby("patient_id")["observed_mg_dl"].ffill()
        rows = predictions.merge(slots[["patient_id", "time"]].assign(last=last))
        pairs = against_readings(rows, cohort.table("glucose"))
        past = pairs.assign(
            model=pairs["error"] ** 2, persistence=(pairs["last"] - pairs["glucose_mg_dl"]) ** 2
        ).groupby(key)
        latest = predictions.groupby(key)
        return (
            latest[["time"]]
            .last()
            .rename(columns={"time": "last_time"})
            .join(latest[["forecast_mg_dl", "lower_mg_dl", "upper_mg_dl"]].last().round())
            .join(latest[list(predictions.filter(["probability_hypo"]))].last().round(3))
            .assign(
                past_rmse=(past["model"].mean() ** 0.5).round(1),
                persistence_rmse=(past["persistence"].mean() ** 0.5).round(1),
                past_coverage=past["is_covered"].mean().round(3),
            )
            .reset_index()
        )

    def page(self, evidence: Evidence, chapter: Chapter) -> Page:
        forecasts = evidence.predictions[evidence.predictions["model"] == self.name]
        forecast_for = evidence.cohort.only(list(forecasts["patient_id"].unique()))
        pairs = against_readings(forecasts, self.scored_readings(forecast_for))
        return Page(
            title=chapter.title,
            question="What will glucose be, and how sure is that?",
            verdict=forecast_sections.verdict(evidence, pairs, self.settings.interval_level),
            sections={
                "Verdict": forecast_sections.headline(evidence, pairs),
                "Errors and intervals by range": forecast_ranges.by_range(evidence, pairs),
                "Lows": forecast_ranges.lows(evidence, pairs),
                **chapter.sections,
                "Per patient": forecast_sections.per_patient(evidence, pairs),
                "Traces": forecast_sections.traces(pairs, evidence.unit),
                "Error grids": forecast_sections.error_grids(evidence, pairs),
                "Coverage": coverage(evidence),
                "Method": [*chapter.method, settings_table(evidence)],
            },
        )


class PersonalForecastTask(ForecastTask):
    """As in the 2020 prediction challenge: each patient's later days, from their earlier ones."""

    def folds(self, group_of: dict[str, str], settings: Folds) -> list[Fold]:
        return [Fold(patient, [patient], [patient]) for patient in sorted(group_of)]

    def scored_readings(self, cohort: Cohort) -> pd.DataFrame:
        """Every testing reading after the first few, whether or not its period was kept."""
        frames = []
        for _, readings in cohort.table("glucose").groupby("patient_id"):
            is_testing = readings["time"] >= start_of_testing(readings, self.settings.test_days)
            frames.append(readings[is_testing][self.settings.unscored_readings :])
        return pd.concat(frames)

    def baselines(
        self, predictions: pd.DataFrame, cohort: Cohort, training: Cohort | None = None
    ) -> pd.DataFrame:
        """None here: they must share the model's way through gaps, so they are its rivals."""
        return predictions[:0]

    def evaluate(self, predictions: pd.DataFrame, cohort: Cohort) -> Tables:
        if predictions.empty:
            raise UnsuitableData(
                "nothing to score: no patient has enough data before their testing file or their "
                f"last {self.settings.test_days:g} days; {self.name}.test_days can shorten those"
            )
        return super().evaluate(predictions, cohort)
