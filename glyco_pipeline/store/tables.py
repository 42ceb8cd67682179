"""Parquet and CSV files."""

from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from glyco_pipeline.store import contracts


def write_table(folder: Path, name: str, frame: pd.DataFrame) -> None:
    """A table that has a contract, with the contract's types."""
    pq.write_table(contracts.to_arrow(name, frame), folder / f"{name}.parquet", compression="zstd")


def read_arrow(folder: Path, name: str) -> pa.Table:
    # Not read_table, which takes a folder called a=b on the way for a partition column.
    with pq.ParquetFile(folder / f"{name}.parquet") as file:
        return file.read()


def read_frame(folder: Path, name: str) -> pd.DataFrame:
    return read_arrow(folder, name).to_pandas()


def write_frame(folder: Path, name: str, frame: pd.DataFrame) -> None:
    frame.to_parquet(folder / f"{name}.parquet", index=False, compression="zstd")


def repeated(texts: list[str], times: int) -> Any:
    """A column with each text that many times. pandas would make an object of every cell first."""
    runs = [pa.repeat(pa.scalar(text, pa.large_string()), times) for text in texts]
    return pd.array(pa.chunked_array(runs, pa.large_string()), dtype="str")


def write_csv(path: Path, frame: pd.DataFrame) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    text = frame.select_dtypes(include=["str", "object"])
    guarded = {name: text[name].str.replace(r"^([=+\-@\t\r])", r"'\1", regex=True) for name in text}
    frame.assign(**guarded).to_csv(path, index=False, float_format="%.10g", lineterminator="\n")
