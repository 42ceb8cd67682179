"""What every reader takes and gives."""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import pandas as pd

from glyco_pipeline.readers.identity import Person
from glyco_pipeline.readers.profiles import Profile
from glyco_pipeline.readers.source import Source

Found = TypeVar("Found")

# Each has a contract in data_contracts/, which lists its columns and units.
STREAMS = (
    "glucose",
    "finger_sticks",
    "basal",
    "temp_basal",
    "boluses",
    "long_acting",
    "meals",
    "sleep",
)
RECORDING_TABLES = (*STREAMS, "rejected_rows")
# When a basal rate is known to end, and a temporary rate as a multiple of the basal rate.
PENDING = {"basal": "until", "temp_basal": "share"}
# Reasons in `rejected_rows` that more than one module gives.
REPEAT = "repeats another row"
SENSOR_ERROR = "a sensor error code"
_ABRIDGED_BYTES = 16_384


@dataclass(frozen=True)
class RawFile:
    name: str  # relative to the raw folder, with forward slashes
    content: bytes
    # Of a file too large to hold, `content` is the start, and these give the whole and its SHA-256.
    stream: Callable[[], Iterator[bytes]] | None = field(default=None, compare=False)
    stream_digest: str | None = None
    is_from_pool: bool = False  # one person's rows of a table of many

    @property
    def digest(self) -> str:
        return self.stream_digest or hashlib.sha256(self.content).hexdigest()

    def abridged(self) -> "RawFile":
        """All that is needed of a file once it is read."""
        return RawFile(self.name, self.content[:_ABRIDGED_BYTES], stream_digest=self.digest)


@dataclass(frozen=True)
class Recording:
    """One patient's data, from one file or merged from several.

    A reader fills the `tables` it has, with the contract's columns and `source_line`;
    `read_file` adds the other tables, `patient_id` and `source_file`. A reader may give a row
    a `fault`, which moves it to `rejected_rows`, and a reading an `order`, which says when it
    was taken whatever the clock showed. The `PENDING` columns and `profiles` need all of the
    patient's files, and are settled when those are merged.
    """

    patient_id: str
    format: str
    tables: dict[str, pd.DataFrame]
    warnings: list[str] = field(default_factory=list)
    weight_kg: float | None = None
    is_simulated: bool = False
    profiles: tuple[Profile, ...] = ()


@dataclass(frozen=True)
class Format(Generic[Found]):
    """`recognise` gives what `read` needs, such as the header, or None for another format."""

    name: str
    recognise: Callable[[Source], Found | None]
    read: Callable[[Source, Found], list[Recording]]
    # Cells of the file's first lines that hold a person's name, to keep it out of stored names.
    personal_fields: Callable[[Source, Found], list[str]] | None = None
    identify: Callable[[Source, Found], Person] | None = None
    # Whether that person is also kept out of the names of the folders and files around this one.
    hides_folders: bool = False
    part: str | None = None  # the pattern of what tells an export's files apart in their names
    joins_sheets: bool = False  # whether a workbook is one export, and not one for each sheet
