"""Dagster's SQLite event log, with connections that stay open.

The stock storage makes a new engine for each query, and closing it syncs the file. A patient has
fifteen events, which would then take longer to record than the patient takes to prepare.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

import sqlalchemy
from dagster._core.storage.event_log import SqliteEventLogStorage

_INDEX = "index"
_MOST_ENGINES = 6  # each run has a database of its own
_BUSY_SECONDS = 60


def _sync_at_checkpoints(connection: Any, _: Any) -> None:
    """A power cut can then lose the last events, but harms no file. The next run records them."""
    connection.execute("PRAGMA synchronous = NORMAL")


class KeptOpenEventLog(SqliteEventLogStorage):
    """The files are the stock storage's, and the UI reads them with that."""

    def __init__(self, base_dir: str, inst_data: Any = None) -> None:
        self._engines: dict[str, sqlalchemy.Engine] = {}  # the most recently used last
        self._engines_lock = threading.Lock()
        self._known_tables: set[str] = set()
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
        with self._engines_lock, self._engine(str(run_id)).begin() as connection:
            yield connection

    def index_connection(self) -> Any:
        return self.run_connection(_INDEX)

    def has_table(self, table_name: str) -> bool:
        if table_name not in self._known_tables and super().has_table(table_name):
            self._known_tables.add(table_name)
        return table_name in self._known_tables

    def dispose(self) -> None:
        while self._engines:
            self._engines.popitem()[1].dispose()
        super().dispose()
