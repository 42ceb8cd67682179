"""The OhioT1DM XML layout: <patient> holds sections, and sections hold <event> rows."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from glyco_pipeline.readers.companions import is_companion
from glyco_pipeline.readers.recording import Format, Recording
from glyco_pipeline.readers.rows import Streams, events, readings, spans
from glyco_pipeline.readers.source import Source
from glyco_pipeline.readers.times import with_times
from glyco_pipeline.readers.values import MG_DL, in_mg_dl, numbers
from glyco_pipeline.readers.xml_events import Events, read_events
from glyco_pipeline.store.text_columns import as_text_column, constant_text

_SECTIONS = (
    *("glucose_level", "finger_stick", "basal", "temp_basal", "bolus", "meal"),
    *("sleep", "basis_sleep"),
)
# Sections name the same thing differently.
_ATTRIBUTES = {
    **dict.fromkeys(("ts", "ts_begin", "tbegin"), "time"),
    **dict.fromkeys(("ts_end", "tend"), "end"),
    **dict.fromkeys(("value", "dose", "quality"), "value"),
    **dict.fromkeys(("carbs", "bwz_carb_input"), "carbs"),
    "type": "kind",
}
_PLACEHOLDER_WEIGHT_KG = 99


def _recognise(source: Source) -> bool | None:
    """Any other markup is parsed too, for a precise refusal, unless it is an image or a README."""
    if not source.start.lstrip().startswith("<"):
        return None
    return "<patient" in source.start.lower() or not is_companion(source) or None


def _text_rows(found: list[Events]) -> pd.DataFrame:
    """A row for each event, with its section's place in `_SECTIONS`."""
    counts = [len(some.lines) for some in found]
    blank = pa.repeat(pa.scalar("", pa.large_string()), sum(counts))
    parts: dict[str, list[pa.Array]] = {column: [] for column in _ATTRIBUTES.values()}
    for some, count in zip(found, counts, strict=True):
        given = dict.fromkeys(parts, blank[:count])
        for name, cells in some.cells.items():
            column = _ATTRIBUTES[name.lower()]
            given[column] = pc.coalesce(cells, given[column]) if cells.null_count else cells
        for column, cells in given.items():
            parts[column].append(cells)
    text = {
        column: as_text_column(pc.utf8_trim_whitespace(pa.concat_arrays(cells)))
        for column, cells in parts.items()
    }
    about = {
        "section": np.repeat([_SECTIONS.index(some.section) for some in found], counts),
        "source_line": np.concatenate([some.lines for some in found]),
        "fault": as_text_column(blank),
    }
    return pd.DataFrame(text | about, copy=False)


def _with_both_times(source: Source, rows: pd.DataFrame) -> pd.DataFrame:
    """Read starts and ends together, so that they get the same order of day and month."""
    ended = np.flatnonzero(rows["end"].array != "")
    owners = np.append(np.arange(len(rows)), ended)
    both = {name: rows[name].array.take(owners) for name in ("source_line", "fault")}
    both["time"] = pd.concat([rows["time"], rows["end"].take(ended)], ignore_index=True)
    read = with_times(source, pd.DataFrame(both, copy=False), usual_order="day_first")
    end_time = np.full(len(rows), np.datetime64("NaT", "us"))
    end_time[ended] = read["time"].to_numpy()[len(rows) :]
    of_starts = {name: read[name].array[: len(rows)] for name in read}
    return pd.DataFrame({**rows, **of_starts, "end_time": end_time}, copy=False)


def _streams(source: Source, rows: pd.DataFrame) -> Streams:
    end, places = rows["end_time"], rows["section"].to_numpy()
    in_section = {name: places == place for place, name in enumerate(_SECTIONS)}
    value, carbs = numbers(rows["value"]), numbers(rows["carbs"])
    glucose, unit = readings(
        source, rows.assign(glucose=rows["value"]), in_section["glucose_level"], None, MG_DL
    )
    if split := re.search(r"ws-(training|testing)[^/]*$", source.name, re.IGNORECASE):
        glucose["split"] = constant_text(split[1].lower(), len(glucose))
    bolus_end = end.mask(rows["end"] == "", rows["time"])
    is_sleep = in_section["sleep"] | in_section["basis_sleep"]
    sleep_source = np.where(in_section["sleep"], "reported", "sensed")
    return {
        "glucose": glucose,
        "finger_sticks": events(
            rows, in_section["finger_stick"], glucose_mg_dl=in_mg_dl(value, unit)
        ),
        "basal": events(rows, in_section["basal"], rate_u_per_h=value),
        "temp_basal": spans(rows, in_section["temp_basal"], end, rate_u_per_h=value),
        "boluses": spans(
            rows, in_section["bolus"], bolus_end, kind=rows["kind"], dose_u=value, carbs_g=carbs
        ),
        "meals": events(rows, in_section["meal"], kind=rows["kind"], carbs_g=carbs),
        "sleep": spans(rows, is_sleep, end, source=sleep_source, quality=value),
    }


def read(source: Source, _: bool) -> list[Recording]:
    root, found = read_events(source, _SECTIONS, _ATTRIBUTES)
    weight = numbers(pd.Series([root.get("weight", "")], dtype="str")).iloc[0]
    tables = _streams(source, _with_both_times(source, _text_rows(found))) if found else {}
    is_real_weight = 0 < weight < 500 and weight != _PLACEHOLDER_WEIGHT_KG
    return [
        Recording(
            patient_id=root["id"],
            format=FORMAT.name,
            tables=tables,
            weight_kg=float(weight) if is_real_weight else None,
            is_simulated=root.get("simulated", "").lower() == "true",
        )
    ]


FORMAT = Format("ohio_xml", _recognise, read)
