"""Nightscout's entries and treatments as JSON, and its entries as CSV without a header."""

import re
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import pandas as pd

from glyco_pipeline.readers.json_records import json_records
from glyco_pipeline.readers.naming import id_from_path
from glyco_pipeline.readers.recording import REPEAT, SENSOR_ERROR, Format, Recording
from glyco_pipeline.readers.rows import Streams, events, recordings, spans
from glyco_pipeline.readers.sheets import Header, find_header, key, read_rows
from glyco_pipeline.readers.source import Source
from glyco_pipeline.readers.times import minutes, with_times
from glyco_pipeline.readers.values import (
    HIGH_MG_DL,
    LOW_MG_DL,
    MG_DL,
    MMOL_L,
    decide_unit,
    fold,
    in_mg_dl,
    numbers,
    sensor_readings,
)

# `dateString` is the last resort: uploaders write anything there.
_TIMES = ("date", "createdat", "mills", "timestamp", "datestring")
_FIELDS = (
    *("type", "sgv", "mbg", "eventtype", "insulin", "carbs", "duration", "absolute", "rate"),
    *("percent", "relative", "glucose", "glucosetype", "units", "isvalid"),
)
_OWN_FIELD = re.compile(r'"(sgv|mbg|event_?type)"\s*:', re.IGNORECASE)
_DATE_STRING, _EPOCH_MS = re.compile(r"\d[-/:\s]\d"), re.compile(r"\d{13}(\.\d+)?")
_ERROR_CODES = range(13)
_XDRIP_ERROR, _LOW_CODE = 38, 39
_NEAR_LOW_MG_DL, _NEAR = 60, pd.Timedelta(minutes=30)
_SAME_READING = pd.Timedelta(seconds=30)
PERCENT_ONLY = "a percentage of the scheduled basal, which is not in the file"


def _is_json(source: Source) -> bool:
    return source.start.lstrip().startswith(("[", "{")) and bool(_OWN_FIELD.search(source.start))


def _first_csv_row(source: Source) -> Header | None:
    """dateString, date, sgv, direction, device; a row above it would be a header."""

    def is_entry(row: Header) -> bool:
        if len(row.cells) < 4 or any(sum(map(bool, cells)) > 2 for cells in row.above):
            return False
        return bool(_DATE_STRING.search(row.cells[0]) and _EPOCH_MS.fullmatch(row.cells[1].strip()))

    return find_header(source, is_entry)


def _text(value: Any) -> str:
    for _ in range(2):  # a database dump writes {"$date": {"$numberLong": "..."}}
        if isinstance(value, dict) and len(value) == 1:
            (value,) = value.values()
    if value is None:
        return ""
    return str(value).strip().encode(errors="replace").decode() if np.isscalar(value) else "?"


def _json_rows(source: Source) -> pd.DataFrame:
    columns: dict[str, list[str]] = {name: [] for name in ("time", *_FIELDS)}
    lines = []
    for line, record in json_records(source, ("entries", "treatments", "result")):
        fields = {key(name): value for name, value in record.items()}
        lines.append(line)
        columns["time"].append(next(filter(None, (_text(fields.get(t)) for t in _TIMES)), ""))
        for name in _FIELDS:
            columns[name].append(_text(fields.get(name)))
    rows = pd.DataFrame(columns, dtype="str").assign(source_line=lines)
    is_deleted = fold(rows["isvalid"]) == "false"
    return rows.assign(fault=pd.Series(np.where(is_deleted, "marked as deleted", ""), dtype="str"))


def _csv_rows(source: Source, first: Header) -> pd.DataFrame:
    header = Header([""] * max(5, len(first.cells)), first.line - 1, first.separator)
    return read_rows(source, header, {**dict.fromkeys(_FIELDS), "time": 1, "sgv": 2})


def _is_stray_38(rows: pd.DataFrame, values: pd.Series) -> pd.Series:
    """38 is xDrip's error code, but also a value that a real low passes through."""
    known = rows.assign(value=values).dropna(subset=["time", "value"])
    is_low = known["value"].between(len(_ERROR_CODES), _NEAR_LOW_MG_DL)
    lows = known.loc[is_low & (known["value"] != _XDRIP_ERROR), "time"].sort_values()
    times = known.loc[known["value"] == _XDRIP_ERROR, "time"]
    is_alone = lows.searchsorted(times - _NEAR) == lows.searchsorted(times + _NEAR, "right")
    return pd.Series(rows.index.isin(times.index[is_alone]), index=rows.index)


def _is_echo(rows: pd.DataFrame, values: pd.Series) -> pd.Series:
    """Two uploaders send one reading twice, stamped some seconds apart."""
    ordered = rows.assign(value=values).sort_values(["value", "time"], kind="stable")
    is_echo = (ordered["value"].diff() == 0) & (ordered["time"].diff() <= _SAME_READING)
    return is_echo.reindex(rows.index)


def _glucose(source: Source, rows: pd.DataFrame) -> pd.DataFrame:
    kind = fold(rows["type"])
    is_reading = (kind == "sgv") | ((rows["sgv"] != "") & ~kind.isin(["mbg", "cal"]))
    raw = numbers(rows["sgv"]).where(is_reading)
    is_code = raw.isin(_ERROR_CODES)
    unit = decide_unit(source, raw.mask(is_code), rows["source_line"], MG_DL)
    found = sensor_readings(rows["sgv"], unit)
    values = found["glucose_mg_dl"].where(is_reading)
    is_error = (is_code & (unit == MG_DL)) | _is_stray_38(rows, values)
    is_low, is_high = values == _LOW_CODE, values > HIGH_MG_DL
    return events(
        rows,
        is_reading,
        np.select([is_error, _is_echo(rows, values)], [SENSOR_ERROR, REPEAT], ""),
        glucose_mg_dl=values.mask(is_low, LOW_MG_DL).mask(is_high, HIGH_MG_DL),
        is_clipped=found["is_clipped"] | is_low | is_high,
    )


def _finger_sticks(rows: pd.DataFrame) -> pd.DataFrame:
    is_check = fold(rows["glucosetype"]).eq("finger") & (rows["glucose"] != "")
    check, units = numbers(rows["glucose"]), fold(rows["units"])
    is_mmol = units.str.contains("mmol") | ((units == "") & (check < 20))
    check = in_mg_dl(check, pd.Series(np.where(is_mmol, MMOL_L, MG_DL), index=rows.index))
    values = numbers(rows["mbg"]).mask(is_check, check)
    return events(rows, is_check | (rows["mbg"] != ""), glucose_mg_dl=values)


def _temp_basal(source: Source, rows: pd.DataFrame) -> pd.DataFrame:
    is_temp = fold(rows["eventtype"]).str.match("temp(orary)? ?basal")
    if is_temp.any():
        source.warn("treatments hold temporary basal rates only, not the scheduled ones")
    length, percent = numbers(rows["duration"]).fillna(0), numbers(rows["percent"])
    rate = numbers(rows["absolute"]).fillna(numbers(rows["rate"]))
    # Without a duration it only cancels the rate before it.
    rate = rate.mask(rate.isna() & ((percent == -100) | (length == 0)), 0)
    fault = np.where(rate.isna() & percent.notna(), PERCENT_ONLY, "")
    # Done again after merging, but by then a rejected row can no longer end the one before it.
    starts = rows.loc[is_temp & (rows["fault"] == ""), "time"].dropna().drop_duplicates()
    following = dict(zip(starts.sort_values(), starts.sort_values().shift(-1), strict=True))
    next_start = pd.to_datetime(rows["time"].map(following))
    end = rows["time"] + minutes(length)
    end = end.mask(next_start < end, next_start)
    return spans(rows, is_temp, end, fault=fault, rate_u_per_h=rate)


def _streams(source: Source, rows: pd.DataFrame) -> Streams:
    # Event types are an open vocabulary, so the amounts decide.
    dose, carbs = numbers(rows["insulin"]), numbers(rows["carbs"])
    length, extended_rate = numbers(rows["duration"]), numbers(rows["relative"])
    is_combo = fold(rows["eventtype"]).str.contains("combo") & (extended_rate > 0) & (length > 0)
    immediate = spans(rows, (rows["insulin"] != "") & (dose != 0), dose_u=dose)
    extended = spans(
        rows, is_combo, rows["time"] + minutes(length), dose_u=extended_rate * length / 60
    )
    return {
        "glucose": _glucose(source, rows),
        "finger_sticks": _finger_sticks(rows),
        "temp_basal": _temp_basal(source, rows),
        "boluses": pd.concat([immediate.assign(kind="normal"), extended.assign(kind="square")]),
        "meals": events(rows, (rows["carbs"] != "") & (carbs != 0), carbs_g=carbs),
    }


def _patient_id(source: Source) -> str:
    """`a/entries.json` and `a/treatments.json` are one patient, as are `a_entries` and its twin."""
    words = re.split("entries|treatments", PurePosixPath(source.name).stem, flags=re.IGNORECASE)
    stem = "_".join(filter(None, (word.strip(" _-.") for word in words)))
    return id_from_path(source, stem or ("" if "/" in source.name else FORMAT.name))


def read(source: Source, found: Header | bool) -> list[Recording]:
    rows = _csv_rows(source, found) if isinstance(found, Header) else _json_rows(source)
    rows = with_times(source, rows, is_utc=True)
    return recordings(
        source, FORMAT.name, rows, lambda own: _streams(source, own), _patient_id(source)
    )


FORMAT = Format("nightscout", lambda source: _is_json(source) or _first_csv_row(source), read)
