"""Find one patient's trace inside another's, which would leak between folds.

Single readings agree by chance all the time, and comparing every pair of patients is quadratic.
So each trace is cut into fingerprints, and only patients who share several are compared.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from functools import lru_cache
from typing import Any, NamedTuple

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

# A fingerprint is 8 readings 15 minutes apart. Picking them by time and not by position suits
# every cadence, and steps over the readings of a second trace that is mixed in.
_STEP_MIN, _LENGTH = 15, 8
# Flat stretches, and those at a sensor's limit, look alike in everybody.
_LEAST_RANGE_MG_DL, _LEAST_DISTINCT = 15, 6
_KEEP_ONE_IN = 4  # chosen by hash, so every copy keeps the same ones
_LEAST_MATCHES = 6
_MOST_TRACES_HELD = 256
_FINGERPRINTS = pa.schema(
    {"patient_id": pa.string(), "hash": pa.list_(pa.uint64()), "minute": pa.list_(pa.int32())}
)
_MATCHES = f"""
    SELECT new.patient, other.patient, other.minute - new.minute AS shift
    FROM prints AS other JOIN (FROM prints WHERE is_new) AS new USING (hash)
    WHERE new.patient < other.patient OR NOT other.is_new
    GROUP BY ALL HAVING count(*) >= {_LEAST_MATCHES} ORDER BY ALL
"""


class Trace(NamedTuple):
    """A patient's readings. Slots would not do: of two mixed traces, the grid keeps only one."""

    patient_id: str
    minutes: np.ndarray  # since 1970, ascending
    values: np.ndarray


def trace_of(patient_id: str, readings: pd.DataFrame | pa.Table) -> Trace:
    times, values = (readings[name].to_numpy() for name in ("time", "glucose_mg_dl"))
    order = np.lexsort((values, times))
    minutes = times[order].astype("datetime64[m]").astype("int64")
    return Trace(patient_id, minutes, values[order].astype("int64"))


def _following(minutes: np.ndarray) -> np.ndarray:
    """The position of the reading one step after each, give or take a minute; else -1."""
    following = np.full(len(minutes), -1)
    for jitter in (1, -1, 0):  # the exact minute comes last, and so wins
        wanted = minutes + _STEP_MIN + jitter
        nearest = minutes.searchsorted(wanted).clip(max=len(minutes) - 1)
        following = np.where(minutes[nearest] == wanted, nearest, following)
    return following


def _fingerprints_of(trace: Trace) -> dict[str, Any]:
    following = np.append(_following(trace.minutes), -1)  # so that -1 leads to -1
    positions = [np.arange(len(trace.minutes))]
    for _ in range(_LENGTH - 1):
        positions.append(following[positions[-1]])
    values = trace.values.astype(np.uint16)[np.array(positions)]
    ordered = np.sort(values, axis=0)
    distinct = 1 + (ordered[1:] != ordered[:-1]).sum(axis=0)
    is_varied = (ordered[-1] - ordered[0] >= _LEAST_RANGE_MG_DL) & (distinct >= _LEAST_DISTINCT)
    is_telling = (positions[-1] >= 0) & is_varied
    minutes = trace.minutes[is_telling]
    halves = np.ascontiguousarray(values[:, is_telling].T).view(np.uint64)
    hashes = pd.util.hash_array(halves[:, 0]) + halves[:, 1]
    # A shape that recurs within one trace identifies nothing, except together with its time.
    recurs = pd.Index(hashes).duplicated(keep=False)
    hashes = pd.util.hash_array(np.where(recurs, hashes ^ pd.util.hash_array(minutes), hashes))
    is_kept = (hashes % _KEEP_ONE_IN == 0) & ~pd.Index(hashes).duplicated()
    kept = {"hash": hashes[is_kept], "minute": minutes[is_kept].astype(np.int32)}
    return {"patient_id": trace.patient_id, **kept}


def fingerprints(traces: Iterable[Trace]) -> pa.Table:
    """A row for each patient, to be kept, so that a new one is compared without reading all."""
    return pa.Table.from_pylist(list(map(_fingerprints_of, traces)), _FINGERPRINTS)


def _suspects(
    connection: duckdb.DuckDBPyConnection, prints: pa.Table, new: Collection[str]
) -> dict[tuple[str, str], list[int]]:
    """The shifts in time between each two traces that have enough fingerprints in common."""
    patients = prints["patient_id"].to_pylist()
    counts = pc.list_value_length(prints["hash"]).to_numpy()
    flat = {name: pc.list_flatten(prints[name]) for name in ("hash", "minute")}
    flat["patient"] = np.repeat(np.arange(len(patients), dtype=np.int32), counts)
    flat["is_new"] = np.repeat(np.array([patient in new for patient in patients], bool), counts)
    connection.register("prints", pa.table(flat))
    shifts = defaultdict(list)
    for first, second, shift in connection.sql(_MATCHES).fetchall():
        shifts[patients[first], patients[second]].append(shift)
    connection.unregister("prints")
    return shifts


def _count_inside(trace: Trace, other: Trace, shifts: list[int]) -> int:
    """How many readings of `trace` have the minute and value of one in `other`."""
    theirs = np.sort(other.minutes * 1000 + other.values, kind="stable")
    ours = np.add.outer(shifts, trace.minutes) * 1000 + trace.values
    nearest = theirs[theirs.searchsorted(ours).clip(max=len(theirs) - 1)]
    return int((nearest == ours).any(axis=0).sum())


def shared_traces(
    connection: duckdb.DuckDBPyConnection,
    prints: pa.Table,
    new: Collection[str],
    read_trace: Callable[[str], Trace],
) -> list[dict[str, Any]]:
    """Pairs of patients who have the same stretch of readings, even if it was moved in time.

    Each pair with a `new` patient appears once. `patient_id` is the one with more of its trace
    inside the other's, and `shared_fraction` is that share of its readings.
    """
    read_trace, pairs = lru_cache(_MOST_TRACES_HELD)(read_trace), []
    for suspects, shifts in _suspects(connection, prints, set(new)).items():
        shorter, longer = map(read_trace, suspects)
        if (len(longer.values), longer.patient_id) < (len(shorter.values), shorter.patient_id):
            shorter, longer, shifts = longer, shorter, [-shift for shift in shifts]
        shared = _count_inside(shorter, longer, shifts)
        pairs.append(
            {
                "patient_id": shorter.patient_id,
                "other_patient_id": longer.patient_id,
                "shared_readings": shared,
                "shared_fraction": shared / len(shorter.values),
            }
        )
    return pairs
