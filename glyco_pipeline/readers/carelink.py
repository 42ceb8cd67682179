"""Medtronic CareLink's CSV export: sections for the pump and the sensor, each with a header."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from glyco_pipeline.readers.recording import SENSOR_ERROR, Format, Recording
from glyco_pipeline.readers.rows import Streams, events, readings, recordings, spans
from glyco_pipeline.readers.sheets import Header, Record, find_header, key, records, take_columns
from glyco_pipeline.readers.source import Source
from glyco_pipeline.readers.times import join_date_and_time, minutes, with_times
from glyco_pipeline.readers.values import fold, in_mg_dl, numbers, unit_in

DAILY_TOTAL = "a whole day's automatic insulin, which was not known at its time"
_MAX_SECTIONS = 1000

# Models differ in their columns, so only names will do.
_COLUMNS = {
    "date": "date|datum",
    "time": "time|tijd|zeit",
    "glucose": "sensorglu[ck]ose.*",
    "exception": "sensorexception",
    "meter": "bgreading.*",
    "basal": "basalrate.*",
    "temp_amount": "tempbasalamount.*",
    "temp_type": "tempbasaltype",
    "temp_duration": "tempbasalduration.*",
    "suspend": "suspend",
    "bolus_type": "bolustype",
    "delivered": "bolusvolumedelivered.*",
    "bolus_duration": "(programmed)?bolusduration.*",
    "bolus_number": "bolusnumber",
    "bolus_source": "bolussource",
    "carbs": "bwzcarbinput(grams|g)?",
    "exchanges": "bwzcarbinputexchanges",
    "marker": "eventmarker",
}
_OWN_COLUMNS = "bolusvolumedelivered.*|isig.*|newdevicetime|bwz.*|eventmarker|rawtype|onbewerkt.*"
_LONGEST_BOLUS = pd.Timedelta(hours=9)
_MOMENT = pd.Timedelta(minutes=5)


def _is_header(header: Header) -> bool:
    return header.has(_COLUMNS["date"], _COLUMNS["time"], _OWN_COLUMNS)


def _sections(source: Source, header: Header) -> Iterator[tuple[Header, list[Record]]]:
    body: list[Record] = []
    for line, cells in records(source, header):
        is_data = cells[0][:1].isdigit()
        if not is_data and _is_header(following := replace(header, cells=cells, line=line)):
            yield header, body
            header, body = following, []
        elif not cells[0].startswith("---"):
            body.append((line, cells))
    yield header, body


def _duration(text: pd.Series) -> pd.Series:
    parts = text.str.extract(r"^([0-9]{1,3}):([0-9]{2})(?::([0-9]{2}))?$").astype(float)
    return minutes(parts[0] * 60 + parts[1] + parts[2].fillna(0) / 60)


def _marked(rows: pd.DataFrame, label: str) -> tuple[pd.Series, pd.Series]:
    """Guardian Connect logs events as text, such as `Meal: 30,00grams`."""
    marker = fold(rows["marker"])
    amount = marker.str.replace(f"^{label}: ?", "", regex=True)
    return marker.str.startswith(f"{label}:"), numbers(amount)


def _boluses(rows: pd.DataFrame) -> pd.DataFrame:
    """A bolus has a row when it is chosen and another, with the dose, when it has been given."""
    rows = rows[(rows["bolus_type"] != "") | (rows["delivered"] != "")]
    rows = rows.assign(is_given=rows["delivered"] != "")
    rows = rows.sort_values(["time", "is_given"], kind="stable")
    earlier = rows.groupby(["bolus_number", "bolus_type"])[["time", "is_given"]].shift()
    has_twin = (rows["bolus_number"] != "") & earlier["is_given"].eq(False)
    start = earlier["time"].where(has_twin & (rows["time"] - earlier["time"] <= _LONGEST_BOLUS))
    start = start.fillna(rows["time"])
    planned_end = (start + _duration(rows["bolus_duration"])).fillna(start)
    end = rows["time"].where(rows["time"] - start > _MOMENT, planned_end)
    end = end.where(fold(rows["bolus_type"]).str.contains("square"), start)

    is_total = fold(rows["bolus_source"]) == "closed_loop_auto_insulin"
    fault = np.select(
        [is_total, ~rows["is_given"]], [DAILY_TOTAL, "announces a bolus; the delivery counts"], ""
    )
    return spans(
        rows.assign(time=start),
        pd.Series(True, index=rows.index),
        end,
        fault=fault,
        kind=rows["bolus_type"],
        dose_u=numbers(rows["delivered"]),
    )


def _temp_basal(rows: pd.DataFrame) -> pd.DataFrame:
    """What replaced the basal rate: a suspension, else a rate, else a percentage of the basal."""
    rows = rows[rows["time"].notna() & (rows["fault"] == "")].sort_values("time", kind="stable")
    rows = rows.assign(row=rows.index)
    temps = rows[rows["temp_amount"] != ""]
    temps = temps.assign(until=(temps["time"] + _duration(temps["temp_duration"])))
    states = rows[rows["suspend"] != ""]
    rates = rows[rows["basal"] != ""]
    if temps.empty and states.empty:
        return pd.DataFrame()

    # Between two of these moments nothing changes. The export's end closes what is still open.
    last = rows["time"].iloc[-1:]
    moments = pd.concat([temps["time"], temps["until"], states["time"], rates["time"], last])
    steps = pd.DataFrame({"time": moments.dropna().sort_values().unique()})
    temp, state, rate = (pd.merge_asof(steps, part, on="time") for part in (temps, states, rates))
    amount = numbers(temp["temp_amount"].fillna(""))
    is_percent = fold(temp["temp_type"].fillna("")).str.startswith("percent") & (amount != 0)
    amount = amount.mask(is_percent, amount / 100 * numbers(rate["basal"].fillna("")))
    is_suspended = fold(state["suspend"].fillna("")).str.contains("suspend")

    end = steps["time"].shift(-1)
    is_active = (is_suspended | (steps["time"] < temp["until"])) & end.notna()
    cause = state[["row", "source_line"]].where(is_suspended, temp[["row", "source_line"]], axis=0)
    steps = steps.assign(fault="", source_line=cause["source_line"])
    stream = spans(steps, is_active, end, rate_u_per_h=amount.mask(is_suspended, 0))
    return stream.set_axis(cause["row"][is_active].astype("int64"))


def _streams(source: Source, rows: pd.DataFrame, stated_unit: str | None) -> Streams:
    has_reading = rows["glucose"] != ""
    glucose, unit = readings(source, rows, has_reading, stated_unit)
    failed = events(rows, ~has_reading & (rows["exception"] != ""), SENSOR_ERROR)
    has_dose, dose = _marked(rows, "insulin")
    has_meal, carbs = _marked(rows, "meal")
    in_exchanges = "carbohydrate is in exchanges, whose size is unknown"
    meter = in_mg_dl(numbers(rows["meter"]), unit)
    return {
        "glucose": pd.concat([glucose, failed]),
        "finger_sticks": events(rows, rows["meter"] != "", glucose_mg_dl=meter),
        "basal": events(rows, rows["basal"] != "", rate_u_per_h=numbers(rows["basal"])),
        "temp_basal": _temp_basal(rows),
        "boluses": pd.concat([_boluses(rows), spans(rows, has_dose, dose_u=dose)]),
        "meals": pd.concat(
            [
                events(rows, numbers(rows["carbs"]) > 0, carbs_g=numbers(rows["carbs"])),
                events(rows, has_meal, carbs_g=carbs),
                events(rows, numbers(rows["exchanges"]) > 0, in_exchanges),
            ]
        ),
    }


def read(source: Source, first: Header) -> list[Recording]:
    sections: list[pd.DataFrame] = []
    unit = None
    for header, body in _sections(source, first):
        if len(sections) == _MAX_SECTIONS:
            raise source.refusal(f"more than {_MAX_SECTIONS} sections", header.line)
        places = header.locate(_COLUMNS)
        unit = unit_in(header.title(places["glucose"]) + header.title(places["meter"])) or unit
        sections.append(take_columns(source, header, places, body))
    # Newest first in the file, but of two rates set in one second the newer must come last.
    rows = pd.concat(sections)[::-1].reset_index(drop=True)
    if "patient_id" in rows:
        rows["patient_id"] = rows["patient_id"].fillna("")
    rows = with_times(source, rows.assign(time=join_date_and_time(rows["date"], rows["time"])))
    return recordings(source, FORMAT.name, rows, lambda own: _streams(source, own, unit))


def _personal_fields(source: Source, header: Header) -> list[str]:
    """The names stand under `Last Name;First Name`, or in the oldest exports beside `Name`."""
    above = header.above
    beside = [cell for cells in above if key(cells[0]) in ("name", "naam") for cell in cells[1:3]]
    return beside + (above[1][:2] if len(above) > 1 else [])


FORMAT = Format("carelink", lambda source: find_header(source, _is_header), read, _personal_fields)
