"""Find raw files and hand each to the reader that recognises its content."""

import os
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

from glyco_pipeline.errors import InputError, UnreadableFile
from glyco_pipeline.readers import ohio_xml
from glyco_pipeline.readers.merge import merge_recordings
from glyco_pipeline.readers.options import Reading
from glyco_pipeline.readers.recording import STREAMS, Format, RawFile, Recording
from glyco_pipeline.readers.screening import screen

FORMATS: tuple[Format, ...] = (ohio_xml.FORMAT,)

# A folder that holds this file is a home, whose contents are never raw data.
HOME_MARKER = "glyco-home.json"
POOLED_ID = "all"
_MAX_ID_LENGTH = 200


def find_files(raw: Path) -> dict[str, Path]:
    """Every visible file at or below `raw`, by its name relative to it."""
    if raw.is_file():
        return {_printable(raw.name): raw}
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
            found[_printable(path.relative_to(raw).as_posix())] = path
    return dict(sorted(found.items()))


def _printable(name: str) -> str:
    """File names can hold control characters and bytes that are not text."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in name)


def load_file(name: str, path: Path, options: Reading) -> RawFile:
    try:
        if not path.is_file():
            raise UnreadableFile(name, "not a regular file, or a broken link")
        if path.stat().st_size > options.max_file_mb * 2**20:
            raise UnreadableFile(name, f"larger than {options.max_file_mb} MB (max_file_mb)")
        return RawFile(name, path.read_bytes())
    except OSError as error:
        raise UnreadableFile(name, f"cannot be read: {error.strerror}") from None


def read_file(file: RawFile, options: Reading) -> list[Recording]:
    """The file's screened recordings, one a patient. Raises `UnreadableFile`."""
    if not file.content.strip():
        raise UnreadableFile(file.name, "the file is empty", 1)
    reader = next((reader for reader in FORMATS if reader.recognises(file)), None)
    if reader is None:
        raise UnreadableFile(file.name, "not in a known CGM format", 1)
    recordings = [
        screen(_with_usable_id(recording, file), file.name)
        for recording in reader.read(file, options)
    ]
    if all(recording.tables[stream].empty for recording in recordings for stream in STREAMS):
        for recording in recordings:
            for row in recording.tables["rejected_rows"].itertuples():
                raise UnreadableFile(file.name, f"no usable row: {row.reason}", row.source_line)
        raise UnreadableFile(file.name, "the file holds no readings", 1)
    return recordings


def _with_usable_id(recording: Recording, file: RawFile) -> Recording:
    if len(recording.patient_id) > _MAX_ID_LENGTH or not recording.patient_id.isprintable():
        cause = f"the patient id has control characters or more than {_MAX_ID_LENGTH} characters"
        raise UnreadableFile(file.name, cause)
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
