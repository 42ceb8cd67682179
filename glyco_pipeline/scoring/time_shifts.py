"""Whether predictions follow the readings of another time than the one they are stamped with.

A lag is the slots from a prediction's stamp to a reading. An honest forecast resembles the reading
at its stamp about as much as any later one, as it can know little of what comes next.
"""

import numpy as np

from glyco_pipeline.settings.sections import SLOT_MIN

_REACH = 15 * 60 // SLOT_MIN  # beyond the furthest time zone
LAGS = np.arange(-_REACH, _REACH + 1)
_MOST_ROWS, _LEAST_PAIRS = 3000, 48
_SMOOTHING_SLOTS = 2  # a forecast from smoothed readings trails them by about this much
_LEAST_PAIRS_FOR_EARLY = 1000  # on a single day, an honest forecast can be that lucky
_ALARM_LAGS = (LAGS >= -3) & (LAGS <= 12)


def lagged_sums(at: np.ndarray, values: np.ndarray, readings: np.ndarray) -> np.ndarray:
    """Sum what a correlation needs, as [6, lags], of `values` at places `at` of `readings`."""
    step = len(at) // _MOST_ROWS + 1
    padded = np.pad(readings, _REACH, constant_values=np.nan)
    later = padded[at[::step, None] + _REACH + LAGS]
    is_pair, y, x = np.isfinite(later).astype(float), np.nan_to_num(later), values[::step]
    return np.array(
        [is_pair.sum(axis=0), x @ is_pair, x**2 @ is_pair, y.sum(axis=0), (y**2).sum(axis=0), x @ y]
    )


def _correlations(sums: np.ndarray) -> np.ndarray:
    """By lag; 0 where there are few pairs, or one side is constant."""
    count, x, xx, y, yy, xy = sums
    spread_x, spread_y = count * xx - x**2, count * yy - y**2
    is_sound = count >= max(_LEAST_PAIRS, count.max() / 2)
    is_sound &= (spread_x > 1e-9 * count * xx) & (spread_y > 1e-9 * count * yy)
    scale = np.sqrt(np.where(is_sound, spread_x * spread_y, np.inf))
    return np.clip((count * xy - x * y) / scale, -1, 1)


def forecast_shift_min(sums: np.ndarray, horizon_min: int) -> int | None:
    """Give the lag, in minutes, at which forecasts fit far better than up to their target."""
    fit, horizon = _correlations(sums), horizon_min // SLOT_MIN
    best, honest = fit.argmax(), fit[(LAGS >= 0) & (horizon >= LAGS)].max()
    if -_SMOOTHING_SLOTS <= LAGS[best] <= horizon or fit[best] < 0.7:
        return None
    # What a straight line leaves unexplained must shrink by a third.
    is_far_better = 1 - fit[best] ** 2 < 2 / 3 * (1 - max(honest, 0) ** 2)
    return int(LAGS[best]) * SLOT_MIN if is_far_better else None


def early_stamp_min(sums: np.ndarray) -> int | None:
    """Give the later lag, in minutes, at which forecasts fit far better than at their stamp."""
    fit = _correlations(sums)
    best, at_stamp = fit.argmax(), fit[(LAGS == 0) | (LAGS == 1)].max()
    if LAGS[best] <= 1 or fit[best] < 0.7 or sums[0, best] < _LEAST_PAIRS_FOR_EARLY:
        return None
    # Honest forecasts of smooth traces, knowing the meals, can halve what is left unexplained.
    is_far_better = 1 - fit[best] ** 2 < (1 - max(at_stamp, 0) ** 2) / 3
    return int(LAGS[best]) * SLOT_MIN if is_far_better else None


def alarm_shift_min(sums: np.ndarray) -> int | None:
    """Give the lag at which an alarm goes with readings beyond the limit twice as well as soon."""
    fit = _correlations(sums)
    is_far_better = fit.max() > max(0.4, 2 * fit[_ALARM_LAGS].max())
    return int(LAGS[fit.argmax()]) * SLOT_MIN if is_far_better else None
