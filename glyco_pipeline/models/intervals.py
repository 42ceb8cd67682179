"""Prediction intervals by split conformal prediction, wider where errors tend to be larger."""

import numpy as np
from sklearn.linear_model import PoissonRegressor

from glyco_pipeline.store.model_files import Arrays


def tails(values: np.ndarray, level: float) -> np.ndarray:
    """The order statistics that hold a further value with at least this chance."""
    rank = max(int((len(values) + 1) * (1 - level) / 2 + 1e-9), 1)
    return np.sort(values)[[rank - 1, -rank]]


def _spread(model: Arrays, features: np.ndarray) -> np.ndarray:
    return np.exp(features @ model["spread_slopes"] + model["spread_intercept"])


def fit_intervals(
    features: np.ndarray, errors: np.ndarray, is_validation: np.ndarray, level: float
) -> Arrays:
    """The training errors give the shape, and the validation errors the size."""
    sizes = np.abs(errors[~is_validation]) + 1  # a flat trace would have no spread at all
    fitted = PoissonRegressor(alpha=0.01, max_iter=500).fit(features[~is_validation], sizes)
    model = {"spread_slopes": fitted.coef_, "spread_intercept": np.array(fitted.intercept_)}
    relative = (errors / _spread(model, features))[is_validation]
    return model | {"spread_tails": tails(relative, level)}


def interval(model: Arrays, features: np.ndarray, forecast: np.ndarray) -> np.ndarray:
    """[forecasts, 2]"""
    return forecast[:, None] + np.outer(_spread(model, features), model["spread_tails"])
