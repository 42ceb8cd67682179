"""Find raw files, in folders and archives, and read each into its patients' recordings."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path

from glyco_pipeline.errors import InputError, UnreadableFile
from glyco_pipeline.readers import apple_health, babelbetes, pools
from glyco_pipeline.readers.archives import (
    MAX_HELD_MB,
    START_BYTES,
    Member,
    Unopenable,
    chunks,
    members,
    start_of,
)
from glyco_pipeline.readers.formats import (
    NAMES_WITH_A_PERSON,
    disclosure_of,
    person_of,
    read_source,
)
from glyco_pipeline.readers.identity import Person
from glyco_pipeline.readers.merge import merge_recordings
from glyco_pipeline.readers.naming import (
    Disclosure,
    assigned_id,
    printable,
    stored_names,
    without_person,
)
from glyco_pipeline.readers.options import Reading, best_pattern
from glyco_pipeline.readers.recording import STREAMS, RawFile, Recording
from glyco_pipeline.readers.screening import join_sheets, screen
from glyco_pipeline.readers.source import Source, setting
from glyco_pipeline.readers.workbooks import is_workbook
from glyco_pipeline.store.atomic import file_identity
from glyco_pipeline.store.home import HOME_MARKER

POOLED_ID = "all"
UNREAD = "unread"  # for the digest of a file that is set aside unopened
_MAX_ID_LENGTH = 200


def _files_on_disk(raw: Path) -> dict[str, Path]:
    if raw.is_file():
        return {raw.name: raw}
    if not raw.is_dir():
        raise InputError(f"{raw}: no such file or folder")

    def fail(error: OSError) -> None:
        # Skipping the folder would look as if its patients had withdrawn.
        raise InputError(f"{error.filename}: cannot list this folder: {error.strerror}")

    found = {}
    visited = set()
    for folder, folders, names in os.walk(raw, followlinks=True, onerror=fail):
        real = Path(folder).resolve()
        # A home's contents are never raw data.
        if real in visited or HOME_MARKER in names:
            folders.clear()
            continue
        visited.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith((".", "__MACOSX")))
        for path in (Path(folder, name) for name in names if not name.startswith(".")):
            found[path.relative_to(raw).as_posix()] = path
    return found


def find_files(raw: Path) -> dict[str, Path]:
    """Every visible file at or below `raw`, by its stored name relative to it.

    An archive's members are listed as `export.zip/member.csv`, each with the archive's path, and
    likewise a pooled table's people, in the order in which they are quickest to read.
    So open a file with `load_file`, and hash it with `file_digest`.
    """
    on_disk = [(name, path, *_contents(path)) for name, path in _files_on_disk(raw).items()]
    names = stored_names([(name, disclosed) for name, _, _, disclosed in on_disk])
    found = []
    for name, (_, path, inside, _) in zip(names, on_disk, strict=True):
        for inner, member in inside.items():
            whole = f"{name}/{inner}" if inner else name
            place = (whole, 0) if member.person is None else (name, member.person)
            found.append((place, whole, path))
    return {name: path for _, name, path in sorted(found)}


def _contents(path: Path) -> tuple[dict[str, Member], Disclosure]:
    """A file's members by their stored names, and what they all say about their people."""
    try:
        if path.is_file():
            return _contents_once(path, *file_identity(path))
        fault = "not a regular file, or a broken link"
    except OSError as error:
        fault = f"cannot be read: {error.strerror}"
    return {"": Member(fault=fault)}, Disclosure()


@lru_cache(maxsize=65_536)  # the sensor lists thousands of files twice a minute
def _contents_once(path: Path, *identity: int) -> tuple[dict[str, Member], Disclosure]:
    inside = pools.people_in(path) or members(path)
    named = [(member.name, _disclosure(path, member)) for member in inside]
    if not inside[0].name:
        return {"": inside[0]}, named[0][1]
    together = Disclosure()
    for _, disclosed in named:
        together.own.add(disclosed.own)
        together.nearby.add(disclosed.nearby)
    return dict(zip(stored_names(named, is_packed=True), inside, strict=True)), together


def _disclosure(path: Path, member: Member) -> Disclosure:
    if member.person is not None:
        return Disclosure()
    with suppress(Unopenable):
        start = b"" if member.fault else start_of(path, member.route)
        if is_workbook(start) and member.size <= MAX_HELD_MB * 2**20:
            start = b"".join(chunks(path, member.route))
        return disclosure_of(Source(member.name or path.name, start, Reading()))
    return Disclosure()


def stored_name(file: RawFile) -> str:
    """The file's name as it may be shown and stored. A stored name is its own stored name.

    Vendors name an export after the person, and such a name is replaced by a digest.
    """
    folder, slash, name = printable(file.name).rpartition("/")
    start = file.content if is_workbook(file.content) else file.content[:START_BYTES]
    disclosed = disclosure_of(Source(name, start, Reading()))
    return folder + slash + without_person(name, [disclosed.own], disclosed.part)


def _member(name: str, path: Path) -> Member:
    inside, _ = _contents(path)
    parts = name.split("/")
    endings = ("/".join(parts[depth:]) for depth in range(1, len(parts) + 1))
    gone = Member(fault="an archive, where one of its files is needed")
    return next((inside[ending] for ending in endings if ending in inside), gone)


@contextmanager
def _opening(name: str) -> Iterator[None]:
    try:
        yield
    except Unopenable as error:
        raise UnreadableFile(name, str(error)) from None


def _chunks(name: str, path: Path, member: Member) -> Iterator[bytes]:
    with _opening(name):
        if member.fault:
            raise Unopenable(member.fault)
        yield from chunks(path, member.route)


def _is_streamed(name: str, path: Path, member: Member, options: Reading) -> bool:
    """Whether the file is large, and of the one kind that need not be held."""
    if member.size <= 2**20:
        return False
    if member.person is None:
        start = next(_chunks(name, path, member), b"")[:START_BYTES]
        if apple_health.FORMAT.recognise(Source(name, start, options)):
            return True
    if member.size > (limit := options.max_file_mb) * 2**20:
        raise UnreadableFile(name, f"larger than {limit} MB; {setting('max_file_mb')}")
    return False


@lru_cache(maxsize=16_384)
def _digest_once(name: str, path: Path, member: Member, *identity: int) -> str:
    digest = hashlib.sha256()
    for chunk in _chunks(name, path, member):
        digest.update(chunk)
    return digest.hexdigest()


def pooled_person(name: str, path: Path) -> str | None:
    """Whose rows these are, if a pooled table or folder says so without being read."""
    member = _member(name, path)
    return babelbetes.person_in_path(name) if member.person is None else member.name


def file_size(name: str, path: Path) -> int:
    return _member(name, path).size


def file_digest(name: str, path: Path, options: Reading | None = None) -> str:
    """SHA-256 of the unpacked content. `UNREAD` if that is unreadable, or past the size limit."""
    member = _member(name, path)
    with suppress(UnreadableFile, Unopenable, OSError):
        if options is not None:
            _is_streamed(name, path, member, options)
        if member.person is not None:
            return pools.person_digest(path, member.person)
        return _digest_once(name, path, member, *file_identity(path))
    return UNREAD


def load_file(name: str, path: Path, options: Reading) -> RawFile:
    """The file that `find_files` gave this name and path. Raises `UnreadableFile`."""
    if best_pattern(name, options.ignore):
        return RawFile(name, b"")
    member = _member(name, path)
    pieces = partial(_chunks, name, path, member)
    if _is_streamed(name, path, member, options):
        return RawFile(name, next(pieces())[:START_BYTES], pieces, file_digest(name, path))
    if member.person is None:
        return RawFile(name, b"".join(pieces()))
    with _opening(name):
        content, digest = pools.person_file(path, member.person)
    return RawFile(name, content, stream_digest=digest, is_from_pool=True)


def read_file(file: RawFile, options: Reading) -> list[Recording]:
    """The file's screened recordings, one a patient; none if it is to be ignored.

    Raises `UnreadableFile`.
    """
    name = stored_name(file)
    if best_pattern(name, options.ignore):
        return []
    source = Source(name, file.content, options.for_file(name), stream=file.stream)
    recordings = read_source(source)
    if patient_id := assigned_id(source):
        # A file of several people keeps them apart under the assigned id.
        has_several = file.is_from_pool or len({one.patient_id for one in recordings}) > 1
        recordings = [
            replace(one, patient_id=f"{patient_id}/{one.patient_id}" if has_several else patient_id)
            for one in recordings
        ]
    recordings = join_sheets(
        screen(_with_usable_id(replace(recording, warnings=source.warnings), source), name)
        for recording in recordings
    )
    if recordings and not any(map(_holds_data, recordings)):
        for recording in recordings:
            for row in recording.tables["rejected_rows"].itertuples():
                raise source.refusal(f"no usable row: {row.reason}", row.source_line)
        if not file.is_from_pool:  # where a person may be listed with nothing but empty slots
            raise source.refusal("the file holds no readings", 1)
    return recordings


def _holds_data(recording: Recording) -> bool:
    return bool(recording.profiles) or any(len(recording.tables[stream]) for stream in STREAMS)


def names_its_person(recordings: list[Recording]) -> bool:
    """Whether a file with these recordings is one person's export, which may say whose."""
    return len(recordings) == 1 and recordings[0].format in NAMES_WITH_A_PERSON


def person_in(file: RawFile, options: Reading) -> Person:
    return person_of(Source(file.name, file.content, options))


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

    def precedence(part: tuple[RawFile, Recording]) -> tuple[bool, bytes, str]:
        file, recording = part[0].abridged(), part[1]
        is_testing = bool((recording.tables["glucose"]["split"].array == "testing").any())
        return is_testing, file.content, file.digest

    return merge_recordings([recording for _, recording in sorted(parts, key=precedence)], options)
