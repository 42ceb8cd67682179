"""The paper's two fitted baselines. Each ends in one logistic regression a horizon."""

import numpy as np

from glyco_pipeline.models import autoregression, estimators
from glyco_pipeline.prepare.night_windows import NightTask
from glyco_pipeline.settings.sections import SLOT_MIN
from glyco_pipeline.store.model_files import Arrays

_SCALE_MG_DL = 20


def _features(name: str, model: Arrays, windows: np.ndarray, task: NightTask) -> list[np.ndarray]:
    """For each horizon: the window itself, or the lowest point of the forecast up to there."""
    glucose = autoregression.without_gaps(windows)
    features = [glucose] * len(task.horizons_min)
    if name == "autoregressive":
        path = autoregression.forecast(model["lags"], glucose, task.horizons_min[-1] // SLOT_MIN)
        features = [path[:, : h // SLOT_MIN].min(axis=1, keepdims=True) for h in task.horizons_min]
    return [(values - task.limit_mg_dl) / _SCALE_MG_DL for values in features]


def fit(name: str, windows: np.ndarray, labels: np.ndarray, task: NightTask) -> Arrays:
    model = {}
    if name == "autoregressive":
        model["lags"] = autoregression.fit_autoregression(autoregression.without_gaps(windows))
    pairs = zip(_features(name, model, windows, task), labels.T, strict=True)
    heads = [estimators.fit_logistic(features, label) for features, label in pairs]
    return model | {part: np.stack([head[part] for head in heads]) for part in heads[0]}


def chances(name: str, model: Arrays, windows: np.ndarray, task: NightTask) -> np.ndarray:
    """[windows, horizons]."""
    return np.column_stack(
        [
            estimators.predict_logistic(
                {part: model[part][at] for part in ("coefficients", "intercept")}, features
            )
            for at, features in enumerate(_features(name, model, windows, task))
        ]
    )
