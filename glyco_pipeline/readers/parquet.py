"""A Parquet file as a header and rows of text, so that it is read like any other table."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from glyco_pipeline.readers.sheets import Header
from glyco_pipeline.readers.source import Source
from glyco_pipeline.readers.times import READABLE_TIMES, with_times
from glyco_pipeline.readers.values import amounts
from glyco_pipeline.store.text_columns import as_text_column

Places = dict[str, int | None]
Conversion = Callable[[str, pa.ChunkedArray], pd.Series]  # given a column's role and its cells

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
    text = pc.utf8_trim_whitespace(text.fill_null(""))
    return pd.Series(as_text_column(pc.if_else(pc.equal(text, "nan"), "", text)))


def _read(source: Source, names: Collection[str]) -> pa.Table:
    limit = source.options.max_file_mb
    about = pq.read_metadata(pa.BufferReader(source.content))
    groups = [about.row_group(group) for group in range(about.num_row_groups)]
    if (
        sum(group.num_rows for group in groups) > limit * _ROWS_PER_MB
        or sum(group.total_byte_size for group in groups) > 10 * limit * 2**20
    ):
        raise source.refusal(f"unpacks to more than a file of {limit} MB holds (max_file_mb)")
    wanted = sorted(set(names))
    file = pq.ParquetFile(pa.BufferReader(source.content), read_dictionary=wanted)
    return file.read(wanted, use_threads=False)


def _framed(source: Source, header: Header, places: Places, convert: Conversion) -> pd.DataFrame:
    """A column that the file lacks is converted as one of nulls."""
    names = {column: header.cells[place] for column, place in places.items() if place is not None}
    with _refusing_damage(source):
        table = _read(source, names.values())
        blank = pa.chunked_array([pa.nulls(len(table))])
        columns = {
            column: convert(column, table[names[column]] if column in names else blank)
            for column in (*places, "fault")
        }
    return pd.DataFrame(columns | {"source_line": np.arange(1, len(table) + 1)}, copy=False)


def parquet_rows(source: Source, header: Header, places: Places) -> pd.DataFrame:
    """As `sheets.read_rows`, with the row's number for its line."""
    return _framed(source, header, places, lambda _, cells: _as_text(source, cells))


def typed_rows(
    source: Source, header: Header, places: Places, numeric: Collection[str]
) -> pd.DataFrame:
    """`parquet_rows` with `time` as local times, and the `numeric` columns as `amounts`.

    What the file stores as such does not go through text. A duration is given in seconds.
    """

    def convert(column: str, cells: pa.ChunkedArray) -> pd.Series:
        if column == "time" and pa.types.is_timestamp(cells.type) and cells.type.tz is None:
            times = cells.cast(pa.timestamp("us"), safe=False).to_pandas()
            return times.where(times.between(*READABLE_TIMES))
        if column not in numeric:
            return _as_text(source, cells)
        if pa.types.is_duration(cells.type):
            return cells.to_pandas().dt.total_seconds()
        if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
            return cells.cast(pa.float64(), safe=False).to_pandas().clip(-1e12, 1e12)
        if pa.types.is_null(cells.type):
            return pd.Series(np.full(len(cells), np.nan))
        return amounts(_as_text(source, cells))

    rows = _framed(source, header, places, convert)
    return with_times(source, rows) if rows["time"].dtype == "str" else rows
