"""Where CareLink's columns are. Models differ in their columns, and languages in the names."""

import re

from glyco_pipeline.readers.sheets import Header, is_wordy
from glyco_pipeline.readers.values import unit_in

_GIVEN = "delivered|abgegeb|afgegeven|administr|erogat|suministr|delivre|afgiv|tillf|levere|avgi"
_NAMES = {
    "date": "dat[aeo]|datum|fecha",
    "time": "time|tijd|(uhr)?zeit|heure|h?ora|tid|klokkesl.*",
    "glucose": "sensorglu[ck]os.*|(glu[ck]os|gl[iuy]cemi).*(sensor|capteur).*",
    "exception": "sensorexception|sensorausnahme",
    "meter": "bgreading.*|bgmeetwaarde.*|bzmesswert.*",
    "basal": "basalrate.*|basaalsnelheid.*",
    "temp_amount": "tempbasalamount.*",
    "temp_type": "tempbasaltype",
    "temp_duration": "tempbasalduration.*",
    "suspend": "suspend|stoppen|unterbrechen",
    "bolus_type": "bolustype?",
    "delivered": f".*bolus.*({_GIVEN}).*|.*({_GIVEN}).*bolus.*",
    "bolus_duration": "(programmed)?bolus(duration|duur|dauer).*",
    "bolus_number": "bolusnum[bm]er",
    "bolus_source": "bolus(source|quelle|bron)",
    "carbs": "bwzcarbinput(grams|g)?|.*(kh|kohlenhydrat|koolhydra).*(eingabe|invoer)(g|gramm?)",
    "exchanges": "bwzcarbinputexchanges",
    "marker": "eventmarker|ereignismark.*",
    "raw_type": "rawtype|onbewerkttype",
    "raw_values": "rawvalues|onbewerkte?waarden?",
}
_OWN_COLUMNS = "bolusvolumedelivered.*|.*isig.*|newdevicetime|bwz.*|eventmarker|rawtype|onbewerkt.*"
_LEAST_FULL_WIDTH = 31
_DURATION = re.compile(r"\w:\w\w:\w\w")
# Columns by their distance from one that a unit gives away in any language.
_FROM_TEMP_DURATION = {
    "temp_amount": -2,
    "temp_type": -1,
    "temp_duration": 0,
    "bolus_type": 1,
    "delivered": 3,
    "bolus_duration": 4,
}
_FROM_SENSOR = {"marker": 2, "bolus_number": 3, "bolus_source": 11}
_FROM_SENSOR_IN_ONE_TABLE = {"raw_type": 3, "raw_values": 4}
_ONE_TABLE_SENSOR, _ONE_TABLE_WIDTH = 30, 40


def _with_units(header: Header) -> list[int]:
    return [place for place, cell in enumerate(header.cells) if unit_in(cell)]


def _durations(header: Header) -> list[int]:
    return [place for place, cell in enumerate(header.cells) if _DURATION.search(cell)]


def is_header(header: Header) -> bool:
    if header.has(_NAMES["date"], _NAMES["time"], _OWN_COLUMNS):
        return True
    if len(header.cells) < _LEAST_FULL_WIDTH or not is_wordy(header.cells):
        return False
    durations = _durations(header)
    is_shaped = len(durations) > 1 and durations[1] - durations[0] == 4
    return bool(_with_units(header) and (is_shaped or header.has(_OWN_COLUMNS)))


def _by_position(header: Header, named: dict[str, int | None]) -> dict[str, int]:
    """In an export with all its columns. Glucose units are those of the meter, the calculator's
    targets, sensitivity and input, the calibration and the sensor, in this order."""
    units, isig = _with_units(header), header.find(".*isig.*")
    sensor = named["glucose"] or (isig - 1 if isig else units[-1] if units else _ONE_TABLE_SENSOR)
    is_one_table = sensor == _ONE_TABLE_SENSOR and header.width <= _ONE_TABLE_WIDTH
    anchor = named["delivered"] - 3 if named["delivered"] else next(iter(_durations(header)), 9)
    has_calculator = len(units) >= 6
    places = {
        "date": 1,
        "time": 2,
        "glucose": sensor,
        "meter": anchor - (4 if is_one_table else 5),
        "suspend": units[1] - 3 if has_calculator else sensor - 14,
        **{role: anchor + step for role, step in _FROM_TEMP_DURATION.items()},
    }
    steps = _FROM_SENSOR_IN_ONE_TABLE if is_one_table else _FROM_SENSOR
    places |= {role: sensor + step for role, step in steps.items()}
    if not is_one_table:
        places["basal"] = anchor - 3
    carbs = units[-3] - 1 if has_calculator else sensor - 7
    unit = re.search(r"\((.*)\)", header.title(carbs)[:200].lower())
    places["exchanges" if unit and not unit[1].startswith(("g", "\u0433")) else "carbs"] = carbs
    return places


def places_in(header: Header) -> dict[str, int | None]:
    """By name; a column that is translated or renamed, by where it stands."""
    named = header.locate(_NAMES)
    if header.width >= _LEAST_FULL_WIDTH:
        for role, place in _by_position(header, named).items():
            if named[role] is None and place > 0 and place not in named.values():
                named[role] = place
    elif named["glucose"] is None and (isig := header.find(".*isig.*")):
        named["glucose"] = isig - 1 if unit_in(header.title(isig - 1)) else None
    return named
