"""What every reader takes and gives."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import pandas as pd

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
# Reasons in `rejected_rows` that more than one module gives.
REPEAT = "repeats another row"
SENSOR_ERROR = "a sensor error code"


@dataclass(frozen=True)
class RawFile:
    name: str  # relative to the raw folder, with forward slashes
    content: bytes


@dataclass(frozen=True)
class Recording:
    """One patient's data, from one file or merged from several.

    A reader fills the `tables` it has, with the contract's columns and `source_line`;
    `read_file` adds the other tables, `patient_id` and `source_file`. A reader may give a row
    a `fault`, which moves it to `rejected_rows`, and a reading an `order`, which says when it
    was taken whatever the clock showed.
    """

    patient_id: str
    format: str
    tables: dict[str, pd.DataFrame]
    warnings: list[str] = field(default_factory=list)
    weight_kg: float | None = None
    is_simulated: bool = False


@dataclass(frozen=True)
class Format(Generic[Found]):
    """`recognise` gives what `read` needs, such as the header, or None for another format."""

    name: str
    recognise: Callable[[Source], Found | None]
    read: Callable[[Source, Found], list[Recording]]
    # Cells of the file's first lines that hold a person's name, to keep it out of stored names.
    personal_fields: Callable[[Source, Found], list[str]] | None = None
