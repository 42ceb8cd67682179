"""The page of `glyco predict --report`: what an alarm would have done on new recordings."""

from dataclasses import dataclass

import pandas as pd

from glyco_pipeline.reports import alarm_figures
from glyco_pipeline.reports.alarm_breakdown import false_alarm_table
from glyco_pipeline.reports.blocks import Block, Figure, Page, Table, Text, plural
from glyco_pipeline.reports.units import GlucoseUnit
from glyco_pipeline.scoring.event_metrics import NOUNS
from glyco_pipeline.settings.sections import EVENTS, SLOT_MIN, Scoring
from glyco_pipeline.store.warehouse import Cohort

_MOST_PICTURES = 16
_PICTURE_SPAN = pd.Timedelta(days=2)


@dataclass(frozen=True)
class Replay:
    models: list[str]  # the study's own, `trend`, and any paper's own
    cohort: Cohort
    events: set[str]
    episodes: pd.DataFrame  # as judged for each of those, with event and model
    alarms: pd.DataFrame
    rules: Scoring
    unit: GlucoseUnit

    @property
    def study(self) -> str:
        return self.models[0]

    @property
    def _series(self) -> list[tuple[str, str]]:
        events = (event for event in EVENTS if event in self.events)
        return [(event, model) for event in events for model in self.models]

    def _counts(self, event: str, model: str, patients: list[str]) -> dict[str, int]:
        episodes, alarms = (
            rows[
                (rows["event"] == event)
                & (rows["model"] == model)
                & rows["patient_id"].isin(patients)
            ]
            for rows in (self.episodes, self.alarms)
        )
        leads = episodes.loc[episodes["is_scored"], "lead_min"]
        return {
            "Episodes": len(leads),
            "Warned in time": (leads >= self.rules.min_lead_slots * SLOT_MIN).sum(),
            "Warned at all": (leads > 0).sum(),
            "False alarms": (alarms["verdict"] == "false").sum(),
        }

    def _sentence(self, event: str) -> str:
        episodes, in_time, at_all, false = self._counts(
            event, self.study, self.cohort.patients
        ).values()
        sentence = (
            f"{NOUNS[event].capitalize()}: of {episodes:,}, the model warned of {in_time:,} in "
            f"time and of {at_all:,} at all, with {plural(false, 'false alarm')}."
        )
        for model in self.models[1:]:
            _, in_time, at_all, false = self._counts(event, model, self.cohort.patients).values()
            name = "A simple trend rule" if model == "trend" else "The paper's own model"
            sentence += f" {name} had {in_time:,}, {at_all:,} and {false:,}."
        return sentence

    def _table(self) -> Table:
        rows = [
            {"Patient": patient, "Event": NOUNS[event], "Alarm": model}
            | {title: f"{n:,}" for title, n in self._counts(event, model, [patient]).items()}
            for patient in sorted(self.cohort.patients)
            for event, model in self._series
        ]
        rules, limits, unit = self.rules, self.cohort.preparation, self.unit
        caption = (
            f"An episode is {rules.run_slots * SLOT_MIN} minutes or more below "
            f"{unit.number(limits.hypo_mg_dl)} or above {unit.text(limits.hyper_mg_dl)}, and "
            "counts if an alarm could have sounded before it. In time is "
            f"{rules.min_lead_slots * SLOT_MIN} to {rules.max_lead_slots * SLOT_MIN} minutes "
            "ahead. If the model was trained on these recordings, the counts flatter it."
        )
        return Table(caption, rows, label_columns=3)

    def _pictures(self, patient: str, most: int) -> list[Block]:
        """The latest stretches that have a reading, in the order of time."""
        slots = self.cohort.only([patient]).table("slots")
        episodes = self.episodes.query("patient_id == @patient and model == 'trend'")
        alarms = self.alarms[self.alarms["patient_id"] == patient]
        stretch = (slots["time"].iloc[-1] - slots["time"]) // _PICTURE_SPAN
        latest = stretch[slots["observed_mg_dl"].notna()].unique()[-most:]
        lanes = [(model, event) for event, model in reversed(self._series)]
        return [
            Figure(
                f"{patient}, from {part['time'].iloc[0]:%Y-%m-%d %H:%M}.",
                alarm_figures.trace(
                    part, episodes, alarms, lanes, self.cohort.preparation, self.unit
                ),
            )
            for part in (slots[stretch == number] for number in latest)
            if len(part) > 1
        ]

    def page(self) -> Page:
        shown = sorted(self.cohort.patients)[:_MOST_PICTURES]
        each = _MOST_PICTURES // len(shown)
        whom = f" of the first {len(shown)} patients" * (len(shown) < len(self.cohort.patients))
        traces: list[Block] = [
            Text(f"Up to the last {each * _PICTURE_SPAN.days} days with readings{whom}."),
            *(picture for patient in shown for picture in self._pictures(patient, each)),
        ]
        causes = false_alarm_table(self.alarms, self._series, self.cohort, self.rules, self.unit)
        sentences = [self._sentence(event) for event in EVENTS if event in self.events]
        return Page(
            f"The {self.study} alarm, replayed",
            "When would it have sounded on these recordings, and was it right?",
            sentences,
            {"Counts": [self._table()], "False alarms": [causes], "Glucose and alarms": traces},
        )
