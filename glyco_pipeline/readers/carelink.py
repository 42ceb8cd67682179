"""Medtronic CareLink's CSV export: sections for the pump and the sensor, each with a header."""

import re
from itertools import pairwise

import numpy as np
import pandas as pd

from glyco_pipeline.readers.carelink_columns import is_header, places_in
from glyco_pipeline.readers.identity import Person
from glyco_pipeline.readers.recording import SENSOR_ERROR, Format, Recording
from glyco_pipeline.readers.rows import Streams, doses_as_rates, events, readings, recordings, spans
from glyco_pipeline.readers.sheets import (
    Header,
    beside_label,
    find_header,
    key,
    sections,
    stack_sections,
    take_columns,
)
from glyco_pipeline.readers.source import Source
from glyco_pipeline.readers.times import join_date_and_time, minutes, with_times
from glyco_pipeline.readers.values import fold, in_mg_dl, numbers, unit_in
from glyco_pipeline.readers.vocabulary import LONG_ACTING, SERIAL_NUMBER, says

DAILY_TOTAL = "a whole day's automatic insulin, which was not known at its time"

_PUMPING = "normal|resum|hervat|fortges|fortsetz|repris|reanud|ripres|genoptag|återupp"
_PERCENT = "p[eo]u?r[cz]ent|pro[cz]ent|prosent|%"
_LOOPS_BASAL = "micro_?bolus|auto_?basal"
_MEAL = "meal|mahlzeit|maaltijd|repas|comida|pasto|m[aå]ltid|carb\\w*"
_LONGEST_BOLUS = pd.Timedelta(hours=9)
_MOMENT = pd.Timedelta(minutes=5)


def _duration(text: pd.Series) -> pd.Series:
    parts = text.str.extract(r"^([0-9]{1,3}):([0-9]{2})(?::([0-9]{2}))?$").astype(float)
    return minutes(parts[0] * 60 + parts[1] + parts[2].fillna(0) / 60)


def _marked(rows: pd.DataFrame, label: str) -> tuple[pd.Series, pd.Series]:
    """Guardian Connect logs events as text, such as `Meal: 30,00grams`."""
    marker = fold(rows["marker"])
    amount = marker.str.extract(r":\D*(\d+(?:[.,]\d+)?)")[0].fillna("")
    return marker.str.match(f"[^:]*(?:{label})[^:]*:"), numbers(amount)


def _is_daily_total(rows: pd.DataFrame) -> pd.Series:
    return fold(rows["bolus_source"]) == "closed_loop_auto_insulin"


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
    # In a language whose word for it is not known, an extended bolus shows by its duration.
    is_extended = (planned_end > start) & ~says(rows["bolus_type"], "norma")
    end = end.where(is_extended | says(rows["bolus_type"], "square"), start)

    is_total = _is_daily_total(rows)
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
    is_percent = says(temp["temp_type"].fillna(""), _PERCENT) & (amount != 0)
    amount = amount.mask(is_percent, amount / 100 * numbers(rate["basal"].fillna("")))
    # The causes of a suspension have many names, so only resuming is known by its own.
    is_suspended = state["suspend"].notna() & ~says(state["suspend"].fillna(""), _PUMPING)

    end = steps["time"].shift(-1)
    is_active = (is_suspended | (steps["time"] < temp["until"])) & end.notna()
    cause = state[["row", "source_line"]].where(is_suspended, temp[["row", "source_line"]], axis=0)
    steps = steps.assign(fault="", source_line=cause["source_line"])
    stream = spans(steps, is_active, end, rate_u_per_h=amount.mask(is_suspended, 0))
    return stream.set_axis(cause["row"][is_active].astype("int64"))


def _basal_streams(source: Source, rows: pd.DataFrame, is_loops: pd.Series) -> Streams:
    """The set rates and what replaced them: a temporary rate, a stop, or a closed loop's doses."""
    temp_basal = _temp_basal(rows)
    stops = pd.concat([rows.loc[is_loops, "time"], temp_basal.get("start_time")])
    doses = doses_as_rates(rows["time"], numbers(rows["delivered"]), stops)
    rate = numbers(rows["basal"])
    # The set rate is zero while the loop runs, and some exports give only its daily total.
    days, is_total = rows["time"].dt.floor("D"), _is_daily_total(rows)
    hidden_days = days[is_total & (numbers(rows["delivered"]) > 0) & ~days.isin(days[is_loops])]
    hidden_days = hidden_days.dropna().sort_values()
    if len(hidden_days):
        source.warn("the closed loop's basal is given only as daily totals, so it is unknown")
    next_set = rows.loc[rows["basal"] != "", "time"].sort_values().shift(-1).reindex(rows.index)
    is_hidden = hidden_days.searchsorted(days) < hidden_days.searchsorted(next_set)
    basal = events(
        rows,
        rows["basal"] != "",
        rate_u_per_h=rate,
        until=rows["time"].where(is_hidden & (rate == 0)),
    )
    if basal.empty:
        basal = events(rows, is_loops, rate_u_per_h=doses["rate"], until=doses["end"])
        return {"basal": basal, "temp_basal": temp_basal}
    by_loop = spans(rows, is_loops, doses["end"], rate_u_per_h=doses["rate"])
    return {
        "basal": basal,
        "temp_basal": pd.concat([part for part in (temp_basal, by_loop) if len(part.columns)]),
    }


def _streams(source: Source, rows: pd.DataFrame, stated_unit: str | None) -> Streams:
    # The oldest exports have no column for the scheduled rate.
    scheduled = rows["raw_values"].str.extract(r"\bRATE=(\d+(?:[.,]\d+)?)")[0].fillna("")
    is_scheduled = fold(rows["raw_type"]) == "basalprofilestart"
    rows = rows.assign(basal=rows["basal"].mask(is_scheduled, scheduled))
    is_loops = says(rows["bolus_source"], _LOOPS_BASAL) & (rows["delivered"] != "")
    has_reading = rows["glucose"] != ""
    glucose, unit = readings(source, rows, has_reading, stated_unit)
    failed = events(rows, ~has_reading & (rows["exception"] != ""), SENSOR_ERROR)
    has_dose, dose = _marked(rows, "insulin")
    is_long = has_dose & says(rows["marker"], LONG_ACTING)
    if (has_dose & ~is_long).any():
        source.warn("insulin markers that do not say long-acting were taken for boluses")
    has_meal, carbs = _marked(rows, _MEAL)
    in_exchanges = "carbohydrate is in exchanges, whose size is unknown"
    meter = in_mg_dl(numbers(rows["meter"]), unit)
    return {
        "glucose": pd.concat([glucose, failed]),
        "finger_sticks": events(rows, rows["meter"] != "", glucose_mg_dl=meter),
        **_basal_streams(source, rows, is_loops),
        "boluses": pd.concat(
            [_boluses(rows[~is_loops]), spans(rows, has_dose & ~is_long, dose_u=dose)]
        ),
        "long_acting": events(rows, is_long, dose_u=dose),
        "meals": pd.concat(
            [
                events(rows, numbers(rows["carbs"]) > 0, carbs_g=numbers(rows["carbs"])),
                events(rows, has_meal, carbs_g=carbs),
                events(rows, numbers(rows["exchanges"]) > 0, in_exchanges),
            ]
        ),
    }


def read(source: Source, first: Header) -> list[Recording]:
    parts, unit = [], None
    for header, body in sections(source, first, is_header):
        places = places_in(header)
        unit = unit_in(header.title(places["glucose"]) + header.title(places["meter"])) or unit
        data = (record for record in body if not record[1][0].startswith("---"))
        parts.append(take_columns(source, header, places, data))
        if places["delivered"] is None and (parts[-1]["bolus_type"] != "").any():
            raise source.refusal(
                "no column is known to hold the insulin delivered; "
                'head it "Bolus Volume Delivered (U)"',
                header.line,
            )
    # Newest first in the file, but of two rates set in one second the newer must come last.
    rows = stack_sections(parts)[::-1].reset_index(drop=True)
    rows = with_times(source, rows.assign(time=join_date_and_time(rows["date"], rows["time"])))
    return recordings(source, FORMAT.name, rows, lambda own: _streams(source, own, unit))


def _personal_fields(source: Source, header: Header) -> list[str]:
    """The names stand under `Last Name;First Name`, or in the oldest exports beside `Name`."""
    above = header.above
    beside = [cell for cells in above if key(cells[0]) in ("name", "naam") for cell in cells[1:3]]
    return beside + (above[1][:2] if len(above) > 1 else [])


def _identify(source: Source, header: Header) -> Person:
    """A serial number follows its label in the title rows, and stands in each dashed line."""
    above = header.above
    name = beside_label(header, "name|naam|navn|namn|nom|nome|nombre")
    has_labels = len(above) > 1 and len(above[0]) > 1 and bool(above[0][1].strip())
    is_labelled_above = has_labels and re.search("na[mav]|nom|apel", key(above[0][0]))
    name = " ".join(above[1][:2]) if is_labelled_above else name
    cell = f"[^{header.separator}\n]*[{header.separator}]"
    serials = re.findall(rf'(?m)^"?---{cell * 3}"?([\w-]+)', source.text)
    for cells in above:
        serials += [
            after for label, after in pairwise(cells) if re.fullmatch(SERIAL_NUMBER, key(label))
        ]
    return Person((name,), tuple(serials))


FORMAT = Format(
    "carelink", lambda source: find_header(source, is_header), read, _personal_fields, _identify
)
