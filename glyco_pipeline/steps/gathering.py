"""Put patients' tables into a warehouse: everybody's, or the new ones' into a copy of the last."""

import glob
import shutil
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import duckdb
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from glyco_pipeline.prepare.overlap import Trace, fingerprints, shared_traces, trace_of
from glyco_pipeline.prepare.patient import PREPARED_TABLES
from glyco_pipeline.readers.recording import RECORDING_TABLES
from glyco_pipeline.store import warehouse
from glyco_pipeline.store.artifacts import Stamp, read_stamp, require_stamp
from glyco_pipeline.store.atomic import hash_if_readable
from glyco_pipeline.store.audit import recount_patients
from glyco_pipeline.store.home import Home
from glyco_pipeline.store.tables import read_arrow
from glyco_pipeline.store.warehouse import DATABASE

Versions = dict[str, list[str | None]]  # of each patient's recording and prepared tables

_STAGES = {"prepared": PREPARED_TABLES, "recording": RECORDING_TABLES}  # the largest first
_THREADS = 5
_PRINTS = "fingerprints"
_MEMORY = "1500MB"
# Replaced rows keep their room in the file, so it is built anew when they add up.
_MOST_REPLACED = 0.25


def unaltered_stamp(folder: Path) -> Stamp | None:
    """That of a warehouse whose files are as they were written, and which can be built upon."""
    stamp = read_stamp(folder)
    if stamp is None or "recounts" not in stamp.details:
        return None
    hashes = ((hash_if_readable(folder / name), of["sha256"]) for name, of in stamp.outputs.items())
    return stamp if all(found == stamped for found, stamped in hashes) else None


def _foundation(home: Home, versions: Versions) -> tuple[dict[str, Any], list[str]] | None:
    """The last warehouse's details and its outdated patients, if it is worth building on."""
    stamp = read_stamp(home.warehouse)
    last = stamp.details.get("versions") if stamp else None
    # Deleted rows linger in the file, and nothing may remain of a patient who has left.
    if stamp is None or not last or not last.keys() <= versions.keys():
        return None
    outdated = [patient for patient in last if last[patient] != versions[patient]]
    if stamp.details["replaced"] + len(outdated) > _MOST_REPLACED * len(versions):
        return None
    return (stamp.details, outdated) if unaltered_stamp(home.warehouse) else None


def _replace_rows(
    connection: duckdb.DuckDBPyConnection, name: str, outdated: list[str], folders: list[Path]
) -> None:
    # DuckDB takes each path for a pattern, and a folder called a=b for a column.
    paths = {folder: glob.escape(str(folder / f"{name}.parquet")) for folder in folders}
    filled = [paths[at] for at in folders if require_stamp(at, name).details["rows"][name]]
    table, rows = f"warehouse.{name}", "FROM read_parquet(?, hive_partitioning = false)"
    with connection.cursor() as cursor:
        if outdated:
            theirs = "patient_id IN (SELECT unnest(?::VARCHAR[]))"
            cursor.execute(f"DELETE FROM {table} WHERE {theirs}", [outdated])
        if folders:
            first = paths[folders[0]]
            cursor.execute(f"CREATE TABLE IF NOT EXISTS {table} AS {rows} LIMIT 0", [first])
        if filled:
            cursor.execute(f"INSERT INTO {table} {rows}", [filled])


def _read_trace(home: Home, patient: str) -> Trace:
    folder = home.patient(patient, "recording")
    return trace_of(patient, read_arrow(folder, "glucose", ["time", "glucose_mg_dl"]))


def _pair_ids(pair: dict[str, Any]) -> tuple[str, str]:
    return pair["patient_id"], pair["other_patient_id"]


@contextmanager
def gathering(
    home: Home, draft: Path, versions: Versions, max_missing_fraction: float
) -> Iterator[tuple[duckdb.DuckDBPyConnection, dict[str, Any]]]:
    """The draft's database with these patients' rows, still open, and the details for its stamp."""
    nothing: dict[str, Any] = {"versions": {}, "replaced": 0, "recounts": {}, "shared_traces": []}
    last, outdated = _foundation(home, versions) or (nothing, [])
    new = [patient for patient in versions if last["versions"].get(patient) != versions[patient]]
    kept_prints, read_trace = [], partial(_read_trace, home)
    if last is not nothing:
        shutil.copyfile(home.warehouse / DATABASE, draft / DATABASE)
        stored = read_arrow(home.warehouse, _PRINTS)
        is_outdated = pc.is_in(stored["patient_id"], pa.array(outdated, pa.string()))
        kept_prints.append(stored.filter(pc.invert(is_outdated)))
    folders = [home.root / "patients"]
    with warehouse.connect(draft / DATABASE, read_only=False, folders=folders) as connection:
        connection.execute("SET memory_limit = ?", [_MEMORY])
        # A thread for each table: keeping one table's rows in order on several is twice the work.
        connection.execute("SET threads = 1")
        with ThreadPoolExecutor(_THREADS) as threads:
            new_prints = threads.submit(fingerprints, map(read_trace, new))
            loads = [
                threads.submit(
                    _replace_rows,
                    connection,
                    name,
                    outdated,
                    [home.patient(p, stage) for p in new],
                )
                for stage, names in _STAGES.items()
                for name in names
            ]
        for load in loads:
            load.result()
        connection.execute("RESET threads")
        prints = pa.concat_tables([*kept_prints, new_prints.result()])
        pq.write_table(prints, draft / f"{_PRINTS}.parquet", use_dictionary=False, compression=None)
        pairs = [
            pair for pair in last["shared_traces"] if set(outdated).isdisjoint(_pair_ids(pair))
        ]
        pairs += shared_traces(connection, prints, new, read_trace)
        recounts = last["recounts"] | recount_patients(connection, max_missing_fraction, set(new))
        details = {
            "versions": versions,
            "replaced": last["replaced"] + len(outdated),
            "recounts": recounts,
            "shared_traces": sorted(pairs, key=_pair_ids),
        }
        yield connection, details
        connection.execute("CHECKPOINT warehouse")
    shutil.rmtree(draft / warehouse.SPILL, ignore_errors=True)
