"""Which code this user has asked to run in which home.

A file that they named is trusted by its path, as they go on editing it. Code that is stored in a
home is trusted only by its content. The record lies outside the home, so a home from somebody else
cannot vouch for itself.
"""

import hashlib
import json
import os
import sys
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import astuple
from pathlib import Path
from typing import Any

import click

from glyco_pipeline.errors import InputError
from glyco_pipeline.store.artifacts import STAMP, fingerprint
from glyco_pipeline.store.atomic import read_json, sha256
from glyco_pipeline.store.home import Home
from glyco_pipeline.user_models.source import Source

CODE = "code"  # the folder in which a model keeps a copy of its source
_NEVER_LOADED = (STAMP, "model_card.md")

_in_this_process: set[str] = set()


def _records() -> Path:
    return Path(click.get_app_dir("glyco_pipeline")) / "trusted"


def _prefix(home: Home) -> str:
    return f"{fingerprint(str(home.root))}-"


def _token(home: Home, *subject: Any) -> str:
    return _prefix(home) + hashlib.sha256(json.dumps(subject, sort_keys=True).encode()).hexdigest()


def _record(token: str) -> None:
    _in_this_process.add(token)
    with suppress(OSError):  # without a place to keep it, it lasts for this command
        _records().mkdir(parents=True, exist_ok=True)
        (_records() / token).touch()


def _is_recorded(token: str) -> bool:
    return token in _in_this_process or (_records() / token).exists()


def _hashes(folder: Path) -> dict[str, str]:
    names = {path.relative_to(folder).as_posix(): path for path in folder.rglob("*")}
    return {
        name: sha256(path)
        for name, path in names.items()
        if path.is_file() and name not in _NEVER_LOADED
    }


def grant(home: Home, source: Source) -> None:
    """For a source that the user has just named: whatever it holds, now and later."""
    _convert_old_record(home, source)
    _record(_token(home, "named", *astuple(source)))


def is_granted(home: Home, source: Source) -> bool:
    _convert_old_record(home, source)
    return _is_recorded(_token(home, "named", *astuple(source)))


def grant_copies(home: Home, source: Source, files: Mapping[Path, str]) -> None:
    """For a named source's files, with their SHA-256: a model may keep and run a copy of these."""
    if (root := source.folder) and all(path.is_relative_to(root) for path in files):
        hashes = {path.relative_to(root).as_posix(): digest for path, digest in files.items()}
        _record(_token(home, "copy", source.module, hashes))


def grant_stored(home: Home, folder: Path) -> None:
    """For one stored model as it is now. Its weights count, as their files can name code too."""
    for path in (folder / CODE).rglob("*"):
        if path.is_file() and path.suffix != ".py":  # Python prefers compiled code to source
            raise InputError(f"{path} is not Python source, so nobody can read it; remove it")
    _record(_token(home, "stored", _hashes(folder)))


def may_run_stored(home: Home, source: Source, folder: Path) -> bool:
    """Whether the model in that folder may run the code that it needs."""
    _convert_old_record(home, source)
    if source.folder:
        is_own = _is_recorded(_token(home, "copy", source.module, _hashes(folder / CODE)))
    else:
        is_own = is_granted(home, source)  # an installed package, of which there is no copy
    return is_own or _is_recorded(_token(home, "stored", _hashes(folder)))


def _is_own_and_as_stored(source: Source, folder: Path) -> bool:
    """Whether the source's files are this user's, and hold just what that model has a copy of."""
    copies = _hashes(folder / CODE)
    originals = {Path(source.folder or "", name): digest for name, digest in copies.items()}
    return bool(originals) and all(
        path.is_file() and path.stat().st_uid == os.getuid() and sha256(path) == digest
        for path, digest in originals.items()
    )


def _convert_old_record(home: Home, source: Source) -> None:
    """Earlier releases trusted a path for good, whether by --model or by --trust-code.

    What is stored under it today keeps that trust. So does the path, if it lies outside the home,
    belongs to the user and holds that same code.
    """
    if not (old := _records() / fingerprint([str(home.root), str(source)])).exists():
        return
    stored = [
        path.parent
        for pattern in ("registry/*/*/training.json", "studies/*/*/*/models/training.json")
        for path in home.root.glob(pattern)
        if read_json(path).get("source") == vars(source)
    ]
    for folder in stored:
        _record(_token(home, "stored", _hashes(folder)))
    is_installed = source.folder is None
    is_outside = not Path(source.folder or "").resolve().is_relative_to(home.root)
    if is_installed or (is_outside and any(_is_own_and_as_stored(source, at) for at in stored)):
        _record(_token(home, "named", *astuple(source)))
    with suppress(OSError):
        old.unlink()


def tokens(home: Home) -> list[str]:
    """All that this user trusts in this home, for the driver to send to its workers."""
    known = _in_this_process | {path.name for path in _records().glob(f"{_prefix(home)}*")}
    return sorted(token for token in known if token.startswith(_prefix(home)))


def accept(tokens: list[str]) -> None:
    """Those in a run's config, which count only in a step that a Celery worker was sent.

    Anybody can work out a token. But only the driver sends steps, with config that it has written
    itself, and whoever else can write to the broker can run code on the workers anyway.
    """
    if (celery := sys.modules.get("celery")) and celery.current_task:
        _in_this_process.update(tokens)
