"""Reject the rows that no table may hold, whatever format they came from."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

from glyco_pipeline.readers.clock_changes import SET_BACK, is_second_pass
from glyco_pipeline.readers.recording import PENDING, RECORDING_TABLES, STREAMS, Recording
from glyco_pipeline.store import contracts

# A mistyped end would otherwise spread one event over years.
LONGEST_DAYS = {"boluses": 1, "temp_basal": 30, "sleep": 30}


@cache
def _empty(table: str) -> pd.DataFrame:
    return contracts.conform(table, pd.DataFrame())


def stack(table: str, parts: list[pd.DataFrame]) -> pd.DataFrame:
    """Frames in the table's shape, one below the other."""
    filled = [part for part in parts if not part.empty]
    return pd.concat(filled, ignore_index=True) if filled else _empty(table).copy()


def rejections(stream: str, rows: pd.DataFrame, reason: str | np.ndarray) -> pd.DataFrame:
    """Entries of `rejected_rows` for these rows."""
    where = rows[["patient_id", "source_file", "source_line"]]
    return contracts.conform("rejected_rows", where.assign(stream=stream, reason=reason))


def _tidy(stream: str, rows: pd.DataFrame) -> pd.DataFrame:
    if "glucose_mg_dl" in rows:
        rows["glucose_mg_dl"] = np.floor(rows["glucose_mg_dl"].astype(float) + 0.5)
    if "kind" in rows:
        rows["kind"] = rows["kind"].mask(rows["kind"] == "")
    if stream == "sleep":
        start, end = rows["start_time"], rows["end_time"]
        is_reversed = end < start
        rows["start_time"], rows["end_time"] = (
            start.mask(is_reversed, end),
            end.mask(is_reversed, start),
        )
    return rows


def _faults(stream: str, rows: pd.DataFrame) -> np.ndarray:
    """The first thing wrong with each row, by its reader or the stream's contract; else blank."""
    faults = np.array(rows["fault"] if "fault" in rows else [""] * len(rows), dtype=object)

    def note(is_faulty: pd.Series, reason: str) -> None:
        if is_faulty.any():
            faults[is_faulty.to_numpy() & (faults == "")] = reason

    # Only merging may say that a basal rate is unknown.
    for column in contracts.required_columns(stream) + ["rate_u_per_h"] * (stream == "basal"):
        note(rows[column].isna(), f"{column} is blank or unreadable")
    for column, (least, most) in contracts.value_ranges(stream).items():
        if column in rows:
            is_outside = (rows[column] < least) | (rows[column] > most)
            note(is_outside, f"{column} is outside {least} to {most}")
    if days := LONGEST_DAYS.get(stream):
        length = rows["end_time"] - rows["start_time"]
        note(length < pd.Timedelta(0), "ends before it starts")
        note(length > pd.Timedelta(days=days), f"lasts more than {days} day(s)")
    if stream == "glucose" and (faults == "").any():
        note(is_second_pass(rows[faults == ""]).reindex(rows.index, fill_value=False), SET_BACK)
    return faults


def screen(recording: Recording, file_name: str) -> Recording:
    """Give a reader's output every table in its contract's shape, with bad rows moved aside."""
    origin = {"patient_id": recording.patient_id, "source_file": file_name}
    given = {name: rows for name, rows in recording.tables.items() if not rows.empty}
    tables, rejected = {}, []
    for stream in STREAMS:
        if stream not in given:
            tables[stream] = _empty(stream).copy()
            continue
        rows = _tidy(stream, given[stream].assign(**origin).reset_index(drop=True))
        faults = _faults(stream, rows)
        is_sound = faults == ""
        if not is_sound.all():
            rejected.append(rejections(stream, rows[~is_sound], faults[~is_sound]))
        tables[stream] = contracts.conform(stream, rows[is_sound])
        if (pending := PENDING.get(stream)) in rows and rows.loc[is_sound, pending].notna().any():
            tables[stream][pending] = rows.loc[is_sound, pending].to_numpy()
    if "rejected_rows" in given:
        rejected.append(contracts.conform("rejected_rows", given["rejected_rows"].assign(**origin)))
    tables["rejected_rows"] = stack("rejected_rows", rejected)
    return replace(recording, tables=tables)


def join_sheets(recordings: Iterable[Recording]) -> list[Recording]:
    """One screened recording a patient, where a workbook gave one a sheet."""
    sheets_of = defaultdict(list)
    for recording in recordings:
        sheets_of[recording.patient_id].append(recording)
    return [
        replace(
            sheets[0],
            tables={
                name: stack(name, [sheet.tables[name] for sheet in sheets])
                for name in RECORDING_TABLES
            },
        )
        if sheets[1:]
        else sheets[0]
        for sheets in sheets_of.values()
    ]
