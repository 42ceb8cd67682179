"""AZT1D: one table a subject, with a row for each reading and the pump's state beside it."""

import re

import pandas as pd

from glyco_pipeline.readers.recording import Format, Recording
from glyco_pipeline.readers.rows import Streams, events, readings, recordings, spans
from glyco_pipeline.readers.sheets import Header, find_header, read_rows
from glyco_pipeline.readers.source import Source
from glyco_pipeline.readers.times import with_times
from glyco_pipeline.readers.values import MG_DL, fold, numbers

_COLUMNS = {
    "time": "eventdatetime",
    "glucose": "cgm|readingscgmbgm",
    "mode": "devicemode",
    "kind": "bolustype",
    "basal": "basal",
    "bolus": "totalbolusinsulindelivered",
    "carbs": "carbsize",  # FoodDelivered is insulin
}
_LONGEST_SILENCE = pd.Timedelta(minutes=60)
_MAX_RATE_U_PER_H = 10


def _is_header(header: Header) -> bool:
    return header.has(_COLUMNS["time"], _COLUMNS["glucose"], "devicemode|bolustype|carbsize")


def _basal_rates(source: Source, text: pd.Series) -> pd.Series:
    """Rates have three decimals, and some files lost the point: 825 stands for 0.825."""
    rates = numbers(text)
    is_whole = rates % 1 == 0
    if not (is_whole & (rates > _MAX_RATE_U_PER_H)).any():
        return rates
    highest_sound = rates[~is_whole & (rates <= _MAX_RATE_U_PER_H)].max()
    is_damaged = is_whole & (rates > (highest_sound if highest_sound > 1 else 1))
    source.warn(f"{is_damaged.sum()} basal rates had lost their decimal point: 825 is read 0.825")
    return rates.mask(is_damaged, rates / 1000)


def _sleep(rows: pd.DataFrame) -> pd.DataFrame:
    """Each unbroken run of rows in the pump's sleep mode."""
    rows = rows[rows["time"].notna() & (rows["fault"] == "")].sort_values("time", kind="stable")
    is_asleep = fold(rows["mode"]).str.contains("sleep").groupby(rows["time"]).transform("any")
    is_start = is_asleep.ne(is_asleep.shift()) | (rows["time"].diff() > _LONGEST_SILENCE)
    end = rows["time"].groupby(is_start.cumsum()).transform("last")
    return spans(rows, is_start & is_asleep, end, source="reported")


def _streams(source: Source, rows: pd.DataFrame) -> Streams:
    # One subject writes 0 for "none", so only a basal rate of zero is an event.
    dose, carbs = numbers(rows["bolus"]), numbers(rows["carbs"])
    has_bolus, has_meal = (rows["bolus"] != "") & (dose != 0), (rows["carbs"] != "") & (carbs != 0)
    if (has_bolus & fold(rows["kind"]).str.startswith("extended")).any():
        source.warn("extended boluses are recorded without their duration or their later part")
    rates = _basal_rates(source, rows["basal"])
    return {
        "glucose": readings(source, rows, rows["glucose"] != "", usual_unit=MG_DL)[0],
        "basal": events(rows, rows["basal"] != "", rate_u_per_h=rates),
        "boluses": spans(rows, has_bolus, kind=rows["kind"], dose_u=dose),
        "meals": events(rows, has_meal, carbs_g=carbs),
        "sleep": _sleep(rows),
    }


def read(source: Source, header: Header) -> list[Recording]:
    rows = with_times(source, read_rows(source, header, header.locate(_COLUMNS)))
    subject = re.fullmatch(r"(?:.*/)?subject[ _-]?(\d+)\.\w+(\.gz)?", source.name, re.IGNORECASE)
    patient_id = f"Subject {subject[1]}" if subject else None
    return recordings(source, FORMAT.name, rows, lambda own: _streams(source, own), patient_id)


FORMAT = Format("azt1d", lambda source: find_header(source, _is_header), read)
