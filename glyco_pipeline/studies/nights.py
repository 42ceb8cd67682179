"""The parts that the studies of night lows share."""

import logging
from typing import Protocol

import numpy as np
import pandas as pd

from glyco_pipeline.errors import InputError
from glyco_pipeline.prepare.night_windows import NightTask, night_windows
from glyco_pipeline.prepare.splits import split_in_time
from glyco_pipeline.settings.sections import Preparation, Scoring
from glyco_pipeline.store.warehouse import Cohort
from glyco_pipeline.studies import alarms
from glyco_pipeline.studies.base import Context

QUALITY_NAME = "mean average precision over the horizons"
log = logging.getLogger(__name__)


class NightSettings(Protocol):
    validation_fraction: float

    def task(self, preparation: Preparation) -> NightTask: ...


def windows_of(cohort: Cohort, settings: NightSettings) -> pd.DataFrame:
    return night_windows(cohort.table("slots"), settings.task(cohort.preparation), cohort.is_live)


def has_both_classes(windows: pd.DataFrame, task: NightTask) -> bool:
    return bool((windows[task.labels].nunique() == 2).all())


def training_split(
    cohort: Cohort, settings: NightSettings
) -> tuple[pd.DataFrame, pd.DataFrame] | None:
    """Labelled windows to fit on and to validate on; None if there is nothing to learn from."""
    task, windows = settings.task(cohort.preparation), windows_of(cohort, settings).dropna()
    is_earlier, is_later = split_in_time(windows, settings.validation_fraction, task.embargo)
    earlier, later = windows[is_earlier], windows[is_later]
    if not has_both_classes(earlier, task):
        log.warning("  the training nights have no low to learn from, so no model")
        return None
    if not has_both_classes(later, task):
        log.warning("  the validation nights have no low, so thresholds use all training nights")
        later = windows
    return earlier, later


def prediction_rows(
    windows: pd.DataFrame, model: str, chances: np.ndarray, cuts: list[float], task: NightTask
) -> pd.DataFrame:
    """`chances` is [windows, horizons]. The columns without a horizon are the longest's."""
    decisions = chances >= np.array(cuts)
    chances = chances.astype(np.float32)
    by_horizon = {}
    for at, minutes in enumerate(task.horizons_min):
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


def evaluation_parts(
    predictions: pd.DataFrame, cohort: Cohort, context: Context, rules: Scoring
) -> dict[str, list[pd.DataFrame]]:
    from glyco_pipeline.scoring.night_evaluation import evaluate_nights

    if predictions.empty:
        raise InputError("nothing to score: no fold has both usable nights and lows to learn from")
    slots, task = cohort.table("slots"), context.settings.task(cohort.preparation)
    windows = night_windows(slots, task)
    return evaluate_nights(
        predictions, slots, windows, task, cohort.preparation, rules, context.seed
    )


def quality(predictions: pd.DataFrame, cohort: Cohort, context: Context) -> float:
    from glyco_pipeline.scoring.window_metrics import at_horizon, ranking_metrics

    task = context.settings.task(cohort.preparation)
    joined = predictions.merge(windows_of(cohort, context.settings), on=["patient_id", "time"])
    precisions = []
    for minutes, label in zip(task.horizons_min, task.labels, strict=True):
        rows = at_horizon(joined, minutes, label)
        ranking = ranking_metrics(rows["label"].to_numpy(), rows["score"].to_numpy())
        precisions.append(ranking["average_precision"])
    return float(pd.Series(precisions).mean())


def summarize(
    predictions: pd.DataFrame, cohort: Cohort, context: Context, rules: Scoring
) -> pd.DataFrame:
    from glyco_pipeline.scoring.night_evaluation import alarm_rows

    return alarms.summarize(alarm_rows(predictions), cohort, context, rules)
