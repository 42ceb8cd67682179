"""Hand a file's content to the reader that recognises it."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

from glyco_pipeline.errors import UnreadableFile
from glyco_pipeline.readers import (
    apple_health,
    azt1d,
    babelbetes,
    carelink,
    clarity,
    glooko,
    libreview,
    nightscout,
    ohio_xml,
    plain_table,
    pooled_tables,
    small_exports,
    t1d_uom,
    tandem,
    tidepool,
)
from glyco_pipeline.readers.companions import describe_foreign, is_companion
from glyco_pipeline.readers.identity import Person
from glyco_pipeline.readers.naming import Disclosure, assigned_id, disclosure, id_from_path
from glyco_pipeline.readers.parquet import is_parquet
from glyco_pipeline.readers.recording import Format, Recording
from glyco_pipeline.readers.source import Source, setting
from glyco_pipeline.readers.workbooks import is_workbook, sheets_of

# The first that recognises a file reads it, so the plain table comes last.
FORMATS: tuple[Format[Any], ...] = (
    apple_health.FORMAT,
    ohio_xml.FORMAT,
    azt1d.FORMAT,
    t1d_uom.FORMAT,
    clarity.FORMAT,
    libreview.FORMAT,
    carelink.FORMAT,
    glooko.FORMAT,
    tandem.FORMAT,
    tidepool.JSON_FORMAT,
    tidepool.FORMAT,
    *small_exports.FORMATS,
    nightscout.FORMAT,
    pooled_tables.FORMAT,
    plain_table.FORMAT,
)
_PARQUET_FORMATS = (babelbetes.FORMAT, pooled_tables.FORMAT, plain_table.FORMAT)
NAMES_WITH_A_PERSON = {reader.name for reader in FORMATS if reader.identify}

Match = tuple[Source, Format[Any] | None, Any]  # a file or sheet, its format, and what that found


def _match(source: Source, readers: tuple[Format[Any], ...]) -> Match:
    for reader in readers:
        if found := reader.recognise(source):
            return source, reader, found
    return source, None, None


def _matches(source: Source) -> list[Match]:
    """One for a file, or for a workbook that is one export; else one for each sheet."""
    if describe_foreign(source):
        return [(source, None, None)]
    # Parquet's bytes may hold anything, another format's header included.
    if is_parquet(source):
        return [_match(source, _PARQUET_FORMATS)]
    if not is_workbook(source.content):
        return [_match(source, FORMATS)]
    try:
        source.sheets = sheets_of(source)
    except UnreadableFile:
        if is_companion(source):
            return [(source, None, None)]
        raise
    if not source.sheets:
        raise source.refusal("the workbook is empty")
    whole = _match(source, tuple(reader for reader in FORMATS if reader.joins_sheets))
    return [whole] if whole[1] else [_match(sheet, FORMATS) for sheet in source.sheets]


def _sheets_apart(source: Source, read: list[tuple[Source, Recording]]) -> Iterator[Recording]:
    """Sheets of readings without an id may be months or people, and only the user knows."""
    with_readings = Counter(
        recording.patient_id
        for _, recording in read
        if len(recording.tables.get("glucose", ())) > 0
    )
    file_id = id_from_path(replace(source, warnings=[]))
    is_settled = assigned_id(source) or source.options.patient_id_from == "folder"
    for sheet, recording in read:
        if recording.patient_id == file_id and with_readings[file_id] > 1 and not is_settled:
            source.warn(
                "several sheets hold readings, and each is taken for a patient; "
                f"if they are one person, {setting('patient_id_by_file')}"
            )
            recording = replace(recording, patient_id=f"{file_id}/sheet-{sheet.sheet_number}")
        yield recording


def read_source(source: Source) -> list[Recording]:
    """Not yet screened. A workbook can give several recordings of one patient."""
    matches = _matches(source)
    if any(reader for _, reader, _ in matches):
        read = []
        for part, reader, found in matches:
            if reader:
                read += [(part, recording) for recording in reader.read(part, found)]
            else:
                part.warn("not a table in a known format, and left out")
        return list(_sheets_apart(source, read))
    if all(is_companion(part) for part, _, _ in matches):
        return []
    if not source.text.strip():
        raise source.refusal("the file is empty", 1)
    hint = f"if it is a table of readings, {plain_table.MAPPING}; if not, list it in ignore"
    raise source.refusal(f"not in a known CGM format: {describe_foreign(source) or hint}", 1)


def person_of(source: Source) -> Person:
    """Nobody, if the file does not say or cannot be read."""
    names: list[str] = []
    serials: list[str] = []
    with suppress(UnreadableFile):
        for part, reader, found in _matches(source):
            if reader and reader.identify:
                person = reader.identify(part, found)
                names += person.names
                serials += person.serials
    return Person(tuple(names), tuple(serials))


def disclosure_of(source: Source) -> Disclosure:
    """What the start of a file, or a whole workbook, says about its person."""
    disclosed = Disclosure()
    with suppress(UnreadableFile):
        for part, reader, found in _matches(source):
            if reader is not None:
                fields = reader.personal_fields(part, found) if reader.personal_fields else []
                person = reader.identify(part, found) if reader.identify else None
                more = disclosure(fields, person if reader.hides_folders else None, reader.part)
                disclosed.own.add(more.own)
                disclosed.nearby.add(more.nearby)
                disclosed.part = more.part
    return disclosed
