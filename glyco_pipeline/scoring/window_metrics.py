"""Scores of single windows: ranking, calibration and specificity."""

import numpy as np
import pandas as pd
from sklearn.metrics import average_precision_score, precision_recall_curve, roc_auc_score


def ranking_metrics(labels: np.ndarray, scores: np.ndarray) -> dict[str, float]:
    has_both = 0 < labels.sum() < len(labels)
    return {
        "roc_auc": roc_auc_score(labels, scores) if has_both else np.nan,
        "average_precision": average_precision_score(labels, scores) if has_both else np.nan,
    }


def window_metrics(windows: pd.DataFrame) -> dict[str, float]:
    """From `label`, `score`, `probability`, `decision` and `is_in_range` of labelled windows."""
    labels, scores = windows["label"].to_numpy(bool), windows["score"].to_numpy()
    in_range = windows["is_in_range"].to_numpy()
    before_crossing = ranking_metrics(labels[in_range], scores[in_range])
    return {
        **ranking_metrics(labels, scores),
        **{f"{name}_in_range": value for name, value in before_crossing.items()},
        "brier_score": ((windows["probability"].astype(float) - labels) ** 2).mean(),
        "specificity": 1 - windows["decision"][~labels].astype(float).mean(),
    }


def precision_recall_points(windows: pd.DataFrame, points: int = 200) -> pd.DataFrame:
    """The curve, thinned to about equal steps of recall."""
    if not windows["label"].any():
        return pd.DataFrame({"recall": [], "precision": []})
    precision, recall, _ = precision_recall_curve(windows["label"].to_numpy(bool), windows["score"])
    precision, recall = precision[-2::-1], recall[-2::-1]
    chosen = np.unique(np.searchsorted(recall, np.linspace(0, 1, points + 1)[1:]))
    return pd.DataFrame({"recall": recall[chosen], "precision": precision[chosen]})
