"""Writes that either happen whole or not at all."""

import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from glyco_pipeline.errors import GlycoError


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def file_identity(path: Path) -> tuple[int, int, int]:
    """A cache key that changes with the content. Unlike mtime, ctime cannot be set back."""
    status = path.stat()
    return status.st_ino, status.st_ctime_ns, status.st_size


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path that becomes `path` if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        yield draft
        _flush(draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """Leaves the file untouched if it already says this."""
    if path.is_file() and path.read_bytes() == text.encode():
        return
    with replacing(path) as draft:
        draft.write_bytes(text.encode())


def write_json(path: Path, value: Any) -> None:
    write_text(path, json.dumps(value, indent=1, allow_nan=False) + "\n")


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
