"""Which code this user has asked to run in which home.

The record lies outside the home, so a home from somebody else cannot vouch for itself.
"""

from contextlib import suppress
from pathlib import Path

import click

from glyco_pipeline.store.artifacts import fingerprint
from glyco_pipeline.store.home import Home

_in_this_process: set[str] = set()


def token(home: Home, source: object) -> str:
    return fingerprint([str(home.root), str(source)])


def _marker(name: str) -> Path:
    return Path(click.get_app_dir("glyco_pipeline")) / "trusted" / name


def grant(home: Home, source: object) -> None:
    _in_this_process.add(name := token(home, source))
    with suppress(OSError):  # without a place to keep it, it lasts for this command
        _marker(name).parent.mkdir(parents=True, exist_ok=True)
        _marker(name).touch()


def accept(tokens: list[str]) -> None:
    """Those that a run's config brings to a worker, which may be on another host."""
    _in_this_process.update(tokens)


def is_granted(home: Home, source: object) -> bool:
    name = token(home, source)
    return name in _in_this_process or _marker(name).exists()
