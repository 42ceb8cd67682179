"""Apple Health's export.xml. It runs to gigabytes, so it is streamed and little of it kept."""

import codecs
import re
from collections.abc import Iterator
from itertools import chain
from typing import NoReturn
from xml.parsers import expat

import pandas as pd

from glyco_pipeline.readers.decoding import evident_encoding
from glyco_pipeline.readers.identity import Person
from glyco_pipeline.readers.layouts import common_streams, with_roles
from glyco_pipeline.readers.naming import id_of_export
from glyco_pipeline.readers.recording import Format, Recording
from glyco_pipeline.readers.rows import doses_as_rates, is_echo, recordings
from glyco_pipeline.readers.source import Source, setting
from glyco_pipeline.readers.times import as_written, is_sparse, with_times
from glyco_pipeline.readers.values import amounts, fold, numbers

_TYPES = {
    "HKQuantityTypeIdentifierBloodGlucose": "glucose",
    "HKQuantityTypeIdentifierInsulinDelivery": "insulin",
    "HKQuantityTypeIdentifierDietaryCarbohydrates": "carbs",
}
_ATTRIBUTES = {
    "time": "startDate",
    "until": "endDate",
    "value": "value",
    "unit": "unit",
    "app": "sourceName",
}
_METADATA = {"HKWasUserEntered": "is_typed", "HKInsulinDeliveryReason": "reason"}
_GRAMS = {"g": 1, "mg": 0.001, "kg": 1000, "oz": 28.3495}
_RECORDS_PER_MB = 25_000  # of max_file_mb, as many as a table of that size would hold
_MOST_DEPTH, _MOST_TAG_BYTES, _PIECE_BYTES = 50, 2**24, 2**20
_LEAST_INJECTION_U = 1
_OWNER = re.compile(r"sourceName=\"([^\"<]{2,60}?)(?:['\u2019]|&apos;)s\s")


def _recognise(source: Source) -> str | None:
    """The clinical document beside the export repeats it."""
    root = re.search(r"<(?:!DOCTYPE\s+)?(HealthData|ClinicalDocument)\b", source.start)
    return root[1] if root and source.start.lstrip().startswith("<") else None


def _text(source: Source) -> Iterator[str]:
    starts = range(0, len(source.content), _PIECE_BYTES)
    held = (source.content[start : start + _PIECE_BYTES] for start in starts)
    encoding = evident_encoding(source.content) or "utf-8"
    return codecs.iterdecode(source.stream() if source.stream else held, encoding, "replace")


def _parse(source: Source) -> pd.DataFrame:
    pieces = _text(source)
    # The declarations are skipped: some versions write broken ones, and none may take effect.
    prolog, root, rest = next(pieces).partition("<HealthData")
    skipped_lines = prolog.count("\n")
    if "<!ENTITY" in prolog:
        line = prolog.count("\n", 0, prolog.index("<!ENTITY")) + 1
        raise source.refusal("entity declarations are not accepted", line)
    parser = expat.ParserCreate("utf-8")
    most_records = source.options.max_file_mb * _RECORDS_PER_MB
    columns: dict[str, list[str]] = {
        name: [] for name in ("type", *_ATTRIBUTES, *_METADATA.values())
    }
    lines: list[int] = []
    depth, is_kept = 0, False

    def refuse(cause: str) -> NoReturn:
        raise source.refusal(cause, parser.CurrentLineNumber + skipped_lines)

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth, is_kept
        depth += 1
        # Deeper records, such as those of a meal, stand at this depth too.
        if depth == 2 and (is_kept := tag == "Record" and attributes.get("type") in _TYPES):
            if len(lines) == most_records:
                refuse(f"more than {most_records:,} records to read; {setting('max_file_mb')}")
            lines.append(parser.CurrentLineNumber + skipped_lines)
            columns["type"].append(_TYPES[attributes["type"]])
            for column, name in _ATTRIBUTES.items():
                columns[column].append(attributes.get(name, "")[:100].strip())
            for column in _METADATA.values():
                columns[column].append("")
        elif depth == 3 and is_kept and attributes.get("key") in _METADATA:
            columns[_METADATA[attributes["key"]]][-1] = attributes.get("value", "")[:100]
        elif depth > _MOST_DEPTH:
            refuse("the XML is nested too deeply")

    def end(_: str) -> None:
        nonlocal depth
        depth -= 1

    parser.StartElementHandler, parser.EndElementHandler = start, end
    try:
        fed = 0
        for piece in chain([root + rest], pieces):
            encoded = piece.encode(errors="replace")
            parser.Parse(encoded)
            fed += len(encoded)
            if fed - parser.CurrentByteIndex > _MOST_TAG_BYTES:
                refuse("broken XML: a tag does not end")
        parser.Parse(b"", True)
    except expat.ExpatError as error:
        cause = f"broken or truncated XML: {expat.ErrorString(error.code)}"
        raise source.refusal(cause, error.lineno + skipped_lines) from None
    finally:
        parser.StartElementHandler = None  # it refers back to the parser, and holds the rows
    if not lines:
        raise source.refusal("this Apple Health export holds no glucose, insulin or carbohydrate")
    return pd.DataFrame(columns, dtype="str").assign(source_line=lines, fault="")


def _is_meter(rows: pd.DataFrame) -> pd.Series:
    """Typed values, and those of an app that writes too few to be a sensor's."""
    is_meter = fold(rows["is_typed"]).isin(["1", "true", "yes"])
    written = rows[(rows["type"] == "glucose") & ~is_meter]
    times_by_app = [times for _, times in written["time"].groupby(written["app"])]
    has_sensor = any(len(times) > 2 and not is_sparse(times) for times in times_by_app)
    is_copy = is_echo(written["time"], numbers(written["value"]))
    for times in times_by_app:
        if is_sparse(times) or (has_sensor and len(times) <= 2):
            is_meter[times.index] = ~is_copy[times.index]
    return is_meter


def _with_insulin(rows: pd.DataFrame, end: pd.Series) -> pd.DataFrame:
    """Basal insulin that took time, or came in a small dose, is a pump's; else a pen's."""
    dose = amounts(rows["value"]).where(rows["type"] == "insulin")
    reason, hours = fold(rows["reason"]), (end - rows["time"]) / pd.Timedelta(hours=1)
    is_basal, is_bolus = reason.str.contains("^1$|basal"), reason.str.contains("^2$|bolus")
    is_injected = is_basal & (dose >= _LEAST_INJECTION_U) & ~(hours > 1 / 60)
    is_pulse = is_basal & ~is_injected & ~(hours > 1 / 60)
    pulses = doses_as_rates(rows["time"], dose, rows["time"][is_basal & ~is_injected])
    is_extended = is_bolus & (hours >= 0.25)
    is_unknown = dose.notna() & ~is_basal & ~is_bolus
    return rows.assign(
        fault=rows["fault"].mask(is_unknown, "marked as neither basal nor bolus"),
        bolus=dose.mask(is_basal | is_extended),
        extended=dose.where(is_extended),
        long=dose.where(is_injected),
        rate=(dose / hours).mask(is_pulse, pulses["rate"]).where(is_basal & ~is_injected),
        end=end.mask(is_pulse, pulses["end"]),
    )


def read(source: Source, root: str) -> list[Recording]:
    if root != "HealthData":
        return []
    rows = with_roles(_parse(source))
    length = as_written(source, rows, "until", is_utc=True) - as_written(
        source, rows, "time", is_utc=True
    )
    rows = with_times(source, rows)
    is_glucose, is_meter = rows["type"] == "glucose", _is_meter(rows)
    grams = amounts(rows["value"]) * rows["unit"].map(_GRAMS).fillna(-1)
    rows = _with_insulin(rows, rows["time"] + length).assign(
        glucose=rows["value"].where(is_glucose & ~is_meter, ""),
        meter=rows["value"].where(is_glucose & is_meter, ""),
        carbs=grams.where(rows["type"] == "carbs"),
    )
    patient_id = id_of_export(source, "^export$", FORMAT.name, "applehealthexport")
    return recordings(
        source, FORMAT.name, rows, lambda own: common_streams(source, own), patient_id
    )


def _identify(source: Source, _: str) -> Person:
    """Only a device's name, such as Givenname's Watch, says whose export this is."""
    return Person(tuple(set(_OWNER.findall(source.start))))


FORMAT = Format("apple_health", _recognise, read, identify=_identify, hides_folders=True)
