"""Keep Dagster's SQLite connections open while the driver works.

Dagster makes a new engine for each query. That compiles the SQL again, and closing the last
connection syncs the file, which together cost more than reading a patient's recording does. It
has no setting for this, so the function that it calls is replaced for the while.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

import sqlalchemy
from dagster._core.storage.event_log.sqlite import sqlite_event_log
from dagster._core.storage.runs.sqlite import sqlite_run_storage

_MOST_ENGINES = 6  # each run has a database of its own


def _sync_at_checkpoints(connection: Any, _: Any) -> None:
    """A power cut can then lose the last events, but harms no file. The next run records them."""
    connection.execute("PRAGMA synchronous = NORMAL")


@contextmanager
def pooled_sqlite() -> Iterator[None]:
    engines: dict[str, sqlalchemy.Engine] = {}  # the most recently used last
    lock = threading.Lock()

    def engine_for(url: str, **options: Any) -> sqlalchemy.Engine:
        with lock:
            if (engine := engines.pop(url, None)) is None:
                engine = sqlalchemy.create_engine(
                    url, **options | {"poolclass": sqlalchemy.QueuePool}
                )
                sqlalchemy.event.listen(engine, "connect", _sync_at_checkpoints)
                engine.dispose = lambda close=True: None  # type: ignore[method-assign]
            engines[url] = engine
            if len(engines) > _MOST_ENGINES:
                engines.pop(next(iter(engines))).pool.dispose()
            return engine

    try:
        with ExitStack() as patches:
            for module in (sqlite_event_log, sqlite_run_storage):
                patches.enter_context(
                    patch.object(module, "create_engine", engine_for, create=True)
                )
            yield
    finally:
        for engine in engines.values():
            engine.pool.dispose()
