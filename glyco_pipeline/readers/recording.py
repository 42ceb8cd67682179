"""What every reader takes and gives."""

from collections.abc import Callable
from dataclasses import dataclass, field

import pandas as pd

from glyco_pipeline.readers.options import Reading

# Each has a contract in data_contracts/, which lists its columns and units.
STREAMS = ("glucose", "finger_sticks", "basal", "temp_basal", "boluses", "meals", "sleep")
RECORDING_TABLES = (*STREAMS, "rejected_rows")


@dataclass(frozen=True)
class RawFile:
    name: str  # relative to the raw folder, with forward slashes
    content: bytes


@dataclass(frozen=True)
class Recording:
    """One patient's data, from one file or merged from several.

    A reader fills the `tables` it has, with the contract's columns and `source_line`;
    `read_file` adds the other tables, `patient_id` and `source_file`.
    """

    patient_id: str
    format: str
    tables: dict[str, pd.DataFrame]
    warnings: list[str] = field(default_factory=list)
    weight_kg: float | None = None
    is_simulated: bool = False


@dataclass(frozen=True)
class Format:
    name: str
    recognises: Callable[[RawFile], bool]
    read: Callable[[RawFile, Reading], list[Recording]]
