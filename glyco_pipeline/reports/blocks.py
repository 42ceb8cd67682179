"""What a report is made from, and the blocks it is made of. All text in them is plain text."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from glyco_pipeline.readers.files import POOLED_ID
from glyco_pipeline.reports.drawings import Drawing
from glyco_pipeline.reports.units import UNDEFINED, GlucoseUnit
from glyco_pipeline.settings.sections import EVENTS, Reports, Scoring
from glyco_pipeline.store.predictions import Predictions
from glyco_pipeline.store.warehouse import Cohort

MOST_LISTED_PATIENTS = 50  # a page about more shows their distribution, and the notable ones
DISCLAIMER = "Research software, not a medical device. Do not use it to make treatment decisions."


@dataclass(frozen=True)
class Evidence:
    """Everything that a study's report may draw on."""

    study: str
    cohort: Cohort  # everybody, excluded patients too
    scored_patients: list[str]
    source: Predictions | pd.DataFrame  # read it through `stored` or `predictions`
    tables: dict[str, pd.DataFrame]  # from the task's `evaluate`
    scoring: Scoring
    settings: dict[str, Any]
    set_aside: list[str]
    made: str
    models: dict[str, list[dict[str, Any]]] = field(default_factory=dict)  # by finished fold
    total_folds: int = 0
    # Patients whom this study alone leaves out, and why.
    lacking_streams: dict[str, str] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)

    @cached_property
    def stored(self) -> Predictions:
        """The predictions, to be read a patient at a time."""
        return self.source if isinstance(self.source, Predictions) else Predictions(self.source)

    @cached_property
    def predictions(self) -> pd.DataFrame:
        """All of them in memory, which a large cohort's round-the-clock rows do not fit."""
        return self.stored.whole()

    @property
    def unit(self) -> GlucoseUnit:
        return GlucoseUnit(Reports(**self.settings.get("reports", {})).glucose_unit)

    @cached_property
    def _metrics(self) -> dict[Any, pd.DataFrame]:
        keys = ["model", "event", "trained_on", "period"]
        return dict(iter(self.tables["metrics"].groupby(keys)))

    @cached_property
    def events(self) -> list[str]:
        return [event for event in EVENTS if any(key[1] == event for key in self._metrics)]

    @cached_property
    def period(self) -> str:
        """The study's whole scope: all, or night."""
        return "all" if any(key[3] == "all" for key in self._metrics) else "night"

    @cached_property
    def alarm_horizon_min(self) -> int:
        return int(self.tables["metrics"].query("metric == 'warning_f1'")["horizon_min"].max())

    def trained_on(self, model: str) -> str:
        """That of the model's main version: all, if it has one."""
        return "all" if any(key[::2] == (model, "all") for key in self._metrics) else self.period

    def main_rows(self, table: str, models: list[str]) -> pd.DataFrame:
        rows = self.tables[table]
        is_main = np.zeros(len(rows), bool)
        for model in models:
            is_main |= (rows["model"] == model) & (rows["trained_on"] == self.trained_on(model))
        return rows[is_main]

    def verdicts(self, model: str, **columns: Any) -> dict[str, dict[str, Any]]:
        """One model's rows of verdicts.csv with those values, such as an event, by their rival."""
        wanted = {"model": model, **columns}
        return {
            row["rival"]: row
            for row in self.tables["verdicts"].to_dict("records")
            if all(row[column] == value for column, value in wanted.items())
        }

    def scores(
        self,
        model: str,
        event: str,
        period: str | None = None,
        trained_on: str | None = None,
        horizon_min: int | None = None,
    ) -> "Scores":
        """One series of metrics: by default the main model's, at the alarm's horizon."""
        key = model, event, trained_on or self.trained_on(model), period or self.period
        rows = self._metrics.get(key, self.tables["metrics"].iloc[:0])
        return Scores(rows[rows["horizon_min"] == (horizon_min or self.alarm_horizon_min)])


@dataclass(frozen=True)
class Scores:
    """Looks metrics up by name. What is absent or undefined is NaN, and prints as a dash."""

    rows: pd.DataFrame

    @cached_property
    def _by_key(self) -> dict[tuple[str, str], Any]:
        return {(row.metric, row.patient_id): row for row in self.rows.itertuples()}

    @cached_property
    def _pooled(self) -> dict[str, Any]:
        """Apart, as thousands of patients' rows are seldom asked for."""
        pooled = self.rows[self.rows["patient_id"] == POOLED_ID]
        return {row.metric: row for row in pooled.itertuples()}

    def value(self, metric: str, patient: str = POOLED_ID, column: str = "value") -> float:
        is_pooled = patient == POOLED_ID
        row = self._pooled.get(metric) if is_pooled else self._by_key.get((metric, patient))
        return getattr(row, column, float("nan"))

    def by_patient(self, metric: str, patients: list[str]) -> pd.Series:
        rows = self.rows[self.rows["metric"] == metric]
        return rows.set_index("patient_id")["value"].astype(float).reindex(patients)

    def text(self, metric: str, style: str = ".3f", patient: str = POOLED_ID) -> str:
        return number(self.value(metric, patient), style)

    def interval(self, metric: str) -> tuple[float, float]:
        return self.value(metric, column="ci_low"), self.value(metric, column="ci_high")

    def with_interval(self, metric: str, style: str = ".3f") -> str:
        low, high = self.interval(metric)
        if pd.isna(low) or pd.isna(self.value(metric)):
            return self.text(metric, style)
        return f"{self.text(metric, style)} ({number(low, style)} to {number(high, style)})"

    def mean_and_sd(self, metric: str) -> str:
        """Over the patients for whom it is defined."""
        is_own = (self.rows["metric"] == metric) & (self.rows["patient_id"] != POOLED_ID)
        values = self.rows.loc[is_own, "value"].dropna()
        spread = f" ± {values.std():.3f}" if len(values) > 1 else ""
        return number(values.mean()) + spread


def number(value: float, style: str = ".3f") -> str:
    """What rounds to zero has no minus sign."""
    if pd.isna(value):
        return UNDEFINED
    text = format(value, style)
    return text if text.strip("-0.%") else text.lstrip("-")


def difference_cell(verdict: dict[str, Any], metric: str, style: str) -> str:
    """From a row of verdicts.csv: the model minus its rival, with the verdict's own interval."""
    change, low, high = (verdict[f"{metric}_difference{end}"] for end in ("", "_low", "_high"))
    if pd.isna(low):
        return number(change, style)
    return f"{number(change, style)} ({number(low, style)} to {number(high, style)})"


def plural(count: int, noun: str, nouns: str | None = None) -> str:
    return f"{count:,} {noun if count == 1 else nouns or noun + 's'}"


@dataclass(frozen=True)
class Text:
    text: str
    is_prominent: bool = False


@dataclass(frozen=True)
class Table:
    caption: str
    rows: list[dict[str, str]]
    label_columns: int = 1  # the leading columns that are words, not numbers
    key: str | None = None  # a block with a key is also shown in the Dagster UI
    muted: frozenset[int] = frozenset()  # rows that are somebody else's figures
    is_compact: bool = False  # few columns: not stretched to the page's width


@dataclass(frozen=True)
class Figure:
    caption: str
    png: bytes
    key: str | None = None


@dataclass(frozen=True)
class Folded:
    summary: str
    blocks: list["Block"]
    is_open: bool = False


@dataclass(frozen=True)
class Link:
    target: str
    text: str
    note: str


@dataclass(frozen=True)
class Teaser:
    """Another page, with what it says first."""

    link: Link
    notices: list[str]
    verdict: list[str]


@dataclass(frozen=True)
class Markdown:
    """Shown without its raw HTML, links and images."""

    text: str


Block = Text | Markdown | Table | Figure | Folded | Link | Teaser | Drawing


@dataclass(frozen=True)
class Page:
    title: str
    question: str
    verdict: list[str]
    # Heading to blocks. The first section follows the verdict directly.
    sections: dict[str, list[Block]] = field(default_factory=dict)
    has_contents: bool = True  # links to the sections, after the first
