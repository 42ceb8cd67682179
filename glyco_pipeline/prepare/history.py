"""What a patient's own past says at each slot. Nothing here looks later than that slot.

Values are meant to be read at observed slots only: there, every earlier gap has closed, so
interpolating across it uses no later reading. They are scaled by fixed constants to about one.
"""

import numpy as np
import pandas as pd

from glyco_pipeline.prepare.grid import fill_gaps
from glyco_pipeline.settings.sections import SLOT_MIN, SLOTS_PER_DAY, Preparation

PER_HOUR = 60 // SLOT_MIN
_LONGEST_FILL_SLOTS = 6
_RUNNING_SLOTS = 14 * SLOTS_PER_DAY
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


def recent_features(observed: pd.Series, limits: Preparation) -> Columns:
    """The last hour."""
    glucose = _filled(observed)
    columns = {
        "level": np.log(glucose / 130) / 0.35,
        "from_low": _squash(glucose - limits.hypo_mg_dl, 15) - 2,
        "from_high": _squash(glucose - limits.hyper_mg_dl, 25),
        "observed_in_15_min": observed.notna().rolling(3, min_periods=1).mean(),
        "known_in_1_h": glucose.notna().rolling(PER_HOUR, min_periods=1).mean(),
    }
    for lag in range(PER_HOUR):
        columns[f"step_{lag}"] = _squash(glucose.diff().shift(lag), 5)
    for span in (1, 2, 3):  # where the last 5, 10 and 15 minutes' slope leads in 20 minutes
        heading = glucose + 4 / span * glucose.diff(span).fillna(0)
        columns[f"heading_low_{span}"] = _squash(heading - limits.hypo_mg_dl, 15) - 2
        columns[f"heading_high_{span}"] = _squash(heading - limits.hyper_mg_dl, 25)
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


def personal_features(observed: pd.Series, limits: Preparation) -> Columns:
    """The patient's running statistics, and what usually happened at this time of day."""
    glucose, columns = _filled(observed), {}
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
