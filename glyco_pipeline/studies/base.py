"""What a study must provide. The pipeline supplies assets, storage, lineage and the registry."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from glyco_pipeline.prepare.splits import Fold, patient_folds
from glyco_pipeline.reports.blocks import Evidence, Page
from glyco_pipeline.settings import Folds, Scoring, Section
from glyco_pipeline.store.warehouse import Cohort


@dataclass(frozen=True)
class Context:
    settings: Any  # the study's own section, with the profile applied
    seed: int
    is_production: bool = False  # training for `glyco predict`, not for a fold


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
    # The rules' rows, for the same slots as the study's predictions.
    baselines: Callable[[pd.DataFrame, Cohort], pd.DataFrame]
    # From predictions to tables by name, `metrics` among them.
    evaluate: Callable[[pd.DataFrame, Cohort, Context, Scoring], dict[str, pd.DataFrame]]
    report: Callable[[Evidence], Page]
    # The one number that decides promotion: higher is better, NaN is undefined.
    quality: Callable[[pd.DataFrame, Cohort, Context], float]
    quality_name: str
    # The few rows that `glyco predict` prints.
    summarize: Callable[[pd.DataFrame, Cohort, Scoring], pd.DataFrame]
    folds: Callable[[dict[str, str], Folds, int], list[Fold]] = patient_folds
    # Two versions that differ in one of these settings answer different questions.
    question_settings: tuple[str, ...] = ()
    # Read by `predict` from its context, and not by `train`, so changing one retrains nothing.
    decision_settings: tuple[str, ...] = ()
    folds_use_clinical: bool = False

    def predict_with_baselines(
        self, folder: Path, cohort: Cohort, context: Context
    ) -> pd.DataFrame:
        own = self.predict(folder, cohort, context)
        if own.empty:
            return own
        return pd.concat([own, self.baselines(own, cohort)], ignore_index=True)
