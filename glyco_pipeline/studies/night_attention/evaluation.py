"""The study's scores, fine-tuning against the population model, and the night statistics."""

import pandas as pd

from glyco_pipeline.readers.files import POOLED_ID
from glyco_pipeline.settings.sections import Scoring
from glyco_pipeline.store.warehouse import Cohort
from glyco_pipeline.studies import nights
from glyco_pipeline.studies.base import Context
from glyco_pipeline.studies.night_attention.settings import FINE_TUNED, NAME

LATER_NIGHTS = ":later_nights"
GAIN = "_gain_over_population"


def _on_later_nights(predictions: pd.DataFrame) -> pd.DataFrame:
    """The population model and the trend rule, on just the slots that fine-tuning is scored on."""
    later = predictions.loc[predictions["model"] == FINE_TUNED, ["patient_id", "time"]]
    rivals = predictions[predictions["model"].isin([NAME, "trend"])].merge(later)
    return rivals.assign(model=rivals["model"] + LATER_NIGHTS)


def _fine_tuning_gains(
    predictions: pd.DataFrame, cohort: Cohort, context: Context, rules: Scoring
) -> list[pd.DataFrame]:
    """Differences in AUC, with intervals from the same resamples of patients."""
    from glyco_pipeline.scoring.alarm_scores import with_intervals
    from glyco_pipeline.scoring.night_evaluation import auc_resamples
    from glyco_pipeline.scoring.window_metrics import at_horizon, window_metrics

    task = context.settings.task(cohort.preparation)
    windows = nights.windows_of(cohort, context.settings)
    pair = [
        predictions[predictions["model"] == model].merge(windows, on=["patient_id", "time"])
        for model in (FINE_TUNED, NAME + LATER_NIGHTS)
    ]
    patients = sorted(pair[0]["patient_id"].unique())
    key = {"model": FINE_TUNED, "event": "hypo", "trained_on": "night", "period": "night"}
    gains = []
    for minutes, label in zip(task.horizons_min, task.labels, strict=True) if patients else ():
        labelled = [at_horizon(rows, minutes, label) for rows in pair]
        tuned, population = (
            auc_resamples(rows, patients, rules, context.seed) for rows in labelled
        )
        own, theirs = (pd.Series(window_metrics(rows))[tuned.columns] for rows in labelled)
        rows = (own - theirs).add_suffix(GAIN).rename_axis("metric").reset_index(name="value")
        rows = rows.assign(patient_id=POOLED_ID, horizon_min=minutes, **key)
        gains.append(with_intervals(rows, (tuned - population).add_suffix(GAIN)))
    return gains


def evaluate(
    predictions: pd.DataFrame, cohort: Cohort, context: Context, rules: Scoring
) -> dict[str, pd.DataFrame]:
    from glyco_pipeline.scoring.alarm_scores import gather
    from glyco_pipeline.scoring.night_statistics import compare_nights, describe_nights

    if not predictions.empty:
        predictions = predictions.drop(columns=predictions.filter(like="attention_").columns)
        predictions = pd.concat([predictions, _on_later_nights(predictions)], ignore_index=True)
    parts = nights.evaluation_parts(predictions, cohort, context, rules)
    parts["metrics"] += _fine_tuning_gains(predictions, cohort, context, rules)
    preparation = cohort.preparation
    described = describe_nights(
        cohort.table("slots"), context.settings.task(preparation), preparation.max_missing_fraction
    )
    return gather(parts) | {"nights": described, "night_tests": compare_nights(described)}
