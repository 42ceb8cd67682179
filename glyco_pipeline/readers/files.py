"""Find raw files and hand each to the reader that recognises its content."""

import os
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from glyco_pipeline.errors import InputError, UnreadableFile
from glyco_pipeline.readers import (
    azt1d,
    carelink,
    clarity,
    libreview,
    nightscout,
    ohio_xml,
    plain_table,
    t1d_uom,
)
from glyco_pipeline.readers.companions import describe_foreign, is_companion
from glyco_pipeline.readers.merge import merge_recordings
from glyco_pipeline.readers.naming import assigned_id, without_person
from glyco_pipeline.readers.options import Reading, best_pattern
from glyco_pipeline.readers.parquet import is_parquet
from glyco_pipeline.readers.recording import STREAMS, Format, RawFile, Recording
from glyco_pipeline.readers.screening import screen
from glyco_pipeline.readers.source import Source, setting
from glyco_pipeline.store.atomic import file_identity
from glyco_pipeline.store.home import HOME_MARKER

# The first that recognises a file reads it, so the plain table comes last.
FORMATS: tuple[Format[Any], ...] = (
    ohio_xml.FORMAT,
    azt1d.FORMAT,
    t1d_uom.FORMAT,
    clarity.FORMAT,
    libreview.FORMAT,
    carelink.FORMAT,
    nightscout.FORMAT,
    plain_table.FORMAT,
)

# A folder that holds this file is a home, whose contents are never raw data.
POOLED_ID = "all"
_MAX_ID_LENGTH = 200
_PREAMBLE_BYTES = 8192


def find_files(raw: Path) -> dict[str, Path]:
    """Every visible file at or below `raw`, by its `stored_name` relative to it."""
    if raw.is_file():
        return {_name_of(raw, raw.name): raw}
    if not raw.is_dir():
        raise InputError(f"{raw}: no such file or folder")

    def fail(error: OSError) -> None:
        # Skipping the folder would look as if its patients had withdrawn.
        raise InputError(f"{error.filename}: cannot list this folder: {error.strerror}")

    found = {}
    visited = set()
    for folder, folders, names in os.walk(raw, followlinks=True, onerror=fail):
        real = Path(folder).resolve()
        if real in visited or HOME_MARKER in names:
            folders.clear()
            continue
        visited.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith((".", "__MACOSX")))
        for path in (Path(folder, name) for name in names if not name.startswith(".")):
            found[_name_of(path, path.relative_to(raw).as_posix())] = path
    return dict(sorted(found.items()))


def _name_of(path: Path, name: str) -> str:
    # Why a file cannot be read is for `load_file` to say.
    with suppress(OSError):
        if path.is_file():
            return _name_by_content(path, name, *file_identity(path))
    return stored_name(RawFile(name, b""))


@lru_cache(maxsize=65_536)  # the sensor lists thousands of files twice a minute
def _name_by_content(path: Path, name: str, *identity: int) -> str:
    with path.open("rb") as file:
        return stored_name(RawFile(name, file.read(_PREAMBLE_BYTES)))


def stored_name(file: RawFile) -> str:
    """The file's name as it may be shown and stored. A stored name is its own stored name.

    Vendors name an export after the person, and such a name is replaced by a digest.
    """
    # File names can hold control characters and bytes that are not text.
    name = "".join(char if char.isprintable() else ascii(char)[1:-1] for char in file.name)
    source = Source(name, file.content[:_PREAMBLE_BYTES], Reading())
    for reader in () if ohio_xml.FORMAT.recognise(source) else FORMATS:
        if reader.personal_fields and (found := reader.recognise(source)):
            return without_person(name, reader.personal_fields(source, found))
    return without_person(name, [])


def load_file(name: str, path: Path, options: Reading) -> RawFile:
    if best_pattern(name, options.ignore):
        return RawFile(name, b"")
    try:
        if not path.is_file():
            raise UnreadableFile(name, "not a regular file, or a broken link")
        if path.stat().st_size > options.max_file_mb * 2**20:
            cause = f"larger than {options.max_file_mb} MB; {setting('max_file_mb')}"
            raise UnreadableFile(name, cause)
        return RawFile(name, path.read_bytes())
    except OSError as error:
        raise UnreadableFile(name, f"cannot be read: {error.strerror}") from None


def read_file(file: RawFile, options: Reading) -> list[Recording]:
    """The file's screened recordings, one a patient; none if it is to be ignored.

    Raises `UnreadableFile`.
    """
    name = stored_name(file)
    if best_pattern(name, options.ignore):
        return []
    source = Source(name, file.content, options.for_file(name))
    recordings = _read(source)
    if patient_id := assigned_id(source):
        # A file of several people keeps them apart under the assigned id.
        recordings = [
            replace(
                one, patient_id=f"{patient_id}/{one.patient_id}" if recordings[1:] else patient_id
            )
            for one in recordings
        ]
    recordings = [
        screen(_with_usable_id(replace(recording, warnings=source.warnings), source), name)
        for recording in recordings
    ]
    if recordings and all(
        recording.tables[stream].empty for recording in recordings for stream in STREAMS
    ):
        for recording in recordings:
            for row in recording.tables["rejected_rows"].itertuples():
                raise source.refusal(f"no usable row: {row.reason}", row.source_line)
        raise source.refusal("the file holds no readings", 1)
    return recordings


def _read(source: Source) -> list[Recording]:
    foreign = describe_foreign(source)
    # Parquet's bytes may hold anything, another format's header included.
    readers = () if foreign else (plain_table.FORMAT,) if is_parquet(source) else FORMATS
    for reader in readers:
        if found := reader.recognise(source):
            return reader.read(source, found)
    if is_companion(source):
        return []
    if not source.text.strip():
        raise source.refusal("the file is empty", 1)
    hint = f"if it is a table of readings, {plain_table.MAPPING}; if not, list it in ignore"
    raise source.refusal(f"not in a known CGM format: {foreign or hint}", 1)


def _with_usable_id(recording: Recording, source: Source) -> Recording:
    if len(recording.patient_id) > _MAX_ID_LENGTH or not recording.patient_id.isprintable():
        cause = f"the patient id has control characters or more than {_MAX_ID_LENGTH} characters"
        raise source.refusal(cause)
    if recording.patient_id == POOLED_ID:
        warning = "the id 'all' names pooled results, so this patient is called 'all_'"
        return replace(recording, patient_id="all_", warnings=[*recording.warnings, warning])
    return recording


def merge_patient(parts: list[tuple[RawFile, Recording]], options: Reading) -> Recording:
    """Merge in an order that ignores file names, so that renaming a file changes no value."""

    def precedence(part: tuple[RawFile, Recording]) -> tuple[bool, bytes]:
        file, recording = part
        return bool((recording.tables["glucose"]["split"] == "testing").any()), file.content

    return merge_recordings([recording for _, recording in sorted(parts, key=precedence)], options)


def read_folder(raw: Path, options: Reading) -> tuple[list[Recording], list[UnreadableFile]]:
    """One merged recording a patient, and the files that were set aside. Writes nothing."""
    parts = defaultdict(list)
    set_aside = []
    for name, path in find_files(raw).items():
        try:
            file = load_file(name, path, options)
            for recording in read_file(file, options):
                parts[recording.patient_id].append((file, recording))
        except UnreadableFile as error:
            set_aside.append(error)
    return [merge_patient(parts[patient], options) for patient in sorted(parts)], set_aside
