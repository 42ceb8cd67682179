"""A pooled table as an archive whose members are its people, read in bounded memory.

Each person then has a digest of their own, so that one who joins the table changes nobody else.
"""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from glyco_pipeline.readers.archives import Member, Unopenable, start_of
from glyco_pipeline.readers.pooled_tables import PERSON, places_in
from glyco_pipeline.readers.sheets import Header
from glyco_pipeline.store.atomic import file_identity

MAX_PEOPLE, MAX_ROWS = 20_000, 1_000_000_000
LARGE_CSV_BYTES = 50 * 2**20  # a smaller one is read whole, which forgives more and knows lines
BYTES_PER_ROW = 40  # as text, which is what max_file_mb limits
_BATCH_ROWS = 2**18
_LEAST_PAGE_ROWS, _MOST_PAGE_ROWS = 1_000_000, 8_000_000

Person = tuple[str, ...]


@dataclass(frozen=True)
class _Pool:
    path: Path
    identity: tuple[int, ...]
    person_columns: tuple[str, ...]
    value_columns: tuple[str, ...]
    is_parquet: bool


@dataclass
class _Index:
    """By the person's number, which is their order of appearance."""

    numbers: dict[Person, int] = field(default_factory=dict)
    rows: list[int] = field(default_factory=list)
    groups: list[set[int]] = field(default_factory=list)  # the row groups that hold them
    pages: list[range] = field(default_factory=list)  # the people who are read with them


@contextmanager
def _naming_damage() -> Iterator[None]:
    """Arrow's own message can quote a row."""
    try:
        yield
    except (pa.ArrowException, OSError, ValueError, LookupError, OverflowError):
        raise Unopenable(
            "a pooled table that is broken or truncated, or has rows of unequal length "
            "or a column that is not plain values"
        ) from None


@lru_cache(maxsize=64)
def _pool(path: Path, *identity: int) -> _Pool | None:
    names: list[str] = []
    with suppress(Unopenable), _naming_damage():  # the ordinary readers will say what is wrong
        start = start_of(path, ())
        if is_parquet := start.startswith(b"PAR1"):
            with path.open("rb") as file:
                names = pq.read_schema(file).names
        elif path.stat().st_size > LARGE_CSV_BYTES and b"\n" in start:
            names = pyarrow.csv.read_csv(pa.py_buffer(start.splitlines(True)[0])).column_names
    if not (places := places_in(Header(names))):
        return None
    person = tuple(names[places.pop(role)] for role in PERSON if role in places)
    return _Pool(path, identity, person, tuple(names[at] for at in places.values()), is_parquet)


def _batches(
    pool: _Pool, columns: Sequence[str], groups: set[int] | None = None
) -> Iterator[tuple[int, pa.RecordBatch]]:
    """Each with its row group. A CSV file is one group of text."""
    with pa.OSFile(str(pool.path)) as file:
        if not pool.is_parquet:
            text = dict.fromkeys(columns, pa.string())
            options = pyarrow.csv.ConvertOptions(column_types=text, include_columns=columns)
            blocks = pyarrow.csv.ReadOptions(block_size=_BATCH_ROWS * BYTES_PER_ROW)
            yield from ((0, rows) for rows in pyarrow.csv.open_csv(file, blocks, None, options))
            return
        table = pq.ParquetFile(file, read_dictionary=pool.person_columns, buffer_size=2**20)
        if table.metadata.num_rows > MAX_ROWS:
            raise Unopenable(f"more than {MAX_ROWS:,} rows; split the file")
        for group in range(table.num_row_groups) if groups is None else sorted(groups):
            for rows in table.iter_batches(_BATCH_ROWS, [group], columns, use_threads=False):
                yield group, rows


def _coded_text(column: pa.Array) -> tuple[np.ndarray, list[str]]:
    """Each row's place among the column's different cells, and those."""
    coded = pc.dictionary_encode(column)
    cells = [(cell or "").strip() for cell in coded.dictionary.cast(pa.string()).to_pylist()]
    return coded.indices.cast(pa.int32()).fill_null(len(cells)).to_numpy(), [*cells, ""]


def _owners(pool: _Pool, rows: pa.RecordBatch, numbers: dict[Person, int]) -> np.ndarray:
    """The number of each row's person. New people are added to `numbers`."""
    codes, cells = zip(*(_coded_text(rows[name]) for name in pool.person_columns), strict=True)
    shape = tuple(map(len, cells))
    is_new = np.logical_or.reduce([np.diff(own, prepend=np.int32(-1)) != 0 for own in codes])
    starts = np.flatnonzero(is_new)  # of the runs of one person's rows
    places, pairs = pd.factorize(np.ravel_multi_index([own[starts] for own in codes], shape))
    people = (
        tuple(texts[at] for texts, at in zip(cells, pair, strict=True))
        for pair in zip(*np.unravel_index(pairs, shape), strict=True)
    )
    found = np.array([numbers.setdefault(person, len(numbers)) for person in people], np.int32)
    return np.repeat(found[places], np.diff(starts, append=len(rows)))


def _pages(index: _Index, rows_in_group: dict[int, int]) -> Iterator[range]:
    """Where people's rows are scattered, more are read at once, to pass the file less often."""
    first, held, groups = 0, 0, set[int]()
    for number, count in enumerate(index.rows):
        passed = sum(rows_in_group[group] for group in groups)
        if held and held + count > np.clip(passed, _LEAST_PAGE_ROWS, _MOST_PAGE_ROWS):
            yield range(first, number)
            first, held, groups = number, 0, set()
        held, groups = held + count, groups | index.groups[number]
    yield range(first, len(index.rows))


@lru_cache(maxsize=16)
def _index(pool: _Pool) -> _Index:
    index, rows_in_group = _Index(), dict[int, int]()
    with _naming_damage():
        for group, rows in _batches(pool, pool.person_columns):
            counts = np.bincount(_owners(pool, rows, index.numbers))
            if len(index.numbers) > MAX_PEOPLE:
                raise Unopenable(f"more than {MAX_PEOPLE:,} people; split the file")
            rows_in_group[group] = rows_in_group.get(group, 0) + len(rows)
            for number in np.flatnonzero(counts):
                if number == len(index.rows):
                    index.rows.append(0)
                    index.groups.append(set())
                index.rows[number] += int(counts[number])
                index.groups[number].add(group)
    index.pages = [page for page in _pages(index, rows_in_group) for _ in page]
    return index


def _as_numbers(column: pa.Array) -> np.ndarray:
    """A number for each cell, whatever the row groups and encodings of the file."""
    if pa.types.is_timestamp(column.type):
        column = column.cast(pa.timestamp("us", column.type.tz), safe=False).view(pa.int64())
        return column.fill_null(0).to_numpy()
    if pa.types.is_boolean(column.type):
        return column.cast(pa.int8()).fill_null(-1).to_numpy()
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
        return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    codes, cells = _coded_text(column)
    return pd.util.hash_array(np.array(cells, object))[codes]


class _Digest:
    """Of one person's values, which may come in pieces."""

    def __init__(self, pool: _Pool, person: Person, rows: pa.RecordBatch) -> None:
        self._columns = [
            hashlib.sha256(repr([person, name, getattr(rows[name].type, "tz", None)]).encode())
            for name in pool.value_columns
        ]

    def add(self, columns: Iterable[np.ndarray]) -> None:
        for digest, numbers in zip(self._columns, columns, strict=True):
            digest.update(numbers.data)

    def __str__(self) -> str:
        return hashlib.sha256(b"".join(digest.digest() for digest in self._columns)).hexdigest()


@lru_cache(maxsize=16)
def _digests(pool: _Pool) -> list[str]:
    """None at all if the values are damaged, so that this is found out once."""
    numbers, digests = _index(pool).numbers, dict[int, _Digest]()
    people = list(numbers)

    def add(rows: pa.RecordBatch) -> None:
        owners = _owners(pool, rows, numbers)
        if (np.diff(owners) < 0).any():
            order = np.argsort(owners, kind="stable")
            owners, rows = owners[order], rows.take(order)
        columns = [_as_numbers(rows[name]) for name in pool.value_columns]
        for start, end in pairwise(np.flatnonzero(np.diff(owners, prepend=-1, append=-1))):
            if (number := owners[start]) not in digests:
                digests[number] = _Digest(pool, people[number], rows)
            digests[number].add(column[start:end] for column in columns)

    with suppress(Unopenable), _naming_damage(), ThreadPoolExecutor(1) as hasher:
        last = hasher.submit(lambda: None)
        for _, rows in _batches(pool, (*pool.person_columns, *pool.value_columns)):
            last.result()  # one batch is hashed while the next is read
            last = hasher.submit(add, rows)
        last.result()
        return [str(digests[number]) for number in range(len(people))]
    return []


@lru_cache(maxsize=2)
def _page(pool: _Pool, page: range) -> tuple[pa.RecordBatch, np.ndarray]:
    """These people's rows, one after another, and where each one's begin."""
    index, parts, owners = _index(pool), [], []
    groups = set().union(*(index.groups[number] for number in page))
    for _, rows in _batches(pool, (*pool.person_columns, *pool.value_columns), groups):
        numbers = _owners(pool, rows, index.numbers)
        is_theirs = (numbers >= page.start) & (numbers < page.stop)
        parts.append(rows.select(pool.value_columns).filter(is_theirs))
        owners.append(numbers[is_theirs])
    rows = pa.concat_batches(parts).take(np.argsort(np.concatenate(owners), kind="stable"))
    return rows, np.cumsum([0, *index.rows[page.start : page.stop]])


def people_in(path: Path) -> list[Member] | None:
    """None if this is no pooled table, or one without rows."""
    if not (pool := _pool(path, *file_identity(path))):
        return None
    try:
        index = _index(pool)
    except Unopenable as error:
        return [Member(fault=str(error))]
    return [
        Member("/".join(part or "blank" for part in person), (), count * BYTES_PER_ROW, "", number)
        for (person, number), count in zip(index.numbers.items(), index.rows, strict=True)
    ] or None


def _opened(path: Path) -> _Pool:
    with _naming_damage():
        if pool := _pool(path, *file_identity(path)):
            return pool
    raise Unopenable("the file changed while it was being read")


def person_digest(path: Path, number: int) -> str:
    """SHA-256 of the person's values. One pass serves everybody. Raises `Unopenable`."""
    with _naming_damage():
        return _digests(_opened(path))[number]


def person_file(path: Path, number: int) -> tuple[bytes, str]:
    """The person's rows as a Parquet file, and their `person_digest`. Raises `Unopenable`."""
    pool = _opened(path)
    index = _index(pool)
    with _naming_damage():
        page, person = index.pages[number], list(index.numbers)[number]
        rows, starts = _page(pool, page)
        rows = rows.slice(starts[number - page.start], index.rows[number])
        digest = _Digest(pool, person, rows)
        digest.add(map(_as_numbers, rows.columns))
        for name, text in zip(pool.person_columns, person, strict=True):
            rows = rows.append_column(name, pa.repeat(text, len(rows)))
        file = pa.BufferOutputStream()
        plain = {"compression": None, "write_statistics": False}
        pq.write_table(pa.table(rows), file, use_dictionary=list(pool.person_columns), **plain)
    return file.getvalue().to_pybytes(), str(digest)
