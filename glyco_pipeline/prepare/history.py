"""What a patient's own past says at each slot. Nothing here looks later than that slot.

Values are meant to be read at observed slots only: there, every earlier gap has closed, so
interpolating across it uses no later reading. They are scaled by fixed constants to about one.
Stored models find their inputs by name, so a name must never change its meaning.
Given `at`, a function returns only those slots' values, which is quicker if they are few.
"""

from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from glyco_pipeline.prepare.grid import fill_gaps
from glyco_pipeline.settings.sections import SLOT_MIN, SLOTS_PER_DAY, Preparation

PER_HOUR = 60 // SLOT_MIN
_LONGEST_FILL_SLOTS = 6
_RUNNING_SLOTS = 14 * SLOTS_PER_DAY
_PERCENTILES = (5, 25, 75)
_FEW_SLOTS = 1 / 8  # under this share, sorting each one's past beats sliding over them all
SIDES = {"hypo": "low", "hyper": "high"}
_LIMIT_SCALES = {"hypo": (15, 2), "hyper": (25, 0)}  # a typical distance in mg/dL, and a centre
Columns = dict[str, pd.Series]
Slots = np.ndarray | slice
EVERY_SLOT = slice(None)


# Inside, all is plain arrays: pandas spends longer on handling a patient's series than on its sums.
_Arrays = dict[str, np.ndarray]


def _as_columns(arrays: _Arrays, index: pd.Index) -> Columns:
    return {name: pd.Series(values, index, copy=False) for name, values in arrays.items()}


def _shift(values: np.ndarray, slots: int) -> np.ndarray:
    """The value that many slots earlier."""
    slots = min(slots, len(values))
    return np.concatenate([np.full(slots, np.nan), values[: len(values) - slots]])


def _diff(values: np.ndarray, slots: int = 1) -> np.ndarray:
    return values - _shift(values, slots)


def _or_zero(values: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values), 0, values)


def _past(values: np.ndarray, slots: int, least: int, statistic: str, *args: float) -> np.ndarray:
    """Of the known values in the last slots; NaN with fewer than `least`."""
    window = pd.Series(values, copy=False).rolling(slots, min_periods=least)
    return getattr(window, statistic)(*args).to_numpy()


def _count(flags: np.ndarray, slots: int) -> np.ndarray:
    """In the last slots."""
    total = np.cumsum(flags)
    return np.concatenate([total[:slots], total[slots:] - total[:-slots]])


def _share(flags: np.ndarray, slots: int) -> np.ndarray:
    return _count(flags, slots) / np.arange(1, len(flags) + 1).clip(max=slots)


def _past_percentiles(values: np.ndarray, slots: int, least: int, at: Slots) -> list[np.ndarray]:
    if len(values[at]) >= _FEW_SLOTS * len(values):
        return [_past(values, slots, least, "quantile", p / 100)[at] for p in _PERCENTILES]
    past = sliding_window_view(np.append(np.full(slots - 1, np.nan), values), slots)[at]
    ranked, known, rows = np.sort(past), (~np.isnan(past)).sum(axis=1), np.arange(len(past))
    levels = []
    for percent in _PERCENTILES:
        place = percent / 100 * (known - 1)
        low, high = (ranked[rows, side(place).astype(int)] for side in (np.floor, np.ceil))
        levels.append(np.where(known >= least, low + (high - low) * (place % 1), np.nan))
    return levels


def _filled(observed: np.ndarray) -> np.ndarray:
    values, is_bridged = fill_gaps(observed, _LONGEST_FILL_SLOTS // 2)
    return np.where(is_bridged, values, observed)


def _squash(values: Any, typical: float) -> Any:
    """Linear near zero and logarithmic far out, so that one wild value cannot dominate."""
    return np.arcsinh(values / typical)


def _slots_since(flags: np.ndarray) -> np.ndarray:
    position = np.arange(len(flags), dtype=float)
    return position - np.fmax.accumulate(np.where(flags, position, np.nan))


def slots_since(flags: pd.Series) -> pd.Series:
    """NaN before the first."""
    return pd.Series(_slots_since(flags.to_numpy(bool)), flags.index)


def from_limit(mg_dl: Any, event: str) -> Any:
    """Glucose minus the event's limit, as an input."""
    typical, centre = _LIMIT_SCALES[event]
    return _squash(mg_dl, typical) - centre


def mg_dl_from_limit(values: np.ndarray, event: str) -> np.ndarray:
    """Undoes `from_limit`."""
    typical, centre = _LIMIT_SCALES[event]
    return np.sinh(values + centre) * typical


def limit_features(
    observed: pd.Series, limits: Preparation, event: str, at: Slots = EVERY_SLOT
) -> Columns:
    """Where glucose is, and is heading, as `from_limit` gives it."""
    glucose, side = _filled(readings := observed.to_numpy(float)), SIDES[event]
    steps = _diff(glucose)
    now, step, bend = glucose[at], _or_zero(steps[at]), _or_zero(_diff(steps)[at])
    levels = {
        f"from_{side}": now,
        f"from_{side}_before": now - step,
        f"from_{side}_in_1_h": _past(readings, PER_HOUR, 1, "min" if side == "low" else "max")[at],
        f"heading_{side}_soon": now + 2 * step,
        f"heading_{side}_curved": now + 3 * step + 2 * bend,
    }
    for span in (1, 2, 3):  # where the last 5, 10 and 15 minutes' slope leads in 20 minutes
        levels[f"heading_{side}_{span}"] = now + 4 / span * _or_zero(_diff(glucose, span)[at])
    columns = {k: from_limit(level - limits.limit(event), event) for k, level in levels.items()}
    return _as_columns(columns, observed.index[at])


def recent_features(observed: pd.Series, limits: Preparation, at: Slots = EVERY_SLOT) -> Columns:
    """The last hour. The columns that begin with `from_` or `heading_` come from `from_limit`."""
    glucose = _filled(readings := observed.to_numpy(float))
    bend = _diff(step := _diff(glucose))
    columns = {
        "level": np.log(glucose[at] / 130) / 0.35,
        "observed_in_15_min": _share(~np.isnan(readings), 3)[at],
        "known_in_1_h": _share(~np.isnan(glucose), PER_HOUR)[at],
        "wobble": _squash(_past(np.abs(bend), 4, 1, "mean")[at], 3),
    }
    steps, bends = _squash(step, 5), _squash(bend, 3)
    columns |= {f"step_{lag}": _shift(steps, lag)[at] for lag in range(PER_HOUR)}
    columns |= {f"bend_{lag}": _shift(bends, lag)[at] for lag in range(3)}
    columns |= {f"change_{n}": _squash(_diff(glucose, n)[at], 4 * n) for n in (2, 3, 4, 6, 9)}
    low, high = (limit_features(observed, limits, event, at) for event in SIDES)
    return _as_columns(columns, observed.index[at]) | low | high


def hours_features(observed: pd.Series, limits: Preparation, at: Slots = EVERY_SLOT) -> Columns:
    """The last few hours."""
    glucose = _filled(readings := observed.to_numpy(float))
    columns = {
        f"change_{slots}": _squash(_diff(glucose, slots)[at], 30) for slots in (12, 18, 24, 36, 48)
    }
    now, bend = glucose[at], np.abs(_diff(_diff(glucose)))
    for hours in (1, 3, 6):
        slots = hours * PER_HOUR
        columns[f"above_min_{hours}_h"] = _squash(now - _past(readings, slots, 1, "min")[at], 30)
        columns[f"below_max_{hours}_h"] = _squash(_past(readings, slots, 1, "max")[at] - now, 30)
        columns[f"wobble_{hours}_h"] = _squash(_past(bend, slots, 1, "mean")[at], 3)
    for name, flags in (
        ("low", readings < limits.hypo_mg_dl),
        ("high", readings > limits.hyper_mg_dl),
    ):
        since = _slots_since(flags)[at]
        for span in (0.5, 4):
            columns[f"{name}_fading_{span}_h"] = np.exp(-since / (span * PER_HOUR))
    return _as_columns(columns, observed.index[at])


def clock_features(times: pd.Series) -> Columns:
    moments = times.to_numpy()
    angle = 2 * np.pi * (moments - moments.astype("datetime64[D]")) / np.timedelta64(1, "D")
    waves = {f"{wave.__name__}_{n}": wave(n * angle) for n in (1, 2) for wave in (np.sin, np.cos)}
    return _as_columns(waves, times.index)


def _sensor_features(glucose: np.ndarray, at: Slots) -> _Arrays:
    """How large steps are and how long they last: sensors differ in noise and in smoothing."""
    step, columns = _squash(_diff(glucose), 5), {}
    for name, slots in (("6_h", 6 * PER_HOUR), ("day", SLOTS_PER_DAY), ("week", 7 * SLOTS_PER_DAY)):
        power = _past(step**2, slots, PER_HOUR, "mean")[at] + 0.02
        columns[f"step_size_{name}"] = np.log(power / 0.6)
        for lag, usual in ((1, 0.65), (2, 0.5), (4, 0.25)):
            shared = _past(step * _shift(step, lag), slots, PER_HOUR, "mean")[at]
            columns[f"step_memory_{lag}_{name}"] = 4 * (shared / power - usual)
    return columns


def _habit_features(glucose: np.ndarray, limits: Preparation, at: Slots) -> _Arrays:
    """What this patient's glucose did in the 25 minutes after coming near a limit."""
    change, start, slope = _diff(glucose, 5), _shift(glucose, 5), _shift(_diff(glucose, 2), 5)
    above_low, below_high = start - limits.hypo_mg_dl, limits.hyper_mg_dl - start
    situations = {  # each with the change that is usual in it
        "falling": ((above_low > 0) & (above_low < 35) & (slope < -3), -2),
        "rising": ((below_high > 0) & (below_high < 35) & (slope > 3), 8),
        "nearly_low": ((above_low > 0) & (above_low < 25), 5),
        "nearly_high": ((below_high > 0) & (below_high < 25), -2),
    }
    columns = {}
    for name, (is_in, usual) in situations.items():
        unusual = np.where(is_in, change - usual, np.nan)
        total = _past(unusual, _RUNNING_SLOTS, 0, "sum")[at]
        count = _count(~np.isnan(unusual), _RUNNING_SLOTS)[at]
        columns[f"after_{name}"] = total / (count + 40) / 4  # shrunk while they are few
    return columns


def _usual(values: np.ndarray) -> np.ndarray:
    """The mean at this time on the 14 days before, shrunk as if by two more days of zero."""
    known, is_known = _or_zero(values), ~np.isnan(values)
    total, count = np.zeros((2, len(values)))
    for back in range(SLOTS_PER_DAY, _RUNNING_SLOTS + 1, SLOTS_PER_DAY):
        total[back:] += known[:-back]
        count[back:] += is_known[:-back]
    return total / (count + 2)


def personal_features(observed: pd.Series, limits: Preparation, at: Slots = EVERY_SLOT) -> Columns:
    """The patient's running statistics, and what usually happened at this time of day."""
    glucose = _filled(readings := observed.to_numpy(float))
    columns = _sensor_features(glucose, at) | _habit_features(glucose, limits, at)
    levels = _past_percentiles(readings, 3 * SLOTS_PER_DAY, PER_HOUR, at)
    for percent, level in zip(_PERCENTILES, levels, strict=True):
        columns[f"above_percentile_{percent}"] = _squash(glucose[at] - level, 30)
    kinds = ~np.isnan(readings), readings < limits.hypo_mg_dl, readings > limits.hyper_mg_dl
    for name, slots in (("day", SLOTS_PER_DAY), ("weeks", _RUNNING_SLOTS)):
        mean, spread = (_past(readings, slots, PER_HOUR, of)[at] for of in ("mean", "std"))
        known, lows, highs = (_count(flags, slots)[at] for flags in kinds)
        known = np.where(known >= PER_HOUR, known, np.nan)
        columns[f"mean_{name}"] = np.log(mean / 140) / 0.2
        columns[f"spread_{name}"] = (spread - 45) / 20
        columns[f"lows_{name}"] = _squash(lows / known, 0.02)
        columns[f"highs_{name}"] = 4 * highs / known
    # Around this time on earlier days: a day back, even the next hour is long past.
    change = pd.Series(glucose).shift(-6) - glucose
    ahead = change.rolling(PER_HOUR, center=True, min_periods=1).mean().to_numpy()
    for name, values, typical in (("change", ahead, 8), ("level", glucose - 140, 30)):
        columns[f"usual_{name}"] = _squash(_usual(values)[at], typical)
    return _as_columns(columns, observed.index[at])
