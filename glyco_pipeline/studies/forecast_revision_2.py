"""The intervals of `forecast` versions stored up to training revision 2. Nothing trains these."""

import numpy as np

from glyco_pipeline.prepare.scale_windows import History, last_hour
from glyco_pipeline.store.model_files import Arrays


def is_stored_in(arrays: Arrays) -> bool:
    return "spread_tails" in arrays


def _difficulty(history: History, origins: np.ndarray, forecast: np.ndarray) -> np.ndarray:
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


def interval(
    arrays: Arrays, history: History, origins: np.ndarray, forecast: np.ndarray
) -> np.ndarray:
    """[forecasts, 2]"""
    features = _difficulty(history, origins, forecast)
    spread = np.exp(features @ arrays["spread_slopes"] + arrays["spread_intercept"])
    return forecast[:, None] + np.outer(spread, arrays["spread_tails"])
