"""From a file's rows to each patient's streams."""

import unicodedata
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.api.types import is_scalar

from glyco_pipeline.readers.naming import id_from_path
from glyco_pipeline.readers.recording import Recording
from glyco_pipeline.readers.source import Source, setting
from glyco_pipeline.readers.values import decide_unit, numbers, sensor_readings

Streams = dict[str, pd.DataFrame]
Mask: TypeAlias = pd.Series | np.ndarray

MAX_PATIENTS_PER_FILE = 5000
UNUSED = "holds no glucose, insulin, meal or sleep (a note, an alert or the like)"
NO_PATIENT = "the patient id is blank"
_ECHO, _DOSE_STEP = pd.Timedelta(seconds=30), pd.Timedelta(minutes=5)


def events(rows: pd.DataFrame, where: Mask, fault: Any = "", **columns: Any) -> pd.DataFrame:
    """The chosen rows as a stream with these columns. A row's earlier fault outranks `fault`."""
    return _stream(rows, where, "time", fault, columns)


def spans(
    rows: pd.DataFrame, where: Mask, end: pd.Series | None = None, fault: Any = "", **columns: Any
) -> pd.DataFrame:
    """`events` for a stream with a start and an end. Without `end` each takes no time."""
    ends = {"end_time": rows["time"] if end is None else end}
    return _stream(rows, where, "start_time", fault, ends | columns)


def _stream(
    rows: pd.DataFrame, where: Mask, time_name: str, fault: Any, columns: dict[str, Any]
) -> pd.DataFrame:
    """Column by column, which is several times quicker than assigning to the frame."""

    def aligned(values: Any) -> Any:
        if not isinstance(values, pd.Series):
            return values
        return (values if values.index.equals(rows.index) else values.reindex(rows.index)).array

    chosen, faults = np.flatnonzero(aligned(where)), rows["fault"]
    if not (isinstance(fault, str) and fault == ""):
        faults = faults.mask(faults == "", fault)
    given = {"source_line": rows["source_line"], time_name: rows["time"]}
    given |= {"order": rows["order"]} if "order" in rows else {}
    stream = {
        name: values if is_scalar(values) else aligned(values).take(chosen)
        for name, values in (given | {"fault": faults} | columns).items()
    }
    return pd.DataFrame(stream, rows.index.take(chosen), copy=False)


def readings(
    source: Source,
    rows: pd.DataFrame,
    where: Mask,
    stated_unit: str | None = None,
    usual_unit: str | None = None,
) -> tuple[pd.DataFrame, str]:
    """The glucose stream from the `glucose` text of the chosen rows, and the file's unit."""
    values = numbers(rows["glucose"])
    unit = decide_unit(source, values.where(where), rows["source_line"], stated_unit, usual_unit)
    return events(rows, where, **sensor_readings(rows["glucose"], unit, values)), unit


def is_echo(times: pd.Series, *values: pd.Series) -> pd.Series:
    """Two uploaders store one event twice, stamped some seconds apart. The later is the echo."""
    columns = list(range(len(values)))
    ordered = pd.DataFrame(dict(enumerate(values))).assign(time=times)
    ordered = ordered.sort_values([*columns, "time"], kind="stable")
    is_same = (ordered[columns] == ordered[columns].shift()).all(axis=1)
    return (is_same & (ordered["time"].diff() <= _ECHO)).reindex(times.index)


def doses_as_rates(times: pd.Series, doses: pd.Series, stops: pd.Series) -> pd.DataFrame:
    """The `end` and `rate` that spread each of a pump's five-minute doses over the time after it.

    No slot then holds insulin that was given later. A dose is complete by the next of `stops`.
    """
    later = np.append(np.sort(stops.dropna().to_numpy("datetime64[us]")), np.datetime64("NaT"))
    places = later[:-1].searchsorted(times.to_numpy("datetime64[us]"), "right")
    following = pd.Series(later[places], times.index)
    end = following.where(following - times < 1.5 * _DOSE_STEP, times + _DOSE_STEP)
    return pd.DataFrame({"end": end, "rate": doses / ((end - times) / pd.Timedelta(hours=1))})


def _with_leftovers(rows: pd.DataFrame, streams: Streams) -> Streams:
    """Account for the rows that went into no stream."""
    is_left = pd.Series(True, index=rows.index)
    for stream in streams.values():
        is_left &= ~rows.index.isin(stream.index)
    left = events(rows, is_left, UNUSED).rename(columns={"fault": "reason"})
    return {**streams, "rejected_rows": left.assign(stream="other")}


def _patient_ids(source: Source, rows: pd.DataFrame) -> pd.Series:
    """Rows without an id, and footers such as `Total`, are listed under the patient above."""
    ids = rows["patient_id"].str.replace(r"^(\d+)\.0$", r"\1", regex=True)
    distinct = ids.unique()
    if len(distinct) > MAX_PATIENTS_PER_FILE:
        cause = f"more than {MAX_PATIENTS_PER_FILE} patient ids; split the file"
        raise source.refusal(cause, rows["source_line"].iloc[0])
    if not ids.str.isascii().all():
        ids = ids.map({name: unicodedata.normalize("NFC", name) for name in distinct})
        if source.is_encoding_assumed and source.options.encoding == "cp1252":
            source.warn(f"ids were read as cp1252; if they look wrong, {setting('encoding')}")
    is_patient = (ids != "") & rows["time"].notna().groupby(ids).transform("any")
    return ids.where(is_patient).ffill().bfill().fillna(ids)


def _fill_ids_given_once(ids: pd.Series) -> pd.Series:
    """An id on the first row of a file or block holds for the rows below it."""
    # R's cgmanalysis puts the times of the sensor's start and end under the id.
    is_time = ids.str.contains(r"\d[-/.]\d.* \d\d?:\d\d") & (np.arange(len(ids)) > 0)
    given = ids.mask(is_time | (ids == ""))
    is_once = given.dropna().is_unique and given.count() <= len(ids) / 2
    return given.ffill() if is_once and pd.notna(given.iloc[0]) else ids


def recordings(
    source: Source,
    format_name: str,
    rows: pd.DataFrame,
    streams: Callable[[pd.DataFrame], Streams],
    patient_id: str | None = None,
) -> list[Recording]:
    """One recording for each id in `rows`, or one for the file if it has no ids."""
    if "patient_id" in rows and (rows["patient_id"] != "").any():
        rows = rows.assign(patient_id=_fill_ids_given_once(rows["patient_id"]))
        rows = rows.assign(fault=rows["fault"].mask(rows["patient_id"] == "", NO_PATIENT))
        patients = list(rows.groupby(_patient_ids(source, rows)))
    else:
        patients = [(patient_id or id_from_path(source), rows)]
    return [
        Recording(patient, format_name, _with_leftovers(own, streams(own)))
        for patient, own in patients
    ]
