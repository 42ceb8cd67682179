"""Round the clock: will a low or a high begin soon?"""

from collections import defaultdict
from dataclasses import replace
from typing import ClassVar

import numpy as np
import pandas as pd

from glyco_pipeline.prepare.missingness import cadence_at, days_of
from glyco_pipeline.prepare.windows import is_prediction_slot
from glyco_pipeline.reports import alarm_sections, alarm_verdict
from glyco_pipeline.reports.alarm_breakdown import breakdown
from glyco_pipeline.reports.alarm_replay import Replay
from glyco_pipeline.reports.blocks import Evidence, Page
from glyco_pipeline.reports.coverage import coverage, settings_table
from glyco_pipeline.reports.units import GlucoseUnit
from glyco_pipeline.scoring import alarm_scores
from glyco_pipeline.scoring.alarm_evaluation import AlarmEvaluation
from glyco_pipeline.scoring.alarm_verdicts import compare_alarms, matched_trend, trend_by_margin
from glyco_pipeline.scoring.baselines import (
    RULES,
    TUNABLE_RULES,
    Rule,
    rule_counts,
    rule_predictions,
    rules_first,
)
from glyco_pipeline.scoring.event_metrics import NOUNS, three_counts, three_measures
from glyco_pipeline.scoring.gate import Tallies, tally
from glyco_pipeline.scoring.operating_point import choose
from glyco_pipeline.scoring.timeline import FALSE, timeline_of
from glyco_pipeline.scoring.verdicts import Comparison
from glyco_pipeline.settings.sections import EVENTS, MINUTES_PER_DAY, SLOT_MIN, Scoring
from glyco_pipeline.store.predictions import Predictions
from glyco_pipeline.store.warehouse import Cohort
from glyco_pipeline.tasks.base import Chapter, Tables, Task

__all__ = ["AlarmTask", "CalibratedAlarmTask", "rules_first", "slots_by_patient"]


def slots_by_patient(cohort: Cohort) -> dict[str, pd.DataFrame]:
    return dict(iter(cohort.table("slots").groupby("patient_id")))


class AlarmTask(Task):
    kind: ClassVar[str] = "alarm"
    baseline = "trend"
    question_settings: ClassVar[tuple[str, ...]] = ("notice_min",)
    is_calibrated: ClassVar[bool] = False

    @property
    def batch_patients(self) -> int:
        """Round the clock, eight weeks of one patient are over 100,000 rows."""
        return 4 if self.kind == AlarmTask.kind else super().batch_patients

    @property
    def training_rules(self) -> Scoring:
        """What thresholds aim at. `[scoring]` changes how they are judged, and retrains nothing."""
        return Scoring(min_lead_slots=getattr(self.settings, "notice_min", 15) // SLOT_MIN)

    @property
    def budget(self) -> float | None:
        """The false alarms a day that the user allows, if they have said."""
        return getattr(self.settings, "false_alarms_per_day", None)

    def most_false_alarms(
        self, days: float, trend_counts: np.ndarray, with_margin: bool = True
    ) -> float:
        """In that many days: the user's budget, or the trend rule's less a margin."""
        if self.budget is not None:
            return self.budget * days
        margin = with_margin * getattr(self.settings, "false_alarm_margin", 0)
        return (1 - margin) * trend_counts[FALSE]

    def samples(self, cohort: Cohort) -> pd.DataFrame:
        return cohort.table("windows")

    @property
    def alarm_min(self) -> int:
        """The horizon whose decision sounds the alarm, if a model has one for each."""
        return self.preparation.horizons_min[-1]

    def sounding(self, predictions: pd.DataFrame) -> pd.DataFrame:
        """With the decision that sounds the alarm in `decision`."""
        return predictions

    def _rule_counts(self, patient: Cohort) -> tuple[dict[str, np.ndarray], float]:
        """Of every tunable rule, by event; and in how many days."""
        if (slots := patient.table("slots")).empty:
            return dict.fromkeys(EVENTS, np.zeros((len(TUNABLE_RULES), 3))), 0
        is_predicted, counts = np.isin(slots["time"], self.samples(patient)["time"]), {}
        for event in EVENTS:
            line = timeline_of(slots, event, self.preparation, self.training_rules, is_predicted)
            counts[event] = rule_counts(slots, line, event, self.preparation, TUNABLE_RULES)
        return counts, days_of(patient.table("periods"), slots["time"][is_predicted])

    def _tuned_rule(self, training: Cohort, event: str) -> Rule:
        """The trend rule's span, projection and margin, chosen as a model's threshold is."""
        counts, days = np.zeros((len(TUNABLE_RULES), 3)), 0.0
        with training.memo.notes("rule counts", (repr(self), repr(training.before))) as noted:
            for name, patient in training.one_by_one():
                if name not in noted:
                    noted[name] = self._rule_counts(patient)
                counts += noted[name][0][event]
                days += noted[name][1]
        # A safety margin would rule out the plain rule, and so make a weaker rival.
        most_false = self.most_false_alarms(days, counts[0], with_margin=False)
        position = choose(counts, counts[0], most_false).position
        return TUNABLE_RULES[int(counts[:, -1].argmin()) if position is None else position]

    def baselines(
        self, predictions: pd.DataFrame, cohort: Cohort, training: Cohort | None = None
    ) -> pd.DataFrame:
        rules = {
            event: RULES | ({"trend_tuned": self._tuned_rule(training, event)} if training else {})
            for event in predictions["event"].unique()
        }
        times, frames = predictions["time"].to_numpy(), []
        predicted_at = predictions.groupby(["patient_id", "event"]).indices
        for name, patient in cohort.one_by_one():
            slots = patient.table("slots")
            for event in rules:
                theirs = pd.Index(times[predicted_at.get((name, event), [])])
                is_wanted = is_prediction_slot(slots) & slots["time"].isin(theirs).to_numpy()
                frames.append(
                    rule_predictions(slots, event, self.preparation, rules[event], is_wanted)
                )
        return pd.concat(frames, ignore_index=True)

    def judge(
        self, predictions: pd.DataFrame, slots_of: dict[str, pd.DataFrame], event: str
    ) -> alarm_scores.Outcomes:
        """What became of each episode and alarm of one model and event."""
        rows = self.sounding(predictions)
        return alarm_scores.judge_series(rows, slots_of, event, self.preparation, self.scoring)

    def _evaluate(self, predictions: Predictions, cohort: Cohort) -> Tables:
        tables = AlarmEvaluation(
            self.name, predictions, cohort, self.preparation, self.scoring, self.seed
        ).tables()
        return {k: v for k, v in tables.items() if k != "reliability" or self.is_calibrated}

    def evaluate(self, predictions: pd.DataFrame, cohort: Cohort) -> Tables:
        return self._evaluate(Predictions(predictions), cohort)

    def evaluate_stored(self, predictions: Predictions, cohort: Cohort) -> Tables:
        if self.kind != AlarmTask.kind:  # it has an `evaluate` of its own
            return super().evaluate_stored(predictions, cohort)
        return self._evaluate(predictions, cohort)

    def counts(self, predictions: pd.DataFrame, cohort: Cohort) -> dict[str, pd.DataFrame]:
        """For each event, one model's three counts by patient."""
        slots_of, by_event = slots_by_patient(cohort), {}
        for event, rows in predictions.groupby("event", sort=False):
            outcomes = self.judge(rows, slots_of, event)
            counted = alarm_scores.count_series(outcomes, rows, cohort, self.scoring)
            by_event[event] = three_counts(counted, self.scoring)
        return by_event

    def compare(
        self, ours: pd.DataFrame, theirs: pd.DataFrame, cohort: Cohort
    ) -> dict[str, Comparison]:
        trend, groups, comparisons = self.counts(theirs, cohort), cohort.groups(), {}
        for event, counts in self.counts(ours, cohort).items():
            comparison = compare_alarms(counts, trend[event], NOUNS[event], groups)
            if comparison.verdict == "trade":
                matched = matched_trend(counts, self.trend_by_margin(ours, cohort, event))
                verdict = compare_alarms(counts, matched, NOUNS[event], groups).verdict
                comparison = replace(comparison, matched_verdict=verdict)
            comparisons[NOUNS[event]] = comparison
        return comparisons

    def trend_by_margin(
        self, predictions: pd.DataFrame, cohort: Cohort, event: str
    ) -> dict[str, np.ndarray]:
        """Each patient's counts under the trend rule at every margin, on one model's slots."""
        by_margin = {}
        for patient, times in predictions.groupby("patient_id")["time"]:
            slots = cohort.only([patient]).table("slots")
            is_predicted = slots["time"].isin(times).to_numpy()
            line = timeline_of(slots, event, self.preparation, self.scoring, is_predicted)
            by_margin[patient] = trend_by_margin(slots, line, event, self.preparation)
        return by_margin

    def tallies(self, predictions: pd.DataFrame, cohort: Cohort) -> Tallies:
        slots_of, tallies = slots_by_patient(cohort), Tallies()
        periods_of = dict(iter(cohort.table("periods").groupby("patient_id")))
        least_lead_min = self.scoring.min_lead_slots * SLOT_MIN
        for event, rows in predictions.groupby("event", sort=False):
            outcomes = self.judge(rows, slots_of, event)
            episodes, alarms = outcomes["episodes"].query("is_scored"), outcomes["alarms"]
            days = [
                tally(theirs, 0, cadence_at(periods_of[patient], theirs["time"]) / MINUTES_PER_DAY)
                for patient, theirs in rows[["patient_id", "time"]].groupby("patient_id")
            ]
            in_time, at_all, false = three_measures(NOUNS[event]).values()
            tallies[in_time] = tally(episodes, episodes["lead_min"] >= least_lead_min)
            tallies[at_all] = tally(episodes, episodes["lead_min"] > 0)
            tallies[false] = pd.concat([*days, tally(alarms[alarms["verdict"] == "false"], 1, 0)])
        return tallies

    def silent_on(self, predictions: pd.DataFrame, cohort: Cohort) -> dict[str, bool]:
        slots_of = slots_by_patient(cohort)
        return {
            NOUNS[event]: outcomes["alarms"].empty
            for event, rows in predictions.groupby("event", sort=False)
            if (outcomes := self.judge(rows, slots_of, event))["episodes"]["is_scored"].any()
            or not outcomes["alarms"].empty
        }

    def summarize(self, predictions: pd.DataFrame, cohort: Cohort) -> pd.DataFrame:
        """For each patient and event: the three counts beside the rule's, and the latest state."""
        slots_of, summary = slots_by_patient(cohort), []
        series = {
            "": predictions,
            "trend_": self.baselines(predictions, cohort).query("model == 'trend'"),
            "paper_": self.paper_rows(predictions),
        }
        counts_of = {key: self.counts(rows, cohort) for key, rows in series.items() if len(rows)}
        for (patient, event), rows in self.sounding(predictions).groupby(["patient_id", "event"]):
            outcomes = self.judge(rows, slots_of, event)
            alarms = outcomes["alarms"]
            row = {
                "patient_id": patient,
                "event": event,
                "days": round(counts_of[""][event].at[patient, "days"], 1),
                "episodes": len(outcomes["episodes"]),
                "alarms": len(alarms),
                "false_alarms": int(np.sum(alarms["verdict"] == "false")),
                "last_alarm": alarms["time"].max(),
                "last_time": rows["time"].iloc[-1],
                "last_probability": round(float(rows["probability"].iloc[-1]), 3),
            }
            for prefix, by_event in counts_of.items():
                counts = by_event[event].loc[patient]
                row[f"{prefix}warned_in_time"] = int(counts["in_time"])
                row[f"{prefix}warned_at_all"] = int(counts["at_all"])
                row[f"{prefix}false_alarms"] = int(counts["false"])
            summary.append(row)
        return pd.DataFrame(summary)

    def replay(self, predictions: pd.DataFrame, cohort: Cohort, unit: GlucoseUnit) -> Page:
        """The page of one model's predictions for new recordings, beside the trend rule's."""
        cohort = cohort.only(list(predictions["patient_id"].unique()))
        slots_of, tables = slots_by_patient(cohort), defaultdict(list)
        trend = self.baselines(predictions, cohort).query("model == 'trend'")
        series_of = {self.name: predictions, "trend": trend}
        series_of |= dict(iter(self.paper_rows(predictions).groupby("model")))
        for model, series in series_of.items():
            for event, rows in series.groupby("event"):
                for name, judged in self.judge(rows, slots_of, event).items():
                    tables[name].append(judged.assign(model=model, event=event))
        episodes, alarms = (pd.concat(tables[name]) for name in ("episodes", "alarms"))
        events = set(predictions["event"])
        replay = Replay(list(series_of), cohort, events, episodes, alarms, self.scoring, unit)
        return replay.page()

    def _opening(self, evidence: Evidence, chapter: Chapter) -> Page:
        notice = self.scoring.min_lead_slots * SLOT_MIN
        return Page(
            chapter.title,
            f"Can an alarm give {notice} minutes' notice of lows and highs, and rarely be false?",
            alarm_verdict.verdict(evidence),
            {
                "Verdict": alarm_verdict.verdict_blocks(evidence, chapter.rivals),
                "Against the trend rule": alarm_sections.against_trend(evidence),
            },
        )

    def page(self, evidence: Evidence, chapter: Chapter) -> Page:
        page = self._opening(evidence, chapter)
        page.sections.update(chapter.sections)
        page.sections.update(
            {
                "False alarms, patients and sensors": breakdown(evidence),
                "Per patient": alarm_sections.per_patient(evidence),
                "Precision, recall and lead time": alarm_sections.ranking_and_timing(evidence),
                "Glucose traces": alarm_sections.traces(evidence),
                "Coverage": coverage(evidence),
                "Method": [*chapter.method, settings_table(evidence)],
            }
        )
        return page


class CalibratedAlarmTask(AlarmTask):
    """For a model whose `probability` is that of an episode within the longest lead."""

    is_calibrated = True
