"""Round the clock: will a low or a high begin soon?"""

from collections import defaultdict
from typing import ClassVar

import numpy as np
import pandas as pd

from glyco_pipeline.prepare.windows import input_columns, is_beyond, label_columns
from glyco_pipeline.reports import alarm_sections, alarm_verdict
from glyco_pipeline.reports.alarm_breakdown import breakdown
from glyco_pipeline.reports.alarm_replay import Replay
from glyco_pipeline.reports.blocks import Evidence, Page
from glyco_pipeline.reports.coverage import coverage, settings_table
from glyco_pipeline.reports.units import GlucoseUnit
from glyco_pipeline.scoring import alarm_curves, alarm_scores, window_metrics
from glyco_pipeline.scoring.baselines import (
    RULES,
    TREND_RULES,
    TUNABLE_RULES,
    Rule,
    rule_counts,
    rule_predictions,
)
from glyco_pipeline.scoring.comparison import Tallies, tally
from glyco_pipeline.scoring.event_metrics import NOUNS, three_measures
from glyco_pipeline.scoring.operating_point import choose
from glyco_pipeline.scoring.timeline import FALSE, timeline_of
from glyco_pipeline.settings.sections import SLOT_MIN, SLOTS_PER_DAY, Scoring
from glyco_pipeline.store.warehouse import Cohort
from glyco_pipeline.tasks.base import Chapter, Tables, Task

_PERIODS = ("all", "day", "night")
_SLOT = ["patient_id", "time"]


def slots_by_patient(cohort: Cohort) -> dict[str, pd.DataFrame]:
    return dict(iter(cohort.table("slots").groupby("patient_id")))


def rules_first(series: tuple) -> int:
    """A sort key for series that begin with the model: the others are compared with the rules."""
    return TREND_RULES.index(series[0]) if series[0] in TREND_RULES else len(TREND_RULES)


def _in_period(rows: pd.DataFrame, period: str) -> pd.DataFrame:
    return rows if period == "all" else rows[rows["is_night"] == (period == "night")]


class AlarmTask(Task):
    kind: ClassVar[str] = "alarm"
    baseline = "trend"
    question_settings: ClassVar[tuple[str, ...]] = ("notice_min",)

    @property
    def training_rules(self) -> Scoring:
        """What thresholds aim at. `[scoring]` changes how they are judged, and retrains nothing."""
        return Scoring(min_lead_slots=getattr(self.settings, "notice_min", 15) // SLOT_MIN)

    def most_false_alarms(
        self, slots: int, trend_counts: np.ndarray, with_margin: bool = True
    ) -> float:
        """On that many prediction slots: the user's budget, or the trend rule's less a margin."""
        if (budget := getattr(self.settings, "false_alarms_per_day", None)) is not None:
            return budget * slots / SLOTS_PER_DAY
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

    def _tuned_rule(self, training: Cohort, event: str) -> Rule:
        """The trend rule's span, projection and margin, chosen as a model's threshold is."""
        counts, predicted = np.zeros((len(TUNABLE_RULES), 3)), 0
        for _, patient in training.one_by_one():
            if (slots := patient.table("slots")).empty:
                continue
            is_predicted = slots["time"].isin(self.samples(patient)["time"]).to_numpy()
            line = timeline_of(slots, event, self.preparation, self.training_rules, is_predicted)
            counts += rule_counts(slots, line, event, self.preparation, TUNABLE_RULES)
            predicted += is_predicted.sum()
        # A safety margin would rule out the plain rule, and so make a weaker rival.
        most_false = self.most_false_alarms(predicted, counts[0], with_margin=False)
        position = choose(counts, counts[0], most_false).position
        return TUNABLE_RULES[int(counts[:, -1].argmin()) if position is None else position]

    def baselines(
        self, predictions: pd.DataFrame, cohort: Cohort, training: Cohort | None = None
    ) -> pd.DataFrame:
        rules = {
            event: RULES | ({"trend_tuned": self._tuned_rule(training, event)} if training else {})
            for event in predictions["event"].unique()
        }
        frames = [
            rule_predictions(patient.table("slots"), event, self.preparation, rules[event])
            for _, patient in cohort.one_by_one()
            for event in rules
        ]
        return pd.concat(frames).merge(predictions[[*_SLOT, "event"]].drop_duplicates())

    def judge(
        self, predictions: pd.DataFrame, slots_of: dict[str, pd.DataFrame], event: str
    ) -> alarm_scores.Outcomes:
        """What became of each episode and alarm of one model and event."""
        rows = self.sounding(predictions)
        return alarm_scores.judge_series(rows, slots_of, event, self.preparation, self.scoring)

    def evaluate(self, predictions: pd.DataFrame, cohort: Cohort) -> Tables:
        """A day and a night model are judged as one alarm that switches between them.

        An alarm just before bed can warn of a low just after. Outcomes are then split by period.
        """
        slots_of, windows = slots_by_patient(cohort), self.samples(cohort)
        tables: dict[str, list[pd.DataFrame]] = defaultdict(list)
        rule_counts_of: dict[tuple[str, str], dict[str, pd.DataFrame]] = defaultdict(dict)
        horizons, rules = self.preparation.horizons_min, self.scoring
        grouped = predictions.groupby(["model", "event", predictions["trained_on"] != "all"])
        for model, event, is_switched in sorted(grouped.groups, key=rules_first):
            series = grouped.get_group((model, event, is_switched)).merge(windows, on=_SLOT)
            reading = series[input_columns(self.preparation)[-1]].to_numpy()
            series["is_in_range"] = ~is_beyond(reading, event, self.preparation)
            outcomes = self.judge(series, slots_of, event)
            for name, rows in outcomes.items():
                source = np.where(rows["is_night"], "night", "day") if is_switched else "all"
                tables[name].append(rows.assign(model=model, event=event, trained_on=source))

            for period in _PERIODS[1:] if is_switched else _PERIODS:
                if (rows := _in_period(series, period)).empty:
                    continue
                key = {"model": model, "event": event, "period": period}
                key["trained_on"] = period if is_switched else "all"
                within = {name: _in_period(table, period) for name, table in outcomes.items()}
                counts = alarm_scores.count_series(within, rows, list(slots_of), rules)
                rivals = rule_counts_of[event, period]
                scores = alarm_scores.event_rows(within, counts, rivals, rules, self.seed)
                tables["metrics"].append(scores.assign(horizon_min=horizons[-1], **key))
                if model in TREND_RULES:
                    rivals[model] = counts

                labels = label_columns(event, self.preparation)
                for minutes, label in zip(horizons, labels, strict=True):
                    if minutes == horizons[-1] or f"probability_{minutes}_min" in rows:
                        labelled = window_metrics.at_horizon(rows, minutes, label)
                        scores = window_metrics.window_rows(labelled, minutes == horizons[-1])
                        tables["metrics"].append(scores.assign(horizon_min=minutes, **key))
                if period == "all":
                    curves = window_metrics.precision_recall_curves(labelled)
                    tables["precision_recall"].append(curves.assign(**key))
        self._add_curves(tables, predictions[predictions["trained_on"] == "all"], slots_of)
        return alarm_scores.gather(tables)

    def _add_curves(
        self,
        tables: dict[str, list[pd.DataFrame]],
        predictions: pd.DataFrame,
        slots_of: dict[str, pd.DataFrame],
    ) -> None:
        rules, horizon = self.scoring, self.preparation.horizons_min[-1]
        key = {"trained_on": "all", "period": "all", "horizon_min": horizon}
        series = dict(iter(predictions.groupby(["model", "event"])))
        for event in (event for model, event in series if model == self.name):
            scores = {
                model: alarm_curves.on_grid(series[model, event], "score", slots_of)
                for model in (self.name, "trend")
            }
            lines = [
                timeline_of(slots, event, self.preparation, rules, ~np.isnan(score))
                for slots, score in zip(slots_of.values(), scores[self.name], strict=True)
            ]
            episodes = np.array([len(line.starts) for line in lines])
            days, counts = len(series[self.name, event]) / SLOTS_PER_DAY, []
            own_cuts = alarm_curves.model_cuts(lines, scores[self.name])
            for model, cuts in ((self.name, own_cuts), ("trend", alarm_curves.TREND_CUTS)):
                counts.append(alarm_curves.sweep(lines, scores[model], cuts))
                curve = alarm_curves.trade_off(counts[-1], cuts, episodes.sum(), days)
                tables["trade_off"].append(curve.assign(model=model, event=event))
            matched = alarm_curves.recall_at_trend_rate(
                counts[0], counts[1], episodes, rules, self.seed
            )
            tables["metrics"].append(matched.assign(model=self.name, event=event, **key))
        lows = pd.concat(tables["episodes"]).query("event == 'hypo' and trained_on == 'all'")
        for model, rows in lows.groupby("model"):
            severe = alarm_curves.severe_lows(rows, list(slots_of), rules, self.seed)
            tables["metrics"].append(severe.assign(model=model, event="hypo", **key))

    def _tallies(self, rows: pd.DataFrame, outcomes: alarm_scores.Outcomes, event: str) -> Tallies:
        episodes, alarms = outcomes["episodes"].query("is_scored"), outcomes["alarms"]
        in_time, at_all, false = three_measures(NOUNS[event]).values()
        return {
            in_time: tally(
                episodes, episodes["lead_min"] >= self.scoring.min_lead_slots * SLOT_MIN
            ),
            at_all: tally(episodes, episodes["lead_min"] > 0),
            false: pd.concat(
                [
                    tally(rows, 0, 1 / SLOTS_PER_DAY),
                    tally(alarms[alarms["verdict"] == "false"], 1, 0),
                ]
            ),
        }

    def tallies(self, predictions: pd.DataFrame, cohort: Cohort) -> Tallies:
        slots_of, tallies = slots_by_patient(cohort), Tallies()
        for event, rows in predictions.groupby("event", sort=False):
            tallies |= self._tallies(rows, self.judge(rows, slots_of, event), event)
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
        trend = self.baselines(predictions, cohort).query("model == 'trend'")
        trend_of = dict(iter(trend.groupby(["patient_id", "event"])))
        for (patient, event), rows in self.sounding(predictions).groupby(["patient_id", "event"]):
            outcomes = self.judge(rows, slots_of, event)
            alarms = outcomes["alarms"]
            row = {
                "patient_id": patient,
                "event": event,
                "days": round(len(rows) / SLOTS_PER_DAY, 1),
                "episodes": len(outcomes["episodes"]),
                "alarms": len(alarms),
                "false_alarms": int(np.sum(alarms["verdict"] == "false")),
                "last_alarm": alarms["time"].max(),
                "last_time": rows["time"].iloc[-1],
                "last_probability": round(float(rows["probability"].iloc[-1]), 3),
            }
            by_rule = self.judge(trend_of[patient, event], slots_of, event)
            for prefix, judged in (("", outcomes), ("trend_", by_rule)):
                counts = [
                    int(t["amount"].sum()) for t in self._tallies(rows, judged, event).values()
                ]
                names = ("warned_in_time", "warned_at_all", "false_alarms")
                row |= {prefix + name: count for name, count in zip(names, counts, strict=True)}
            summary.append(row)
        return pd.DataFrame(summary)

    def replay(self, predictions: pd.DataFrame, cohort: Cohort, unit: GlucoseUnit) -> Page:
        """The page of one model's predictions for new recordings, beside the trend rule's."""
        cohort = cohort.only(list(predictions["patient_id"].unique()))
        slots_of, tables = slots_by_patient(cohort), defaultdict(list)
        trend = self.baselines(predictions, cohort).query("model == 'trend'")
        for model, series in ((self.name, predictions), ("trend", trend)):
            for event, rows in series.groupby("event"):
                for name, judged in self.judge(rows, slots_of, event).items():
                    tables[name].append(judged.assign(model=model, event=event))
        episodes, alarms = (pd.concat(tables[name]) for name in ("episodes", "alarms"))
        events = set(predictions["event"])
        return Replay(self.name, cohort, events, episodes, alarms, self.scoring, unit).page()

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

    def evaluate(self, predictions: pd.DataFrame, cohort: Cohort) -> Tables:
        slots_of, bins = slots_by_patient(cohort), []
        for event, rows in predictions[predictions["model"] == self.name].groupby("event"):
            lines = [
                timeline_of(s, event, self.preparation, self.scoring) for s in slots_of.values()
            ]
            chances = alarm_curves.on_grid(rows, "probability", slots_of)
            bins.append(alarm_curves.reliability(lines, chances).assign(event=event))
        return super().evaluate(predictions, cohort) | {"reliability": pd.concat(bins)}
