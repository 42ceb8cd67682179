"""Exports that need little more than their columns: xDrip+, Eversense, Juggluco and Diasend."""

import re

import pandas as pd

from glyco_pipeline.readers.layouts import Places, TableExport, layout
from glyco_pipeline.readers.sheets import Header, beside_label, find_header, key
from glyco_pipeline.readers.source import Source
from glyco_pipeline.readers.times import is_sparse
from glyco_pipeline.readers.values import amounts, numbers
from glyco_pipeline.readers.vocabulary import SERIAL_NUMBER, note_names_long_acting, says

_BARE_UNIT = "mgdl|mmoll"


def _interpret_xdrip(source: Source, rows: pd.DataFrame) -> pd.DataFrame:
    is_long = note_names_long_acting(rows["remark"])
    return rows.assign(
        glucose=rows["glucose"].mask(numbers(rows["glucose"]) == 0, ""),
        meter=rows["meter"].mask(numbers(rows["meter"]) == 0, ""),
        bolus=rows["bolus"].mask(is_long),
        long=rows["bolus"].where(is_long),
    )


_XDRIP = layout(
    *("date", "time", "glucose"),
    date="day",
    time="time",
    glucose="udtcgms",
    meter="bglevel",
    carbs="chgr",
    bolus="bolus",
    remark="remark",
)
_EVERSENSE = layout(
    *("date", "time", "glucose"),
    date="eventdatestr",
    time="eventtimestr",
    glucose="value",
    unit="unitmeasureval",
    serial="sensorid",
)
_JUGGLUCO = layout(
    *("serial", "utc", "time", "glucose"),
    serial="sensorid",
    number="nr",
    utc="unixtime",
    time="yyyymmddt?hhmmss",
    zone="tz",
    age="min",
    glucose=_BARE_UNIT,
)
_DIASEND_INSULIN = layout(
    *("time", "rate", "bolus"),
    time="time",
    rate="basalamount.*",
    bolus_type="bolustype",
    bolus="bolusvolume.*",
    immediate="immediatevolume.*",
    extended="extendedvolume.*",
    duration="durationmin",
    carbs="carbsg?",
)


def _diasend_glucose(header: Header) -> Places | None:
    """The meter's sheet and the sensor's have the same header."""
    if (place := header.find(_BARE_UNIT)) is None:
        return None
    time = next(iter(header.find_all("time")), place - 1)
    if time < 0 or not key(header.title(time)):
        return None
    return {"time": time, "glucose": place, "serial": header.find(SERIAL_NUMBER)}


def _diasend_insulin(header: Header) -> Places | None:
    if places := _DIASEND_INSULIN(header):
        return places | {"serial": header.find(SERIAL_NUMBER)}
    units = " ".join(
        "".join(re.findall(r"\((.*)\)", cell[:99].lower())) or "-" for cell in header.cells[:8]
    )
    if re.fullmatch(r"- \w+/[hts]\w* - (\w+) \1 \1 min\w* g\w*", units):  # in another language
        roles = (
            "time",
            "rate",
            "bolus_type",
            "bolus",
            "immediate",
            "extended",
            "duration",
            "carbs",
        )
        return {role: place for place, role in enumerate(roles)}
    return None


def _is_diasend(source: Source) -> bool:
    """A time and a bare unit alone could be any table's."""
    titles = {key(sheet.sheet_title) for sheet in source.sheets}
    if "nameandglucose" in titles or ("cgm" in titles and _has_meter_sheet(source)):
        return True
    sheets = source.sheets or [source]
    return any(find_header(sheet, lambda row: bool(_diasend_insulin(row))) for sheet in sheets)


def _has_meter_sheet(source: Source) -> bool:
    first = source.sheets[0]
    is_glucose = find_header(first, lambda row: bool(_diasend_glucose(row)))
    return key(first.sheet_title) != "cgm" and bool(is_glucose)


def _interpret_diasend(source: Source, rows: pd.DataFrame) -> pd.DataFrame:
    has_glucose = rows["glucose"] != ""
    is_sensor = says(rows["sheet"], "cgm|sensor")
    if not (is_sensor & has_glucose).any():  # the sheets have other titles, or there is no sensor
        for _, times in rows.loc[has_glucose, "time"].groupby(rows["sheet"]):
            is_sensor[times.index] = len(times) > 2 and not is_sparse(times)
    if "immediate" in rows:
        rest = (rows["bolus"] - rows["extended"].fillna(0)).round(6)
        rows["bolus"] = amounts(rows["immediate"]).fillna(rest)
    return rows.assign(
        glucose=rows["glucose"].where(is_sensor, ""),
        meter=rows["glucose"].mask(is_sensor, ""),
        # A duration beside a rate is the bolus's.
        duration=rows["duration"].where(rows["extended"].notna()),
    )


def _diasend_person(header: Header) -> str:
    """The first sheet opens with the name, with or without a label."""
    if labelled := beside_label(header, "(patient)?(name|namn|navn|naam|nom|nome|nombre)|patient"):
        return labelled
    first = next(filter(None, header.above[0])) if header.above else ""
    return "" if re.search(r"\d|diasend|glu[ck]os|cgm|export", first.lower()) else first


FORMATS = (
    TableExport("xdrip", (_XDRIP,), _interpret_xdrip, ends_in_free_text=True).format,
    TableExport("eversense", (_EVERSENSE,)).format,
    TableExport("juggluco", (_JUGGLUCO,)).format,
    TableExport(
        "diasend",
        (_diasend_insulin, _diasend_glucose),
        _interpret_diasend,
        _diasend_person,
        applies_to=_is_diasend,
    ).format,
)
