"""A study is a task, a model and settings. These functions take any of them through a fold."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import pandas as pd

from glyco_pipeline.reports.blocks import Evidence
from glyco_pipeline.settings.sections import Section
from glyco_pipeline.store.predictions import pieces_of, write_predictions
from glyco_pipeline.store.warehouse import Cohort, batches
from glyco_pipeline.tasks.base import Chapter, Model, Purpose, Tables, Task
from glyco_pipeline.threads import in_threads


@dataclass(frozen=True)
class Study:
    name: str
    question: str
    task: type[Task]
    model: type[Model]
    chapter: Callable[[Any, Evidence], Chapter]  # from the task: the paper's own tables
    # The defaults are the `fast` profile; `published` holds what the paper does differently.
    settings: type[Section]
    # Raise the first when a change alters the folds or the stored models, and the second when it
    # alters only predictions or scores. test_revisions.py fails until you do.
    training_revision: int
    scoring_revision: int
    published: dict[str, Any] = field(default_factory=dict)
    fixed: dict[str, Any] = field(default_factory=dict)  # settings that come from a user's file
    # Tables that need training of their own, on all the scored patients.
    experiment: Callable[[Any, Cohort], Tables] | None = None

    @property
    def revisions(self) -> list[int]:
        return [self.training_revision, self.scoring_revision]


def streams_of(settings: Section) -> list[str]:
    """The streams besides glucose without which a patient is left out."""
    return getattr(settings, "streams", [])


def caveat_of(settings: Section) -> str | None:
    """If the settings are known to leak: what must be said wherever the model shows."""
    return getattr(settings, "caveat", None)


def train(
    study: Study, task: Task, purpose: Purpose, cohort: Cohort, folder: Path
) -> list[dict[str, Any]]:
    model = study.model(task, purpose)
    summary = model.fit(cohort)
    model.save(folder)
    return summary


def load(study: Study, task: Task, purpose: Purpose, folder: Path) -> Model:
    model = study.model(task, purpose)
    model.load(folder)
    return model


def _predict_batch(
    model: Model, training: Cohort | None, with_rivals: bool, cohort: Cohort
) -> pd.DataFrame:
    rows = model.predict(cohort, with_rivals)
    if training is None or rows.empty:
        return rows
    rules = model.task.baselines(rows, cohort, training)
    return rows if rules.empty else pd.concat([rows, rules], ignore_index=True)


def _in_batches(model: Model, cohort: Cohort, work: Callable[[Cohort], Any]) -> Iterator[Any]:
    """A few patients at a time. None at all if there was nothing to learn from."""
    groups = batches(sorted(cohort.patients), model.task.batch_patients) if model.parts else []
    views = map(cohort.only, groups)
    return in_threads(work, views) if model.is_reentrant else map(work, views)


def _joined(frames: Iterator[pd.DataFrame]) -> pd.DataFrame:
    filled = [frame for frame in frames if len(frame)]
    return pd.concat(filled, ignore_index=True) if filled else pd.DataFrame()


def predict(model: Model, cohort: Cohort, with_rivals: bool = False) -> pd.DataFrame:
    return _joined(_in_batches(model, cohort, partial(_predict_batch, model, None, with_rivals)))


def predict_with_baselines(model: Model, cohort: Cohort, training: Cohort) -> pd.DataFrame:
    return _joined(_in_batches(model, cohort, partial(_predict_batch, model, training, True)))


def store_predictions(model: Model, cohort: Cohort, training: Cohort, folder: Path) -> None:
    """Those of `predict_with_baselines`, of which only a few batches are in memory at a time."""
    pieces = _in_batches(
        model, cohort, lambda some: pieces_of(_predict_batch(model, training, True, some))
    )
    write_predictions(folder, chain.from_iterable(pieces))
