"""LibreView's CSV export, and the text export of the older FreeStyle Libre desktop program."""

import numpy as np
import pandas as pd

from glyco_pipeline.readers.identity import Person
from glyco_pipeline.readers.recording import Format, Recording
from glyco_pipeline.readers.rows import Streams, events, readings, recordings, spans
from glyco_pipeline.readers.sheets import (
    Header,
    distinct_cells,
    find_header,
    key,
    read_rows,
    records,
)
from glyco_pipeline.readers.source import Source
from glyco_pipeline.readers.times import with_times
from glyco_pipeline.readers.values import in_mg_dl, numbers, unit_in
from glyco_pipeline.readers.vocabulary import SERIAL_NUMBER

SCAN = "a scan, which is not part of the sensor's regular series"

_NAMES = {
    "time": "devicetimestamp|metertimestamp|time",
    "type": "recordtype",
    "glucose": "historicglucose.*",
    "rapid": "rapidactinginsulin(value)?(units)?",
    "carbs": "carbohydrates(grams)?",
    "servings": "carbohydratesservings",
    "long": "longactinginsulin(value)?(units)?",
    "strip": "stripglucose.*",
    "meal_dose": "mealinsulin.*",
    "correction_dose": "correctioninsulin.*",
    "changed_dose": "userchangeinsulin.*",
}
_CALCULATOR = ("meal_dose", "correction_dose", "changed_dose")
# Translated exports keep the order of the columns.
_WEB = dict(zip(_NAMES, (2, 3, 4, 7, 9, 10, 12, 14, 16, 17, 18), strict=True))
_DESKTOP = dict(zip(_NAMES, (1, 2, 3, 6, 8, None, 10, 12, None, None, None), strict=True))
_TRANSLATED_TYPE = "aufzeichnungstyp|artdeseintrags|typedenregistrement|tipoderegistro"
_READING, _SCAN, _STRIP, _INSULIN, _FOOD = 0, 1, 2, 4, 5


def _places(header: Header) -> dict[str, int | None]:
    """Empty if this is not the header."""
    for layout in (_WEB, _DESKTOP):
        named = header.locate_renamed(_NAMES, layout)
        if None not in (named["time"], named["type"], named["glucose"]):
            return named
    for layout in (_WEB, _DESKTOP):
        glucose = layout["glucose"] or 0
        has_units = unit_in(header.title(glucose)) and unit_in(header.title(glucose + 1))
        has_rest = unit_in(header.title(layout["strip"])) and "ins" in key(
            header.title(layout["rapid"])
        )
        if has_units and has_rest:
            return dict(layout)
        if has_units and header.find(_TRANSLATED_TYPE) == layout["type"]:
            # Other columns than the usual ones follow, so only the readings are certain.
            core = ("time", "type", "glucose")
            return {column: layout[column] if column in core else None for column in layout}
    return {}


def _header(source: Source) -> Header | None:
    return find_header(source, lambda header: bool(_places(header)))


def _streams(source: Source, rows: pd.DataFrame, stated_unit: str | None) -> Streams:
    kind = numbers(rows["type"])
    # The clinic exports of 2018 give regular readings the type of a scan, but not its column.
    is_reading = (kind == _READING) | ((kind == _SCAN) & (rows["glucose"] != ""))
    if (kind == _READING).any():
        is_reading = kind == _READING
    glucose, unit = readings(source, rows, is_reading, stated_unit)
    parts = pd.concat([numbers(rows[column]) for column in _CALCULATOR], axis=1)
    rapid = numbers(rows["rapid"]).fillna(parts.sum(axis=1, min_count=1))
    has_long = rows["long"] != ""
    has_rapid = (rows["rapid"] != "") | rapid.notna() | ((kind == _INSULIN) & ~has_long)
    in_servings = (rows["carbs"] == "") & (rows["servings"] != "")
    meal_fault = np.where(in_servings, "carbohydrate is in servings, whose size is unknown", "")
    has_meal = (kind == _FOOD) | (rows["carbs"] != "")
    meter = in_mg_dl(numbers(rows["strip"]), unit)
    return {
        "glucose": pd.concat([glucose, events(rows, (kind == _SCAN) & ~is_reading, SCAN)]),
        "finger_sticks": events(rows, kind == _STRIP, glucose_mg_dl=meter),
        "boluses": spans(rows, has_rapid, dose_u=rapid),
        "long_acting": events(rows, has_long, dose_u=numbers(rows["long"])),
        "meals": events(rows, has_meal, meal_fault, carbs_g=numbers(rows["carbs"])),
    }


def read(source: Source, header: Header) -> list[Recording]:
    places = _places(header)
    rows = with_times(source, read_rows(source, header, places))
    unit = unit_in(header.title(places["glucose"]))
    return recordings(source, FORMAT.name, rows, lambda own: _streams(source, own, unit))


def _personal_fields(source: Source, header: Header) -> list[str]:
    """The title row ends with who made the export; other rows up there start with the patient."""
    return [cells[4] if len(cells) > 4 and cells[4].strip() else cells[0] for cells in header.above]


def _identify(source: Source, header: Header) -> Person:
    """A clinic's export is made by its staff, and names the patient in a row of their own."""
    titles = [cells for cells in header.above if len(cells) > 4 and cells[4].strip()]
    own_rows = [cells for cells in header.above if cells not in titles and cells[0][:1] != "#"]
    names = [cells[0] for cells in own_rows[-1:] if not titles or "".join(cells[1:]).strip()]
    if titles and not names and "patient" not in key(titles[-1][0]):
        names = [titles[-1][4]]
    is_web = _places(header)["time"] == _WEB["time"]
    place = header.find(SERIAL_NUMBER) or (1 if is_web and header.patient_column is None else None)
    return Person(tuple(names), distinct_cells(records(source, header), place))


FORMAT = Format("libreview", _header, read, _personal_fields, _identify)
