"""The members of zip and gzip archives, as streams. Nothing is ever unpacked to disk."""

import gzip
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from io import BytesIO
from pathlib import Path
from typing import IO, Any

from glyco_pipeline.store.atomic import file_identity

MAX_ENTRIES = 20_000
MAX_NESTING = 3
MAX_UNPACKED_GB = 20
# Exports pack 10 to 50 times. XML repeats itself more, and may pack three times as well as this.
MAX_PACKING_RATIO = 200
MAX_HELD_MB = 256  # for a zip inside an archive, which can only be opened in memory
START_BYTES = 16_384
ZIP_MARKS, GZIP_MARK = (b"PK\x03\x04", b"PK\x05\x06"), b"\x1f\x8b"

_ALWAYS_ALLOWED_BYTES = 32 * 2**20
_CHUNK_BYTES = 2**20
_GUNZIP = -1
_DAMAGE = (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError, ValueError, OverflowError)
_BY_HAND = "unpack it yourself, and keep only the recordings"

Route = tuple[int, ...]  # from a file on disk inwards: a zip entry's number, or _GUNZIP


class Unopenable(Exception):
    """The message is the cause."""


class _PastLimit(Unopenable):
    """Refuses the whole archive, where other faults refuse one member."""


@dataclass(frozen=True)
class Member:
    """What a file on disk holds: itself, or one of the files packed into it."""

    name: str = ""  # within the archive; only ever a label
    route: Route = ()
    size: int = 0
    fault: str = ""
    person: int | None = None  # their number, if this is one person's rows of a pooled table


@dataclass
class _Allowance:
    packed_bytes: int
    entries: int = 0
    unpacked_bytes: int = 0
    weighted_bytes: float = 0

    def spend(self, size: int, start: bytes) -> None:
        self.unpacked_bytes += size
        self.weighted_bytes += size / 3 if b"<?xml" in start[:100] else size
        if self.unpacked_bytes > MAX_UNPACKED_GB * 2**30:
            raise _PastLimit(f"the archive unpacks to more than {MAX_UNPACKED_GB} GB; {_BY_HAND}")
        if self.weighted_bytes > max(_ALWAYS_ALLOWED_BYTES, MAX_PACKING_RATIO * self.packed_bytes):
            raise _PastLimit(
                f"the archive unpacks to more than {MAX_PACKING_RATIO} times its size, "
                f"which is too large for an export; {_BY_HAND}"
            )


@contextmanager
def _naming_damage() -> Iterator[None]:
    try:
        yield
    except (*_DAMAGE, NotImplementedError):
        raise Unopenable("a broken or truncated archive; download it again") from None
    except OSError as error:
        raise Unopenable(f"cannot be read: {error.strerror}") from None


@lru_cache(maxsize=MAX_NESTING)  # or each member would have the whole directory parsed again
def _zip(path: Path, route: Route, *identity: int) -> zipfile.ZipFile:
    if not route:
        return zipfile.ZipFile(path)
    with _open(path, route) as stream:
        content = stream.read(MAX_HELD_MB * 2**20 + 1)
    if len(content) > MAX_HELD_MB * 2**20:
        raise Unopenable(f"a zip of more than {MAX_HELD_MB} MB inside an archive; {_BY_HAND}")
    return zipfile.ZipFile(BytesIO(content))


@contextmanager
def _open(path: Path, route: Route) -> Iterator[IO[bytes] | Any]:
    if not route:
        with path.open("rb") as file:
            yield file
    elif route[-1] == _GUNZIP:
        with _open(path, route[:-1]) as packed, gzip.GzipFile(fileobj=packed) as stream:
            yield stream
    else:
        archive = _zip(path, route[:-1], *file_identity(path))
        entry = archive.infolist()[route[-1]]
        if entry.flag_bits & 1:
            raise Unopenable(f"protected by a password; {_BY_HAND}")
        # The library unpacks the other methods without a bound on memory.
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise Unopenable(f"packed by another method than deflate; {_BY_HAND}")
        with archive.open(entry) as stream:
            yield stream


def chunks(path: Path, route: Route) -> Iterator[bytes]:
    """A member's content, piece by piece. Raises `Unopenable`."""
    with _naming_damage(), _open(path, route) as stream:
        while chunk := stream.read(_CHUNK_BYTES):
            yield chunk


def start_of(path: Path, route: Route) -> bytes:
    with _naming_damage(), _open(path, route) as stream:
        return stream.read(START_BYTES)


def is_document(archive: zipfile.ZipFile) -> bool:
    """Workbooks and other office files are zips too, but their parts mean nothing alone."""
    parts = {"[Content_Types].xml", "xl/workbook.xml", "META-INF/manifest.xml"}
    return not parts.isdisjoint(archive.namelist())


def _label(entry: zipfile.ZipInfo) -> str | None:
    """None for a folder or a hidden file."""
    parts = [part for part in re.split(r"[/\\]", entry.filename) if part.strip(".")]
    is_hidden = any(part.startswith((".", "__MACOSX")) for part in parts)
    return None if is_hidden or entry.filename.endswith(("/", "\\")) else "/".join(parts) or None


def _inside(path: Path, member: Member, allowance: _Allowance) -> list[Member] | None:
    """None if the member is no archive."""
    start = start_of(path, member.route)
    if member.route and member.route[-1] != _GUNZIP:
        allowance.spend(member.size, start)
    if start.startswith(GZIP_MARK):
        # The size that a gzip states can be wrong, so it is counted.
        route, size = (*member.route, _GUNZIP), 0
        start = start_of(path, route)
        for chunk in chunks(path, route):
            allowance.spend(len(chunk), start)
            size += len(chunk)
        return [Member(member.name, route, size)]
    if not start.startswith(ZIP_MARKS):
        return None
    with _naming_damage():
        archive = _zip(path, member.route, *file_identity(path))
    if is_document(archive):
        return None
    allowance.entries += len(archive.infolist())
    if allowance.entries > MAX_ENTRIES:
        raise _PastLimit(f"the archive has more than {MAX_ENTRIES:,} entries; {_BY_HAND}")
    inside = [
        Member(f"{member.name}/{label}".lstrip("/"), (*member.route, number), entry.file_size)
        for number, entry in enumerate(archive.infolist())
        if (label := _label(entry))
    ]
    if not inside:
        raise Unopenable("the archive holds no files")
    return inside


def _walk(path: Path, member: Member, allowance: _Allowance) -> Iterator[Member]:
    if len(member.route) > MAX_NESTING:
        raise _PastLimit(f"archives are nested more than {MAX_NESTING} deep; {_BY_HAND}")
    try:
        inside = _inside(path, member, allowance)
    except _PastLimit:
        raise
    except Unopenable as error:
        yield Member(member.name, member.route, fault=str(error))
        return
    if inside is None:
        yield member
    for packed in inside or ():
        yield from _walk(path, packed, allowance)


def members(path: Path) -> list[Member]:
    """The files in this one, or just itself. What cannot be opened has a `fault`."""
    size = path.stat().st_size
    try:
        return list(_walk(path, Member(size=size), _Allowance(size)))
    except _PastLimit as error:
        return [Member(fault=str(error))]
