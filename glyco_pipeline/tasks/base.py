"""A task asks and judges; a model answers. Neither knows of Dagster, stamps or the registry.

Both see data only as a `Cohort`, a view of some patients that reads a table when it is asked for.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, Literal

import pandas as pd

from glyco_pipeline.models.export import PortableNetwork
from glyco_pipeline.prepare.splits import Fold, patient_folds
from glyco_pipeline.reports.blocks import Block, Evidence, Page
from glyco_pipeline.scoring.gate import Tallies
from glyco_pipeline.scoring.verdicts import Comparison
from glyco_pipeline.settings.sections import Folds, Preparation, Scoring, Training
from glyco_pipeline.store.model_files import Part, load_parts, save_parts
from glyco_pipeline.store.predictions import Predictions
from glyco_pipeline.store.warehouse import Cohort

Tables = dict[str, pd.DataFrame]
# Whom a model is for: people left out, later days of the people it trains on, or `glyco predict`.
Purpose = Literal["left_out", "later_days", "production"]


@dataclass(frozen=True)
class Chapter:
    """What a study adds to its task's standard report."""

    title: str
    method: list[Block]
    sections: dict[str, list[Block]] = field(default_factory=dict)
    rivals: tuple[str, ...] = ()  # models of its own to show beside the baselines


@dataclass(frozen=True)
class Task(ABC):
    name: str  # the study's, which is also that of its own model in predictions
    settings: Any  # the study's section, with the profile applied
    preparation: Preparation = field(default_factory=Preparation)
    scoring: Scoring = field(default_factory=Scoring)
    seed: int = 0
    training: Training = field(default_factory=Training)

    kind: ClassVar[str]
    baseline: ClassVar[str]  # the one that a first production model is held against
    strong_baseline: ClassVar[str | None] = None  # the rival of its verdicts, if that is another
    # Two versions that differ in one of these settings answer different questions.
    question_settings: ClassVar[tuple[str, ...]] = ()
    fold_settings: ClassVar[tuple[str, ...]] = ()  # those that `folds` reads

    @property
    def batch_patients(self) -> int:
        """How many a model's `predict` and `baselines` are given at a time."""
        return 50

    def folds(self, group_of: dict[str, str], settings: Folds) -> list[Fold]:
        return patient_folds(group_of, settings, self.seed)

    def baselines(
        self, predictions: pd.DataFrame, cohort: Cohort, training: Cohort | None = None
    ) -> pd.DataFrame:
        """The rules' rows for the same slots. One that needs tuning is tuned on `training`."""
        return predictions[:0]

    @abstractmethod
    def evaluate(self, predictions: pd.DataFrame, cohort: Cohort) -> Tables:
        """`metrics`, `verdicts`, and whatever else the report needs."""

    def evaluate_stored(self, predictions: Predictions, cohort: Cohort) -> Tables:
        """What the pipeline calls. To bound its memory, a task reads a patient at a time here."""
        return self.evaluate(predictions.whole(), cohort)

    @abstractmethod
    def compare(
        self, ours: pd.DataFrame, theirs: pd.DataFrame, cohort: Cohort
    ) -> dict[str, Comparison]:
        """A model against a baseline on the same slots, under a title for each event or horizon."""

    @property
    def whose(self) -> str | None:
        """Where a paper's study is headed by a model of ours: a sentence that says so."""
        return None

    def paper_rows(self, predictions: pd.DataFrame) -> pd.DataFrame:
        """In that case, the rows of the paper's own model, under a model name of their own."""
        return predictions[:0]

    @abstractmethod
    def tallies(self, predictions: pd.DataFrame, cohort: Cohort) -> Tallies:
        """The few counts, of one model's decisions or forecasts, that decide promotion."""

    def silent_on(self, predictions: pd.DataFrame, cohort: Cohort) -> dict[str, bool]:
        """For each thing that there is to warn of, whether this one model never does."""
        return {}

    @abstractmethod
    def summarize(self, predictions: pd.DataFrame, cohort: Cohort) -> pd.DataFrame:
        """The few rows that `glyco predict` prints."""

    @abstractmethod
    def page(self, evidence: Evidence, chapter: Chapter) -> Page: ...


class Model(ABC):
    """A study's own model, with any rivals that are fitted beside it."""

    # The patient tables that it reads besides the warehouse's, in the order they are made.
    extra_tables: tuple[str, ...] = ()
    uses_clinical = False  # in folds; a production model must serve people who have no such row
    # Read by `predict` and not by `fit`, so that changing one retrains nothing.
    decision_settings: tuple[str, ...] = ()
    samples_rows = False  # it bounds its own memory, and so can be given everybody
    # Several threads may use it at once, and what it makes of a patient's rows never varies.
    is_reentrant = False

    def __init__(self, task: Any, purpose: Purpose = "left_out") -> None:
        self.task, self.settings, self.purpose = task, task.settings, purpose
        self.parts: dict[str, Part] = {}

    @abstractmethod
    def fit(self, cohort: Cohort) -> list[dict[str, Any]]:
        """Fill `parts`, and say in a row or a few what was trained; in none if nothing was."""

    @abstractmethod
    def predict(self, cohort: Cohort, with_rivals: bool) -> pd.DataFrame:
        """Rows of predictions.parquet."""

    def inputs(self, patient: Cohort) -> pd.DataFrame | None:
        """By time, if the check for leaks should compare them as well as the predictions."""
        return None

    def networks(self, person: Cohort) -> list[PortableNetwork]:
        """For `glyco export`: each in stock Keras, with what `predict` makes of this person."""
        return []

    def save(self, folder: Path) -> None:
        save_parts(folder, self.parts)

    def load(self, folder: Path) -> None:
        self.parts = load_parts(folder)

    def provenance(self, patients: Any) -> dict[str, Any]:
        """What a part says of its making."""
        return {
            "settings": self.settings.model_dump(exclude=set(self.decision_settings)),
            "seed": self.task.seed,
            "training_patients": sorted(set(patients)),
        }
