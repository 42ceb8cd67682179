"""Dexcom Clarity's CSV export."""

import numpy as np
import pandas as pd

from glyco_pipeline.readers.identity import Person
from glyco_pipeline.readers.recording import Format, Recording
from glyco_pipeline.readers.rows import Streams, events, readings, recordings, spans
from glyco_pipeline.readers.sheets import (
    Header,
    distinct_cells,
    find_header,
    head,
    key,
    read_rows,
    records,
)
from glyco_pipeline.readers.source import Source
from glyco_pipeline.readers.times import with_times
from glyco_pipeline.readers.values import fold, in_mg_dl, numbers, unit_in
from glyco_pipeline.readers.vocabulary import FAST_ACTING, LONG_ACTING

# Each column's English name, and its position in an export of any language.
_COLUMNS = {
    "time": ("timestamp.*", 1),
    "type": ("eventtype", 2),
    "subtype": ("eventsubtype", 3),
    "person": ("patientinfo", 4),
    "glucose": ("glucosevalue.*", 7),
    "insulin": ("insulinvalue.*", 8),
    "carbs": ("carbvalue.*", 9),
    "counter": ("transmittertime.*", 12),
    "transmitter": ("transmitterid", 13),
}
_NAMES = {column: name for column, (name, _) in _COLUMNS.items()}
_USUAL = {column: place for column, (_, place) in _COLUMNS.items()}
_CALIBRATION = "[ck]alib|talon"


def _places(header: Header) -> dict[str, int | None]:
    """Empty if this is not the header."""
    named = header.locate_renamed(_NAMES, _USUAL)
    if None not in (named["time"], named["type"], named["glucose"]):
        return named
    has_clock = "hhmmss" in key(header.title(1)) or "hhmmss" in key(header.title(10))
    if has_clock and unit_in(header.title(7)) and unit_in(header.title(11)):
        return dict(_USUAL)
    return {}


def _header(source: Source) -> Header | None:
    return find_header(source, lambda header: bool(_places(header)))


def _streams(source: Source, rows: pd.DataFrame, stated_unit: str | None) -> Streams:
    kind, subtype = fold(rows["type"]), fold(rows["subtype"])
    is_calibration = kind.str.contains(_CALIBRATION)
    # Alerts keep their thresholds in the glucose column, so the type decides.
    is_reading = kind == "egv"
    if not is_reading.any():  # a language that translates EGV
        is_reading = (rows["counter"] != "") & (rows["glucose"] != "") & ~is_calibration
    rows = rows.assign(glucose=rows["glucose"].mask(rows["glucose"] == "", rows["subtype"]))
    # Each transmitter counts its own seconds, which no change of the clock disturbs.
    transmitter = pd.factorize(rows["transmitter"])[0]
    rows = rows.assign(order=transmitter * 1e10 + numbers(rows["counter"]))
    glucose, unit = readings(source, rows, is_reading, stated_unit)

    has_dose, dose = rows["insulin"] != "", numbers(rows["insulin"])
    is_long = subtype.str.contains(LONG_ACTING)
    fault = np.where(subtype.str.contains(f"{FAST_ACTING}|^$"), "", "neither fast- nor long-acting")
    meter = in_mg_dl(numbers(rows["glucose"]), unit)
    return {
        "glucose": glucose,
        "finger_sticks": events(rows, is_calibration, glucose_mg_dl=meter),
        "boluses": spans(rows, has_dose & ~is_long, fault=fault, dose_u=dose),
        "long_acting": events(rows, has_dose & is_long, dose_u=dose),
        "meals": events(rows, rows["carbs"] != "", carbs_g=numbers(rows["carbs"])),
    }


def read(source: Source, header: Header) -> list[Recording]:
    places = _places(header)
    rows = with_times(source, read_rows(source, header, places).drop(columns="person"))
    unit = unit_in(header.title(places["glucose"]))
    return recordings(source, FORMAT.name, rows, lambda own: _streams(source, own, unit))


def _personal_fields(source: Source, header: Header) -> list[str]:
    if (place := _places(header)["person"]) is None:
        return []
    below = [cells for line, cells in head(source, header.separator) if line > header.line]
    return [cells[place] for cells in below if len(cells) > place]


def _identify(source: Source, header: Header) -> Person:
    """The first two rows hold the first and the last name, and a third the date of birth."""
    name = " ".join(_personal_fields(source, header)[:2])
    serials = distinct_cells(records(source, header), _places(header)["transmitter"])
    return Person((name,), serials)


FORMAT = Format("clarity", _header, read, _personal_fields, _identify)
