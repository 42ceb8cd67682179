"""The consensus CGM metrics, events and daily profile.

A person's slots are reduced to counts that add up, so a cohort of any size is pooled without
holding its readings. The limits are the consensus's own, whatever the alarms are set to.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from glyco_pipeline.prepare.grid import fill_gaps, runs
from glyco_pipeline.prepare.missingness import SLOW_CADENCE_MIN
from glyco_pipeline.readers.files import POOLED_ID
from glyco_pipeline.scoring.events import find_episodes
from glyco_pipeline.settings.sections import SLOT_MIN, SLOTS_PER_DAY

HIGHEST_MG_DL = 600  # the most that the glucose contract admits
VERY_LOW, LOW, TIGHT, HIGH, VERY_HIGH = 54, 70, 140, 180, 250
# Whole mg/dL, both ends included.
RANGES = {
    "very_low": (0, VERY_LOW - 1),
    "low": (VERY_LOW, LOW - 1),
    "time_in_range": (LOW, HIGH),
    "tight_range": (LOW, TIGHT),
    "high": (HIGH + 1, VERY_HIGH),
    "very_high": (VERY_HIGH + 1, HIGHEST_MG_DL),
}
LEAST_WEAR_PERCENT, LEAST_DAYS = 70, 14
LONGEST_BRIDGE_MIN = 45  # between two readings
RECOVERY_MIN = 15
PERCENTILES = (5, 25, 50, 75, 95)
PROFILE_BIN_MIN = 30
_PROFILE_BINS = 24 * 60 // PROFILE_BIN_MIN


@dataclass(frozen=True)
class EventKind:
    is_low: bool
    limit_mg_dl: int
    least_min: int = 15


EVENT_KINDS = {
    "low_level_1": EventKind(True, LOW),
    "low_level_2": EventKind(True, VERY_LOW),
    "extended_low": EventKind(True, LOW, 120 + SLOT_MIN),
    "high_level_1": EventKind(False, HIGH),
    "high_level_2": EventKind(False, VERY_HIGH),
}


def _minute_of_day(slots: pd.DataFrame) -> np.ndarray:
    return slots["time"].to_numpy().astype("datetime64[m]").astype(np.int64) % (24 * 60)


def _event_trace(observed: np.ndarray, minutes: np.ndarray, is_slow: np.ndarray) -> np.ndarray:
    """Glucose with short gaps bridged. A slow sensor's holds from one quarter hour to the next."""
    filled, is_bridged = fill_gaps(observed, (LONGEST_BRIDGE_MIN // SLOT_MIN - 1) // 2)
    trace = np.where(is_bridged, filled, observed)
    source = np.arange(len(trace)) - is_slow * (minutes % SLOW_CADENCE_MIN // SLOT_MIN)
    return np.where(source >= 0, trace[source], np.nan)


def find_events(trace: np.ndarray, kind: EventKind) -> tuple[np.ndarray, np.ndarray]:
    """Starts and exclusive ends, in slots. A gap that was not bridged ends an event."""
    is_beyond = trace < kind.limit_mg_dl if kind.is_low else trace > kind.limit_mg_dl
    recoveries = find_episodes(is_beyond, RECOVERY_MIN // SLOT_MIN)[1]
    openings = runs(is_beyond, kind.least_min // SLOT_MIN)[0]
    ends, first = np.unique(recoveries[np.searchsorted(recoveries, openings)], return_index=True)
    return openings[first], ends


def count_person(slots: pd.DataFrame, periods: pd.DataFrame) -> list[dict[str, str | int]]:
    """One person's counts by day and by night: the rows that `consensus_metrics` takes."""
    observed, is_night = slots["observed_mg_dl"].to_numpy(), slots["is_night"].to_numpy()
    is_observed = ~np.isnan(observed)
    period = periods["start_time"].searchsorted(slots["time"], side="right") - 1
    slots_per_reading = periods["cadence_min"].to_numpy() // SLOT_MIN

    first, last = np.flatnonzero(is_observed)[[0, -1]]
    span = np.bincount(period[first : last + slots_per_reading[period[last]]], None, len(periods))
    readings = np.bincount(period[is_observed], None, len(periods))
    # Extra readings in one period, such as scans, do not make up for a gap in another.
    worn = np.minimum(readings, -(-span // slots_per_reading)) * slots_per_reading

    trace = _event_trace(observed, _minute_of_day(slots), slots_per_reading[period] > 1)
    events = {name: find_events(trace, kind) for name, kind in EVENT_KINDS.items()}
    rows = []
    for name, at_night in (("day", False), ("night", True)):
        is_chosen = is_night == at_night
        is_chosen_period = periods["is_night"].to_numpy() == at_night
        glucose = observed[is_observed & is_chosen].astype(np.int64)
        counts = {
            "readings": len(glucose),
            "sum": glucose.sum(),
            "sum_of_squares": (glucose**2).sum(),
            "span_slots": span[is_chosen_period].sum(),
            "worn_slots": worn[is_chosen_period].sum(),
            "trace_slots": (~np.isnan(trace) & is_chosen).sum(),
        }
        for band, (lowest, highest) in RANGES.items():
            counts[band] = ((glucose >= lowest) & (glucose <= highest)).sum()
        for event, (starts, ends) in events.items():
            counts[event] = is_chosen[starts].sum()
            counts[f"{event}_slots"] = (ends - starts)[is_chosen[starts]].sum()
        rows.append({"patient_id": slots["patient_id"].iloc[0], "period": name, **counts})
    return rows


def consensus_metrics(day_and_night: pd.DataFrame) -> pd.DataFrame:
    """A column for each metric, indexed by patient and period, each also with `all`."""
    by_period = pd.concat([day_and_night.assign(period="all"), day_and_night])
    with_pooled = pd.concat([by_period.assign(patient_id=POOLED_ID), by_period])
    counts = with_pooled.groupby(["patient_id", "period"], sort=False).sum().astype(float)

    def share(part: pd.Series, whole: pd.Series) -> pd.Series:
        return part / whole.where(whole > 0)

    readings = counts["readings"]
    percent = {band: share(100 * counts[band], readings) for band in RANGES}
    mean = share(counts["sum"], readings)
    squares = (counts["sum_of_squares"] - counts["sum"] * mean).clip(lower=0)
    sd = np.sqrt(share(squares, readings - 1))
    risk = 3 * percent["very_low"] + 2.4 * percent["low"]
    risk += 1.6 * percent["very_high"] + 0.8 * percent["high"]
    metrics = {
        **{f"{band}_percent": values for band, values in percent.items()},
        "mean_mg_dl": mean,
        "sd_mg_dl": sd,
        "cv_percent": 100 * sd / mean,
        "gmi_percent": 3.31 + 0.02392 * mean,
        "gri": risk.clip(upper=100),
        "readings": readings,
        "wear_percent": share(100 * counts["worn_slots"], counts["span_slots"]).clip(upper=100),
        "days": counts["span_slots"] / SLOTS_PER_DAY,
        "days_of_data": counts["trace_slots"] / SLOTS_PER_DAY,
    }
    for event in EVENT_KINDS:
        metrics[f"{event}_events"] = counts[event]
        metrics[f"{event}_per_day"] = share(counts[event], metrics["days_of_data"])
        metrics[f"{event}_mean_min"] = share(SLOT_MIN * counts[f"{event}_slots"], counts[event])
    return pd.DataFrame(metrics).rename_axis(columns="metric")


def daily_histogram(slots: pd.DataFrame) -> np.ndarray:
    """Readings by time of day and whole mg/dL. People's histograms add up to the cohort's."""
    observed = slots["observed_mg_dl"].to_numpy()
    is_observed = ~np.isnan(observed)
    shape = (_PROFILE_BINS, HIGHEST_MG_DL + 1)
    bins = _minute_of_day(slots)[is_observed] // PROFILE_BIN_MIN
    cells = np.ravel_multi_index((bins, observed[is_observed].astype(np.int64)), shape)
    return np.bincount(cells, minlength=shape[0] * shape[1]).reshape(shape)


def daily_profile(histogram: np.ndarray) -> np.ndarray:
    """[percentile, half-hour mark from 00:00 to 24:00], of the readings in the hour around it.

    A percentile is the lowest reading with at least that share at or below it; NaN without any.
    """
    at_or_below = (histogram + np.roll(histogram, 1, axis=0)).cumsum(axis=1)
    totals = at_or_below[:, -1:]
    curves = np.stack([(100 * at_or_below < share * totals).sum(axis=1) for share in PERCENTILES])
    profile = np.where(totals.T > 0, curves, np.nan)
    return np.concatenate([profile, profile[:, :1]], axis=1)
