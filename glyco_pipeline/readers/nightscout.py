"""Nightscout's entries, treatments and profiles as JSON, and entries as CSV without a header."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glyco_pipeline.readers.json_records import as_text, json_records
from glyco_pipeline.readers.naming import id_of_export, stem_of
from glyco_pipeline.readers.profiles import is_document, read_profile
from glyco_pipeline.readers.recording import REPEAT, SENSOR_ERROR, Format, Recording
from glyco_pipeline.readers.rows import Streams, events, is_echo, recordings, spans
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
from glyco_pipeline.readers.vocabulary import LONG_ACTING, note_names_long_acting, says

# `dateString` is the last resort: uploaders write anything there.
_TIMES = ("date", "createdat", "mills", "timestamp", "datestring")
_FIELDS = (
    *("type", "sgv", "mbg", "eventtype", "insulin", "carbs", "duration", "absolute", "rate"),
    *("percent", "relative", "glucose", "glucosetype", "units", "isvalid"),
    *("insulininjections", "insulintype", "notes"),
)
_OWN_FIELD = re.compile(
    r'"(sgv|mbg|event_?type|defaultProfile)"\s*:|"basal"\s*:\s*\[\s*{\s*"(time|value)',
    re.IGNORECASE,
)
_DATE_STRING, _EPOCH_MS = re.compile(r"\d[-/:\s]\d"), re.compile(r"\d{13}(\.\d+)?")
_ERROR_CODES = range(13)
_XDRIP_ERROR, _LOW_CODE = 38, 39
_NEAR_LOW_MG_DL, _NEAR = 60, pd.Timedelta(minutes=30)
_WRAPPERS = ("entries", "treatments", "profile", "profiles", "result")
_SHORTEST_EXTENDED_MIN = 15  # a loop also gives the minute or two that a normal bolus takes
_CARBS_STEP_MIN, _LONGEST_CARBS_MIN = 15, 24 * 60


def _is_json(source: Source) -> bool:
    return source.start.lstrip().startswith(("[", "{")) and bool(_OWN_FIELD.search(source.start))


def _first_csv_row(source: Source) -> Header | None:
    """dateString, date, sgv, direction, device; a row above it would be a header."""

    def is_entry(row: Header) -> bool:
        if len(row.cells) < 4 or any(sum(map(bool, cells)) > 2 for cells in row.above):
            return False
        return bool(_DATE_STRING.search(row.cells[0]) and _EPOCH_MS.fullmatch(row.cells[1].strip()))

    return find_header(source, is_entry)


def _json_rows(source: Source) -> tuple[pd.DataFrame, dict[int, dict[str, Any]]]:
    """A row of text for each record, and by row the records that are profiles or switches."""
    columns: dict[str, list[str]] = {name: [] for name in ("time", *_FIELDS)}
    lines: list[int] = []
    profiles = {}
    for line, record in json_records(source, _WRAPPERS):
        fields = {key(name): value for name, value in record.items()}
        times = ("startdate", *_TIMES) if is_document(record) else _TIMES
        columns["time"].append(next(filter(None, (as_text(fields.get(t)) for t in times)), ""))
        for name in _FIELDS:
            value = fields.get(name)
            columns[name].append(
                "" if value is None else as_text(value, name == "insulininjections")
            )
        if is_document(record) or key(columns["eventtype"][-1]) == "profileswitch":
            profiles[len(lines)] = record
        lines.append(line)
    rows = pd.DataFrame(columns, dtype="str").assign(source_line=lines)
    faults = np.where(fold(rows["isvalid"]) == "false", "marked as deleted", "")
    return rows.assign(fault=pd.Series(faults, dtype="str")), profiles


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
        np.select([is_error, is_echo(rows["time"], values)], [SENSOR_ERROR, REPEAT], ""),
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


def _temp_basal(rows: pd.DataFrame) -> pd.DataFrame:
    """Temporary rates and suspensions. Each ends the one before, and so does resuming."""
    event = fold(rows["eventtype"])
    is_stop = event.str.fullmatch("(pump ?)?(suspend(ed)?|stop(ped)?|disconnect)( ?pump)?")
    is_resume = event.str.fullmatch("(pump ?)?(resumed?|reconnect)( ?pump)?")
    is_temp = event.str.match("temp(orary)? ?basal") | is_stop | is_resume
    length = numbers(rows["duration"]).fillna(0).mask(is_resume, 0)
    rate = numbers(rows["absolute"]).fillna(numbers(rows["rate"])).mask(is_stop, 0)
    share = (1 + numbers(rows["percent"]) / 100).where(rate.isna() & (length != 0))
    # Without a duration it only cancels the rate before it. A share's rate is set in merging.
    rate = rate.mask(rate.isna() & ((share >= 0) | (length == 0)), 0)
    # Done again after merging, but by then a rejected row can no longer end the one before it.
    starts = rows.loc[is_temp & (rows["fault"] == ""), "time"].dropna().drop_duplicates()
    following = dict(zip(starts.sort_values(), starts.sort_values().shift(-1), strict=True))
    next_start = pd.to_datetime(rows["time"].map(following))
    end = rows["time"] + minutes(length)
    end = end.mask(is_stop & (length == 0), next_start.fillna(rows["time"].max()))
    end = end.mask(next_start < end, next_start)
    return spans(rows, is_temp, end, rate_u_per_h=rate, share=share.where(share > 0))


def _long_acting_units(rows: pd.DataFrame, dose: pd.Series) -> pd.Series:
    """How much of each dose is long-acting. xDrip lists each insulin of an injection."""
    listed = rows["insulininjections"].str.findall(r"\{[^{}]*\}").explode().dropna().astype("str")
    units = numbers(listed.str.extract(r'"units"\s*:\s*"?([\d.]+)')[0].fillna(""))
    units = units[says(listed, LONG_ACTING)].groupby(level=0).sum(min_count=1).reindex(rows.index)
    is_named = says(rows["insulintype"], LONG_ACTING) | note_names_long_acting(rows["notes"])
    is_named |= says(rows["eventtype"], "long.?acting|basal ?(?:insulin|injection)")
    return units.fillna(dose.where(is_named))


def _meals(rows: pd.DataFrame, carbs: pd.Series, length: pd.Series) -> pd.DataFrame:
    """Carbohydrate with a duration is eaten in equal parts over it."""
    meals = events(rows, (rows["carbs"] != "") & (carbs != 0), carbs_g=carbs)
    parts = (length.where(length <= _LONGEST_CARBS_MIN) // _CARBS_STEP_MIN).fillna(1).clip(lower=1)
    meals = meals.loc[meals.index.repeat(parts[meals.index].astype(int))]
    delay = minutes(meals.groupby(level=0).cumcount() * _CARBS_STEP_MIN).to_numpy()
    return meals.assign(time=meals["time"] + delay, carbs_g=meals["carbs_g"] / parts[meals.index])


def _streams(source: Source, rows: pd.DataFrame) -> Streams:
    # Event types are an open vocabulary, so the amounts decide.
    dose, carbs = numbers(rows["insulin"]), numbers(rows["carbs"])
    long_acting = _long_acting_units(rows, dose)
    dose = dose.mask(long_acting.notna(), (dose - long_acting).clip(lower=0).round(6))
    length, extended_rate = numbers(rows["duration"]), numbers(rows["relative"])
    is_combo = says(rows["eventtype"], "combo") & (extended_rate > 0) & (length > 0)
    # Otherwise a duration is that of the meal or the rate in the same record.
    is_square = says(rows["type"] + rows["eventtype"], "square|extended")
    is_square |= ~(carbs > 0) & ~says(rows["eventtype"], "basal")
    is_square &= ~is_combo & (dose > 0) & (length >= _SHORTEST_EXTENDED_MIN)
    immediate = spans(rows, (rows["insulin"] != "") & (dose != 0) & ~is_square, dose_u=dose)
    spread = dose.where(is_square, extended_rate * length / 60)
    extended = spans(rows, is_combo | is_square, rows["time"] + minutes(length), dose_u=spread)
    is_meals_length = ~is_combo & ~is_square & ~says(rows["eventtype"], "basal|exercise|target")
    return {
        "glucose": _glucose(source, rows),
        "finger_sticks": _finger_sticks(rows),
        "temp_basal": _temp_basal(rows),
        "boluses": pd.concat([immediate.assign(kind="normal"), extended.assign(kind="square")]),
        "long_acting": events(rows, long_acting > 0, dose_u=long_acting),
        "meals": _meals(rows, carbs, length.where(is_meals_length)),
    }


def read(source: Source, found: Header | bool) -> list[Recording]:
    rows, written = (
        (_csv_rows(source, found), {}) if isinstance(found, Header) else _json_rows(source)
    )
    rows = with_times(source, rows, is_utc=True)
    usable = rows.loc[list(written)].query("time.notna() and fault == ''")
    profiles = tuple(
        read_profile(source, written[row.Index], row.time.to_pydatetime(), row.source_line)
        for row in usable.itertuples()
    )
    # `a/entries.json` and `a/treatments.json` are one patient, as are `a_entries` and its twin.
    part = "entries|treatments"
    if profiles and not re.search(part, stem_of(source), re.IGNORECASE):
        part = "profiles?"
    patient_id = id_of_export(source, part, FORMAT.name)
    rows = rows.drop(usable.index)
    if profiles and rows.empty:
        return [Recording(patient_id, FORMAT.name, {}, profiles=profiles)]
    (recording,) = recordings(
        source, FORMAT.name, rows, lambda own: _streams(source, own), patient_id
    )
    return [replace(recording, profiles=profiles)]


FORMAT = Format("nightscout", lambda source: _is_json(source) or _first_csv_row(source), read)
