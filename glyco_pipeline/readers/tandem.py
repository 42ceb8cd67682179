"""Tandem's exports: Source's file for each kind of record, and the one file with sections."""

import pandas as pd

from glyco_pipeline.readers.layouts import Places, TableExport, layout
from glyco_pipeline.readers.naming import TANDEM_PART
from glyco_pipeline.readers.rows import doses_as_rates
from glyco_pipeline.readers.sheets import Header, beside_label
from glyco_pipeline.readers.source import Source
from glyco_pipeline.readers.times import as_written
from glyco_pipeline.readers.values import amounts
from glyco_pipeline.readers.vocabulary import says

_DEVICE = {"device": "devicetype", "serial": "serialnumber"}
_TIME = "eventdatetime"
_LAYOUTS = (
    layout(
        *("device", "description", "time", "glucose"),
        **_DEVICE,
        description="description",
        time=_TIME,
        glucose="readings.*|bg(mgdl|mmoll)?",
    ),
    layout(
        *("time", "bolus", "food"),
        record="type",
        bolus_type="bolustype",
        method="bolusdeliverymethod",
        entered="bg(mgdl|mmoll)?",
        serial="serialnumber",
        time="completiondatetime",
        bolus="insulindelivered",
        food="fooddelivered",
        correction="correctiondelivered",
        status="completionstatusdesc",
        extended_from="bolexstartdatetime",
        extended_until="bolexcompletiondatetime",
        extended="bolexinsulindelivered",
        extended_status="bolexcompletionstatusdesc",
        percent="standardpercent",
        duration="duration(mins)?",
        carbs="carbsize",
    ),
    layout("time", "dose", **_DEVICE, time=_TIME, dose="commandedbasaldose.*"),
    layout("record", "time", "rate", record="type", time=_TIME, rate="basalrate.*"),
)


def _unused(header: Header) -> Places | None:
    """Insulin on board, and the hourly sums of the basal doses."""
    is_unused = header.has("type", _TIME, "iob") or header.has("devicetype", ".*hour.*")
    return {"serial": header.find("serialnumber")} if is_unused else None


def _interpret(source: Source, rows: pd.DataFrame) -> pd.DataFrame:
    if "description" in rows:
        is_sensor = says(rows["description"], "egv|cgm")
        rows["meter"] = rows["glucose"].mask(is_sensor, "")
        rows["glucose"] = rows["glucose"].where(is_sensor, "")
    rows["duration"] = rows["duration"].where(rows["extended"].notna())
    rows["end"] = pd.Series(index=rows.index, dtype="datetime64[us]")
    if "extended_from" in rows:
        rows["start"] = as_written(source, rows, "extended_from")
        rows["end"] = as_written(source, rows, "extended_until")
        rows["time"] = rows["time"].fillna(rows["start"])
    if "dose" in rows:
        dose = amounts(rows["dose"])
        spread = doses_as_rates(rows["time"], dose, rows["time"][dose.notna()])[dose.notna()]
        rows["rate"], rows["end"] = (
            rows["rate"].fillna(spread["rate"]),
            rows["end"].fillna(spread["end"]),
        )
    return rows


FORMAT = TableExport(
    "tandem",
    (*_LAYOUTS, _unused),
    _interpret,
    lambda header: beside_label(header, "(patient)?name"),
    part=TANDEM_PART,
).format
