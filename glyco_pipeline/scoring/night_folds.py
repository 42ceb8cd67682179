"""The statistics of Berikov et al. 2022: scores fold by fold, and the test of sampling."""

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.metrics import roc_auc_score

from glyco_pipeline.prepare.night_windows import NightWindowing
from glyco_pipeline.scoring.event_metrics import ratio
from glyco_pipeline.scoring.window_metrics import for_horizon


def fold_scores(
    predictions: pd.DataFrame, windows: pd.DataFrame, windowing: NightWindowing
) -> pd.DataFrame:
    """A row for each model, horizon and fold. `windows` have their labels and their `fold`."""
    known = windows[["patient_id", "time", "fold", *windowing.labels]].dropna()
    scores = []
    for (model, fold), rows in predictions.merge(known).groupby(["model", "fold"]):
        for minutes, label in zip(windowing.horizons_min, windowing.labels, strict=True):
            decided, is_low = for_horizon(rows, minutes), rows[label].to_numpy(bool)
            tn, fp, fn, tp = np.bincount(2 * is_low + decided["decision"], minlength=4)
            auc = roc_auc_score(is_low, decided["score"]) if tp + fn and tn + fp else np.nan
            scores.append((model, minutes, fold, tp, fp, fn, tn, auc))
    columns = ["model", "horizon_min", "fold", "tp", "fp", "fn", "tn", "roc_auc"]
    table = pd.DataFrame(scores, columns=columns)
    return table.assign(
        sensitivity=ratio(table["tp"], table["tp"] + table["fn"]),
        specificity=ratio(table["tn"], table["tn"] + table["fp"]),
    )


def sampling_anova(aucs: pd.DataFrame) -> tuple[float, float]:
    """F and p of `roc_auc` by `sampling`; NaN unless it varies within some group."""
    groups = [group for _, group in aucs.dropna().groupby("sampling")["roc_auc"]]
    if len(groups) < 2 or all(group.nunique() < 2 for group in groups):
        return np.nan, np.nan
    return tuple(stats.f_oneway(*groups))
