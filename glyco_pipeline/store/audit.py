"""Test the missingness rule afresh, from the slots, without trusting the stored fractions."""

from collections.abc import Collection, Iterable

import duckdb

from glyco_pipeline.settings.sections import SLOT_MIN
from glyco_pipeline.store.warehouse import batches

Recount = dict[str, float]

_TABLES = ("slots", "periods", "windows")
_HIGHEST = "highest_missing_fraction"
_COUNTS = ("windows", "offending_windows", "periods", "periods_dropped")
_RECOUNT = f"""
    recounted AS (
        SELECT slots.patient_id, start_time, end_time, periods.is_kept,
            greatest(0, count(*) - count(observed_mg_dl) * cadence_min // {SLOT_MIN})
                / count(*) AS missing
        FROM some_slots AS slots ASOF JOIN some_periods AS periods
            ON slots.patient_id = periods.patient_id AND time >= start_time
        GROUP BY slots.patient_id, start_time, end_time, periods.is_kept, cadence_min
    ),
    of_windows AS (
        SELECT windows.patient_id, count(*) AS windows, max(missing) AS {_HIGHEST},
            count(*) FILTER (NOT coalesce(time < end_time AND is_kept AND missing <= $limit, false))
                AS offending_windows
        FROM some_windows AS windows ASOF LEFT JOIN recounted
            ON windows.patient_id = recounted.patient_id AND time >= start_time
        GROUP BY 1
    ),
    of_periods AS (
        SELECT patient_id, count(*) AS periods, count(*) FILTER (NOT is_kept) AS periods_dropped
        FROM some_periods GROUP BY 1
    )
    FROM of_windows FULL JOIN of_periods USING (patient_id)
"""


def recount_patients(
    connection: duckdb.DuckDBPyConnection, limit: float, only: Collection[str] | None = None
) -> dict[str, Recount]:
    """By patient.

    `offending_windows` counts windows whose time lies in no period, in a dropped one, or in one
    that by this recount lacks more than `limit`.
    """
    # DuckDB skips by row number, but not by an id whose first letters everybody shares.
    rows_of = {
        table: {
            patient: span
            for patient, *span in connection.sql(
                f"SELECT patient_id, min(rowid), max(rowid) FROM {table} GROUP BY 1 ORDER BY 2"
            ).fetchall()
        }
        for table in _TABLES
    }
    patients = [p for p in rows_of["periods"] | rows_of["windows"] if only is None or p in only]
    recounts = {}
    for some in batches(patients):
        parts = []
        for table in _TABLES:
            edges = [edge for patient in some for edge in rows_of[table].get(patient, ())] or [0]
            parts.append(
                f"some_{table} AS (FROM {table} WHERE rowid BETWEEN {min(edges)} AND {max(edges)} "
                "AND patient_id IN (SELECT unnest($patients::VARCHAR[])))"
            )
        found = connection.sql(
            f"WITH {', '.join(parts)}, {_RECOUNT}", params={"limit": limit, "patients": some}
        )
        for row in found.to_arrow_table().to_pylist():
            recounts[row["patient_id"]] = {name: row[name] or 0 for name in (*_COUNTS, _HIGHEST)}
    return {patient: recounts[patient] for patient in patients}


def total_of(recounts: Iterable[Recount]) -> Recount:
    listed = list(recounts)
    total = {name: sum(recount[name] for recount in listed) for name in _COUNTS}
    return total | {_HIGHEST: float(max((recount[_HIGHEST] for recount in listed), default=0))}
