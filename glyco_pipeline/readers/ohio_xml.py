"""The OhioT1DM XML layout: <patient> holds sections, and sections hold <event> rows."""

import re
from collections.abc import Iterable
from itertools import chain, repeat
from typing import NamedTuple, NoReturn
from xml.parsers import expat

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from glyco_pipeline.readers.companions import is_companion
from glyco_pipeline.readers.recording import Format, Recording
from glyco_pipeline.readers.rows import Streams, events, readings, spans
from glyco_pipeline.readers.source import Source
from glyco_pipeline.readers.times import with_times
from glyco_pipeline.readers.values import MG_DL, as_text_column, constant_text, in_mg_dl, numbers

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

Attributes = dict[str, str]


class _Section(NamedTuple):
    name: str
    events: list[Attributes]
    lines: list[int]


def _recognise(source: Source) -> bool | None:
    """Any other markup is parsed too, for a precise refusal, unless it is an image or a README."""
    if not source.start.lstrip().startswith("<"):
        return None
    return "<patient" in source.start.lower() or not is_companion(source) or None


def _elements(source: Source) -> tuple[Attributes, list[_Section]]:
    # The text is already decoded, so the declared encoding no longer applies.
    parser = expat.ParserCreate("utf-8")
    text = source.text.lstrip()
    skipped_lines = source.text.count("\n", 0, len(source.text) - len(text))
    root: Attributes = {}
    sections: list[_Section] = []
    section: _Section | None = None
    opened, closed = 0, list[str]()

    def refuse(cause: str) -> NoReturn:
        raise source.refusal(cause, parser.CurrentLineNumber + skipped_lines)

    def start(tag: str, attributes: Attributes) -> None:
        """Runs for every element, so it does as little as it can."""
        nonlocal opened, section
        opened += 1
        depth = opened - len(closed)
        if depth == 3:
            if section is not None and (tag == "event" or tag.lower() == "event"):
                section.events.append(attributes)
                section.lines.append(parser.CurrentLineNumber + skipped_lines)
        elif depth == 2:
            section = _Section(tag.lower(), [], []) if tag.lower() in _SECTIONS else None
            sections.extend([section] if section else [])
        elif depth == 1:
            if tag.lower() != "patient":
                refuse(f"not a CGM recording: the root element is <{tag[:40]}>, not <patient>")
            root.update({name.lower(): value.strip() for name, value in attributes.items()})
            if not root.get("id"):
                refuse("<patient> has no id")

    parser.StartElementHandler = start
    parser.EndElementHandler = closed.append
    parser.EntityDeclHandler = lambda *_: refuse("entity declarations are not accepted")
    # Defaults declared for attributes are copied to every element, as entities are.
    parser.AttlistDeclHandler = lambda *_: refuse("attribute declarations are not accepted")
    try:
        parser.Parse(text.encode(errors="replace"), True)
    except expat.ExpatError as error:
        cause = f"broken or truncated XML: {expat.ErrorString(error.code)}"
        raise source.refusal(cause, error.lineno + skipped_lines) from None
    finally:
        # These refer back to the parser, and the cycle would keep every file's rows in memory.
        parser.StartElementHandler = parser.EntityDeclHandler = parser.AttlistDeclHandler = None
    return root, [section for section in sections if section.events]


def _text_rows(sections: list[_Section]) -> pd.DataFrame:
    """A row for each event, with its section's place in `_SECTIONS`."""
    parts: dict[str, list[pa.Array]] = {column: [] for column in (*_ATTRIBUTES.values(), "fault")}
    for section in sections:
        found: dict[str, Iterable[str]] = {}
        for name in dict.fromkeys(chain.from_iterable(section.events)):
            if column := _ATTRIBUTES.get(name.lower()):
                otherwise = found.get(column, repeat(""))
                found[column] = list(map(dict.get, section.events, repeat(name), otherwise))
        blank = pa.repeat(pa.scalar("", pa.large_string()), len(section.events))
        for column, cells in parts.items():
            given = pa.array(found[column], blank.type) if column in found else None
            cells.append(blank if given is None else pc.utf8_trim_whitespace(given))
    text = {column: as_text_column(pa.concat_arrays(cells)) for column, cells in parts.items()}
    places = [_SECTIONS.index(section.name) for section in sections]
    origin = {
        "section": np.repeat(places, [len(section.events) for section in sections]),
        "source_line": np.concatenate([section.lines for section in sections]),
    }
    return pd.DataFrame(text | origin, copy=False)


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
    root, sections = _elements(source)
    weight = numbers(pd.Series([root.get("weight", "")], dtype="str")).iloc[0]
    tables = _streams(source, _with_both_times(source, _text_rows(sections))) if sections else {}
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
