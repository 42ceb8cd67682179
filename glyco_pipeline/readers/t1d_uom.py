"""T1D-UOM: one file for each participant and stream, with the participant in the file's name."""

import re

import pandas as pd

from glyco_pipeline.readers.recording import Format, Recording
from glyco_pipeline.readers.rows import Streams, events, readings, recordings, spans
from glyco_pipeline.readers.sheets import Header, find_header, read_rows
from glyco_pipeline.readers.source import Source
from glyco_pipeline.readers.times import minutes, with_times
from glyco_pipeline.readers.values import MMOL_L, fold, numbers


def _glucose(source: Source, rows: pd.DataFrame, every: pd.Series) -> Streams:
    return {"glucose": readings(source, rows, every, usual_unit=MMOL_L)[0]}


def _basal(source: Source, rows: pd.DataFrame, every: pd.Series) -> Streams:
    kind, amount = fold(rows["kind"]), numbers(rows["amount"])
    fault = kind.where(kind == "r", "insulin_kind is neither R nor L").replace("r", "")
    return {
        "basal": events(rows, kind != "l", fault, rate_u_per_h=amount),
        "long_acting": events(rows, kind == "l", dose_u=amount),
    }


def _boluses(source: Source, rows: pd.DataFrame, every: pd.Series) -> Streams:
    return {"boluses": spans(rows, every, dose_u=numbers(rows["amount"]))}


def _meals(source: Source, rows: pd.DataFrame, every: pd.Series) -> Streams:
    return {"meals": events(rows, every, kind=rows["kind"], carbs_g=numbers(rows["carbs"]))}


def _seconds(text: pd.Series) -> pd.Series:
    """These do reach thousands, which a spreadsheet may have grouped."""
    return numbers(fold(text).str.replace(r"^(-?\d\d?)[,. ](\d{3})$", r"\1\2", regex=True))


def _sleep(source: Source, rows: pd.DataFrame, every: pd.Series) -> Streams:
    # The start is in UTC, and the duration leaves out the time spent awake.
    start = rows["time"] + minutes(_seconds(rows["offset"]) / 60)
    length = _seconds(rows["asleep"]) + _seconds(rows["awake"]).fillna(0)
    end = start + minutes(length.where(length >= 0) / 60)
    return {"sleep": spans(rows.assign(time=start), every, end, source="sensed")}


# The first two columns of each kind of file identify it.
_KINDS = (
    ({"time": "bgts", "glucose": "value"}, _glucose),
    ({"time": "basalts", "amount": "basaldose", "kind": "insulinkind"}, _basal),
    ({"time": "bolusts", "amount": "bolusdose"}, _boluses),
    ({"time": "mealts", "carbs": "carbsg", "kind": "mealtype"}, _meals),
    (
        {
            "time": "startdatets",
            "asleep": "durationinsec",
            "awake": "awakes",
            "offset": "starttimeoffsets",
        },
        _sleep,
    ),
)


def _fits(header: Header, columns: dict[str, str]) -> bool:
    return header.has(*list(columns.values())[:2])


def _is_header(header: Header) -> bool:
    return any(_fits(header, columns) for columns, _ in _KINDS)


def read(source: Source, header: Header) -> list[Recording]:
    columns, streams = next(kind for kind in _KINDS if _fits(header, kind[0]))
    rows = read_rows(source, header, header.locate(columns))
    # The cohort's own README says month first, but its files are not.
    rows = with_times(source, rows, usual_order="day_first")
    participant = re.fullmatch(r"(?:.*/)?uom[a-z]*(\d+)[^/]*", source.name, re.IGNORECASE)
    return recordings(
        source,
        FORMAT.name,
        rows,
        lambda own: streams(source, own, pd.Series(True, index=own.index)),
        participant[1] if participant else None,
    )


FORMAT = Format("t1d_uom", lambda source: find_header(source, _is_header), read)
