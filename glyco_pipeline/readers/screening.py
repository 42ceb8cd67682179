"""Reject the rows that no table may hold, whatever format they came from."""

from dataclasses import replace

import pandas as pd

from glyco_pipeline.readers.recording import STREAMS, Recording
from glyco_pipeline.store import contracts


def rejections(stream: str, rows: pd.DataFrame, reason: str | pd.Series) -> pd.DataFrame:
    """Entries of `rejected_rows` for these rows."""
    where = rows[["patient_id", "source_file", "source_line"]]
    return contracts.conform("rejected_rows", where.assign(stream=stream, reason=reason))


def _tidy(stream: str, rows: pd.DataFrame) -> pd.DataFrame:
    if "glucose_mg_dl" in rows:
        rows["glucose_mg_dl"] = (rows["glucose_mg_dl"].astype(float) + 0.5) // 1
    if stream == "glucose" and "is_clipped" not in rows:
        rows["is_clipped"] = False
    if stream == "sleep":
        is_reversed = rows["end_time"] < rows["start_time"]
        times = ["start_time", "end_time"]
        rows.loc[is_reversed, times] = rows.loc[is_reversed, times[::-1]].to_numpy()
    return rows


def _faults(stream: str, rows: pd.DataFrame) -> pd.Series:
    """The first thing wrong with each row, by the stream's contract."""
    faults = pd.Series(None, index=rows.index, dtype=object)

    def note(is_faulty: pd.Series, reason: str) -> None:
        faults[is_faulty & faults.isna()] = reason

    for column in contracts.required_columns(stream):
        note(rows[column].isna(), f"{column} is blank or unreadable")
    for column, (least, most) in contracts.value_ranges(stream).items():
        if column in rows:
            is_outside = (rows[column] < least) | (rows[column] > most)
            note(is_outside, f"{column} is outside {least} to {most}")
    if "end_time" in rows:
        note(rows["end_time"] < rows["start_time"], "ends before it starts")
    return faults


def screen(recording: Recording, file_name: str) -> Recording:
    """Give a reader's output every table in its contract's shape, with bad rows moved aside."""
    origin = {"patient_id": recording.patient_id, "source_file": file_name}
    by_reader = recording.tables.get("rejected_rows", pd.DataFrame()).assign(**origin)
    rejected = [contracts.conform("rejected_rows", by_reader)]
    tables = {}
    for stream in STREAMS:
        rows = recording.tables.get(stream, pd.DataFrame()).assign(**origin)
        if not rows.empty:
            rows = _tidy(stream, rows.reset_index(drop=True))
            faults = _faults(stream, rows)
            rejected.append(rejections(stream, rows[faults.notna()], faults.dropna()))
            rows = rows[faults.isna()]
        tables[stream] = contracts.conform(stream, rows)
    tables["rejected_rows"] = pd.concat(rejected, ignore_index=True)
    return replace(recording, tables=tables)
