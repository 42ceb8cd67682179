"""Glooko's export: a zip of tables, one for each kind of record, in the account's language."""

import re

import pandas as pd

from glyco_pipeline.readers.layouts import Places, TableExport
from glyco_pipeline.readers.naming import GLOOKO_PART
from glyco_pipeline.readers.sheets import Header
from glyco_pipeline.readers.source import Source
from glyco_pipeline.readers.values import MMOL_L, amounts, numbers, unit_in
from glyco_pipeline.readers.vocabulary import (
    FAST_ACTING,
    LONG_ACTING,
    SERIAL_NUMBER,
    SUSPENDED,
    says,
)

_GLUCOSE_UNIT, _GRAMS, _INSULIN = r"mg/?dl|mmol", r"\(\s*g\w*\s*\)|carb", "ins[uz]l?[il]"
# Translations keep the order of the columns, so a table is known by their number and one unit:
# the roles in order, and the places and pattern of the telling headers.
_TABLES = (
    ("time glucose serial", (1,), f"{_GLUCOSE_UNIT}|cgm|glu[ck]os"),
    ("time meter - serial", (1,), f"{_GLUCOSE_UNIT}|cgm|glu[ck]os"),
    ("time - - carbs - bolus initial extended serial", (2, 3), f"{_GLUCOSE_UNIT}|{_GRAMS}"),
    ("time kind duration - rate delivered serial", (2, 3), "%|min"),
    ("time carbs serial", (1,), _GRAMS),
    ("time - carbs - - - - -", (2,), _GRAMS),  # food
    ("time product injected action", (3,), _INSULIN),
)
_NAMES = {
    "time": "timestamp|zeitstempel",
    "glucose": ".*(cgm|mcg|sensor).*(mgdl|mmoll)|cgmglu.*",
    "meter": "glu[ck]ose(value|wert).*",
    "carbs": "carbsinput.*|kohlenhydrataufnahme.*",
    "extended": "extendeddelivery.*|verzogerteabgabe.*",
    "rate": "rate",
    "duration": "durationminutes|dauerminuten",
    "serial": SERIAL_NUMBER,
}
_DELIVERED = "insulindelivered.*|abgegebenesinsulin.*"
_DATE = r"(\d{1,4})[-/.](\d\d?)[-/.](\d{1,4})"
_TITLE = re.compile(rf"[^:]{{1,30}}:(?P<person>[^:]*)\t[^:\t]+: ?{_DATE} ?\D ?{_DATE}")
_OWN_HEADERS = (
    "cgmglu[ck]ose.*|manualreading|carbsratio|insulintype|alarmevent|totalbolus.*|manuelleslesen"
)
_CODES = {"Low": (0.1, 1, 2), "High": (111.1, 1998, 2002)}  # in mmol/L, and converted to mg/dL


def _title(header: Header) -> re.Match[str] | None:
    """`Name:<person>,Date Range:<date> - <date>`, right above the header."""
    cells = header.above[-1] if header.above else []
    return _TITLE.fullmatch("\t".join(filter(None, map(str.strip, cells[:20])))[:500])


def _places(header: Header) -> Places | None:
    is_own = header.width in (3, 4, 5, 7, 9) and header.has(_OWN_HEADERS)
    if not (_title(header) or (is_own and header.find(SERIAL_NUMBER) == header.width - 1)):
        return None
    named = header.locate(_NAMES)
    named["bolus" if named["rate"] is None else "delivered"] = header.find(_DELIVERED)
    known = {role: place for role, place in named.items() if place is not None}
    for roles, telling, pattern in _TABLES:
        places: Places = {role: at for at, role in enumerate(roles.split())}
        titles = " ".join(map(header.title, telling)).lower()
        fits = header.width == len(roles.split()) and re.search(pattern, titles)
        agrees = all(places.get(role, at) == at for role, at in known.items())
        # With one more column, the sensor's table has the shape of the meter's.
        if fits and agrees and not ("glucose" in known and "meter" in places):
            return {role: place for role, place in places.items() if role != "-"}
    if known.keys() & {"glucose", "meter", "bolus", "rate"}:  # columns were added, lost or moved
        return {**named, "time": named["time"] or 0, "kind": header.find("insulintype?")}
    # Alarms, notes, exercise and daily totals name no such unit.
    return None if re.search(f"{_GLUCOSE_UNIT}|%", " ".join(header.cells).lower()) else {}


def _person(header: Header) -> str:
    title = _title(header)
    return title["person"].replace("\t", " ").strip() if title else ""


def _date_order(source: Source, header: Header, rows: pd.DataFrame) -> str | None:
    """A few boluses cannot tell day from month, but the title's range of dates may."""
    if not (title := _title(header)):
        return None
    first, last = (list(map(int, title.groups()[at : at + 3])) for at in (1, 4))
    days_with_rows = rows["time"].str.extract(_DATE).dropna().drop_duplicates()
    lengths = {}
    for order, (day, month) in {"day_first": (0, 1), "month_first": (1, 0)}.items():
        ends = [f"{date[2]}-{date[month]}-{date[day]}" for date in (first, last)]
        start, end = pd.to_datetime(ends, format="%Y-%m-%d", errors="coerce")
        if start <= end:
            lengths[order] = (end - start).days + 1
    if len(lengths) == 2:
        lengths = {order: days for order, days in lengths.items() if days == len(days_with_rows)}
    return next(iter(lengths)) if len(lengths) == 1 else None


def _interpret(source: Source, rows: pd.DataFrame) -> pd.DataFrame:
    value, is_mmol = numbers(rows["glucose"]), rows["unit"].map(unit_in) == MMOL_L
    for word, (code, least, most) in _CODES.items():
        is_code = (value == code).where(is_mmol, value.between(least, most))
        rows["glucose"] = rows["glucose"].mask(is_code, word)
    # What was delivered includes the extended part.
    rest = (rows["bolus"] - rows["extended"].fillna(0)).round(6)
    rows["bolus"] = rest.fillna(amounts(rows["initial"])) if "initial" in rows else rest
    if "delivered" in rows:
        given = amounts(rows["delivered"]) / (rows["duration"].where(rows["duration"] > 0) / 60)
        rows["rate"] = given.fillna(rows["rate"].mask(says(rows["kind"], SUSPENDED), 0))
    if "injected" in rows:
        insulin, dose = rows["product"] + " " + rows["action"], amounts(rows["injected"])
        is_long, is_fast = says(insulin, LONG_ACTING), says(insulin, FAST_ACTING)
        rows["long"], rows["bolus"] = dose.where(is_long), rows["bolus"].fillna(dose.mask(is_long))
        is_unknown = dose.notna() & ~is_long & ~is_fast
        rows["fault"] = rows["fault"].mask(is_unknown, "neither fast- nor long-acting")
    return rows


FORMAT = TableExport(
    "glooko",
    (_places,),
    _interpret,
    _person,
    _date_order,
    part=GLOOKO_PART,
    subfolder=f"[a-z]{{0,12}}({_INSULIN}|manu[ae]l|handmatig)[a-z]{{0,16}}",
).format
