"""The OhioT1DM XML layout: <patient> holds sections, and sections hold <event> rows."""

import re
from typing import NoReturn
from xml.parsers import expat

import numpy as np
import pandas as pd

from glyco_pipeline.readers.companions import is_companion
from glyco_pipeline.readers.recording import Format, Recording
from glyco_pipeline.readers.rows import Streams, events, readings, spans
from glyco_pipeline.readers.source import Source
from glyco_pipeline.readers.times import with_times
from glyco_pipeline.readers.values import MG_DL, in_mg_dl, numbers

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


def _parse(source: Source) -> tuple[dict[str, str], pd.DataFrame]:
    """The root's attributes, and a row of text for each event."""
    # The text is already decoded, so the declared encoding no longer applies.
    parser = expat.ParserCreate("utf-8")
    text = source.text.lstrip()
    skipped_lines = source.text.count("\n", 0, len(source.text) - len(text))
    root: dict[str, str] = {}
    found: list[dict[str | None, str]] = []
    lines: list[int] = []
    path: list[str] = []

    def refuse(cause: str) -> NoReturn:
        raise source.refusal(cause, parser.CurrentLineNumber + skipped_lines)

    def start(tag: str, attributes: dict[str, str]) -> None:
        path.append(tag.lower())
        if len(path) == 1:
            if path != ["patient"]:
                refuse(f"not a CGM recording: the root element is <{tag[:40]}>, not <patient>")
            root.update({name.lower(): value.strip() for name, value in attributes.items()})
            if not root.get("id"):
                refuse("<patient> has no id")
        elif len(path) == 3 and path[2] == "event" and path[1] in _SECTIONS:
            cells = {_ATTRIBUTES.get(name.lower()): value for name, value in attributes.items()}
            cells["section"] = path[1]
            found.append(cells)
            lines.append(parser.CurrentLineNumber + skipped_lines)

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: path.pop()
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
    names = dict.fromkeys(("section", *_ATTRIBUTES.values()))
    columns = {name: [cells.get(name, "").strip() for cells in found] for name in names}
    rows = pd.DataFrame(columns, dtype="str")
    return root, rows.assign(source_line=pd.Series(lines, dtype="int64"), fault="")


def _with_both_times(source: Source, rows: pd.DataFrame) -> pd.DataFrame:
    """Read starts and ends together, so that they get the same order of day and month."""
    ends = rows[rows["end"] != ""]
    both = pd.concat([rows, ends.assign(time=ends["end"])], ignore_index=True)
    both = with_times(source, both, usual_order="day_first")
    return both[: len(rows)].assign(end_time=both["time"][len(rows) :].set_axis(ends.index))


def _streams(source: Source, rows: pd.DataFrame) -> Streams:
    section, end = rows["section"], rows["end_time"]
    value, carbs = numbers(rows["value"]), numbers(rows["carbs"])
    is_reading = section == "glucose_level"
    glucose, unit = readings(source, rows.assign(glucose=rows["value"]), is_reading, None, MG_DL)
    if split := re.search(r"ws-(training|testing)[^/]*$", source.name, re.IGNORECASE):
        glucose["split"] = split[1].lower()
    bolus_end = end.mask(rows["end"] == "", rows["time"])
    sleep_source = np.where(section == "sleep", "reported", "sensed")
    return {
        "glucose": glucose,
        "finger_sticks": events(
            rows, section == "finger_stick", glucose_mg_dl=in_mg_dl(value, unit)
        ),
        "basal": events(rows, section == "basal", rate_u_per_h=value),
        "temp_basal": spans(rows, section == "temp_basal", end, rate_u_per_h=value),
        "boluses": spans(
            rows, section == "bolus", bolus_end, kind=rows["kind"], dose_u=value, carbs_g=carbs
        ),
        "meals": events(rows, section == "meal", kind=rows["kind"], carbs_g=carbs),
        "sleep": spans(
            rows, section.str.endswith("sleep"), end, source=sleep_source, quality=value
        ),
    }


def read(source: Source, _: bool) -> list[Recording]:
    root, rows = _parse(source)
    weight = numbers(pd.Series([root.get("weight", "")], dtype="str")).iloc[0]
    is_real_weight = 0 < weight < 500 and weight != _PLACEHOLDER_WEIGHT_KG
    return [
        Recording(
            patient_id=root["id"],
            format=FORMAT.name,
            tables={} if rows.empty else _streams(source, _with_both_times(source, rows)),
            weight_kg=float(weight) if is_real_weight else None,
            is_simulated=root.get("simulated", "").lower() == "true",
        )
    ]


FORMAT = Format("ohio_xml", _recognise, read)
