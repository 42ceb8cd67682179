"""Which folders and files outside a home this user has let it read.

A home names its own inputs, and may come from somebody else. So the record lies outside it.
"""

import os
import shlex
from collections.abc import Iterable, Iterator
from pathlib import Path

import click

from glyco_pipeline.errors import InputError
from glyco_pipeline.readers.naming import printable
from glyco_pipeline.store.artifacts import fingerprint
from glyco_pipeline.store.home import Home


class NotAllowed(InputError):
    """A home names inputs outside itself that this user has not."""

    def __init__(self, home: Home, paths: list[Path]) -> None:
        super().__init__(home, paths)
        self.home, self.paths = home, paths

    @property
    def places(self) -> str:
        def described(path: Path) -> str:
            targets = sorted(set(_ways_out(self.home, path)))
            if targets == [path]:
                return str(path)
            return f"{path} (which links to {', '.join(map(str, targets))})"

        return printable(" and ".join(map(described, self.paths)))

    @property
    def command(self) -> str:
        words = ["glyco", "allow", *map(str, self.paths), "--home", str(self.home.root)]
        return printable(shlex.join(words))

    def __str__(self) -> str:
        return (
            f"this home would read {self.places}, outside itself, and you have not allowed that. "
            f"If that is its data, type: {self.command}"
        )


def real_path(path: Path) -> Path:
    """Unlike `resolve`, it bears a link that leads in a circle."""
    return Path(os.path.realpath(path))


def _ways_out(home: Home, path: Path) -> Iterator[Path]:
    """The places outside the home that reading all of `path` would reach."""
    waiting, seen = [path], set()
    while waiting:
        real = real_path(waiting.pop())
        if not real.is_relative_to(home.root):
            yield real
        elif real not in seen:
            seen.add(real)
            for folder, folders, files in os.walk(real):
                waiting += filter(Path.is_symlink, (Path(folder, name) for name in folders + files))


def _marker(home: Home, path: Path) -> Path:
    name = fingerprint([str(home.root), str(real_path(path))])
    return Path(click.get_app_dir("glyco_pipeline")) / "allowed" / name


def _lacks_consent(home: Home, path: Path) -> bool:
    return not os.path.exists(_marker(home, path)) and any(_ways_out(home, path))  # noqa: PTH110


def grant(home: Home, path: Path) -> None:
    """For a path that the user has just named. Raises OSError if there is no place to note it."""
    if _lacks_consent(home, path):
        _marker(home, path).parent.mkdir(parents=True, exist_ok=True)
        _marker(home, path).touch()


def refusal(home: Home, paths: Iterable[Path]) -> NotAllowed | None:
    lacking = [path for path in paths if os.path.exists(path) and _lacks_consent(home, path)]  # noqa: PTH110
    return NotAllowed(home, lacking) if lacking else None
