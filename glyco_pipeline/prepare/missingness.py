"""The 33% rule: judge each day and night by the share of its slots that has no reading."""

import numpy as np
import pandas as pd

from glyco_pipeline.prepare.grid import SLOT
from glyco_pipeline.settings.sections import MINUTES_PER_DAY, SLOT_MIN

SLOW_CADENCE_MIN = 15


def sensor_cadence_min(periods: pd.DataFrame, observed_times: pd.DatetimeIndex) -> np.ndarray:
    """5 or 15 for each period: whichever step between readings covers more time around it.

    Looking a day to either side keeps one patchy night of a 5-minute sensor from passing as a
    complete night of a slower one, and still follows a patient who changes sensor.
    """
    steps = np.diff(observed_times.to_numpy()) // SLOT.to_timedelta64()
    is_slow = steps == SLOW_CADENCE_MIN // SLOT_MIN
    slow_lead = np.concatenate([[0], np.cumsum(np.where(is_slow, steps, 0) - (steps == 1))])
    margin = pd.Timedelta(days=1)
    begin = observed_times.searchsorted(periods["start_time"] - margin).clip(max=len(steps))
    end = observed_times.searchsorted(periods["end_time"] + margin).clip(max=len(steps))
    return np.where(slow_lead[end] > slow_lead[begin], SLOW_CADENCE_MIN, SLOT_MIN)


def cadence_at(periods: pd.DataFrame, times: np.ndarray | pd.Series) -> np.ndarray:
    """The minutes between readings at each of one patient's times."""
    if periods.empty:
        return np.full(len(times), SLOT_MIN)
    period = periods["start_time"].to_numpy().searchsorted(np.asarray(times), "right") - 1
    return periods["cadence_min"].to_numpy()[period]


def days_of(periods: pd.DataFrame, times: np.ndarray | pd.Series) -> float:
    """The days that one patient's prediction slots stand for: each lasts until the next reading."""
    return float(cadence_at(periods, times).sum() / MINUTES_PER_DAY)


def days_by_patient(periods: pd.DataFrame, rows: pd.DataFrame) -> pd.Series:
    """`days_of` for each patient who has periods, from rows with patient_id and time."""
    times, rows_of = rows["time"].to_numpy(), rows.groupby("patient_id").indices
    days = {
        patient: days_of(theirs, times[rows_of.get(patient, [])])
        for patient, theirs in periods.groupby("patient_id")
    }
    return pd.Series(days, dtype=float)


def judge_periods(
    periods: pd.DataFrame, observed_times: pd.DatetimeIndex, max_missing_fraction: float
) -> pd.DataFrame:
    """Add each period's counts, before any filling and over its whole span, and the verdict."""
    start, end = periods["start_time"], periods["end_time"]
    slots = ((end.dt.ceil(SLOT) - start.dt.ceil(SLOT)) // SLOT).to_numpy()
    observed = observed_times.searchsorted(end) - observed_times.searchsorted(start)
    cadence = sensor_cadence_min(periods, observed_times)
    missing = (slots - observed * (cadence // SLOT_MIN)).clip(min=0)
    fraction = missing / slots.clip(min=1)
    is_kept = fraction <= max_missing_fraction
    reasons = [
        None if kept else f"{share:.1%} of slots missing, over {100 * max_missing_fraction:g}%"
        for kept, share in zip(is_kept, fraction, strict=True)
    ]
    return periods.assign(
        slots=slots,
        observed_slots=observed,
        cadence_min=cadence,
        missing_fraction=fraction,
        is_kept=is_kept,
        drop_reason=reasons,
    )
