"""Find one patient's trace inside another's, which would leak between folds.

Single readings agree by chance all the time, and comparing every pair of patients is quadratic.
So each trace is cut into fingerprints, and only patients who share several are compared.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

# A fingerprint is 8 readings 15 minutes apart. Picking them by time and not by position suits
# every cadence, and steps over the readings of a second trace that is mixed in.
_STEP_MIN, _LENGTH = 15, 8
# Flat stretches, and those at a sensor's limit, look alike in everybody.
_LEAST_RANGE_MG_DL, _LEAST_DISTINCT = 15, 6
_KEEP_ONE_IN = 4  # chosen by hash, so every copy keeps the same ones
_LEAST_MATCHES = 6
_COLUMNS = {
    "patient_id": "str",
    "other_patient_id": "str",
    "shared_readings": "int64",
    "shared_fraction": "float64",
}


class _Trace(NamedTuple):
    patient_id: str
    minutes: np.ndarray  # since 1970, ascending
    values: np.ndarray


def _trace(patient_id: str, readings: pd.DataFrame) -> _Trace:
    readings = readings.sort_values(["time", "glucose_mg_dl"])
    minutes = readings["time"].to_numpy().astype("datetime64[m]").astype("int64")
    return _Trace(patient_id, minutes, readings["glucose_mg_dl"].to_numpy("int64"))


def _following(minutes: np.ndarray) -> np.ndarray:
    """The position of the reading one step after each, give or take a minute; else -1."""
    following = np.full(len(minutes), -1)
    for jitter in (1, -1, 0):  # the exact minute comes last, and so wins
        wanted = minutes + _STEP_MIN + jitter
        nearest = minutes.searchsorted(wanted).clip(max=len(minutes) - 1)
        following = np.where(minutes[nearest] == wanted, nearest, following)
    return following


def _fingerprints(trace: _Trace) -> pd.DataFrame:
    following = np.append(_following(trace.minutes), -1)  # so that -1 leads to -1
    positions = [np.arange(len(trace.minutes))]
    for _ in range(_LENGTH - 1):
        positions.append(following[positions[-1]])
    values = trace.values[np.column_stack(positions)]
    distinct = 1 + np.count_nonzero(np.diff(np.sort(values)), axis=1)
    is_varied = (np.ptp(values, axis=1) >= _LEAST_RANGE_MG_DL) & (distinct >= _LEAST_DISTINCT)
    is_telling = (positions[-1] >= 0) & is_varied
    minutes = trace.minutes[is_telling]
    hashes = pd.util.hash_pandas_object(pd.DataFrame(values[is_telling]), index=False)
    # A shape that recurs within one trace identifies nothing, except together with its time.
    hashes = hashes.where(~hashes.duplicated(keep=False), hashes ^ pd.util.hash_array(minutes))
    prints = pd.DataFrame({"hash": pd.util.hash_array(hashes.to_numpy()), "minute": minutes})
    return prints[prints["hash"] % _KEEP_ONE_IN == 0].drop_duplicates("hash")


def _suspects(traces: list[_Trace]) -> pd.Series:
    """The shifts in time between each two traces that have enough fingerprints in common."""
    prints = pd.concat(_fingerprints(trace).assign(trace=n) for n, trace in enumerate(traces))
    prints = prints[prints.duplicated("hash", keep=False)]
    pairs = prints.merge(prints, on="hash", suffixes=("", "_other"))
    pairs = pairs[pairs["trace"] < pairs["trace_other"]]
    pairs = pairs.assign(shift=pairs["minute_other"] - pairs["minute"])
    matches = pairs.groupby(["trace", "trace_other", "shift"]).size()
    convincing = matches[matches >= _LEAST_MATCHES].reset_index()
    return convincing.groupby(["trace", "trace_other"])["shift"].agg(list)


def _count_inside(trace: _Trace, other: _Trace, shifts: list[int]) -> int:
    """How many readings of `trace` have the minute and value of one in `other`."""
    theirs = other.minutes * 1000 + other.values
    matches = [np.isin((trace.minutes + shift) * 1000 + trace.values, theirs) for shift in shifts]
    return int(np.any(matches, axis=0).sum())


def shared_traces(recordings: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """Pairs of patients who have the same stretch of readings, even if it was moved in time.

    Each frame holds `patient_id`, `time` and `glucose_mg_dl` of whole patients. Slots would not do:
    where two traces are mixed, the grid keeps only one reading of the two.

    Each pair appears once. `patient_id` is the one with more of its trace inside the other's,
    and `shared_fraction` is that share of its readings.
    """
    traces = [
        _trace(*patient) for glucose in recordings for patient in glucose.groupby("patient_id")
    ]
    rows = []
    for (first, second), shifts in _suspects(traces).items() if traces else ():
        shorter, longer = traces[first], traces[second]
        if len(longer.values) < len(shorter.values):
            shorter, longer, shifts = longer, shorter, [-shift for shift in shifts]
        shared = _count_inside(shorter, longer, shifts)
        rows.append((shorter.patient_id, longer.patient_id, shared, shared / len(shorter.values)))
    pairs = pd.DataFrame(rows, columns=list(_COLUMNS)).astype(_COLUMNS)
    return pairs.sort_values(["patient_id", "other_patient_id"], ignore_index=True)
