"""Keep all work inside a home, which may be somebody else's: no links, and no names that lead out.

Links are looked for once, when a home is opened, so that no other code has to think of them.
"""

import os
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path

from glyco_pipeline.errors import InputError

# A root, a drive or a step up, as any system would read it.
_WAY_OUT = re.compile(r"^[/\\]|^[A-Za-z]:|(^|[/\\])\.\.($|[/\\])")


def leads_out(name: str) -> bool:
    return _WAY_OUT.search(name) is not None


def inside(folder: Path, name: str) -> Path:
    """`folder / name`, for a name that may have been read from the home."""
    if leads_out(name):
        raise InputError(f"the name {name!r} leads out of {folder}")
    return folder / name


def _entries(folder: Path, only: Collection[str] | None = None) -> Iterator[os.DirEntry[str]]:
    """All that lies below the folder, or at and below those of its names. No file is touched."""
    waiting = [(str(folder), only)]
    while waiting:
        path, names = waiting.pop()
        try:
            with os.scandir(path) as listing:
                found = [entry for entry in listing if names is None or entry.name in names]
        except (FileNotFoundError, NotADirectoryError):  # a run has just replaced it
            continue
        except PermissionError:
            if os.access(path, os.X_OK):  # else nothing in it can be reached either
                raise InputError(f"{path} cannot be listed, so it may hide a link") from None
            continue
        yield from found
        waiting += [(entry.path, None) for entry in found if entry.is_dir(follow_symlinks=False)]


def refuse_links(root: Path, names: Collection[str]) -> None:
    """At or below those names in the home. Pipes and devices are refused too."""
    for entry in _entries(root, names):
        if entry.is_symlink():
            raise InputError(
                f"{entry.path} is a link to {Path(entry.path).readlink()}, and a run would replace "
                "and delete files there. Nothing was changed. Remove the link, and if what it "
                "leads to belongs to this home, move that into its place. To use another disk, "
                "move the whole home there: the home itself may be a link"
            )
        if not (entry.is_file() or entry.is_dir()):
            raise InputError(f"{entry.path} is neither a file nor a folder; remove it")


def refuse_hard_links(folder: Path) -> None:
    """For files that are written in place. All others are replaced, which spares their twins."""
    for entry in _entries(folder):
        with suppress(FileNotFoundError):
            if entry.is_file() and entry.stat().st_nlink > 1 and entry.stat().st_size:
                raise InputError(
                    f"{entry.path} is a hard link, so writing it would change a file elsewhere. "
                    "Remove the other link, such as a backup made by `cp -al`, or replace the "
                    "whole home with a copy made by `cp -r`"
                )


def is_plain_file(root: Path, path: Path) -> bool:
    """Whether it is a file of that home alone, at this moment."""
    is_direct = path.resolve() == root.resolve() / path.relative_to(root)
    return is_direct and path.is_file() and path.stat().st_nlink == 1
