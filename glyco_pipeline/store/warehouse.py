"""The DuckDB warehouse: written aside by one step, and read-only ever after."""

import glob
import threading
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import duckdb
import pandas as pd
import pyarrow as pa

from glyco_pipeline.errors import InputError
from glyco_pipeline.settings.sections import Preparation

DATABASE = "warehouse.duckdb"
SPILL = "spill"  # beside a database that is being written, for what does not fit in memory
_BATCH_PATIENTS = 50
_STORED_IN_ORDER = ("slots", "windows")  # a patient's rows lie together, and in order of time


def batches(patients: list[str], size: int = _BATCH_PATIENTS) -> list[list[str]]:
    """Few enough at a time that their rows fit in memory."""
    return [patients[at : at + size] for at in range(0, len(patients), size)]


@contextmanager
def connect(
    path: Path | None, *, read_only: bool = True, folders: Sequence[Path] = ()
) -> Iterator[duckdb.DuckDBPyConnection]:
    """A connection that reaches no network, and no other file than those in `folders`.

    Somebody else's database can hold views and macros that would. Without a path, it is in memory.
    """
    config: dict[str, str | bool | int | float | list[str]] = {
        "autoinstall_known_extensions": False,
        "autoload_known_extensions": False,
        "temp_directory": "",  # by default it spills health data into the working directory
    }
    # Attached rather than opened: DuckDB reuses an open database of the same path, even after
    # the file has been replaced.
    with duckdb.connect(":memory:", config=config) as connection:
        connection.execute("SET enable_progress_bar = false")
        if path is not None:
            literal = str(path).replace("'", "''")
            # By default DuckDB writes a format that its 1.x releases cannot open.
            option = "READ_ONLY" if read_only else "STORAGE_VERSION 'v1.0.0'"
            connection.execute(f"ATTACH '{literal}' AS warehouse ({option})")
            if not read_only:
                connection.execute("SET temp_directory = ?", [str(path.with_name(SPILL))])
            # DuckDB checks a pattern, and then each file that matches it.
            allowed = [text for at in map(str, folders) for text in (at, glob.escape(at))]
            connection.execute("SET allowed_directories = ?::VARCHAR[]", [allowed])
            connection.execute("SET enable_external_access = false")
            connection.execute("USE warehouse")
        try:
            yield connection
        except duckdb.PermissionException as error:
            raise InputError(
                f"the warehouse refers to a file outside itself ({error}); remove cohort/warehouse "
                "from the home, and the next run builds it anew"
            ) from None


def append(connection: duckdb.DuckDBPyConnection, name: str, rows: pa.Table) -> None:
    """`name` is always one of our table names, never a user's text."""
    connection.register("incoming", rows)
    connection.execute(f"CREATE TABLE IF NOT EXISTS {name} AS FROM incoming LIMIT 0")
    connection.execute(f"INSERT INTO {name} FROM incoming")
    connection.unregister("incoming")


class _Reader:
    """Reads for all the views of one cohort, from any thread."""

    def __init__(self) -> None:
        self._lock = threading.Lock()  # a connection runs one query at a time
        self._columns: dict[str, list[str]] = {}
        self._places: dict[str, dict[str, list[int]]] = {}

    def columns(self, connection: duckdb.DuckDBPyConnection, name: str) -> list[str]:
        with self._lock:
            if name not in self._columns:
                self._columns[name] = connection.table(name).columns
            return self._columns[name]

    def _place(self, connection: duckdb.DuckDBPyConnection, name: str, patient: str) -> list[int]:
        """The first row, the last, and how many. To find a patient by id is to scan everybody."""
        if name not in self._places:
            query = f"SELECT patient_id, min(rowid), max(rowid), count(*) FROM {name} GROUP BY 1"
            self._places[name] = {key: rest for key, *rest in connection.execute(query).fetchall()}
        return self._places[name].get(patient, [0, -1, 0])

    def rows(
        self,
        connection: duckdb.DuckDBPyConnection,
        name: str,
        patients: list[str],
        columns: Sequence[str],
        time: str | None,
    ) -> pd.DataFrame:
        quoted = (column.replace('"', '""') for column in columns)  # the file gave their names
        listed = ", ".join(f'{name}."{column}"' for column in quoted)
        select = f"SELECT {listed} FROM {name} WHERE"
        order = f"ORDER BY patient_id, {time}, rowid" if time else "ORDER BY patient_id, rowid"
        theirs = "patient_id IN (SELECT unnest(?::VARCHAR[]))"
        with self._lock:
            if len(patients) != 1:
                return connection.execute(f"{select} {theirs} {order}", [patients]).df()
            first, last, count = self._place(connection, name, patients[0])
            select += f" rowid BETWEEN {first} AND {last}"
            if name not in _STORED_IN_ORDER or not count or count != last - first + 1:
                return connection.execute(f"{select} AND patient_id = ? {order}", patients).df()
            rows = connection.sql(select).to_arrow_table()
        # As DuckDB's own frames, which take several times as long: nullable only if need be.
        flags = [c for c in columns if rows[c].type == pa.bool_() and rows[c].null_count]
        values = {
            c: pd.BooleanDtype().__from_arrow__(rows[c]) if c in flags else rows[c].to_pandas()
            for c in columns
        }
        return pd.DataFrame(values, copy=False)


class Memo:
    """What was worked out from one patient's rows alone, for the next fold that may see them."""

    def __init__(self) -> None:
        self._topics: dict[str, tuple[Hashable, dict[Hashable, Any]]] = {}
        self._locks: dict[str, threading.Lock] = {}

    @contextmanager
    def notes(self, topic: str, settings: Hashable) -> Iterator[dict[Hashable, Any]]:
        """To read and to add to, while others wait rather than do the same work.

        Those of other settings are dropped, which bounds the memory.
        """
        with self._locks.setdefault(topic, threading.Lock()):
            if topic not in self._topics or self._topics[topic][0] != settings:
                self._topics[topic] = settings, {}
            yield self._topics[topic][1]


@dataclass(frozen=True)
class Cohort:
    """Some patients' view of a warehouse. A study sees nothing else, so it cannot leak."""

    connection: duckdb.DuckDBPyConnection
    patients: list[str]
    preparation: Preparation
    before: dict[str, pd.Timestamp] = field(default_factory=dict)  # hides later rows
    is_live: bool = False  # new recordings, for which no rule may look at the rest of the night
    # Gives one patient's rows of a table that only some studies need, and the warehouse lacks.
    beside: Mapping[str, Callable[[str], pd.DataFrame]] = field(default_factory=dict)
    memo: Memo = field(default_factory=Memo, repr=False, compare=False)
    _reader: _Reader = field(default_factory=_Reader, repr=False, compare=False)

    def only(self, patients: list[str]) -> "Cohort":
        return replace(self, patients=sorted(set(patients).intersection(self.patients)))

    def groups(self) -> dict[str, str]:
        """Each patient's group. Ids that share a trace are one person, and have one group."""
        people = self.table("patients", ["patient_id", "group_id"])
        return dict(zip(people["patient_id"], people["group_id"], strict=True))

    def one_by_one(self) -> Iterator[tuple[str, "Cohort"]]:
        for patient in sorted(self.patients):
            yield patient, replace(self, patients=[patient])

    def table(self, name: str, columns: Sequence[str] | None = None) -> pd.DataFrame:
        """These patients' rows, by patient and time; with all columns, or with those named."""
        if name in self.beside:
            time: str | None = "time"
            rows = pd.concat(map(self.beside[name], sorted(self.patients)), ignore_index=True)
        else:
            stored = self._reader.columns(self.connection, name)
            # A span is known only once it has ended.
            time = next((column for column in ("time", "end_time") if column in stored), None)
            wanted = {*(columns or stored), *(("patient_id", time) if self.before else ())}
            read = [column for column in stored if column in wanted]
            rows = self._reader.rows(self.connection, name, self.patients, read, time)
        if self.before and time:
            if len(self.patients) == 1:
                end = self.before.get(self.patients[0], pd.NaT)
            else:
                end = rows["patient_id"].map(self.before)
            rows = rows[rows[time] < end].reset_index(drop=True)
        return rows if columns is None else rows[list(columns)]
