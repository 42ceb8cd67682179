"""Keeps what the scan parsed until its patients are prepared, so that a run parses a file once."""

import pickle
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa

from glyco_pipeline.readers.recording import RawFile, Recording
from glyco_pipeline.store.artifacts import fingerprint
from glyco_pipeline.store.home import Home

Part = tuple[RawFile, Recording]


@dataclass(frozen=True)
class ParsedFiles:
    """Pickles, so only ever in a private folder that this very run has made."""

    folder: Path

    def _path(self, name: str, digest: str, patient: str) -> Path:
        return self.folder / fingerprint([name, digest, patient])

    def put(self, file: RawFile, recordings: list[Recording]) -> None:
        file = file.abridged()
        for recording in recordings:
            path = self._path(file.name, file.digest, recording.patient_id)
            with pa.output_stream(path, "lz4") as stream:
                stream.write(pickle.dumps((file, recording), pickle.HIGHEST_PROTOCOL))

    def take(self, name: str, digest: str, patient: str) -> Part | None:
        if not (path := self._path(name, digest, patient)).exists():
            return None
        with pa.input_stream(path, "lz4") as stream:
            part = pickle.loads(stream.read())
        path.unlink()
        return part


_kept: ContextVar[ParsedFiles | None] = ContextVar("parsed_files", default=None)


def parsed_files() -> ParsedFiles | None:
    """None in a run that does only one of the two stages; the other then parses for itself."""
    return _kept.get()


@contextmanager
def using_parsed_files(parsed: ParsedFiles | None) -> Iterator[None]:
    token = _kept.set(parsed)
    try:
        yield
    finally:
        _kept.reset(token)


@contextmanager
def keeping_parsed_files(home: Home) -> Iterator[None]:
    """Among the drafts, where the next run or a purge removes what a killed one leaves."""
    home.staging.mkdir(exist_ok=True)
    folder = Path(tempfile.mkdtemp(prefix="parsed-", dir=home.staging))
    try:
        with using_parsed_files(ParsedFiles(folder)):
            yield
    finally:
        shutil.rmtree(folder, ignore_errors=True)
