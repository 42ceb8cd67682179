"""predictions.parquet, written and read a patient at a time: each has a row group of their own."""

import json
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

FILE = "predictions.parquet"
_OWNERS = b"glyco_patients"  # in a file's metadata: whose rows each row group holds
_TEXT = pa.dictionary(pa.int32(), pa.string())
Piece = tuple[str, pa.Table]  # a patient and their rows, with text as dictionaries


def pieces_of(rows: pd.DataFrame) -> list[Piece]:
    """By patient. Each one's rows keep their order."""
    if rows.empty:
        return []
    table = pa.Table.from_pandas(rows, preserve_index=False, nthreads=1)
    for at, column in enumerate(table.schema):
        if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
            encoded = pc.dictionary_encode(table[at]).combine_chunks().cast(_TEXT)
            table = table.set_column(at, column.name, encoded)
    ids = table["patient_id"].combine_chunks()
    codes, patients = ids.indices.to_numpy(), ids.dictionary.to_pylist()
    if len(patients) == 1:
        return [(patients[0], table)]
    places = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])
    table, place_of = table.combine_chunks(), dict(zip(patients, places, strict=False))
    return [(patient, table.take(place_of[patient])) for patient in sorted(patients)]


def _among(names: list[str], wanted: Sequence[str] | None) -> list[str]:
    return [name for name in names if wanted is None or name in wanted]


class _File:
    def __init__(self, path: Path) -> None:
        self.path, self.metadata = path, pq.read_metadata(path)
        self.schema = self.metadata.schema.to_arrow_schema()
        self.texts = [column.name for column in self.schema if column.type == pa.string()]
        owners = (self.metadata.metadata or {}).get(_OWNERS)
        self.owners: list[str] | None = json.loads(owners) if owners else None

    def frame(self) -> pd.DataFrame:
        with pq.ParquetFile(self.path) as file:
            return file.read().to_pandas()

    def group(self, number: int, columns: Sequence[str] | None) -> pa.Table:
        with pq.ParquetFile(self.path, metadata=self.metadata, read_dictionary=self.texts) as file:
            return file.read_row_group(number, columns, use_threads=False)


class Predictions:
    """A study's predictions in some files, or in a frame. Only `whole` reads them all at once."""

    def __init__(self, source: Sequence[Path] | pd.DataFrame) -> None:
        self._source = source

    @cached_property
    def _files(self) -> list[_File]:
        return [] if isinstance(self._source, pd.DataFrame) else list(map(_File, self._source))

    @cached_property
    def _places(self) -> dict[str, list[tuple[_File, int] | pa.Table]]:
        if isinstance(self._source, pd.DataFrame):
            return {patient: [rows] for patient, rows in pieces_of(self._source)}
        places: dict[str, list[tuple[_File, int] | pa.Table]] = defaultdict(list)
        for file in self._files:
            # An earlier release mixed patients in its files, which it held whole too.
            for patient, rows in pieces_of(file.frame()) if file.owners is None else ():
                places[patient].append(rows)
            for number, patient in enumerate(file.owners or ()):
                places[patient].append((file, number))
        return dict(places)

    @property
    def patients(self) -> list[str]:
        """Those who have a row, in the order stored."""
        return list(self._places)

    @cached_property
    def columns(self) -> list[str]:
        if isinstance(self._source, pd.DataFrame):
            return list(self._source.columns)
        return list(dict.fromkeys(name for file in self._files for name in file.schema.names))

    def __len__(self) -> int:
        if isinstance(self._source, pd.DataFrame):
            return len(self._source)
        return sum(file.metadata.num_rows for file in self._files)

    def _tables(self, patient: str, columns: Sequence[str] | None = None) -> Iterator[pa.Table]:
        for place in self._places.get(patient, ()):
            if isinstance(place, tuple):
                file, number = place
                yield file.group(number, _among(file.schema.names, columns))
            else:
                yield place.select(_among(place.schema.names, columns))

    def pieces(self) -> Iterator[Piece]:
        return ((patient, rows) for patient in self.patients for rows in self._tables(patient))

    def of(self, patient: str, columns: Sequence[str] | None = None) -> pd.DataFrame:
        """One patient's rows, with those of `columns` that exist. Text comes as categories."""
        frames = [rows.to_pandas(use_threads=False) for rows in self._tables(patient, columns)]
        if len(frames) == 1:
            return frames[0]
        if frames:
            return pd.concat(frames, ignore_index=True)
        return pd.DataFrame(columns=list(columns or self.columns))

    def frame_of(self, patients: Iterable[str]) -> pd.DataFrame:
        """Some patients' rows, as `whole` would have them."""
        frames = [self.of(patient) for patient in patients if patient in self._places]
        texts = [dict.fromkeys(rows.select_dtypes("category"), "str") for rows in frames]
        frames = [rows.astype(kinds) for rows, kinds in zip(frames, texts, strict=True)]
        return pd.concat(frames or [pd.DataFrame(columns=self.columns)], ignore_index=True)

    def head(self) -> pd.DataFrame:
        """The first patient's rows, for a preview."""
        return self.frame_of(self.patients[:1])

    def whole(self) -> pd.DataFrame:
        if isinstance(self._source, pd.DataFrame):
            return self._source
        return pd.concat([file.frame() for file in self._files], ignore_index=True)


def _widened(schema: pa.Schema, other: pa.Schema) -> pa.Schema:
    """With the columns of both, and pandas's notes on each, which say what may be missing."""
    wider = pa.unify_schemas([schema, other], promote_options="permissive")
    notes = schema.pandas_metadata
    known = [note for note in notes["columns"] if note["name"] in schema.names]
    notes["columns"] = known + [
        note for note in other.pandas_metadata["columns"] if note["name"] not in schema.names
    ]
    return wider.with_metadata({"pandas": json.dumps(notes)})


def _conformed(rows: pa.Table, schema: pa.Schema) -> pa.Table:
    columns = [
        rows[name].cast(kind) if name in rows.schema.names else pa.nulls(len(rows), kind)
        for name, kind in zip(schema.names, schema.types, strict=True)
    ]
    return pa.table(columns, schema=schema)


class _Writer:
    def __init__(self, path: Path, schema: pa.Schema) -> None:
        self.schema, self._owners = schema, list[str]()
        texts = [column.name for column in schema if column.type == _TEXT]
        self._writer = pq.ParquetWriter(
            path,
            schema,
            compression="zstd",
            use_dictionary=texts,
            column_encoding={"time": "DELTA_BINARY_PACKED"},
            write_statistics=["patient_id"],
            write_batch_size=2**16,
            store_schema=False,  # or the text would be read back as categories
        )

    def write(self, patient: str, rows: pa.Table) -> None:
        self._writer.write_table(_conformed(rows, self.schema), len(rows))
        self._owners.append(patient)

    def close(self) -> None:
        if self._writer.is_open:
            notes = {b"pandas": self.schema.metadata[b"pandas"], _OWNERS: json.dumps(self._owners)}
            self._writer.add_key_value_metadata(notes)
            self._writer.close()


def write_predictions(folder: Path, pieces: Iterable[Piece]) -> Predictions:
    path, writer = folder / FILE, None
    with ExitStack() as closing:
        for patient, rows in pieces:
            if writer is None:
                closing.callback((writer := _Writer(path, rows.schema)).close)
            elif not (schema := _widened(writer.schema, rows.schema)).equals(writer.schema):
                # A column that the patients so far lack, as of a rival that only some have.
                writer.close()
                narrow = path.rename(path.with_suffix(".narrow"))
                closing.callback((writer := _Writer(path, schema)).close)
                for piece in Predictions([narrow]).pieces():
                    writer.write(*piece)
                narrow.unlink()
            writer.write(patient, rows)
    if writer is None:
        pd.DataFrame().to_parquet(path, index=False)
    return Predictions([path])
