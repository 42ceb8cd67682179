"""A Parquet file as a header and rows of text, so that it is read like any other table."""

from collections.abc import Iterator
from contextlib import contextmanager

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from glyco_pipeline.readers.sheets import Header
from glyco_pipeline.readers.source import Source

# Compression hides a file's size, so it is held to what a CSV file of max_file_mb would hold.
_ROWS_PER_MB = 50_000
_MAX_CELL_BYTES = 1000


def is_parquet(source: Source) -> bool:
    return source.content.startswith(b"PAR1")


@contextmanager
def _refusing_damage(source: Source) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, ValueError, LookupError, OverflowError):
        raise source.refusal(
            "broken or truncated Parquet, or a column that is not plain values"
        ) from None


def parquet_header(source: Source) -> Header:
    with _refusing_damage(source):
        return Header(pq.ParquetFile(pa.BufferReader(source.content)).schema_arrow.names)


def _as_text(source: Source, column: pa.ChunkedArray) -> pd.Series:
    if pa.types.is_dictionary(column.type):
        for chunk in column.chunks:
            lengths = pc.binary_length(chunk.dictionary.cast(pa.string()))
            if (pc.max(lengths).as_py() or 0) > _MAX_CELL_BYTES:
                raise source.refusal(f"a cell is longer than {_MAX_CELL_BYTES} bytes")
    text = column.cast(pa.large_string())
    text.validate(full=True)
    return text.to_pandas().astype("str").fillna("").str.strip().replace("nan", "")


def parquet_rows(source: Source, header: Header, places: dict[str, int | None]) -> pd.DataFrame:
    """As `sheets.read_rows`, with the row's number for its line."""
    names = {column: header.cells[place] for column, place in places.items() if place is not None}
    wanted = sorted(set(names.values()))
    limit = source.options.max_file_mb
    with _refusing_damage(source):
        about = pq.read_metadata(pa.BufferReader(source.content))
        groups = [about.row_group(group) for group in range(about.num_row_groups)]
        if (
            sum(group.num_rows for group in groups) > limit * _ROWS_PER_MB
            or sum(group.total_byte_size for group in groups) > 10 * limit * 2**20
        ):
            raise source.refusal(f"unpacks to more than a file of {limit} MB holds (max_file_mb)")
        file = pq.ParquetFile(pa.BufferReader(source.content), read_dictionary=wanted)
        table = file.read(wanted, use_threads=False)
        rows = pd.DataFrame(
            {column: _as_text(source, table[name]) for column, name in names.items()}
        )
    blanks = dict.fromkeys([*(places.keys() - names.keys()), "fault"], "")
    return rows.assign(**blanks, source_line=rows.index + 1)
