"""Between two times of the clock: will there be a low within each of several horizons?"""

import logging
from abc import abstractmethod
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from glyco_pipeline.errors import UnsuitableData
from glyco_pipeline.models.estimators import youden_threshold
from glyco_pipeline.prepare.night_windows import NightWindowing, night_windows
from glyco_pipeline.prepare.splits import split_in_time
from glyco_pipeline.readers.files import POOLED_ID
from glyco_pipeline.reports import alarm_sections, alarm_verdict
from glyco_pipeline.reports.alarm_breakdown import breakdown
from glyco_pipeline.reports.blocks import Block, Evidence, Folded, Page, Scores, Text, number
from glyco_pipeline.scoring import alarm_scores, alarm_verdicts, window_metrics
from glyco_pipeline.scoring.baselines import BASELINES, TREND_RULES
from glyco_pipeline.scoring.by_patient import draw_patients, with_intervals
from glyco_pipeline.scoring.event_metrics import three_counts
from glyco_pipeline.store.warehouse import Cohort
from glyco_pipeline.tasks.alarm import AlarmTask, rules_first, slots_by_patient
from glyco_pipeline.tasks.base import Chapter, Model, Tables
from glyco_pipeline.tasks.night_operating_point import ALARM, NOTHING, SEEN, UNSEEN

_ALARM_HORIZON_MIN = 30  # the middle of a useful lead
# The day_night paper's score counts events round the clock, so it has no meaning here.
_NOT_FOR_NIGHTS = "published_|distance_|episodes$"
_SLOWEST_SENSOR = pd.Timedelta(minutes=10)  # how late a 15-minute sensor's next reading can be
log = logging.getLogger(__name__)


def episode_accuracy(rows: pd.DataFrame, starts: pd.DataFrame, minutes: int) -> pd.DataFrame:
    """Equation 11 of Geetha and Shieh: of the episodes, those with the decision on that far ahead.

    An episode counts if there is a prediction slot then, and its reading is not yet low.
    """
    asked = starts.assign(time=starts["time"] - pd.Timedelta(minutes=minutes)).sort_values("time")
    answered = pd.merge_asof(
        asked[["patient_id", "time"]],
        rows[["patient_id", "time", "decision", "is_in_range"]].sort_values("time"),
        on="time",
        by="patient_id",
        direction="forward",
        tolerance=min(_SLOWEST_SENSOR, pd.Timedelta(minutes=minutes - 5)),
    )
    decisions = answered.loc[answered["is_in_range"].eq(True), "decision"].astype(float)
    values = {"episode_accuracy": decisions.mean(), "episodes_at_horizon": len(decisions)}
    return pd.DataFrame({"patient_id": POOLED_ID, "metric": list(values), "value": values.values()})


def auc_cells(scores: Scores) -> dict[str, str]:
    return {
        "AUC": scores.with_interval("roc_auc"),
        "AUC, not yet low": scores.with_interval("roc_auc_in_range"),
    }


def mean_and_sd(values: pd.Series, style: str) -> str:
    """As both papers print it: mean (SD), of the values that are defined."""
    spread = f" ({values.std():{style}})" if values.count() > 1 else ""
    return number(values.mean(), style) + spread


def cohorts_differ(theirs: str) -> Text:
    return Text(
        f"The cohorts differ: the paper's figures are from {theirs}. Ours are from the files in "
        "this home. Se is sensitivity and Sp specificity.",
        is_prominent=True,
    )


def _alarms_of_folds(evidence: Evidence) -> pd.DataFrame:
    """Give a row for each fold, with how its alarm's threshold was chosen."""
    return pd.DataFrame(
        next(model for model in models if "alarm_threshold_from" in model)
        for models in evidence.models.values()
        if models
    )


def _threshold_notes(folds: pd.DataFrame) -> list[Block]:
    """Which folds met the operating point's conditions, and which had to fall back."""
    found = folds.reindex(columns=["warns_as_often_as_trend", "alarm_episodes"]).fillna(0)
    met, lows = int(found["warns_as_often_as_trend"].sum()), found["alarm_episodes"].median()
    fallbacks = {
        ("alarm_threshold_from", SEEN): "no unseen night had a low, so the alarm's threshold was "
        "chosen on nights that the model had trained on",
        ("alarm_threshold_from", NOTHING): "no low began in the training nights, so the paper's "
        "decision is the alarm",
        ("paper_thresholds_from", SEEN): "the validation nights had no low, so all training nights "
        "took their place, also for the paper's thresholds",
    }
    notes: list[Block] = [
        Text(
            "The alarm's threshold warns of the most lows in time while, on nights that the model "
            "had not trained on, it has no more false alarms than the trend rule and warns at all "
            f"of as many lows. {met} of {len(folds)} folds found one that does both; the others "
            f"keep to the false alarms. Lows behind the median fold's choice: {lows:g}. The fewer "
            "they are, the less it holds for new people."
        )
    ]
    for (column, source), what in fallbacks.items():
        if count := (folds[column] == source).sum():
            text = f"In {count} of {len(folds)} folds {what}. Held-out patients played no part."
            notes.append(Text(text, is_prominent=True))
    return notes


class Split(NamedTuple):
    """Labelled windows to fit on, and to validate on."""

    earlier: pd.DataFrame
    later: pd.DataFrame
    source: str  # of `later`, which is all windows if the last nights have no low


@dataclass(frozen=True)
class NightAlarmTask(AlarmTask):
    has_our_alarm: bool = True  # a stored model without one sounds by the paper's decision

    kind = "night_alarm"
    alarm_rests_on: ClassVar[str]  # in words, the study's own inputs of the alarm
    paper_part_in_alarm: ClassVar[str]  # what the paper's model does for it
    question_settings: ClassVar[tuple[str, ...]] = (
        *("night_start", "night_end", "horizons_min", "low_slots", "long_gap_slots"),
    )

    @cached_property
    def windowing(self) -> NightWindowing:
        return self.settings.windowing(self.preparation)

    @property
    def paper_alarm(self) -> str:
        """In the metrics: the study's own model, sounding by the paper's threshold."""
        return f"{self.name}:paper_threshold"

    @property
    @abstractmethod
    def paper_model(self) -> str:
        """The paper's model in words, such as "the paper's forest"."""

    @property
    def whose(self) -> str:
        if not self.has_our_alarm:
            return f"This alarm is {self.paper_model}, sounding by the paper's threshold."
        return (
            f"The alarm is ours, not the paper's: a logistic regression on {self.alarm_rests_on}, "
            f"the reading and its last changes. In it, {self.paper_model} "
            f"{self.paper_part_in_alarm}. The probabilities are the paper's model's."
        )

    def _by_paper_threshold(self, predictions: pd.DataFrame) -> pd.DataFrame:
        own = predictions[predictions["model"] == self.name]
        return own.assign(model=self.paper_alarm, threshold=np.nan)

    def paper_rows(self, predictions: pd.DataFrame) -> pd.DataFrame:
        return self._by_paper_threshold(predictions) if self.has_our_alarm else predictions[:0]

    @property
    def alarm_min(self) -> int:
        return min(self.windowing.horizons_min, key=lambda at: abs(at - _ALARM_HORIZON_MIN))

    def samples(self, cohort: Cohort) -> pd.DataFrame:
        return night_windows(cohort.table("slots"), self.windowing, cohort.is_live)

    def split(self, windows: pd.DataFrame) -> Split | None:
        """None if there is nothing to learn from."""
        windows, labels = windows.dropna(), self.windowing.labels
        masks = split_in_time(windows, self.settings.validation_fraction, self.windowing.embargo)
        earlier, later = (windows[mask] for mask in masks)
        if (earlier[labels].nunique() < 2).any():
            log.warning("  the training nights have no low to learn from, so no model")
            return None
        if (later[labels].nunique() < 2).any():
            log.warning(
                "  the validation nights have no low, so thresholds use all training nights"
            )
            return Split(earlier, windows, SEEN)
        return Split(earlier, later, UNSEEN)

    def threshold(self, validation: pd.DataFrame, label: str, chances: np.ndarray) -> float:
        """Both papers' rule."""
        return youden_threshold(validation[label].to_numpy(bool), chances)

    def prediction_rows(
        self, windows: pd.DataFrame, model: str, chances: np.ndarray, thresholds: list[float]
    ) -> pd.DataFrame:
        """`chances` is [windows, horizons]. The columns without a horizon are the longest's."""
        decisions = chances >= np.array(thresholds)
        chances = chances.astype(np.float32)
        by_horizon = {}
        for at, minutes in enumerate(self.windowing.horizons_min):
            by_horizon[f"probability_{minutes}_min"] = chances[:, at]
            by_horizon[f"decision_{minutes}_min"] = pd.array(decisions[:, at], dtype="boolean")
        return windows[["patient_id", "time"]].assign(
            model=model,
            event="hypo",
            trained_on="night",
            probability=chances[:, -1],
            decision=decisions[:, -1],
            score=chances[:, -1],
            **by_horizon,
        )

    def output_description(self, thresholds: list[float]) -> dict[str, Any]:
        """For model.json, of a network that gives what `prediction_rows` takes."""
        return {
            "output": {"units": "probability", "horizons_min": self.windowing.horizons_min},
            "limit_mg_dl": self.windowing.limit_mg_dl,
            "thresholds": thresholds,
        }

    def sounding(self, predictions: pd.DataFrame) -> pd.DataFrame:
        """A row with a `threshold` has the alarm's own decision; any other sounds by a horizon."""
        rows = window_metrics.for_horizon(predictions, self.alarm_min)
        if "threshold" not in rows:
            return rows
        own = predictions["decision"]
        return rows.assign(decision=own.where(rows["threshold"].notna(), rows["decision"]))

    def auc_resamples(self, labelled: pd.DataFrame, patients: list[str]) -> pd.DataFrame:
        drawn = draw_patients(len(patients), self.scoring, self.seed)
        scopes = {"roc_auc": labelled, "roc_auc_in_range": labelled[labelled["is_in_range"]]}
        return pd.DataFrame(
            {
                key: window_metrics.resampled_auc(rows, patients, drawn)
                for key, rows in scopes.items()
            }
        )

    def evaluate(self, predictions: pd.DataFrame, cohort: Cohort) -> Tables:
        if predictions.empty:
            raise UnsuitableData(
                "nothing to score: no fold has both usable nights and lows to learn from"
            )
        slots_of, labels = slots_by_patient(cohort), self.windowing.labels
        patients = list(slots_of)
        windows = self.samples(cohort)[["patient_id", "time", "is_in_range", *labels]]
        tables: dict[str, list[pd.DataFrame]] = defaultdict(list)
        rule_counts: dict[str, pd.DataFrame] = {}
        counts_of: dict[str, pd.DataFrame] = {}
        own = predictions[predictions["model"] == self.name]
        as_published = self._by_paper_threshold(predictions)
        grouped = pd.concat([predictions, as_published]).groupby(["model", "trained_on"])
        for model, trained_on in sorted(grouped.groups, key=rules_first):
            series = grouped.get_group((model, trained_on)).merge(
                windows, on=["patient_id", "time"]
            )
            key = {"model": model, "event": "hypo", "trained_on": trained_on, "period": "night"}

            outcomes = self.judge(series, slots_of, "hypo")
            for name in ("episodes", "alarms"):
                tables[name].append(outcomes[name].assign(**key))
            counts = alarm_scores.count_series(outcomes, series, cohort, self.scoring)
            counts_of[model] = three_counts(counts, self.scoring)
            rivals = {k: v for k, v in rule_counts.items() if v["slots"].equals(counts["slots"])}
            rows = alarm_scores.event_rows(outcomes, counts, rivals, self.scoring, self.seed)
            rows = rows[~rows["metric"].str.match(_NOT_FOR_NIGHTS)]
            tables["metrics"].append(rows.assign(horizon_min=self.alarm_min, **key))
            if model in TREND_RULES:
                rule_counts[model] = counts
            if model == self.paper_alarm:  # its windows' scores are the study's own
                continue

            for minutes, label in zip(self.windowing.horizons_min, labels, strict=True):
                labelled = window_metrics.at_horizon(series, minutes, label)
                decided = window_metrics.for_horizon(series, minutes)
                accuracy = episode_accuracy(decided, outcomes["episodes"], minutes)
                rows = pd.concat([window_metrics.window_rows(labelled), accuracy])
                rows = with_intervals(rows, self.auc_resamples(labelled, patients))
                tables["metrics"].append(rows.assign(horizon_min=minutes, **key))
                if minutes == self.alarm_min:
                    curves = window_metrics.precision_recall_curves(labelled)
                    tables["precision_recall"].append(curves.assign(**key))
        by_margin = self.trend_by_margin(own, cohort, "hypo")
        verdicts = alarm_verdicts.verdict_rows(
            counts_of,
            {self.name: by_margin, self.paper_alarm: by_margin},
            "hypo",
            self.alarm_min,
            cohort.groups(),
        )
        return alarm_scores.gather(tables) | {"verdicts": pd.DataFrame(verdicts)}

    def _ranking_verdict(self, evidence: Evidence, rivals: tuple[str, ...]) -> str:
        horizons = self.windowing.horizons_min
        sentences = [f"Ranking of night windows by {self.paper_model}."]
        for minutes in sorted({horizons[0], horizons[-1]}):
            model = evidence.scores(self.name, "hypo", horizon_min=minutes)
            others = {name: evidence.scores(name, "hypo", horizon_min=minutes) for name in rivals}
            best = max(others, key=lambda name: others[name].value("roc_auc_in_range"))
            sentences.append(
                f"At {minutes} minutes its AUC is {model.text('roc_auc')} over all windows, and "
                f"{model.text('roc_auc_in_range')} where glucose is not yet low; the best baseline "
                f"there, {best}, has {others[best].text('roc_auc_in_range')}."
            )
        return " ".join(sentences)

    def _sentences(self, evidence: Evidence, has_our_alarm: bool) -> list[str]:
        """Give our alarm's counts and verdict, then those of the paper's model, each by name."""
        papers = alarm_verdict.verdict(
            evidence, self.paper_alarm, f"{self.paper_model} ({self.paper_alarm})"
        )
        if not has_our_alarm:
            return papers
        ours = alarm_verdict.verdict(evidence, subject=f"our logistic regression ({self.name})")
        return [*ours, *papers, self.whose]

    def _opening(self, evidence: Evidence, chapter: Chapter) -> Page:
        alarms = Text(
            f"{self.name} is our logistic regression, trained to sound just before a low begins. "
            f"{self.paper_alarm} is {self.paper_model}, sounding by its {self.alarm_min}-minute "
            "decision at the most sensitivity plus specificity. Every score per window on this "
            "page is the paper's model's. Both run at night only, so a day of false alarms is 24 "
            "hours of night."
        )
        table, *notes = alarm_verdict.verdict_blocks(evidence, (self.paper_alarm, *chapter.rivals))
        first, *later = self.windowing.horizons_min
        spans = f"{first} to {later[-1]}" if later else first
        folds = _alarms_of_folds(evidence)
        sentences = self._sentences(evidence, (folds["alarm_threshold_from"] != NOTHING).any())
        return Page(
            chapter.title,
            f"Will there be a night low within {spans} minutes?",
            [*sentences, self._ranking_verdict(evidence, chapter.rivals + BASELINES)],
            {"Verdict": [table, alarms, *_threshold_notes(folds), *notes]},
        )

    def page(self, evidence: Evidence, chapter: Chapter) -> Page:
        """Say in each standard section whose figures it has, as one name covers two models."""
        page, of_paper = super().page(evidence, chapter), replace(evidence, study=self.paper_alarm)
        note = Text(
            f"Under the name {self.name}, warnings and false alarms are those of our logistic "
            f"regression, and scores per window those of {self.paper_model}."
        )
        beside = {
            "False alarms, patients and sensors": breakdown(of_paper),
            "Per patient": alarm_sections.per_patient(of_paper),
        }
        for title in (*beside, "Precision, recall and lead time", "Glucose traces"):
            page.sections[title].insert(0, note)
        for title, blocks in beside.items():
            page.sections[title].append(Folded(f"The same counts for {self.paper_model}", blocks))
        return page


class NightModel(Model):
    """A paper's model, with our alarm if there was a low to learn it from."""

    def load(self, folder: Path) -> None:
        super().load(folder)
        self.task = replace(self.task, has_our_alarm=ALARM in self.parts)
