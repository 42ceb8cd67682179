"""MetaboNet's and GluPredKit's table: many people, and a row for each 5-minute slot."""

import numpy as np
import pandas as pd

from glyco_pipeline.prepare.grid import SLOT
from glyco_pipeline.readers.parquet import is_parquet, parquet_header, typed_rows
from glyco_pipeline.readers.recording import Format, Recording
from glyco_pipeline.readers.rows import NO_PATIENT, Streams, events, spans
from glyco_pipeline.readers.sheets import Header, find_header, key, read_rows
from glyco_pipeline.readers.source import Source
from glyco_pipeline.readers.times import with_times
from glyco_pipeline.readers.values import MG_DL, amounts, decide_unit, in_mg_dl, sensor_readings
from glyco_pipeline.store.contracts import value_ranges

PERSON = ("study", "id")  # ids repeat across studies
_AMOUNTS = ("basal", "bolus", "insulin", "carbs", "weight")
_HEADERS = {"study": "sourcefile", "id": "id", "time": "date", "glucose": "cgm"}
_HEADERS |= {"is_test": "istest", **{name: name for name in _AMOUNTS}}
_SLOTS_PER_HOUR = pd.Timedelta(hours=1) // SLOT
_KG_PER_LB = 0.45359237
_MOST_INJECTIONS_A_DAY = 3
_USUAL_SLOT_BASAL_U = 0.3  # few people get more in 5 minutes, and few get less in an hour
_SPLITS = {"true": "testing", "1": "testing", "1.0": "testing"}
_SPLITS |= {"false": "training", "0": "training", "0.0": "training"}


def places_in(header: Header) -> dict[str, int] | None:
    """The columns that are read, if this is such a table."""
    places = {role: at for role, at in header.locate(_HEADERS).items() if at is not None}
    is_marked = places.keys() & {"study", "is_test", "insulin"}
    return places if is_marked and places.keys() >= {"id", "time", "glucose"} else None


def _recognise(source: Source) -> Header | None:
    mapped = set(map(key, source.options.columns))

    def is_ours(header: Header) -> bool:
        return bool(places_in(header)) and mapped.isdisjoint(map(key, header.cells))

    if is_parquet(source):
        return header if is_ours(header := parquet_header(source)) else None
    return find_header(source, is_ours)


def _rows(source: Source, header: Header) -> pd.DataFrame:
    """With times, numbers and `is_clipped`."""
    places = header.locate(_HEADERS)
    if is_parquet(source):
        rows = typed_rows(source, header, places, ("glucose", *_AMOUNTS))
        values, text = rows["glucose"], None
    else:
        rows = with_times(source, read_rows(source, header, places))
        rows = rows.assign(**{name: amounts(rows[name]) for name in _AMOUNTS})
        values, text = amounts(rows["glucose"]), rows["glucose"]
    unit = decide_unit(source, values, rows["source_line"], usual=MG_DL)
    plain = {"glucose_mg_dl": in_mg_dl(values, unit), "is_clipped": False}
    read = plain if text is None else sensor_readings(text, unit)
    rows = rows.assign(**read, has_reading=values.notna())
    is_sorted = "order" in rows or rows["time"].is_monotonic_increasing
    return rows if is_sorted else rows.sort_values("time", kind="stable")


def _is_hourly(source: Source, rows: pd.DataFrame, is_metabonet: bool) -> bool:
    """Whether `basal` is U/h. `insulin` tells, as it is the bolus plus the slot's basal."""
    basal = rows["basal"].to_numpy()
    delivered = rows["insulin"].to_numpy() - np.nan_to_num(rows["bolus"].to_numpy())
    if (tells := (basal > 0) & (delivered > 0)).any():
        return bool(np.median(basal[tells] / delivered[tells]) > _SLOTS_PER_HOUR**0.5)
    if is_metabonet:
        return False
    is_hourly = bool(np.median(basal[basal > 0]) > _USUAL_SLOT_BASAL_U)
    unit = "U/h" if is_hourly else "U in 5 minutes"
    source.warn(f"no insulin column tells the unit of basal, which by its size was read as {unit}")
    return is_hourly


def _basal_streams(source: Source, rows: pd.DataFrame, is_metabonet: bool) -> Streams:
    basal = rows["basal"].to_numpy()
    if not (is_given := basal > 0).any():
        return {}
    days = max(1, rows["time"].dt.normalize().nunique())
    most_in_a_slot = value_ranges("basal")["rate_u_per_h"][1] / _SLOTS_PER_HOUR
    is_rare = is_given.sum() <= _MOST_INJECTIONS_A_DAY * days
    if is_rare and np.median(basal[is_given]) > most_in_a_slot:
        source.warn("basal comes in a few large doses a day, which were read as long-acting")
        return {"long_acting": events(rows, np.nan_to_num(basal) != 0, dose_u=basal)}
    rates = (basal * (1 if _is_hourly(source, rows, is_metabonet) else _SLOTS_PER_HOUR)).round(6)
    # A row holds the 5 minutes before its time. Slots with one rate are stored as one row.
    times = rows["time"].to_numpy()
    goes_on = (rates[1:] == rates[:-1]) & (np.diff(times) == SLOT.to_timedelta64())
    is_first, is_last = np.append(True, ~goes_on), np.append(~goes_on, True)
    until = times[is_last][is_first.cumsum() - 1]
    begun = rows.assign(time=rows["time"] - SLOT)
    return {"basal": events(begun, is_first & ~np.isnan(rates), rate_u_per_h=rates, until=until)}


def _recording(source: Source, study: str, person: str, rows: pd.DataFrame) -> Recording:
    if not person:
        raise source.refusal(NO_PATIENT, rows["source_line"].iloc[0])
    if key(study) == "ohiot1dm":
        source.warn(
            "it has rows of OhioT1DM, which is under a data use agreement; "
            "without one, remove them before you go on"
        )
    if (rows["insulin"] > 0).any() and rows[["basal", "bolus"]].isna().all(axis=None):
        source.warn("insulin that is not split into basal and bolus was not read")
    codes, marks = rows["is_test"].factorize()
    split = pd.array([_SPLITS.get(mark.lower()) for mark in marks], "str").take(codes)
    reading = {name: rows[name] for name in ("glucose_mg_dl", "is_clipped")}
    streams = {
        "glucose": events(
            rows, rows["has_reading"] | (rows["fault"] != ""), **reading, split=split
        ),
        "boluses": spans(rows, rows["bolus"].fillna(0) != 0, dose_u=rows["bolus"]),
        "meals": events(rows, rows["carbs"].fillna(0) != 0, carbs_g=rows["carbs"]),
        **_basal_streams(source, rows, bool(study)),
    }
    pounds = rows["weight"].to_numpy()[rows["weight"].between(10, 1000)]
    return Recording(
        patient_id=f"{study}/{person}" if study else person,
        format="metabonet" if study else "glupredkit",
        tables=streams,
        weight_kg=round(float(np.median(pounds)) * _KG_PER_LB, 1)
        if study and len(pounds)
        else None,
        is_simulated=key(study) == "simulated",
    )


def read(source: Source, header: Header) -> list[Recording]:
    rows = _rows(source, header)
    if rows.empty:
        raise source.refusal("the file holds no readings", header.line)
    if header.find(_HEADERS["study"]) is None:
        source.warn(
            "some of GluPredKit's parsers label a slot by its start, so that a row can hold "
            "5 minutes of the future; forecasts then look better than they are"
        )
    people = rows.groupby(list(PERSON))
    return [_recording(source, study, person, own) for (study, person), own in people]


FORMAT = Format("pooled_table", _recognise, read)
