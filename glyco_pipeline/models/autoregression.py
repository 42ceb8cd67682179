"""The autoregressive baseline: forecast one step, feed it back, and watch for a low."""

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression


def without_gaps(windows: np.ndarray) -> np.ndarray:
    """A missing slot takes the next value in its window; the last slot is always observed."""
    return pd.DataFrame(windows).replace(0, np.nan).bfill(axis=1).to_numpy()


def fit_autoregression(windows: np.ndarray) -> np.ndarray:
    """Least squares of each window's last slot on the others: the coefficients, then a constant."""
    fitted = LinearRegression().fit(windows[:, :-1], windows[:, -1])
    return np.append(fitted.coef_, fitted.intercept_)


def forecast(coefficients: np.ndarray, windows: np.ndarray, steps: int) -> np.ndarray:
    """[windows, steps]."""
    order = len(coefficients) - 1
    path = np.hstack([windows[:, -order:], np.empty((len(windows), steps))])
    for step in range(steps):
        path[:, order + step] = path[:, step : order + step] @ coefficients[:-1] + coefficients[-1]
    return path[:, order:]
