"""Reject the rows that no table may hold, whatever format they came from."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from glyco_pipeline.readers.clock_changes import SET_BACK, is_second_pass
from glyco_pipeline.readers.recording import PENDING, RECORDING_TABLES, STREAMS, Recording
from glyco_pipeline.store import contracts
from glyco_pipeline.store.contracts import Columns
from glyco_pipeline.store.text_columns import constant_text

# A mistyped end would otherwise spread one event over years.
LONGEST_DAYS = {"boluses": 1, "temp_basal": 30, "sleep": 30}


@cache
def _empty(table: str) -> pd.DataFrame:
    return contracts.conform(table, pd.DataFrame())


def stack(table: str, parts: list[pd.DataFrame]) -> pd.DataFrame:
    """Frames in the table's shape, one below the other."""
    filled = [part for part in parts if not part.empty]
    if len(filled) > 1:
        return pd.concat(filled, ignore_index=True)
    rows = filled[0] if filled else _empty(table)
    is_numbered = rows.index.equals(pd.RangeIndex(len(rows)))
    return rows.copy(deep=False) if is_numbered else rows.reset_index(drop=True)


def rejections(stream: str, rows: pd.DataFrame, reason: str | np.ndarray) -> pd.DataFrame:
    """Entries of `rejected_rows` for these rows."""
    where = rows[["patient_id", "source_file", "source_line"]]
    return contracts.conform("rejected_rows", where.assign(stream=stream, reason=reason))


def _tidy(stream: str, rows: pd.DataFrame) -> Columns:
    columns = {name: column.array for name, column in rows.items()}
    if "glucose_mg_dl" in columns:
        columns["glucose_mg_dl"] = np.floor(np.asarray(columns["glucose_mg_dl"], float) + 0.5)
    if "kind" in columns:
        columns["kind"] = np.array([kind or None for kind in columns["kind"].to_numpy()], object)
    if stream == "sleep":
        start, end = (rows[name].to_numpy() for name in ("start_time", "end_time"))
        columns["start_time"] = np.where(end < start, end, start)
        columns["end_time"] = np.where(end < start, start, end)
    return columns


def _faults(stream: str, columns: Columns) -> tuple[np.ndarray, np.ndarray]:
    """Which rows are sound, and the first thing wrong with each of the others.

    Its reader may have said so already; the rest comes from the stream's contract.
    """
    count = len(columns["source_line"])
    is_sound, faults = np.ones(count, bool), np.empty(count, object)

    def note(is_faulty: Any, reason: Any) -> None:
        if (is_new := is_sound & np.asarray(is_faulty, bool)).any():
            faults[is_new] = reason if isinstance(reason, str) else np.asarray(reason[is_new])
            is_sound[is_new] = False

    if "fault" in columns:
        note(columns["fault"] != "", columns["fault"])
    # Only merging may say that a basal rate is unknown.
    for column in contracts.required_columns(stream) + ["rate_u_per_h"] * (stream == "basal"):
        note(pd.isna(columns[column]), f"{column} is blank or unreadable")
    for column, (least, most) in contracts.value_ranges(stream).items():
        if column in columns:
            values = np.asarray(columns[column], float)
            note((values < least) | (values > most), f"{column} is outside {least} to {most}")
    if days := LONGEST_DAYS.get(stream):
        length = np.asarray(columns["end_time"]) - np.asarray(columns["start_time"])
        note(length < np.timedelta64(0), "ends before it starts")
        note(length > np.timedelta64(days, "D"), f"lasts more than {days} day(s)")
    if stream == "glucose" and is_sound.any():
        timing = pd.DataFrame({name: columns[name] for name in columns.keys() & {"time", "order"}})
        is_second = np.zeros(count, bool)
        is_second[is_sound] = is_second_pass(timing if is_sound.all() else timing[is_sound])
        note(is_second, SET_BACK)
    return is_sound, faults[~is_sound]


def _screened(
    stream: str, rows: pd.DataFrame, origin: dict[str, str]
) -> tuple[pd.DataFrame, list[pd.DataFrame]]:
    """The stream's table, and its rejections if there are any."""
    columns, rejected = _tidy(stream, rows), []
    is_sound, faults = _faults(stream, columns)
    if len(faults):
        rejected.append(rejections(stream, rows[~is_sound].assign(**origin), faults))
        columns = {name: values[is_sound] for name, values in columns.items()}
    columns |= {name: constant_text(text, int(is_sound.sum())) for name, text in origin.items()}
    table = contracts.conform(stream, columns)
    if (pending := PENDING.get(stream)) in columns and pd.notna(columns[pending]).any():
        table[pending] = np.asarray(columns[pending])
    return table, rejected


def screen(recording: Recording, file_name: str) -> Recording:
    """Give a reader's output every table in its contract's shape, with bad rows moved aside."""
    origin = {"patient_id": recording.patient_id, "source_file": file_name}
    given = {name: rows for name, rows in recording.tables.items() if not rows.empty}
    tables, rejected = {}, []
    for stream in STREAMS:
        if stream in given:
            tables[stream], more = _screened(stream, given[stream], origin)
            rejected += more
        else:
            tables[stream] = stack(stream, [])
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
