"""The metrics of bedtime risks, and the names under which their models and splits are listed."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from glyco_pipeline.readers.files import POOLED_ID
from glyco_pipeline.scoring.by_patient import pooled_alone_and_resampled, pooled_rows
from glyco_pipeline.scoring.event_metrics import ratio
from glyco_pipeline.scoring.window_metrics import ranking_metrics, resampled_auc
from glyco_pipeline.settings.sections import Scoring

RECENT_NIGHTS, GLUCOSE, LOGISTIC = BASELINES = ("recent_nights", "bedtime_glucose", "logistic")
# Endings of a model's name, for the nights that are not those of a left-out patient.
LATER_NIGHTS, SECOND_COHORT = ":later_nights", ":second_cohort"
NIGHT = ["patient_id", "time"]
WITHIN = "roc_auc_within_patients"
CONFUSION = ("true_positives", "false_positives", "false_negatives", "true_negatives")
_COUNTS = ("nights", "nights_with_low", *CONFUSION)


def endings_of(models: pd.Series) -> pd.Series:
    """Say which split each row is of: by its model's ending, or "" for patients left out."""
    return models.str.extract(f"({LATER_NIGHTS}|{SECOND_COHORT}|)$")[0]


def with_outcomes(predictions: pd.DataFrame, nights: pd.DataFrame) -> pd.DataFrame:
    """The predictions for nights that can be judged, with `label`."""
    rows = predictions.merge(nights.dropna(subset="has_low"), on=NIGHT)
    return rows.assign(label=rows["has_low"].astype(bool))


def gain_over(rival: str, metric: str = "roc_auc") -> str:
    """The name of the paired difference."""
    return f"{metric}_gain_over_{rival.replace(':', '_')}"


def ranking_of_nights(rows: pd.DataFrame) -> dict[str, float]:
    return ranking_metrics(rows["label"].to_numpy(), rows["score"].to_numpy())


def _metrics(rows: pd.DataFrame, patients: list[str], weights: np.ndarray) -> pd.DataFrame:
    low, warned = rows["label"], rows["decision"].astype(bool)
    terms = {"tp": low & warned, "fp": ~low & warned, "fn": low & ~warned, "tn": ~low & ~warned}
    terms["squared"] = (rows["probability"] - low) ** 2
    sums = pd.DataFrame(terms).groupby(rows["patient_id"]).sum().reindex(patients, fill_value=0)
    tp, fp, fn, tn, squared = (pd.Series(weights @ sums[name]) for name in terms)
    auc_of_each = pd.Series(resampled_auc(rows, patients, np.eye(len(patients))))
    nights = tp + fp + fn + tn
    return pd.DataFrame(
        {
            "nights": nights,
            "nights_with_low": tp + fn,
            **dict(zip(CONFUSION, (tp, fp, fn, tn), strict=True)),
            "roc_auc": resampled_auc(rows, patients, weights),
            WITHIN: ratio(
                weights @ auc_of_each.fillna(0), pd.Series(weights @ auc_of_each.notna())
            ),
            "accuracy": ratio(tp + tn, nights),
            "precision": ratio(tp, tp + fp),
            "sensitivity": ratio(tp, tp + fn),
            "specificity": ratio(tn, tn + fp),
            "f1": ratio(2 * tp, 2 * tp + fp + fn).where(tp + fn > 0),
            "brier_score": ratio(squared, nights),
        }
    )


def split_metrics(
    rows: pd.DataFrame, ending: str, rivals: Sequence[str], scoring: Scoring, seed: int
) -> list[pd.DataFrame]:
    """Score all models on the nights of one split, with their paired gains over `rivals`."""
    patients = sorted(rows["patient_id"].unique())
    weights = pooled_alone_and_resampled(len(patients), scoring, seed)
    series = dict(iter(rows.groupby("model")))

    alone = {model: _metrics(nights, patients, weights) for model, nights in series.items()}

    def on_shared_nights(model: str, other: str) -> pd.DataFrame:
        # The thesis's models serve only some people, and a gain is over the same nights.
        nights = series[model].merge(series[other][NIGHT])
        is_all = len(nights) == len(series[model])
        return alone[model] if is_all else _metrics(nights, patients, weights)

    frames = []
    for model, nights in series.items():
        people, values = set(nights["patient_id"]), alone[model].copy()
        for rival in dict.fromkeys(rivals):
            theirs = rival + ending
            if theirs == model or theirs not in series:
                continue
            gains = on_shared_nights(model, theirs) - on_shared_nights(theirs, model)
            values[gain_over(rival)] = gains["roc_auc"]
            if rival in (GLUCOSE, RECENT_NIGHTS):
                values[gain_over(rival, WITHIN)] = gains[WITHIN]
        listed = pooled_rows(values, patients, _COUNTS)
        listed = listed[listed["patient_id"].isin([POOLED_ID, *people])].reset_index(drop=True)
        pooled = {"patient_id": POOLED_ID, "metric": "average_precision"}
        listed.loc[len(listed)] = pooled | {"value": ranking_of_nights(nights)["average_precision"]}
        frames.append(listed.assign(model=model))
    return frames
