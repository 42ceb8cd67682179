"""What a study must provide. The pipeline supplies assets, storage, lineage and the registry."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd

from glyco_pipeline.prepare.splits import Fold, patient_folds
from glyco_pipeline.reports.blocks import Evidence, Page
from glyco_pipeline.settings.sections import Folds, Scoring, Section
from glyco_pipeline.store.warehouse import Cohort


@dataclass(frozen=True)
class Context:
    settings: Any  # the study's own section, with the profile applied
    seed: int
    is_production: bool = False  # training for `glyco predict`, not for a fold
    # The fold holds out later days of the people it trains on, and the study must split them.
    is_time_split: bool = False
    with_baselines: bool = False  # `predict` adds the rows of any baselines that `train` fitted


def on_first_use(package: str, function: str) -> Callable[..., Any]:
    """`module.function` of the package, whose imports are slow."""
    module, name = function.split(".")
    return lambda *arguments: getattr(import_module(f"{package}.{module}"), name)(*arguments)


def _unseen_patients(group_of: dict[str, str], folds: Folds, context: Context) -> list[Fold]:
    return patient_folds(group_of, folds, context.seed)


@dataclass(frozen=True)
class Study:
    """Importing a study must stay cheap: its functions import TensorFlow and Matplotlib."""

    name: str
    question: str
    # Raise it when a change to the code changes the models, predictions or metrics.
    revision: int
    # The defaults are the `fast` profile; `published` holds what the paper does differently.
    settings: type[Section]
    published: dict[str, Any]
    # Writes the models into the folder, and returns one row of facts about each. It returns
    # none if the data has nothing to learn from.
    train: Callable[[Cohort, Context, Path], list[dict[str, Any]]]
    # Rows of predictions.parquet: at least patient_id, time and model.
    predict: Callable[[Path, Cohort, Context], pd.DataFrame]
    # From predictions to tables by name, `metrics` among them.
    evaluate: Callable[[pd.DataFrame, Cohort, Context, Scoring], dict[str, pd.DataFrame]]
    report: Callable[[Evidence], Page]
    # The one number that decides promotion: higher is better, NaN is undefined.
    quality: Callable[[pd.DataFrame, Cohort, Context], float]
    quality_name: str
    # The few rows that `glyco predict` prints. The context has the model's own settings.
    summarize: Callable[[pd.DataFrame, Cohort, Context, Scoring], pd.DataFrame]
    # The rules' rows, for the same slots as the study's predictions.
    baselines: Callable[[pd.DataFrame, Cohort], pd.DataFrame] | None = None
    folds: Callable[[dict[str, str], Folds, Context], list[Fold]] = _unseen_patients
    fold_settings: tuple[str, ...] = ()  # those of its own that `folds` reads
    # Two versions that differ in one of these settings answer different questions.
    question_settings: tuple[str, ...] = ()
    # Read by `predict` from its context, and not by `train`, so changing one retrains nothing.
    decision_settings: tuple[str, ...] = ()
    folds_use_clinical: bool = False
    is_alarm: bool = True  # it decides at every slot, so the overview can score it
    # The patient tables that it reads besides the warehouse's, in the order they are made.
    extra_tables: tuple[str, ...] = ()
    # From its settings: the streams besides glucose without which a patient is left out.
    streams: Callable[[Any], list[str]] = lambda settings: []
    # From its settings: what `glyco predict` must say of a model, after the model's name.
    caveat: Callable[[Any], str | None] = lambda settings: None

    def predict_with_baselines(
        self, folder: Path, cohort: Cohort, context: Context
    ) -> pd.DataFrame:
        own = self.predict(folder, cohort, replace(context, with_baselines=True))
        if own.empty or self.baselines is None:
            return own
        return pd.concat([own, self.baselines(own, cohort)], ignore_index=True)
