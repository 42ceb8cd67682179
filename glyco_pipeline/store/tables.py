"""Parquet and CSV files."""

from functools import cache
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from glyco_pipeline.store import contracts


@cache
def _without_rows(name: str, columns: tuple[str, ...]) -> bytes:
    """Most recordings lack several streams."""
    file = pa.BufferOutputStream()
    pq.write_table(contracts.to_arrow(name, pd.DataFrame(columns=list(columns))), file)
    return file.getvalue().to_pybytes()


def write_table(folder: Path, name: str, frame: pd.DataFrame) -> None:
    """A table that has a contract, with the contract's types."""
    path = folder / f"{name}.parquet"
    if frame.empty:
        path.write_bytes(_without_rows(name, tuple(frame.columns)))
        return
    rows = contracts.to_arrow(name, frame)
    # Stored as steps, these take a third of the room and half the time.
    rising = [column for column in rows.column_names if column.endswith(("time", "source_line"))]
    pq.write_table(
        rows,
        path,
        compression="zstd",
        use_dictionary=[column for column in rows.column_names if column not in rising],
        column_encoding=dict.fromkeys(rising, "DELTA_BINARY_PACKED"),
        write_statistics=False,
    )


def read_arrow(folder: Path, name: str, columns: list[str] | None = None) -> pa.Table:
    # Not read_table, which takes a folder called a=b on the way for a partition column.
    with pq.ParquetFile(folder / f"{name}.parquet") as file:
        return file.read(columns, use_threads=False)


def first_rows(folder: Path, name: str, count: int) -> list[dict[str, Any]]:
    with pq.ParquetFile(folder / f"{name}.parquet") as file:
        first = next(file.iter_batches(count, use_threads=False), None)
    return first.to_pylist() if first else []


def read_frame(folder: Path, name: str, columns: list[str] | None = None) -> pd.DataFrame:
    return read_arrow(folder, name, columns).to_pandas(use_threads=False)


def write_frame(folder: Path, name: str, frame: pd.DataFrame) -> None:
    frame.to_parquet(folder / f"{name}.parquet", index=False, compression="zstd")


def write_csv(path: Path, frame: pd.DataFrame) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    text = frame.select_dtypes(include=["str", "object"])
    guarded = {name: text[name].str.replace(r"^([=+\-@\t\r])", r"'\1", regex=True) for name in text}
    frame.assign(**guarded).to_csv(path, index=False, float_format="%.10g", lineterminator="\n")
