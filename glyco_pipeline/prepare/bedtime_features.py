"""What glucose alone says at bedtime: the reading, the day, and the person's own recent nights."""

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from glyco_pipeline.settings.sections import SLOT_MIN

NOW = ("glucose",)
DAY = (*NOW, "near_limit", "heading", "change", "mean", "spread", "lowest", "recent_peak")
HISTORY = (*DAY, "time_below", "usual_level", "usual_nadir", "low_nights", "low_nights_long")
_QUARTER_HOUR, _HALF_HOUR, _THREE_HOURS = (minutes // SLOT_MIN for minutes in (15, 30, 180))
_NEAR_MG_DL = 8  # a night that comes this near the limit counts as about a quarter of a low
# What is assumed of somebody unknown, roughly as in type 1 diabetes, and how many days it is worth.
_TYPICAL_TIME_BELOW, _TYPICAL_MG_DL, _PRIOR_DAYS = 0.025, 145, 1
_TYPICAL_LOW_NIGHTS, _TYPICAL_NADIR_MG_DL, _PRIOR_NIGHTS = 0.3, 85, 3


def without_gaps(days: np.ndarray) -> np.ndarray:
    """Straight lines within each day. Its first and last readings are repeated to its ends."""
    slots, filled = np.arange(days.shape[1]), days.copy()
    for day in filled:
        if (is_known := ~np.isnan(day)).any():
            day[:] = np.interp(slots, slots[is_known], day[is_known])
    return filled


def _if_half_covered(spans: np.ndarray) -> pd.DataFrame:
    """Other rows are blanked. A reading covers 15 minutes, so that a slow sensor counts in full."""
    readings = pd.DataFrame(spans)
    covered = readings.ffill(axis=1, limit=_QUARTER_HOUR - 1).notna().mean(axis=1)
    return readings.where(covered >= 0.5, axis=0)


def _recent(values: pd.Series, days: int, typical: float, prior_days: float) -> pd.Series:
    """The mean of the last days, drawn towards the typical value while few of them are known."""
    window = values.rolling(days, min_periods=0)
    return (window.sum() + prior_days * typical) / (window.count() + prior_days)


def bedtime_features(days: np.ndarray, night_slots: int, limit_mg_dl: float) -> pd.DataFrame:
    """`HISTORY` and `known_nights`, for one person's consecutive bedtimes.

    `days` is [bedtimes, the 288 slots up to each], NaN where missing. So a row begins with the
    night before, and a bedtime's features come from its own row and earlier ones alone.
    """
    filled = without_gaps(days)
    logs, now = np.log(filled), filled[:, -1]
    heading = 2 * now - filled[:, -1 - _QUARTER_HOUR]
    whole, nadir = _if_half_covered(days), _if_half_covered(days[:, :night_slots]).min(axis=1)
    below = (whole < limit_mg_dl).sum(axis=1) / whole.count(axis=1)
    # Near misses count in part, which says more in a few nights than lows alone do.
    was_low = expit((limit_mg_dl - nadir) / _NEAR_MG_DL)
    return pd.DataFrame(
        {
            "glucose": logs[:, -1],
            "near_limit": np.log(now.clip(limit_mg_dl - 10, limit_mg_dl + 30)),
            "heading": np.log(heading.clip(limit_mg_dl - 20, limit_mg_dl + 40)),
            "change": logs[:, -1] - logs[:, -1 - _HALF_HOUR],
            "mean": logs.mean(axis=1),
            "spread": logs.std(axis=1),
            "lowest": logs.min(axis=1),
            "recent_peak": logs[:, -_THREE_HOURS:].max(axis=1),
            "time_below": np.sqrt(_recent(below, 14, _TYPICAL_TIME_BELOW, _PRIOR_DAYS)),
            "usual_level": np.log(_recent(whole.mean(axis=1), 14, _TYPICAL_MG_DL, _PRIOR_DAYS)),
            "usual_nadir": _recent(np.log(nadir), 28, np.log(_TYPICAL_NADIR_MG_DL), _PRIOR_NIGHTS),
            "low_nights": logit(_recent(was_low, 28, _TYPICAL_LOW_NIGHTS, _PRIOR_NIGHTS)),
            "low_nights_long": logit(_recent(was_low, 90, _TYPICAL_LOW_NIGHTS, _PRIOR_NIGHTS)),
            "known_nights": nadir.rolling(90, min_periods=0).count().astype(int),
        }
    )
