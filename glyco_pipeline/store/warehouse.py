"""The DuckDB warehouse: built in one go, read-only ever after."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import duckdb
import pandas as pd
import pyarrow as pa

from glyco_pipeline.settings.sections import SLOT_MIN, Preparation

DATABASE = "warehouse.duckdb"
_BATCH_PATIENTS = 50


def batches(patients: list[str]) -> list[list[str]]:
    """Few enough at a time that their rows fit in memory."""
    return [patients[at : at + _BATCH_PATIENTS] for at in range(0, len(patients), _BATCH_PATIENTS)]


@contextmanager
def connect(path: Path | None, *, read_only: bool = True) -> Iterator[duckdb.DuckDBPyConnection]:
    """A connection that can fetch nothing from the network. Without a path, in memory."""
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
            connection.execute("USE warehouse")
        yield connection


def append(connection: duckdb.DuckDBPyConnection, name: str, rows: pa.Table) -> None:
    """`name` is always one of our table names, never a user's text."""
    connection.register("incoming", rows)
    connection.execute(f"CREATE TABLE IF NOT EXISTS {name} AS FROM incoming LIMIT 0")
    connection.execute(f"INSERT INTO {name} FROM incoming")
    connection.unregister("incoming")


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

    def only(self, patients: list[str]) -> "Cohort":
        return replace(self, patients=sorted(set(self.patients) & set(patients)))

    def one_by_one(self) -> Iterator[tuple[str, "Cohort"]]:
        for patient in sorted(self.patients):
            yield patient, replace(self, patients=[patient])

    def table(self, name: str) -> pd.DataFrame:
        """These patients' rows, by patient and time."""
        if name in self.beside:
            time: str | None = "time"
            rows = pd.concat(map(self.beside[name], sorted(self.patients)), ignore_index=True)
        else:
            columns = self.connection.table(name).columns
            # A span is known only once it has ended.
            time = next((column for column in ("time", "end_time") if column in columns), None)
            order = f"patient_id, {time}, rowid" if time else "patient_id, rowid"
            rows = self.connection.execute(
                f"FROM {name} WHERE patient_id IN (SELECT unnest(?::VARCHAR[])) ORDER BY {order}",
                [self.patients],
            ).df()
        if self.before and time:
            rows = rows[rows[time] < rows["patient_id"].map(self.before)].reset_index(drop=True)
        return rows


def audit_missingness(connection: duckdb.DuckDBPyConnection, limit: float) -> dict[str, float]:
    """Test the missingness rule afresh, from the slots, without trusting the stored fractions.

    `offending_windows` counts windows whose time lies in no period, in a dropped one, or in one
    that by this recount lacks more than `limit`.
    """
    query = f"""
        WITH
        some_slots AS (FROM slots WHERE patient_id BETWEEN $first AND $last),
        some_periods AS (FROM periods WHERE patient_id BETWEEN $first AND $last),
        some_windows AS (FROM windows WHERE patient_id BETWEEN $first AND $last),
        recounted AS (
            SELECT slots.patient_id, start_time, end_time, periods.is_kept,
                greatest(0, count(*) - count(observed_mg_dl) * cadence_min // {SLOT_MIN})
                    / count(*) AS missing
            FROM some_slots AS slots ASOF JOIN some_periods AS periods
                ON slots.patient_id = periods.patient_id AND time >= start_time
            GROUP BY slots.patient_id, start_time, end_time, periods.is_kept, cadence_min
        )
        SELECT
            count(*) AS windows,
            count(*) FILTER (NOT coalesce(time < end_time AND is_kept AND missing <= $limit, false))
                AS offending_windows,
            coalesce(max(missing), 0) AS highest_missing_fraction,
            (SELECT count(*) FROM some_periods) AS periods,
            (SELECT count(*) FROM some_periods WHERE NOT is_kept) AS periods_dropped
        FROM some_windows AS windows ASOF LEFT JOIN recounted
            ON windows.patient_id = recounted.patient_id AND time >= start_time
    """
    listed = "SELECT patient_id FROM periods UNION SELECT patient_id FROM windows ORDER BY 1"
    parts = [
        connection.sql(query, params={"limit": limit, "first": some[0], "last": some[-1]})
        .to_arrow_table()
        .to_pylist()[0]
        for some in batches([patient for (patient,) in connection.sql(listed).fetchall()])
    ]
    return {
        name: (max if name == "highest_missing_fraction" else sum)(part[name] for part in parts)
        for name in parts[0]
    }
