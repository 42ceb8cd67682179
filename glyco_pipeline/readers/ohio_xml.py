"""The OhioT1DM XML layout: <patient> holds sections, and sections hold <event> rows."""

import re
from collections import defaultdict
from typing import NoReturn
from xml.parsers import expat

import pandas as pd

from glyco_pipeline.errors import UnreadableFile
from glyco_pipeline.readers.options import Reading
from glyco_pipeline.readers.recording import Format, RawFile, Recording

_SPAN = {"ts_begin": "start_time", "ts_end": "end_time"}
# section: (table, attribute -> column)
_SECTIONS = {
    "glucose_level": ("glucose", {"ts": "time", "value": "glucose_mg_dl"}),
    "finger_stick": ("finger_sticks", {"ts": "time", "value": "glucose_mg_dl"}),
    "basal": ("basal", {"ts": "time", "value": "rate_u_per_h"}),
    "temp_basal": ("temp_basal", {**_SPAN, "value": "rate_u_per_h"}),
    "bolus": ("boluses", {**_SPAN, "type": "kind", "dose": "dose_u", "bwz_carb_input": "carbs_g"}),
    "meal": ("meals", {"ts": "time", "type": "kind", "carbs": "carbs_g"}),
    "sleep": ("sleep", {**_SPAN, "quality": "quality"}),
    "basis_sleep": ("sleep", {"tbegin": "start_time", "tend": "end_time", "quality": "quality"}),
}
_PLACEHOLDER_WEIGHT_KG = 99


def recognises(file: RawFile) -> bool:
    return file.content[:4096].lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<")


def _parse(file: RawFile) -> tuple[dict[str, str], dict[str, list[dict[str, object]]]]:
    """The root's attributes, and the events of each section with their lines."""
    parser = expat.ParserCreate()
    root: dict[str, str] = {}
    events: dict[str, list[dict[str, object]]] = defaultdict(list)
    path: list[str] = []

    def refuse(cause: str) -> NoReturn:
        raise UnreadableFile(file.name, cause, parser.CurrentLineNumber)

    def start(tag: str, attributes: dict[str, str]) -> None:
        path.append(tag)
        if len(path) == 1:
            if tag != "patient":
                refuse(f"not a CGM recording: the root element is <{tag[:40]}>, not <patient>")
            if not attributes.get("id", "").strip():
                refuse("<patient> has no id")
            root.update(attributes)
        elif len(path) == 3 and tag == "event" and path[1] in _SECTIONS:
            events[path[1]].append({**attributes, "source_line": parser.CurrentLineNumber})

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: path.pop()
    parser.EntityDeclHandler = lambda *_: refuse("entity declarations are not accepted")
    try:
        parser.Parse(file.content, True)
    except expat.ExpatError as error:
        cause = f"broken or truncated XML: {expat.ErrorString(error.code)}"
        raise UnreadableFile(file.name, cause, error.lineno) from None
    return root, events


def _section_frame(section: str, events: list[dict[str, object]]) -> pd.DataFrame:
    names = _SECTIONS[section][1]
    raw = pd.DataFrame(events, columns=[*names, "source_line"]).rename(columns=names)
    frame = raw[["source_line"]].copy()
    for column in names.values():
        text = raw[column].astype("str").str.strip().replace("", None)
        if column.endswith("time"):
            frame[column] = pd.to_datetime(text, format="%d-%m-%Y %H:%M:%S", errors="coerce")
        else:
            frame[column] = text if column == "kind" else pd.to_numeric(text, errors="coerce")
    if section == "bolus":
        frame["end_time"] = frame["end_time"].fillna(frame["start_time"])
    if section.endswith("sleep"):
        frame["source"] = "reported" if section == "sleep" else "sensed"
    return frame


def read(file: RawFile, options: Reading) -> list[Recording]:
    root, events = _parse(file)
    parts = defaultdict(list)
    for section, rows in events.items():
        parts[_SECTIONS[section][0]].append(_section_frame(section, rows))
    tables = {table: pd.concat(frames, ignore_index=True) for table, frames in parts.items()}
    split = re.search(r"ws-(training|testing)", file.name.rpartition("/")[2], re.IGNORECASE)
    if split and "glucose" in tables:
        tables["glucose"]["split"] = split[1].lower()
    weight = pd.to_numeric(root.get("weight", ""), errors="coerce")
    is_real_weight = 0 < weight < 500 and weight != _PLACEHOLDER_WEIGHT_KG
    return [
        Recording(
            patient_id=root["id"].strip(),
            format=FORMAT.name,
            tables=tables,
            weight_kg=float(weight) if is_real_weight else None,
            is_simulated=root.get("simulated") == "true",
        )
    ]


FORMAT = Format("ohio_xml", recognises, read)
