"""Dagster's SQLite event log, with connections that stay open and events stored in bulk.

The stock storage makes a new engine for each query, and closing it syncs the file. A patient has
fifteen events, which would then take longer to record than the patient takes to prepare.
"""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, Self

import dagster as dg
import sqlalchemy
from dagster._core.storage.event_log import SqliteEventLogStorage
from dagster._core.storage.event_log.schema import (
    AssetCheckExecutionsTable,
    SqlEventLogStorageTable,
)

_INDEX = "index"
_CHECK = dg.DagsterEventType.ASSET_CHECK_EVALUATION
_MATERIALIZATION = dg.DagsterEventType.ASSET_MATERIALIZATION
_MOST_ENGINES = 6  # each run has a database of its own
_BUSY_SECONDS = 60


def _sync_at_checkpoints(connection: Any, _: Any) -> None:
    """A power cut can then lose the last events, but harms no file. The next run records them."""
    connection.execute("PRAGMA synchronous = NORMAL")


def _execution(event: dg.EventLogEntry, row: dict[str, Any], storage_id: int) -> dict[str, Any]:
    evaluation: Any = event.get_dagster_event().event_specific_data
    return {
        "asset_key": evaluation.asset_key.to_string(),
        "check_name": evaluation.check_name,
        "partition": evaluation.partition,
        "run_id": event.run_id,
        "execution_status": "SUCCEEDED" if evaluation.passed else "FAILED",
        "evaluation_event": row["event"],
        "evaluation_event_timestamp": row["timestamp"],
        "evaluation_event_storage_id": storage_id,
        "materialization_event_storage_id": evaluation.target_materialization_data.storage_id,
    }


class KeptOpenEventLog(SqliteEventLogStorage):
    """The files are the stock storage's, and the UI reads them with that."""

    def __init__(self, base_dir: str, inst_data: Any = None) -> None:
        self._engines: dict[str, sqlalchemy.Engine] = {}  # the most recently used last
        self._in_use: dict[str, sqlalchemy.Connection] = {}
        self._lock = threading.RLock()
        self._known_tables: set[str] = set()
        self._held: list[dg.EventLogEntry] | None = None
        super().__init__(base_dir, inst_data)

    @classmethod
    def from_config_value(cls, inst_data: Any, config_value: Any) -> Self:
        return cls(inst_data=inst_data, **config_value)

    def _engine(self, shard: str) -> sqlalchemy.Engine:
        if (engine := self._engines.pop(shard, None)) is None:
            with super().run_connection(shard):  # creates its tables, if it is new
                pass
            options = {"timeout": _BUSY_SECONDS}
            engine = sqlalchemy.create_engine(
                self.conn_string_for_shard(shard), connect_args=options
            )
            sqlalchemy.event.listen(engine, "connect", _sync_at_checkpoints)
        self._engines[shard] = engine
        if len(self._engines) > _MOST_ENGINES:
            self._engines.pop(next(iter(self._engines))).dispose()
        return engine

    @contextmanager
    def run_connection(self, run_id: str | None = None) -> Iterator[sqlalchemy.Connection]:
        """One that is asked for inside another joins its transaction."""
        shard = str(run_id)
        with self._lock:
            if shard in self._in_use:
                yield self._in_use[shard]
                return
            with self._engine(shard).begin() as self._in_use[shard]:
                try:
                    yield self._in_use[shard]
                finally:
                    del self._in_use[shard]

    def index_connection(self) -> Any:
        return self.run_connection(_INDEX)

    def has_table(self, table_name: str) -> bool:
        if table_name not in self._known_tables and super().has_table(table_name):
            self._known_tables.add(table_name)
        return table_name in self._known_tables

    def store_event(self, event: dg.EventLogEntry) -> None:
        if self._held is not None and event.dagster_event_type in (_MATERIALIZATION, _CHECK):
            self._held.append(event)
        else:
            super().store_event(event)

    @contextmanager
    def in_bulk(self) -> Iterator[None]:
        """Holds one run's materializations and unplanned check results back until the end."""
        self._held = events = list[dg.EventLogEntry]()
        try:
            yield
        finally:
            self._held = None
        if events:
            self._store_together(events)

    def _store_together(self, events: list[dg.EventLogEntry]) -> None:
        rows, log = list(map(self._event_to_row, events)), SqlEventLogStorageTable
        with self.run_connection(events[0].run_id) as connection:
            connection.execute(log.insert(), rows)
        with self.index_connection() as connection:
            connection.execute(log.insert(), rows)
            # The transaction has the database to itself, so its rows are the last ones.
            first = connection.scalar(sqlalchemy.func.max(log.c.id)) - len(rows) + 1
            made, executions = {}, []
            for storage_id, (event, row) in enumerate(zip(events, rows, strict=True), first):
                if event.dagster_event_type == _CHECK:
                    executions.append(_execution(event, row, storage_id))
                else:
                    made[storage_id] = event
            if executions:
                connection.execute(AssetCheckExecutionsTable.insert(), executions)
            self.store_asset_event_tags(list(made.values()), list(made))
            for last in {
                event.get_dagster_event().asset_key: at for at, event in made.items()
            }.values():
                self.store_asset_event(made[last], last)

    def dispose(self) -> None:
        while self._engines:
            self._engines.popitem()[1].dispose()
        super().dispose()


def in_bulk(instance: dg.DagsterInstance) -> AbstractContextManager[Any]:
    log = instance.event_log_storage
    return log.in_bulk() if isinstance(log, KeptOpenEventLog) else nullcontext()


def all_or_nothing(instance: dg.DagsterInstance) -> AbstractContextManager[Any]:
    """A kill then leaves no materialization without its checks."""
    log = instance.event_log_storage
    return log.index_connection() if isinstance(log, KeptOpenEventLog) else nullcontext()
