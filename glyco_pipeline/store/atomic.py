"""Writes that either happen whole or not at all."""

import errno
import hashlib
import json
import os
import shutil
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

from glyco_pipeline.errors import GlycoError


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@lru_cache(maxsize=16_384)
def _known_hash(device: int, *identity: int) -> list[str]:
    """Empty until it is known. Not by path, so that it outlasts the renaming of a draft."""
    return []


def remembered_sha256(path: Path, *, afresh: bool = False) -> str:
    known = _known_hash(path.stat().st_dev, *file_identity(path))
    if afresh or not known:
        known[:] = [sha256(path)]
    return known[0]


def hash_if_readable(path: Path) -> str | None:
    """Worked out again only if the file has changed."""
    try:
        return remembered_sha256(path)
    except OSError:
        return None


def file_identity(path: Path | str) -> tuple[int, ...]:
    """A cache key that changes with the content.

    Unlike mtime, ctime cannot be set back; but on Windows it is the time of creation.
    """
    status = os.stat(path)  # noqa: PTH116
    return status.st_ino, status.st_ctime_ns, status.st_mtime_ns, status.st_size


def _fsync(path: Path, flags: int) -> None:
    descriptor = os.open(path, flags)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _flush(path: Path) -> None:
    if path.is_dir():
        try:
            _fsync(path, os.O_RDONLY)
        except OSError as error:  # Windows cannot open a folder, and some mounts cannot sync one
            if error.errno not in (errno.EACCES, errno.EINVAL, errno.ENOTSUP):
                raise
        return
    # Windows syncs only a file that is open for writing, and a registered model's are read-only.
    mode = path.stat().st_mode
    is_read_only = not mode & stat.S_IWUSR
    if is_read_only:
        path.chmod(mode | stat.S_IWUSR)
    _fsync(path, os.O_RDWR)
    if is_read_only:
        path.chmod(mode)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path that becomes `path` if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        yield draft
        _flush(draft)
        draft.replace(path)
        _flush(path.parent)
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """Leaves the file untouched if it already says this."""
    if path.is_file() and path.read_bytes() == text.encode():
        return
    with replacing(path) as draft:
        draft.write_bytes(text.encode())


def as_json(value: Any) -> str:
    return json.dumps(value, indent=1, allow_nan=False) + "\n"


def write_json(path: Path, value: Any) -> None:
    write_text(path, as_json(value))


def read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except ValueError as error:
        raise GlycoError(f"{path} is damaged ({error}); restore it from a backup") from None


def remove_folder(folder: Path, trash: Path) -> None:
    """Move it out of sight first, so that a kill never leaves half of it in place."""
    shutil.rmtree(trash, ignore_errors=True)
    if folder.exists():
        trash.parent.mkdir(parents=True, exist_ok=True)
        folder.rename(trash)
        shutil.rmtree(trash)


def replace_folder(draft: Path, folder: Path) -> None:
    """At any moment `folder` is the whole old one, absent, or the whole new one."""
    for path in draft.rglob("*"):
        _flush(path)
    folder.parent.mkdir(parents=True, exist_ok=True)
    trash = draft.with_name(f"{draft.name}.old")
    shutil.rmtree(trash, ignore_errors=True)
    if folder.exists():
        folder.rename(trash)
    draft.rename(folder)
    _flush(folder.parent)
    shutil.rmtree(trash, ignore_errors=True)
