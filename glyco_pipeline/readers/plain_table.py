"""Any CSV, TSV or Parquet table with a time and a glucose column."""

import pandas as pd

from glyco_pipeline.readers.parquet import is_parquet, parquet_header, parquet_rows
from glyco_pipeline.readers.recording import Format, Recording
from glyco_pipeline.readers.rows import Streams, events, recordings, spans
from glyco_pipeline.readers.sheets import Header, find_header, key, read_rows
from glyco_pipeline.readers.source import Source, setting
from glyco_pipeline.readers.times import join_date_and_time, with_times
from glyco_pipeline.readers.values import (
    MG_DL,
    MMOL_L,
    decide_unit,
    evident_units,
    fold,
    numbers,
    sensor_readings,
    unit_in,
)

MAPPING = setting('columns = {"its time header" = "time", "its glucose header" = "glucose"}')

_GLUCOSE = "glu[ck]ose|glu[ck]osa|glucosio|glycemie|glycaemia|glycemia|gl[iu]cemia|glicose|gluc?|gl"
_SUFFIX = "(value|level|reading|concentration|wert)?s?(in)?(mgdl|mmoll?|mgperdl|mmolperl)?"
_STAMP_SUFFIX = "(utc|gmt|local|iso|ms|s|unix|epoch|[ymdjta]{6,9}hhmm(ss)?)?"
_VAGUE = "value|reading|result|wert|valeur|valor"
# Header keys for each role, the likeliest first.
_NAMES = {
    "time": (
        "(local|display|device)(date)?time(stamp)?|(date)?time(stamp)?local",
        f"(timestamp|date(and)?time|zeitstempel|datumzeit|datumuhrzeit|horodatage|dateheure"
        f"|fechay?hora|dataora){_STAMP_SUFFIX}",
        f"(time|zeit|uhrzeit|heure|hora|ora|tijd|时间|時間|время){_STAMP_SUFFIX}|timeofday|timehhmm(ss)?",
        f"(event|reading|measurement|record|sensor|system|cgm|glucose|bg|utc|unix|epoch|data|device)"
        f"(display)?(date)?(time|timestamp|dttm|ts){_STAMP_SUFFIX}"
        "|ts|dt|t|epoch|(measured|recorded|created)at|lbdtc|datestring|zeitpunkt",
    ),
    "date": (
        f"(measurement|reading|event)?(date|datum|fecha|data|日期|дата){_STAMP_SUFFIX}",
        "day",
    ),
    "glucose": (
        f"((cgm|sensor|interstitial|historic)({_GLUCOSE})?|sgv?|egv){_SUFFIX}",
        f"({_GLUCOSE}|血糖值?|血糖値|глюкоза){_SUFFIX}",
        f"(blood(glucose|sugar)|bgl?|cbg|blutzucker|bz){_SUFFIX}",
        f"({_VAGUE})?(mgdl|mmoll?)",
    ),
    "unit": ("(glucose)?units?|einheit",),
    "half": ("ampm|meridiem",),
    # Without its unit, even "basal_rate" may be the dose of five minutes.
    "basal": ("basal(rate)?(uh|uhr|uperh)",),
    "bolus": ("bolus(dose|insulin)?(u|units)?",),
    "carbs": ("(carbs?|carbohydrates?|cho)(input)?(g|grams)?",),
}
_PERSON = "(patient|subject|participant|full|last|first|sur|user)?name"


def _candidates(source: Source, header: Header, role: str) -> list[int]:
    mapping = {key(title): meant for title, meant in source.options.columns.items()}
    meant = [mapping.get(key(cell)) for cell in header.cells] if mapping else []
    if role in meant:
        return [place for place, found in enumerate(meant) if found == role]
    for pattern in _NAMES.get(role, ()):
        if found := [place for place in header.find_all(pattern) if not (meant and meant[place])]:
            return found
    return []


def _places(source: Source, header: Header) -> dict[str, int | None]:
    places = {
        role: next(iter(_candidates(source, header, role)), None)
        for role in (*_NAMES, "patient_id")
    }
    for found in (header.patient_column, header.find("id")):
        if places["patient_id"] is None:
            places["patient_id"] = found
    # "value" could be anything, so it passes only where the table has nothing else to offer.
    others = {place for place, cell in enumerate(header.cells) if key(cell)} - {*places.values()}
    if places["glucose"] is None and others == {header.find(_VAGUE)}:
        places["glucose"] = others.pop()
    if places["patient_id"] is None:
        del places["patient_id"]
    return places


def _is_header(source: Source, header: Header) -> bool:
    if not (_candidates(source, header, "time") or _candidates(source, header, "date")):
        return False
    return _places(source, header)["glucose"] is not None


def _header(source: Source) -> Header | None:
    if is_parquet(source):
        return parquet_header(source)
    return find_header(source, lambda header: _is_header(source, header))


def _check_glucose_column(source: Source, header: Header, place: int | None) -> None:
    rivals = _candidates(source, header, "glucose")
    units = [unit_in(header.title(rival)) for rival in rivals]
    if len(rivals) > 1 and sorted(map(str, units)) != [MG_DL, MMOL_L]:
        listed = " and ".join(str(rival + 1) for rival in rivals[:5])
        example = 'columns = {"the right header" = "glucose"}'
        raise source.refusal(
            f"columns {listed} could each be the glucose; {setting(example)}", header.line
        )
    if not rivals:
        source.warn(f"no header says glucose, so column {(place or 0) + 1} was taken for it")


def _settle_patients(source: Source, header: Header, rows: pd.DataFrame) -> pd.DataFrame:
    """A bare `id` may number the rows. Names tell people apart, but must not become ids."""
    is_bare = header.patient_column is None and not _candidates(source, header, "patient_id")
    if is_bare and "patient_id" in rows and rows["patient_id"].nunique() > max(1, len(rows) * 0.9):
        source.warn("the id column numbers the rows, so it was not taken for the patient")
        rows = rows.drop(columns="patient_id")
    if "patient_id" not in rows and rows.loc[rows["person"] != "", "person"].nunique() > 1:
        example = 'columns = {"its header" = "patient_id"}'
        raise source.refusal(
            "the table names several people but has no patient id; add a patient_id column, "
            f"or, if these are codes and not real names, {setting(example)}",
            header.line,
        )
    return rows.drop(columns="person")


def _units(source: Source, rows: pd.DataFrame, stated: str | None) -> pd.Series:
    """Each row's unit: the one it names, or its patient's, since pooled tables mix them."""
    named = fold(rows["glucose"] + " " + rows["unit"])
    units = pd.Series(None, index=rows.index, dtype="str")
    units = units.mask(named.str.contains("mg ?/? ?dl"), MG_DL)
    units = units.mask(named.str.contains("mmol"), MMOL_L)
    values = numbers(rows["glucose"]).where(units.isna())
    if stated is None and "patient_id" in rows:
        units = units.fillna(evident_units(values, rows["patient_id"]))
    if (values.notna() & units.isna()).any():
        return units.fillna(decide_unit(source, values, rows["source_line"], stated))
    return units.fillna(MG_DL)


def _streams(rows: pd.DataFrame) -> Streams:
    has_event = rows[["basal", "bolus", "carbs"]].notna().any(axis=1)
    is_reading = (rows["glucose"] != "") | ~has_event
    streams = {
        "glucose": events(
            rows, is_reading, glucose_mg_dl=rows["glucose_mg_dl"], is_clipped=rows["is_clipped"]
        )
    }
    if has_event.any():
        streams["basal"] = events(rows, rows["basal"].notna(), rate_u_per_h=rows["basal"])
        streams["boluses"] = spans(rows, rows["bolus"].fillna(0) != 0, dose_u=rows["bolus"])
        streams["meals"] = events(rows, rows["carbs"].fillna(0) != 0, carbs_g=rows["carbs"])
    return streams


def _amounts(text: pd.Series) -> pd.Series:
    """NaN for no entry. An unreadable one becomes -1, which screening rejects and counts."""
    is_blank = fold(text).isin(["", "na", "n/a", "nan", "null", "none", "-"])
    return numbers(text).fillna(-1).mask(is_blank)


def read(source: Source, header: Header) -> list[Recording]:
    if not _is_header(source, header):
        raise source.refusal(f"found no time and glucose columns; {MAPPING}")
    places = {**_places(source, header), "person": header.find(_PERSON)}
    _check_glucose_column(source, header, places["glucose"])
    rows = (parquet_rows if is_parquet(source) else read_rows)(source, header, places)
    rows = _settle_patients(source, header, rows)

    if places["date"] is not None:
        rows["time"] = join_date_and_time(rows["date"], rows["time"])
    if places["half"] is not None:
        rows["time"] += " " + rows["half"]
    if places["basal"] is None and header.has("basal.*"):
        example = 'columns = {"its header" = "basal"}'
        source.warn(
            f"the basal column names no unit and was not read; if in U/h, {setting(example)}"
        )
    time_title = key(header.title(places["time"]) + header.title(places["date"]))
    rows = with_times(source, rows, is_utc="utc" in time_title or "gmt" in time_title)
    units = _units(source, rows, unit_in(header.title(places["glucose"])))
    amounts = {column: _amounts(rows[column]) for column in ("basal", "bolus", "carbs")}
    rows = rows.assign(**sensor_readings(rows["glucose"], units), **amounts)
    return recordings(source, "parquet" if is_parquet(source) else FORMAT.name, rows, _streams)


FORMAT = Format("csv", _header, read)
