"""Which rows each version of a raw file gave, so that a grown file can be told from a changed one.

A patient's recording shows that for the files as they were last read. Just before it is replaced,
digests of its rows are added to the patient's log. Each reading of the files is a generation, and
a row is stored once, with its first and last generation, however often its file grows.
"""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from glyco_pipeline.readers.recording import STREAMS
from glyco_pipeline.store import atomic
from glyco_pipeline.store.artifacts import Stamp, fingerprint, is_whole, read_stamp
from glyco_pipeline.store.home import Home
from glyco_pipeline.store.tables import read_frame

# What makes a row the same row. Stored digests depend on these, so they must not change.
_TIMES = ("time", "start_time")
_AMOUNTS = ("glucose_mg_dl", "rate_u_per_h", "dose_u", "carbs_g", "number", "weight_kg")
_WORDS = ("source", "name", "category")
_IDENTITY = ["file", "digest", "earliest_end", "latest_end"]
_NEVER = np.iinfo(np.int64).max
_STILL_RUNNING = pd.Timedelta(minutes=15)
ANY_FILE = ""  # a recording does not say which of its files gave the body weight


def _microseconds(times: pd.Series) -> np.ndarray:
    return times.to_numpy("datetime64[us]").astype(np.int64)


def _digests(table: str, rows: pd.DataFrame) -> np.ndarray:
    values = {
        "table": np.full(len(rows), table, object),
        **{name: _microseconds(rows[name]) for name in _TIMES if name in rows},
        **{name: rows[name].astype(float).round(6).fillna(-1) for name in _AMOUNTS if name in rows},
        **{name: rows[name].astype(object).fillna("") for name in _WORDS if name in rows},
    }
    return pd.util.hash_pandas_object(pd.DataFrame(values), index=False).to_numpy()


def describe_rows(tables: dict[str, pd.DataFrame], weight_kg: float | None = None) -> pd.DataFrame:
    """Each row's `file`, `digest` and `end`, and the ends that it may have in a later export."""
    last_reading = tables["glucose"]["time"].max() if "glucose" in tables else pd.NaT
    weight = pd.DataFrame({"weight_kg": [weight_kg] if weight_kg else [], "source_file": ANY_FILE})
    parts = []
    for table, rows in (tables | {"weight": weight}).items():
        if table == "basal":  # a later export may know the rate where this one did not
            rows = rows[rows["rate_u_per_h"].notna()]
        end = earliest = latest = np.zeros(len(rows), np.int64)
        if "end_time" in rows:
            end = _microseconds(rows["end_time"])
            # One that was running at the export can still end anywhere, and a temporary rate that
            # was cut short by the next has a later end in its file.
            is_running = rows["end_time"] >= last_reading - _STILL_RUNNING
            is_cut = rows["end_time"].isin(rows["start_time"]) & (table == "temp_basal")
            earliest = np.where(is_running, _microseconds(rows["start_time"]), end)
            latest = np.where(is_running | is_cut, _NEVER, end)
        described = {"file": rows["source_file"].astype(str), "digest": _digests(table, rows)}
        ends = {"end": end, "earliest_end": earliest, "latest_end": latest}
        parts.append(pd.DataFrame(described | ends))
    return pd.concat(parts, ignore_index=True)


def rows_not_in(present: pd.DataFrame, used: pd.DataFrame) -> pd.DataFrame:
    pairs = used[_IDENTITY].reset_index().merge(present[["digest", "end"]], on="digest")
    is_match = pairs["end"].between(pairs["earliest_end"], pairs["latest_end"])
    return used.drop(index=pairs.loc[is_match, "index"])


def reader_key(code_version: str, settings: dict[str, Any]) -> str:
    """Equal keys read equal rows from equal files."""
    return fingerprint([code_version, settings])


@dataclass(frozen=True)
class Generation:
    """A patient's recording, or their part of the clinical table, as it stands in the home."""

    stamp: Stamp
    files: dict[str, str]
    rows: pd.DataFrame


def _folder(home: Home, patient: str, kind: str) -> Path:
    return home.clinical if kind == "clinical" else home.patient(patient) / kind


def current_generation(home: Home, patient: str, kind: str) -> Generation | None:
    """`kind` is recording or clinical."""
    folder = _folder(home, patient, kind)
    stamp = read_stamp(folder)
    if stamp is None or patient not in stamp.sources or stamp.details["refusal"]:
        return None
    if not is_whole(folder, stamp):
        return None
    files, names = stamp.sources[patient], (*STREAMS, "clinical")
    try:
        tables = {name: read_frame(folder, name) for name in names if name in stamp.details["rows"]}
    except (OSError, pa.ArrowException):  # damaged, and about to be made again
        return None
    if kind == "clinical":
        theirs = tables[kind][tables[kind]["patient_id"] == patient]
        tables[kind] = theirs.assign(source_file=next(iter(files)))
    return Generation(stamp, files, describe_rows(tables, stamp.details.get("weight_kg")))


@dataclass(frozen=True)
class RowLog:
    versions: list[dict[str, Any]]  # file, sha256, reader, and the first and last generation
    rows: pd.DataFrame  # the columns of _IDENTITY, first and last

    def rows_of(self, sha256: str) -> pd.DataFrame | None:
        """What was used of the file with this content; None if that was never noted."""
        versions = [version for version in self.versions if version["sha256"] == sha256]
        is_used = pd.Series(False, self.rows.index)
        for version in versions:
            is_used |= (
                self.rows["file"].isin([version["file"], ANY_FILE])
                & (self.rows["first"] <= version["last"])
                & (self.rows["last"] >= version["first"])
            )
        return self.rows[is_used] if versions else None

    def readers_of(self, sha256: str) -> set[str]:
        return {version["reader"] for version in self.versions if version["sha256"] == sha256}

    def extended_by(self, generation: Generation) -> "RowLog":
        previous = max((version["last"] for version in self.versions), default=0)
        number, stamp = previous + 1, generation.stamp
        reader = reader_key(stamp.code_version, stamp.settings)
        versions, read_anew = [dict(version) for version in self.versions], []
        latest = {(v["file"], v["sha256"]): v for v in versions if v["last"] == previous}
        for file, sha256 in generation.files.items():
            version = latest.get((file, sha256))
            if version and version["reader"] == reader:
                version["last"] = number
                continue
            read_anew += [file] if version else []
            new = {"file": file, "sha256": sha256, "reader": reader}
            versions.append(new | {"first": number, "last": number})

        is_latest = self.rows["last"] == previous
        rows = self.rows[is_latest].merge(
            generation.rows[_IDENTITY].drop_duplicates(), "outer", _IDENTITY, indicator="side"
        )
        is_gone, is_new = rows["side"] == "left_only", rows["side"] == "right_only"
        # Where a new reader or setting reads the same bytes otherwise, the file has not changed:
        # the new rows take the place of the old, also in the versions before.
        is_replaced = is_gone & rows["file"].isin(read_anew)
        since = rows["first"].where(is_replaced).groupby(rows["file"]).transform("min")
        rows["first"] = rows["first"].mask(is_new, since.fillna(number)).astype(np.int64)
        rows["last"] = np.where(is_gone, previous, number)
        kept = rows[~is_replaced].drop(columns="side")
        return RowLog(versions, pd.concat([self.rows[~is_latest], kept], ignore_index=True))


def _log_path(home: Home, patient: str, kind: str) -> Path:
    return home.used_rows(patient) / f"{kind}.parquet"


def read_log(home: Home, patient: str, kind: str) -> RowLog:
    """Without the current generation. A lost log only makes grown files count as changed."""
    try:
        with pq.ParquetFile(_log_path(home, patient, kind)) as file:
            table = file.read()
        return RowLog(json.loads(table.schema.metadata[b"versions"]), table.to_pandas())
    except (OSError, pa.ArrowException):
        return RowLog([], describe_rows({})[_IDENTITY].assign(first=0, last=0))


def note_used_rows(home: Home, patient: str, kind: str) -> None:
    """Call it before the patient's recording, or the clinical table, is replaced."""
    if generation := current_generation(home, patient, kind):
        log = read_log(home, patient, kind).extended_by(generation)
        table = pa.Table.from_pandas(log.rows, preserve_index=False)
        table = table.replace_schema_metadata({"versions": json.dumps(log.versions)})
        with atomic.replacing(_log_path(home, patient, kind)) as draft:
            pq.write_table(table, draft, compression="zstd")


def note_clinical_rows(home: Home, next_files: dict[str, str]) -> None:
    """For everybody whose rows came from another file than the one about to be read."""
    stamp = read_stamp(home.clinical)
    for patient, files in stamp.sources.items() if stamp else ():
        if files != next_files:
            note_used_rows(home, patient, "clinical")
