"""For each bedtime: the day of glucose before it, and whether a low followed in the night."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from glyco_pipeline.prepare.grid import SLOT, fill_gaps, runs
from glyco_pipeline.settings.sections import SLOTS_PER_DAY, Preparation

_FRESH = pd.Timedelta(minutes=15)


@dataclass(frozen=True)
class Evenings:
    glucose: np.ndarray  # [bedtimes, slots of a day], NaN where missing
    is_usable: np.ndarray  # the day has no long gap
    has_low: np.ndarray  # 1, 0, or NaN for a night that cannot be judged
    lowest_mg_dl: np.ndarray


def bedtimes_of(readings: pd.DataFrame, clock: str) -> pd.Series:
    """On every day of one patient's recording, and on the next."""
    days = readings["time"].dt.normalize()
    if len(days):
        days = pd.Series(pd.date_range(days.min(), days.max() + pd.Timedelta(days=1), unit="us"))
    return days + pd.Timedelta(f"{clock}:00")


def _has_long_gap(rows: np.ndarray, longest: int) -> np.ndarray:
    return np.array([len(runs(np.isnan(row), longest + 1)[0]) > 0 for row in rows], bool)


def describe_evenings(
    bedtimes: pd.Series,
    slots: pd.DataFrame,
    readings: pd.DataFrame,
    night_slots: int,
    longest_gap: int,
    preparation: Preparation,
) -> Evenings:
    """`slots` and `readings` are one patient's."""
    by_time = slots.set_index("time")

    def around(column: str, offsets: np.ndarray) -> np.ndarray:
        times = bedtimes.to_numpy()[:, None] + offsets * SLOT.to_timedelta64()
        values = by_time[column].astype(float).reindex(times.ravel())
        return values.to_numpy(copy=True).reshape(times.shape)

    days = around("observed_mg_dl", np.arange(1 - SLOTS_PER_DAY, 1))
    # The grid would put a reading of two minutes after bedtime into its slot.
    latest = readings.set_index("time")["glucose_mg_dl"].astype(float)
    days[:, -1] = latest.reindex(bedtimes, method="ffill", tolerance=_FRESH)
    is_usable = ~_has_long_gap(days, longest_gap)
    for day in days:
        filled, is_bridged = fill_gaps(day, preparation.fill_slots)
        day[is_bridged] = filled[is_bridged]

    ahead = np.arange(1, night_slots + 1)
    truth = around("truth_mg_dl", ahead)
    is_judged = (around("is_kept", ahead) == 1).all(axis=1) & ~_has_long_gap(truth, longest_gap)
    lowest = np.where(is_judged, np.fmin.reduce(truth, axis=1), np.nan)
    has_low = np.where(np.isnan(lowest), np.nan, lowest < preparation.hypo_mg_dl)
    return Evenings(days, is_usable, has_low, lowest)
