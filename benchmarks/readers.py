"""How the readers' time and memory grow with ten times the input: `python benchmarks/readers.py`.

Each case runs in a fresh process. Time is processor time; memory is the growth of the peak.
"""

import json
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from glyco_pipeline.prepare.overlap import fingerprints, shared_traces, trace_of
from glyco_pipeline.readers.folders import read_folder
from glyco_pipeline.readers.options import Reading
from glyco_pipeline.store.warehouse import connect

USUAL_READINGS = 8 * 7 * 288
USUAL_PATIENTS, READINGS_A_PATIENT = 120, 14 * 288

# Format: what comes first, each row, and what comes last.
TEMPLATES = {
    "OhioT1DM XML": (
        '<patient id="1"><glucose_level>',
        '<event ts="{0:%d-%m-%Y %H:%M:%S}" value="{1}"/>',
        "</glucose_level></patient>",
    ),
    "AZT1D": ("EventDateTime,DeviceMode,Basal,CGM", "{0},,0.8,{1}", ""),
    "T1D-UOM": ("bg_ts,value", "{0:%d/%m/%Y %H:%M},{2:.1f}", ""),
    "Clarity": ("Index,Timestamp,Event Type,Glucose Value (mg/dL)", "1,{0},EGV,{1}", ""),
    "LibreView": (
        "Device Timestamp,Record Type,Historic Glucose mg/dL",
        "{0:%m-%d-%Y %I:%M %p},0,{1}",
        "",
    ),
    "CareLink": (
        "Index;Date;Time;Sensor Glucose (mg/dL);ISIG Value",
        "1,0;{0:%Y/%m/%d;%H:%M:%S};{1};20,0",
        "",
    ),
    "CSV": ("time,glucose", "{0},{1}", ""),
}


def trace(count: int, seed: int = 0) -> pd.DataFrame:
    noise = np.random.default_rng(seed).normal(size=count + 39)
    values = (140 + 14 * np.convolve(noise, np.hanning(40), "valid")).clip(40, 400).astype(int)
    times = pd.date_range("2025-01-13", periods=count, freq="5min")
    return pd.DataFrame({"time": times, "glucose_mg_dl": values})


def content(name: str, count: int) -> bytes:
    readings = trace(count)
    rows = readings.itertuples(index=False)
    if name == "Parquet":
        return readings.to_parquet()
    if name == "Nightscout":
        found = [{"type": "sgv", "date": at.value // 10**6, "sgv": value} for at, value in rows]
        return json.dumps(found).encode()
    first, row, last = TEMPLATES[name]
    lines = (row.format(at, value, value / 18) for at, value in rows)
    return "\n".join([first, *lines, last]).encode()


def cost(work: Callable[[], object]) -> tuple[float, float]:
    """Seconds and MB."""
    peak, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
    work()
    growth = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - peak
    return time.process_time() - start, growth / (2**20 if sys.platform == "darwin" else 2**10)


def write_file(path: Path, name: str, count: int) -> None:
    path.write_bytes(content(name, count))


def read_case(path: Path, count: int) -> tuple[float, float]:
    def work() -> None:
        (recording,), _ = read_folder(path, Reading())
        assert len(recording.tables["glucose"]) == count

    return cost(work)


def overlap_case(patients: int) -> tuple[float, float]:
    """The last patient is a copy of the first; the cost includes holding the traces."""

    def work() -> None:
        traces = {
            str(n): trace_of(str(n), trace(READINGS_A_PATIENT, n % (patients - 1)))
            for n in range(patients)
        }
        with connect(None) as connection:
            prints = fingerprints(traces.values())
            assert len(shared_traces(connection, prints, traces, traces.__getitem__)) == 1

    return cost(work)


def report(name: str, usual: tuple[float, float], tenfold: tuple[float, float]) -> None:
    print(
        f"| {name} | {usual[0]:.2f} s, {usual[1]:.0f} MB | {tenfold[0]:.2f} s, {tenfold[1]:.0f} MB "
        f"| {tenfold[0] / usual[0]:.1f} | {tenfold[1] / max(usual[1], 1):.1f} |",
        flush=True,
    )


def main() -> None:
    print("| Input | Usual | Ten times | Time ratio | Memory ratio |\n|---|---|---|---|---|")
    # A child inherits its parent's peak, so even the files are written by children.
    with (
        ProcessPoolExecutor(1, max_tasks_per_child=1) as pool,
        tempfile.TemporaryDirectory() as tmp,
    ):

        def apart(function: Callable[..., Any], *arguments: object) -> Any:
            return pool.submit(function, *arguments).result()

        path = Path(tmp, "recording")
        for name in (*TEMPLATES, "Parquet", "Nightscout"):
            costs = []
            for count in (USUAL_READINGS, 10 * USUAL_READINGS):
                apart(write_file, path, name, count)
                costs.append(apart(read_case, path, count))
            report(name, *costs)
        report("Shared traces", *(apart(overlap_case, USUAL_PATIENTS * n) for n in (1, 10)))


if __name__ == "__main__":
    main()
