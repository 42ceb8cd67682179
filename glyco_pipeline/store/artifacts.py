"""An artifact is a folder, published whole, whose stamp says exactly what it was made from."""

import hashlib
import json
import os
import shutil
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cache, cached_property, lru_cache
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from glyco_pipeline.errors import GlycoError
from glyco_pipeline.store import atomic
from glyco_pipeline.store.confinement import leads_out
from glyco_pipeline.store.home import Home
from glyco_pipeline.version import __version__

STAMP = "stamp.json"
Sources = dict[str, dict[str, str]]  # patient -> raw file -> SHA-256
_ATTEMPTS = 3
_SORTED_JSON = json.JSONEncoder(sort_keys=True)


def fingerprint(value: Any) -> str:
    return hashlib.sha256(_SORTED_JSON.encode(value).encode()).hexdigest()[:20]


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


@cache
def code_version() -> str:
    """The release, and a digest of the source that tells two checkouts of it apart."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return f"{__version__}+{fingerprint([atomic.sha256(path) for path in sources])[:10]}"


@dataclass(frozen=True)
class Stamp:
    kind: str
    version: str
    created: str
    run_id: str
    code_version: str
    settings: dict[str, Any]
    sources: Sources
    outputs: dict[str, dict[str, Any]]  # file -> sha256 and bytes
    details: dict[str, Any]


@lru_cache(maxsize=65_536)
def _parse_stamp(path: str, *identity: int) -> Stamp:
    stamp = Stamp(**json.loads(Path(path).read_bytes()))
    if any(map(leads_out, stamp.outputs)):
        raise ValueError("an artifact has no files outside its folder")
    return stamp


def read_stamp(folder: Path) -> Stamp | None:
    """None if there is no readable stamp, which means that there is no artifact."""
    path = f"{folder}/{STAMP}"  # planning a large cohort reads too many stamps for pathlib
    try:
        return _parse_stamp(path, *atomic.file_identity(path))
    except (FileNotFoundError, NotADirectoryError, ValueError, TypeError):
        return None


def is_whole(folder: Path, stamp: Stamp) -> bool:
    try:
        return all(
            os.stat(f"{folder}/{name}").st_size == output["bytes"]  # noqa: PTH116
            for name, output in stamp.outputs.items()
        )
    except FileNotFoundError:
        return False


@dataclass(frozen=True)
class Step:
    """How to make one artifact. Equal kind, settings and inputs mean an equal result."""

    kind: str
    label: str  # for messages
    folder: Path
    revision: int  # raise it when a change to the code changes what the step writes
    settings: dict[str, Any]
    inputs: Any
    build: Callable[[Path], dict[str, Any]]  # fills a draft folder; returns the stamp's details
    sources: Sources = field(default_factory=dict)
    also_writes: Path | None = None

    @cached_property
    def version(self) -> str:
        return fingerprint([self.kind, self.revision, self.settings, self.inputs])

    def current(self) -> Stamp | None:
        """The stamp, if the artifact is in place and up to date."""
        stamp = read_stamp(self.folder)
        if stamp is None or stamp.version != self.version or not is_whole(self.folder, stamp):
            return None
        return stamp if self.also_writes is None or self.also_writes.exists() else None

    def require(self) -> Stamp:
        stamp = self.current()
        if stamp is None:
            raise OutOfDate(f"{self.label}: missing or out of date; materialize that first")
        return stamp


class OutOfDate(GlycoError):
    """Something upstream has to be made first."""


def require_stamp(folder: Path, label: str) -> Stamp:
    """The artifact that is there, whether or not it is up to date."""
    stamp = read_stamp(folder)
    if stamp is None:
        raise OutOfDate(f"{label}: missing; materialize that first")
    return stamp


def ensure(home: Home, plan: Callable[[], Step], run_id: str) -> tuple[Stamp, bool]:
    """Bring an artifact up to date. Returns its stamp, and whether it had to be built."""
    for _ in range(_ATTEMPTS):
        step = plan()
        name = fingerprint(step.folder.relative_to(home.root).as_posix())
        with FileLock(home.lock(name)):
            if stamp := step.current():
                return stamp, False
            draft = home.staging / name
            shutil.rmtree(draft, ignore_errors=True)  # left by a run that was killed
            draft.mkdir(parents=True)
            try:
                stamp = _stamp(step, step.build(draft), draft, run_id)
                # If an input was replaced meanwhile, the stamp would not tell the truth.
                if plan().version == step.version:
                    (draft / STAMP).write_bytes(atomic.as_json(vars(stamp)).encode())
                    atomic.replace_folder(draft, step.folder)
                    return stamp, True
            finally:
                shutil.rmtree(draft, ignore_errors=True)
    raise GlycoError(f"{step.label}: its inputs keep changing; run again once they have settled")


def remove_abandoned_drafts(home: Home) -> None:
    """Those of killed runs. A draft that is being built has its lock taken, and stays."""
    for draft in home.staging.glob("*"):
        with suppress(Timeout), FileLock(home.lock(draft.name.removesuffix(".old")), timeout=0):
            shutil.rmtree(draft, ignore_errors=True)


def _stamp(step: Step, details: dict[str, Any], draft: Path, run_id: str) -> Stamp:
    outputs = {
        path.relative_to(draft).as_posix(): {
            "sha256": atomic.remembered_sha256(path, afresh=True),
            "bytes": path.stat().st_size,
        }
        for path in sorted(draft.rglob("*"))
        if path.is_file()
    }
    return Stamp(
        kind=step.kind,
        version=step.version,
        created=now(),
        run_id=run_id,
        code_version=code_version(),
        settings=step.settings,
        sources=step.sources,
        outputs=outputs,
        details=details,
    )
