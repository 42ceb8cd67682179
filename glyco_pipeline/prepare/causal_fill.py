"""Glucose for a forecast, after Yang et al. 2020: outliers clipped, and gaps filled from the past.

All arrays are on the grid, with NaN where there is no reading.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from glyco_pipeline.prepare.grid import runs
from glyco_pipeline.settings.sections import SLOTS_PER_DAY

_OUTLIER_LAGS = 6
_LEAST_OUTLIER_EXAMPLES = 50
_SLOPE_REACH = 3  # so that a 15-minute sensor has a slope too
_HOUR = 12


def clip_outliers(observed: np.ndarray, fitted_on: int, deviations: float) -> np.ndarray:
    """Limit each reading to what a Gaussian process expects from the six before it.

    The process is fitted to the first `fitted_on` readings, and applies only to later ones.
    """
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import RBF, DotProduct, WhiteKernel

    clipped, readings = observed.copy(), np.flatnonzero(~np.isnan(observed))
    if len(readings) <= fitted_on:
        return clipped
    rows = sliding_window_view(observed / 100, _OUTLIER_LAGS + 1)
    ends = np.arange(len(rows)) + _OUTLIER_LAGS
    is_whole, is_later = ~np.isnan(rows).any(axis=1), ends >= readings[fitted_on]
    examples, judged = rows[is_whole & ~is_later], ends[is_whole & is_later]
    if len(examples) < _LEAST_OUTLIER_EXAMPLES or len(judged) == 0:
        return clipped
    kernel = DotProduct(1, "fixed") + 0.01 * RBF(0.3) + WhiteKernel(1e-3, (1e-4, 1))
    # A bound is a fine answer here. A filter for the while would be undone by other folds' threads.
    warnings.filterwarnings("ignore", "", ConvergenceWarning, r"sklearn\.gaussian_process")
    process = GaussianProcessRegressor(kernel).fit(examples[:, :-1], examples[:, -1])

    def limited(glucose: np.ndarray, at: np.ndarray) -> np.ndarray:
        before = glucose[at[:, None] - np.arange(_OUTLIER_LAGS, 0, -1)] / 100
        mean, spread = process.predict(before, return_std=True)
        return observed[at].clip(*(100 * (mean + side * deviations * spread) for side in (-1, 1)))

    clipped[judged] = limited(observed, judged)
    # A spike must not drag the sound readings after it along, nor a real jump be held back. So
    # a reading is judged from the raw and from the clipped past, and the milder verdict stands.
    for at in judged[clipped[judged] != observed[judged]]:
        (second,) = limited(clipped, np.array([at]))
        clipped[at] = min(clipped[at], second, key=lambda value: abs(value - observed[at]))
    return clipped


def _slope(glucose: np.ndarray, at: int, direction: int) -> float:
    """Per slot into the gap, from the reading at its edge and the next one away from it."""
    for distance in range(1, _SLOPE_REACH + 1):
        other = at - direction * distance
        if 0 <= other < len(glucose) and not np.isnan(glucose[other]):
            return (glucose[at] - glucose[other]) / distance
    return 0.0


def _extrapolate(
    glucose: np.ndarray, at: int, direction: int, slots: int, usual: float, long_gap: int
) -> np.ndarray:
    """A first-order Taylor series that gives way to the `usual` level as it goes."""
    distance = np.arange(1, slots + 1)
    trust = (1 - distance / long_gap).clip(min=0)
    line = glucose[at] + distance * _slope(glucose, at, direction)
    return (trust * line + (1 - trust) * usual).clip(40, 400)


@dataclass(frozen=True)
class Trace:
    """One patient's glucose as a forecast made at each slot may see it."""

    ahead: np.ndarray  # gaps filled from before them
    behind: np.ndarray  # the same, but long gaps filled backwards from the two readings after them
    last_reading: np.ndarray  # for each slot, its position
    method: np.ndarray  # network, remain or adaptive_weight

    def windows(self, origins: np.ndarray, slots: int) -> np.ndarray:
        """The last `slots` values at each origin, oldest first."""
        at = origins[:, None] - np.arange(slots)[::-1]
        is_in_open_gap = at > self.last_reading[origins, None]
        at = at.clip(min=0)
        return np.where(is_in_open_gap, self.ahead[at], self.behind[at])


def fill_causally(glucose: np.ndarray, long_gap: int) -> Trace:
    """`glucose` begins with a reading. A gap of `long_gap` slots or more is not bridged."""
    is_missing, positions = np.isnan(glucose), np.arange(len(glucose))
    ahead, behind = glucose.copy(), glucose.copy()
    follows_long_gap = positions == 0
    for start, end in zip(*runs(is_missing, 1), strict=True):
        usual = np.nanmean(glucose[max(start - _HOUR, 0) : start])
        ahead[start:end] = _extrapolate(glucose, start - 1, 1, end - start, usual, long_gap)
        behind[start:end] = ahead[start:end]
        if end - start >= long_gap and end < len(glucose):
            behind[start:end] = _extrapolate(glucose, end, -1, end - start, usual, long_gap)[::-1]
            follows_long_gap[end] = True
    last_reading = np.maximum.accumulate(np.where(is_missing, 0, positions))
    method = np.select(
        [positions - last_reading >= long_gap, follows_long_gap[last_reading]],
        ["adaptive_weight", "remain"],
        "network",
    )
    return Trace(ahead, behind, last_reading, method)


def adaptive_weight(
    glucose: np.ndarray, trace: Trace, origins: np.ndarray, horizon: int, constant: float
) -> np.ndarray:
    """Equations 2 to 4: from the last reading towards the day before, as the gap grows."""
    last = trace.last_reading[origins]
    around = (origins + horizon - SLOTS_PER_DAY)[:, None] + np.array([-1, 0, 1])
    values = np.where(around >= 0, glucose[around.clip(min=0)], np.nan)
    count = (~np.isnan(values)).sum(axis=1)
    yesterday = np.where(count > 0, np.nansum(values, axis=1) / count.clip(min=1), glucose[last])
    share = (origins - last) / (origins - last + constant)
    return (1 - share) * glucose[last] + share * yesterday
