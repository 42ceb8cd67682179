"""Thresholds, from what the alarm did on training patients that each network had not seen."""

from itertools import product

import numpy as np
import pandas as pd
from scipy.ndimage import uniform_filter

from glyco_pipeline.scoring.timeline import Timeline
from glyco_pipeline.settings.sections import SLOTS_PER_DAY, Preparation
from glyco_pipeline.studies.early_warning.settings import EarlyWarning

# Equal steps of log odds, from about 0.004 to 0.9.
THRESHOLDS = 1 / (1 + np.exp(-np.linspace(-5.5, 2.25, 32)))
_MOST_STEPS_APART = 6
# The best of many pairs always beats the best single threshold a little, by luck alone.
_LEAST_GAIN_OF_A_PAIR = 0.02


def is_clock_night(times: pd.Series, preparation: Preparation) -> np.ndarray:
    """By the clock, since real sleep is known only afterwards."""
    start, end = preparation.default_night_start, preparation.default_night_end
    is_night = np.zeros(len(times), dtype=bool)
    is_night[pd.DatetimeIndex(times).indexer_between_time(start, end, include_end=False)] = True
    return is_night


def sweep(ground: Timeline, scores: np.ndarray, is_night: np.ndarray) -> np.ndarray:
    """[day threshold, night threshold] to false alarms and warned episodes; NaN where not tried."""
    counts = np.full((len(THRESHOLDS), len(THRESHOLDS), 2), np.nan)
    passed = THRESHOLDS.searchsorted(scores, side="right")
    for day, night in product(range(len(THRESHOLDS)), repeat=2):
        if abs(day - night) <= _MOST_STEPS_APART:
            found = ground.count(passed > np.where(is_night, night, day))
            counts[day, night] = found[[0, ground.rules.min_lead_slots]]
    return counts


def _smoothed(values: np.ndarray) -> np.ndarray:
    """The mean with each cell's neighbours, as a few hundred episodes make a jagged surface."""
    is_tried = ~np.isnan(values)
    total, weight = (uniform_filter(one, 3) for one in (np.nan_to_num(values), is_tried * 1.0))
    return np.where(is_tried, total / weight.clip(min=1e-9), np.nan)


def choose(
    counts: np.ndarray, episodes: int, slots: int, settings: EarlyWarning
) -> tuple[float, float]:
    """The day and the night threshold: best F1, or most recall within the budget.

    Infinite, so that the alarm stays silent, if there was nothing to warn of or no threshold
    keeps to the budget.
    """
    false, warned = counts[..., 0], counts[..., 1]
    if episodes == 0:
        return np.inf, np.inf
    if settings.false_alarms_per_day is None:
        merit = _smoothed(2 * warned / (warned + false + episodes))
    else:
        is_affordable = false * SLOTS_PER_DAY <= settings.false_alarms_per_day * slots
        merit = np.where(is_affordable, _smoothed(warned / episodes), np.nan)
    merit = np.nan_to_num(merit, nan=-1)[::-1, ::-1]  # reversed: of equals, the quieter wins
    day = night = int(np.argmax(merit.diagonal()))
    least_gain = {"never": np.inf, "always": 0, "if_better": _LEAST_GAIN_OF_A_PAIR}
    if merit.max() - merit[day, night] > least_gain[settings.night_threshold]:
        day, night = map(int, np.unravel_index(np.argmax(merit), merit.shape))
    if merit[day, night] < 0:
        return np.inf, np.inf
    return float(THRESHOLDS[::-1][day]), float(THRESHOLDS[::-1][night])
