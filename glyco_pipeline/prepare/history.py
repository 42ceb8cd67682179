"""What a patient's own past says at each slot. Nothing here looks later than that slot.

Values are meant to be read at observed slots only: there, every earlier gap has closed, so
interpolating across it uses no later reading. They are scaled by fixed constants to about one.
Stored models find their inputs by name, so a name must never change its meaning.
"""

from typing import Any

import numpy as np
import pandas as pd

from glyco_pipeline.prepare.grid import fill_gaps
from glyco_pipeline.settings.sections import SLOT_MIN, SLOTS_PER_DAY, Preparation

PER_HOUR = 60 // SLOT_MIN
_LONGEST_FILL_SLOTS = 6
_RUNNING_SLOTS = 14 * SLOTS_PER_DAY
SIDES = {"hypo": "low", "hyper": "high"}
_LIMIT_SCALES = {"hypo": (15, 2), "hyper": (25, 0)}  # a typical distance in mg/dL, and a centre
Columns = dict[str, pd.Series]


def _filled(observed: pd.Series) -> pd.Series:
    values, is_bridged = fill_gaps(observed.to_numpy(), _LONGEST_FILL_SLOTS // 2)
    return pd.Series(values, observed.index).where(observed.notna() | is_bridged)


def _squash(values: pd.Series, typical: float) -> pd.Series:
    """Linear near zero and logarithmic far out, so that one wild value cannot dominate."""
    return np.arcsinh(values / typical)


def slots_since(flags: pd.Series) -> pd.Series:
    """NaN before the first."""
    position = pd.Series(np.arange(len(flags)), flags.index)
    return position - position.where(flags).ffill()


def from_limit(mg_dl: Any, event: str) -> Any:
    """Glucose minus the event's limit, as an input."""
    typical, centre = _LIMIT_SCALES[event]
    return _squash(mg_dl, typical) - centre


def mg_dl_from_limit(values: np.ndarray, event: str) -> np.ndarray:
    """Undoes `from_limit`."""
    typical, centre = _LIMIT_SCALES[event]
    return np.sinh(values + centre) * typical


def recent_features(observed: pd.Series, limits: Preparation) -> Columns:
    """The last hour. The columns that begin with `from_` or `heading_` come from `from_limit`."""
    glucose = _filled(observed)
    step, hour = glucose.diff(), observed.rolling(PER_HOUR, min_periods=1)
    bend = step.diff()
    columns = {
        "level": np.log(glucose / 130) / 0.35,
        "observed_in_15_min": observed.notna().rolling(3, min_periods=1).mean(),
        "known_in_1_h": glucose.notna().rolling(PER_HOUR, min_periods=1).mean(),
        "wobble": _squash(bend.abs().rolling(4, min_periods=1).mean(), 3),
    }
    columns |= {f"step_{lag}": _squash(step.shift(lag), 5) for lag in range(PER_HOUR)}
    columns |= {f"bend_{lag}": _squash(bend.shift(lag), 3) for lag in range(3)}
    columns |= {f"change_{n}": _squash(glucose.diff(n), 4 * n) for n in (2, 3, 4, 6, 9)}
    for event, side in SIDES.items():
        levels = {
            f"from_{side}": glucose,
            f"from_{side}_before": glucose - step.fillna(0),
            f"from_{side}_in_1_h": hour.min() if event == "hypo" else hour.max(),
            f"heading_{side}_soon": glucose + 2 * step.fillna(0),
            f"heading_{side}_curved": glucose + 3 * step.fillna(0) + 2 * bend.fillna(0),
        }
        for span in (1, 2, 3):  # where the last 5, 10 and 15 minutes' slope leads in 20 minutes
            levels[f"heading_{side}_{span}"] = glucose + 4 / span * glucose.diff(span).fillna(0)
        for name, level in levels.items():
            columns[name] = from_limit(level - limits.limit(event), event)
    return columns


def hours_features(observed: pd.Series, limits: Preparation) -> Columns:
    """The last few hours."""
    glucose = _filled(observed)
    columns = {
        f"change_{slots}": _squash(glucose.diff(slots), 30) for slots in (12, 18, 24, 36, 48)
    }
    for hours in (1, 3, 6):
        past = observed.rolling(hours * PER_HOUR, min_periods=1)
        columns[f"above_min_{hours}_h"] = _squash(glucose - past.min(), 30)
        columns[f"below_max_{hours}_h"] = _squash(past.max() - glucose, 30)
        wobble = glucose.diff().diff().abs().rolling(hours * PER_HOUR, min_periods=1).mean()
        columns[f"wobble_{hours}_h"] = _squash(wobble, 3)
    for name, flags in (
        ("low", observed < limits.hypo_mg_dl),
        ("high", observed > limits.hyper_mg_dl),
    ):
        for span in (0.5, 4):
            columns[f"{name}_fading_{span}_h"] = np.exp(-slots_since(flags) / (span * PER_HOUR))
    return columns


def clock_features(times: pd.Series) -> Columns:
    angle = 2 * np.pi * (times - times.dt.normalize()) / pd.Timedelta(days=1)
    return {f"{wave.__name__}_{n}": wave(n * angle) for n in (1, 2) for wave in (np.sin, np.cos)}


def _sensor_features(glucose: pd.Series) -> Columns:
    """How large steps are and how long they last: sensors differ in noise and in smoothing."""
    step, columns = _squash(glucose.diff(), 5), {}
    for name, slots in (("6_h", 6 * PER_HOUR), ("day", SLOTS_PER_DAY), ("week", 7 * SLOTS_PER_DAY)):
        power = (step**2).rolling(slots, min_periods=PER_HOUR).mean() + 0.02
        columns[f"step_size_{name}"] = np.log(power / 0.6)
        for lag, usual in ((1, 0.65), (2, 0.5), (4, 0.25)):
            shared = (step * step.shift(lag)).rolling(slots, min_periods=PER_HOUR).mean()
            columns[f"step_memory_{lag}_{name}"] = 4 * (shared / power - usual)
    return columns


def _habit_features(glucose: pd.Series, limits: Preparation) -> Columns:
    """What this patient's glucose did in the 25 minutes after coming near a limit."""
    change, start, slope = glucose.diff(5), glucose.shift(5), glucose.diff(2).shift(5)
    above_low, below_high = start - limits.hypo_mg_dl, limits.hyper_mg_dl - start
    situations = {  # each with the change that is usual in it
        "falling": (above_low.between(0, 35, "neither") & (slope < -3), -2),
        "rising": (below_high.between(0, 35, "neither") & (slope > 3), 8),
        "nearly_low": (above_low.between(0, 25, "neither"), 5),
        "nearly_high": (below_high.between(0, 25, "neither"), -2),
    }
    columns = {}
    for name, (is_in, usual) in situations.items():
        past = (change - usual).where(is_in).rolling(_RUNNING_SLOTS, min_periods=0)
        columns[f"after_{name}"] = past.sum() / (past.count() + 40) / 4  # shrunk while they are few
    return columns


def personal_features(observed: pd.Series, limits: Preparation) -> Columns:
    """The patient's running statistics, and what usually happened at this time of day."""
    glucose = _filled(observed)
    columns = _sensor_features(glucose) | _habit_features(glucose, limits)
    for percent in (5, 25, 75):
        level = observed.rolling(3 * SLOTS_PER_DAY, min_periods=PER_HOUR).quantile(percent / 100)
        columns[f"above_percentile_{percent}"] = _squash(glucose - level, 30)
    is_low = (observed < limits.hypo_mg_dl).astype(float).where(observed.notna())
    is_high = (observed > limits.hyper_mg_dl).astype(float).where(observed.notna())
    for name, slots in (("day", SLOTS_PER_DAY), ("weeks", _RUNNING_SLOTS)):
        past = observed.rolling(slots, min_periods=PER_HOUR)
        columns[f"mean_{name}"] = np.log(past.mean() / 140) / 0.2
        columns[f"spread_{name}"] = (past.std() - 45) / 20
        columns[f"lows_{name}"] = _squash(is_low.rolling(slots, min_periods=PER_HOUR).mean(), 0.02)
        columns[f"highs_{name}"] = 4 * is_high.rolling(slots, min_periods=PER_HOUR).mean()
    # Around this time on earlier days: a day back, even the next hour is long past.
    ahead = (glucose.shift(-6) - glucose).rolling(PER_HOUR, center=True, min_periods=1).mean()
    for name, values, typical in (("change", ahead, 8), ("level", glucose - 140, 30)):
        earlier = [values.shift(days * SLOTS_PER_DAY) for days in range(1, 15)]
        days = pd.concat(earlier, axis=1)
        columns[f"usual_{name}"] = _squash(days.sum(axis=1) / (days.count(axis=1) + 2), typical)
    return columns
