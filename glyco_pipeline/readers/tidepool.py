"""Tidepool's typed records: as JSON, flattened to CSV, or with a sheet for each type."""

import re
from collections.abc import Iterator
from typing import Any

import pandas as pd

from glyco_pipeline.readers.identity import Person
from glyco_pipeline.readers.json_records import as_text, json_records
from glyco_pipeline.readers.layouts import Places, TableExport, common_streams, with_roles
from glyco_pipeline.readers.recording import Format, Recording
from glyco_pipeline.readers.rows import recordings
from glyco_pipeline.readers.sheets import Header, key
from glyco_pipeline.readers.source import Source
from glyco_pipeline.readers.times import with_local_times
from glyco_pipeline.readers.values import MG_DL, amounts, fold, in_mg_dl, numbers, unit_in
from glyco_pipeline.readers.vocabulary import LONG_ACTING, SUSPENDED, says

# A role's header, or its field with those it lies in.
_COLUMNS = {
    "utc": "time|zulutime",
    "time": "devicetime",
    "offset": "timezoneoffset",
    "type": "type|tidepool(data|wizard)type",
    "value": "value",
    "unit": "units",
    "kind": "deliverytype",
    "rate": "rate",
    "length": "duration(mins)?",
    "bolus": "normal",
    "extended": "extended",
    "carbs": "carbinput",
    "food": "nutrition|(nutrition)?carbohydratenet",
    "injected": "dose(total)?",
    "insulin": "formulation(simpleactingtype)?",
    "annotations": "annotations(0code)?",
    "serial": "deviceid",
}
_OWN_TYPE = re.compile(
    r'"type"\s*:\s*"(cbg|smbg|basal|bolus|wizard|food|upload|deviceEvent|\w+Settings[\w.]*)"'
)
_OWN_FIELD = re.compile(r'"(uploadId|deviceId|deviceTime|timezoneOffset|cbg)"')
_SERIAL = re.compile(r'"(?:deviceId|deviceSerialNumber|serialNumber)"\s*:\s*"([^"]{1,200})"')
_NAME = re.compile(r'"fullName"\s*:\s*"([^"]{1,200})"')
_LONGEST_MIN = 5 * 24 * 60  # of a basal segment


def _places(header: Header) -> Places | None:
    is_own = header.has("uploadid|zulutime") or header.has("deviceid", "devicetime|timezoneoffset")
    if not (is_own and header.has(_COLUMNS["utc"])) or header.has(".*glucose(mgdl|mmoll)?"):
        return None
    return header.locate(_COLUMNS)


def _inner_amount(text: pd.Series, field: str) -> pd.Series:
    """A table has either a column for an inner field, or the whole object as JSON."""
    return amounts(text.str.extract(rf"""{field}["']: ?["']?([\d.]+)""")[0].fillna(text))


def _minutes(text: pd.Series, kind: pd.Series) -> pd.Series:
    """The data model counts milliseconds, which a spreadsheet may group; the web export minutes."""
    text = fold(text)
    if text.str.contains(r"\d \d{3}|[,.]\d{3}[,.]\d{3}").any():
        text = text.str.replace(r"[,. ](\d{3})", r"\1", regex=True)
    length = amounts(text)
    usual, longest = (length.groupby(kind).transform(how) for how in ("median", "max"))
    return length.mask((usual > _LONGEST_MIN) | (longest > 8 * _LONGEST_MIN), length / 60_000)


def _interpret(source: Source, rows: pd.DataFrame) -> pd.DataFrame:
    kind = fold(rows["type"].mask(rows["type"] == "", rows.get("sheet", "")))
    kind = kind.replace({"cgm": "cbg", "bolus calculator": "wizard"})
    rows["glucose"] = rows["value"].where(kind == "cbg", "")
    rows["meter"] = rows["value"].where(kind == "smbg", "")
    if (is_beyond := (kind == "cbg") & says(rows["annotations"], "out-of-range")).any():
        is_low = in_mg_dl(numbers(rows["value"]), rows["unit"].map(unit_in).fillna(MG_DL)) < 100
        rows["glucose"] = rows["glucose"].mask(is_beyond, is_low.map({True: "Low", False: "High"}))

    is_basal, is_bolus = kind == "basal", kind == "bolus"
    rows["rate"] = rows["rate"].mask(says(rows["kind"], SUSPENDED), 0).where(is_basal)
    rows["duration"] = _minutes(rows["length"], kind)
    injected = _inner_amount(rows["injected"], "total").where(kind == "insulin")
    is_long = says(rows["insulin"], LONG_ACTING)
    return rows.assign(
        bolus=rows["bolus"].where(is_bolus).fillna(injected.mask(is_long)),
        extended=rows["extended"].where(is_bolus),
        long=injected.where(is_long),
        carbs=_inner_amount(rows["food"], "net").where(kind == "food", rows["carbs"]),
    )


def _is_json(source: Source) -> bool | None:
    start = source.start
    is_own = _OWN_TYPE.search(start) and _OWN_FIELD.search(start) and '"time"' in start
    return bool(is_own and start.lstrip().startswith(("[", "{"))) or None


def _records(source: Source) -> Iterator[tuple[int, dict[str, Any]]]:
    for line, record in json_records(source, ("data",)):
        yield line, record
        if isinstance(record.get("bolus"), dict):  # in a calculator's record; else it is an id
            yield line, record["bolus"]


def _read_json(source: Source, _: bool) -> list[Recording]:
    role_of: dict[str, str | None] = {}
    cells, lines = [], []
    for line, record in _records(source):
        for name in record.keys() - role_of.keys():
            roles = (role for role, names in _COLUMNS.items() if re.fullmatch(names, key(name)))
            role_of[name] = next(roles, None)
        cells.append(
            {
                role: as_text(value, keep_inner=True)
                for name, value in record.items()
                if (role := role_of[name])
            }
        )
        lines.append(line)
    rows = pd.DataFrame(cells, columns=list(_COLUMNS), dtype="str").fillna("")
    rows = with_roles(rows.assign(source_line=pd.Series(lines, dtype="int64"), fault=""))
    rows = _interpret(source, with_local_times(source, rows))
    return recordings(source, FORMAT.name, rows, lambda own: common_streams(source, own))


def _identify_json(source: Source, _: bool) -> Person:
    return Person(tuple(_NAME.findall(source.text)), tuple(set(_SERIAL.findall(source.text))))


FORMAT = TableExport("tidepool", (_places,), _interpret).format
JSON_FORMAT = Format(FORMAT.name, _is_json, _read_json, identify=_identify_json, hides_folders=True)
