"""Dagster's instance for a history that may be somebody else's. A home's dagster.yaml names it.

That way the UI's own processes pass through it too.
"""

import sqlite3
from contextlib import closing
from pathlib import Path
from typing import Any

import dagster as dg
from dagster._core.instance.ref import InstanceRef
from dagster._core.storage.event_log import SqliteEventLogStorage

from glyco_pipeline.errors import InputError
from glyco_pipeline.store.confinement import refuse_hard_links
from glyco_pipeline.store.home import partition_key

_WITH_PENDING_WORK = ("history/runs.db", "schedules/schedules.db")


def _refuse_stored_sql(database: Path) -> None:
    """A trigger or a view could put a run in the queue after the queue has been emptied."""
    query = "SELECT type, name FROM sqlite_master WHERE lower(type) NOT IN ('table', 'index')"
    with closing(sqlite3.connect(database, timeout=60)) as connection:
        if found := connection.execute(query).fetchone():
            raise InputError(
                f"{database} holds the {found[0]} {found[1]!r}, which Dagster did not make. "
                f"Move {database.parents[1]} away to go on without the history"
            )


class GuardedInstance(dg.DagsterInstance):
    def __init__(self, **parts: Any) -> None:
        log: Any = parts["event_storage"]
        if isinstance(log, SqliteEventLogStorage):  # which names a file after each run's id
            for method in ("conn_string_for_shard", "path_for_shard"):
                stock = getattr(log, method)
                setattr(log, method, lambda run_id, stock=stock: stock(partition_key(run_id)))
        super().__init__(**parts)

    @classmethod
    def config_schema(cls) -> dict[str, Any]:
        return {}

    @staticmethod
    def config_defaults(base_dir: str) -> Any:
        """Dagster asks for these before it opens any database."""
        for database in (Path(base_dir, name) for name in _WITH_PENDING_WORK):
            refuse_hard_links(database.parent)
            if database.is_file():
                _refuse_stored_sql(database)
        return InstanceRef.config_defaults(base_dir)
