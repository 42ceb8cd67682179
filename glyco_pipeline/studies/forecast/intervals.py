"""Prediction intervals by split conformal prediction, wider where errors tend to be larger."""

import numpy as np
from sklearn.linear_model import PoissonRegressor

from glyco_pipeline.store.model_files import Arrays
from glyco_pipeline.studies.forecast.inputs import History, last_hour


def difficulty(history: History, origins: np.ndarray, forecast: np.ndarray) -> np.ndarray:
    """What the size of an error depends on: level, movement, staleness and time of day."""
    recent = last_hour(history, origins)
    angle = 2 * np.pi * history.times.hour.to_numpy()[origins] / 24
    columns = [
        np.log(forecast.clip(min=40) / 140),
        np.log1p(np.abs(forecast - recent[:, -1]) / 10),
        np.log1p(np.abs(np.diff(recent)).mean(axis=1)),
        np.log1p(origins - history.trace.last_reading[origins]),
        *(np.sin(angle), np.cos(angle)),
    ]
    return np.column_stack(columns)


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


def network_interval(model: Arrays, features: np.ndarray, forecast: np.ndarray) -> np.ndarray:
    """[forecasts, 2]"""
    return forecast[:, None] + np.outer(_spread(model, features), model["spread_tails"])
