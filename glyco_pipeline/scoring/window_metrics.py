"""Scores of single windows: ranking, calibration and the decision's hits and misses."""

import numpy as np
import pandas as pd
from sklearn.metrics import average_precision_score, precision_recall_curve, roc_auc_score

from glyco_pipeline.readers.files import POOLED_ID

_CURVE_POINTS = 200


def for_horizon(predictions: pd.DataFrame, minutes: int) -> pd.DataFrame:
    """With `probability`, `score` and `decision` of this horizon, where a model gives them."""
    changed = {}
    for column, source in (("probability",) * 2, ("score", "probability"), ("decision",) * 2):
        of_horizon = predictions.get(f"{source}_{minutes}_min")
        if of_horizon is not None:
            general = predictions[column]
            changed[column] = of_horizon.where(of_horizon.notna(), general).astype(general.dtype)
    return predictions.assign(**changed)


def at_horizon(rows: pd.DataFrame, minutes: int, label: str) -> pd.DataFrame:
    """The labelled rows of predictions joined to their windows, ready for the functions below."""
    labelled = for_horizon(rows.dropna(subset=label), minutes)
    columns = ["patient_id", "probability", "score", "decision", "is_in_range"]
    return labelled[columns].assign(label=labelled[label].astype(bool))


def ranking_metrics(labels: np.ndarray, scores: np.ndarray) -> dict[str, float]:
    has_both = 0 < labels.sum() < len(labels)
    return {
        "roc_auc": roc_auc_score(labels, scores) if has_both else np.nan,
        "average_precision": average_precision_score(labels, scores) if has_both else np.nan,
    }


def window_metrics(windows: pd.DataFrame) -> dict[str, float]:
    labels, scores = windows["label"].to_numpy(bool), windows["score"].to_numpy()
    in_range, is_on = windows["is_in_range"].to_numpy(), windows["decision"].astype(float)
    before_crossing = ranking_metrics(labels[in_range], scores[in_range])
    hits = is_on[labels].sum()
    return {
        **ranking_metrics(labels, scores),
        **{f"{name}_in_range": value for name, value in before_crossing.items()},
        "brier_score": ((windows["probability"].astype(float) - labels) ** 2).mean(),
        "sensitivity": is_on[labels].mean(),
        "specificity": 1 - is_on[~labels].mean(),
        "window_precision": hits / is_on.sum() if is_on.any() else np.nan,
        "window_f1": 2 * hits / (is_on.sum() + labels.sum()) if labels.any() else np.nan,
    }


def window_rows(windows: pd.DataFrame, in_full: bool = True) -> pd.DataFrame:
    """Rows of metrics.csv: every metric for everybody, or only the pooled ranking."""
    if in_full:
        groups = [(POOLED_ID, windows), *windows.groupby("patient_id")]
        by_patient = {patient: window_metrics(rows) for patient, rows in groups}
    else:
        by_patient = {
            POOLED_ID: ranking_metrics(*(windows[c].to_numpy() for c in ("label", "score")))
        }
    return pd.DataFrame(
        {"patient_id": patient, "metric": metric, "value": value}
        for patient, metrics in by_patient.items()
        for metric, value in metrics.items()
    )


def resampled_auc(
    windows: pd.DataFrame, patients: list[str], times_drawn: np.ndarray
) -> np.ndarray:
    """Pooled ROC AUC for each row of `times_drawn`, which weights the patients.

    AUC is the share of (positive, negative) pairs in the right order. Counting those once for
    each two patients makes every resample a small matrix product.
    """
    owner = pd.Index(patients).get_indexer(windows["patient_id"])
    labels, scores = windows["label"].to_numpy(bool), windows["score"].to_numpy()
    wins = np.zeros((len(patients), len(patients)))
    for other in np.unique(owner[~labels]):
        negatives = np.sort(scores[~labels & (owner == other)])
        below = negatives.searchsorted(scores[labels], "left")
        not_above = negatives.searchsorted(scores[labels], "right")
        wins[:, other] = np.bincount(owner[labels], (below + not_above) / 2, len(patients))
    positive, negative = (
        np.bincount(owner[of], minlength=len(patients)) for of in (labels, ~labels)
    )
    pairs = (times_drawn @ positive) * (times_drawn @ negative)
    return ((times_drawn @ wins) * times_drawn).sum(axis=1) / np.where(pairs > 0, pairs, np.nan)


def precision_recall_curves(windows: pd.DataFrame) -> pd.DataFrame:
    """Over all windows and over those still in range, thinned to about equal steps of recall."""
    curves = [pd.DataFrame({"recall": [], "precision": [], "windows": pd.Series(dtype="str")})]
    for name, rows in (("all", windows), ("in_range", windows[windows["is_in_range"]])):
        if rows["label"].any():
            precision, recall, _ = precision_recall_curve(rows["label"], rows["score"])
            curve = pd.DataFrame({"recall": recall[-2::-1], "precision": precision[-2::-1]})
            steps = np.linspace(0, 1, _CURVE_POINTS + 1)[1:]
            chosen = np.unique(curve["recall"].searchsorted(steps))
            curves.append(curve.iloc[chosen].assign(windows=name))
    return pd.concat(curves, ignore_index=True)
