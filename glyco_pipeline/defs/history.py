"""The home's Dagster instance: one history for the command line and the UI."""

import re
import shutil
import sqlite3
import time
import uuid
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import dagster as dg
import sqlalchemy
from dagster._core.instance.ref import InstanceRef
from dagster._core.storage.event_log import (
    DynamicPartitionsTable,
    SqlEventLogStorage,
    SqliteEventLogStorage,
)
from dagster._core.storage.runs import SqlRunStorage
from dagster._core.storage.runs.schema import BackfillTagsTable, BulkActionsTable
from filelock import FileLock, Timeout

from glyco_pipeline.defs import cluster
from glyco_pipeline.defs.event_log import KeptOpenEventLog
from glyco_pipeline.defs.instance_settings import write_instance_settings
from glyco_pipeline.errors import GlycoError, InputError
from glyco_pipeline.store.atomic import write_text
from glyco_pipeline.store.home import Home

DATA_VERSION_TAG = "dagster/data_version"
PARTITION_TAG = "dagster/partition"
BACKFILL_TAG = "dagster/backfill"
# The run's own id, if the driver launched it. The prefix hides the tag in the UI.
LAUNCH_TAG = ".dagster/glyco_launch"
_START_UP_SECONDS = 120
OWNER_KEY = "glyco/home"


def _open_folder(folder: Path, on_cluster: bool = False) -> dg.DagsterInstance:
    if "?" in str(folder):  # it would end the address of SQLite's file
        raise InputError(f'{folder}: Dagster cannot keep a history under a path with "?" in it')
    write_instance_settings(folder, on_cluster)
    return dg.DagsterInstance.from_config(str(folder))


def _is_embedded(instance: dg.DagsterInstance, home: Home) -> bool:
    """By the storage itself: under `dagster dev`, the home's dagster.yaml can name any other."""
    log = instance.event_log_storage
    return (
        Path(instance.root_directory).resolve() == home.dagster
        and isinstance(log, SqliteEventLogStorage)
        and Path(log.path_for_shard("index")).parent.resolve() == _events_folder(home).resolve()
    )


def _events_folder(home: Home) -> Path:
    return home.dagster / "history" / "runs"


@contextmanager
def kept_open(instance: dg.DagsterInstance, home: Home) -> Iterator[dg.DagsterInstance]:
    """The same history, for recording many events quickly, if it is the home's own SQLite."""
    if not _is_embedded(instance, home):
        yield instance
        return
    storage = {
        "module": KeptOpenEventLog.__module__,
        "class": KeptOpenEventLog.__name__,
        "config": {"base_dir": str(_events_folder(home))},
    }
    described = InstanceRef.from_dir(str(home.dagster), overrides={"event_log_storage": storage})
    with dg.DagsterInstance.from_ref(described) as quick:
        yield quick


def owner_of(instance: dg.DagsterInstance) -> str | None:
    """The one home that this history serves: its id on a cluster, its path in a deployment."""
    return instance.daemon_cursor_storage.get_cursor_values({OWNER_KEY}).get(OWNER_KEY)


def _open_on_cluster(home: Home) -> dg.DagsterInstance:
    url = cluster.use_postgres()
    import psycopg2

    try:  # Dagster would retry for a long time, and then hide the cause
        psycopg2.connect(url, connect_timeout=10).close()
    except psycopg2.OperationalError as error:
        raise GlycoError(f"cannot use the database of {cluster.POSTGRES_URL}: {error}") from None
    except psycopg2.Error:  # its message would repeat the password
        raise InputError(f"{cluster.POSTGRES_URL} is not a valid address") from None
    instance = _open_folder(home.cluster_history, on_cluster=True)
    # Partitions belong to the database, so two homes would overwrite each other's.
    name = home.cluster_history / "id"
    with FileLock(home.lock("history")):
        if not name.exists():
            write_text(name, uuid.uuid4().hex)
    if owner_of(instance) not in (None, name.read_text()):
        instance.dispose()
        raise InputError(f"the database of {cluster.POSTGRES_URL} belongs to another home")
    instance.daemon_cursor_storage.set_cursor_values({OWNER_KEY: name.read_text()})
    return instance


def is_on_cluster(instance: dg.DagsterInstance, home: Home) -> bool:
    return Path(instance.root_directory).resolve() == home.cluster_history


def is_homes_own(instance: dg.DagsterInstance, home: Home) -> bool:
    """Any other history may also hold runs and assets that are not ours."""
    return _is_embedded(instance, home) or is_on_cluster(instance, home)


def open_instance(home: Home, on_cluster: bool = False) -> dg.DagsterInstance:
    if on_cluster:
        return _open_on_cluster(home)
    if not (home.dagster / "history").exists():
        # Dagster creates its databases in many steps, and a kill among them would leave
        # ones that it cannot open. So they are made aside and moved in.
        with FileLock(home.lock("history")):
            draft = Home(home.staging / "history")
            shutil.rmtree(draft.root, ignore_errors=True)
            _open_folder(draft.dagster).dispose()
            home.dagster.mkdir(exist_ok=True)
            for name in ("schedules", "history"):
                if not (home.dagster / name).exists():
                    (draft.dagster / name).rename(home.dagster / name)
            shutil.rmtree(draft.root)
    return _open_folder(home.dagster)


def last_materialization(
    instance: dg.DagsterInstance, key: dg.AssetKey, partition: str | None = None
) -> tuple[int, str | None]:
    """Its place in the event log and its data version; 0 and None if there is none."""
    wanted = dg.AssetRecordsFilter(key, asset_partitions=[partition] if partition else None)
    for record in instance.fetch_materializations(wanted, limit=1).records:
        assert record.asset_materialization
        return record.storage_id, (record.asset_materialization.tags or {}).get(DATA_VERSION_TAG)
    return 0, None


def partition_versions(
    instance: dg.DagsterInstance, key: dg.AssetKey, only: set[str] | None = None
) -> dict[str, str]:
    """The data version of each partition that was materialized."""
    tags = instance.event_log_storage.get_latest_tags_by_partition(
        key,
        dg.DagsterEventType.ASSET_MATERIALIZATION,
        [DATA_VERSION_TAG],
        sorted(only) if only else None,
    )
    return {partition: found[DATA_VERSION_TAG] for partition, found in tags.items()}


def partition_positions(
    instance: dg.DagsterInstance, key: dg.AssetKey, only: set[str]
) -> Mapping[str, int]:
    """The place in the event log of each partition's last materialization."""
    return instance.get_latest_storage_id_by_partition(
        key, dg.DagsterEventType.ASSET_MATERIALIZATION, only
    )


@contextmanager
def showing_alive(home: Home, run_id: str) -> Iterator[None]:
    """Hold a lock that the system releases if the process is killed."""
    path = home.lock(f"alive-{run_id}")
    with FileLock(path):
        try:
            yield
        finally:
            with suppress(OSError):  # Windows cannot delete an open file
                path.unlink()


def is_the_drivers(run: dg.DagsterRun) -> bool:
    """A re-execution in the UI copies the tag, but has another id."""
    return run.tags.get(LAUNCH_TAG) == run.run_id


def _is_alive(instance: dg.DagsterInstance, home: Home, run: dg.DagsterRun) -> bool:
    path = home.lock(f"alive-{run.run_id}")
    if path.exists():
        try:
            with FileLock(path, timeout=0):
                return False
        except Timeout:
            return True
    if is_the_drivers(run):
        return False
    if run.status == dg.DagsterRunStatus.NOT_STARTED:
        return True  # the daemon submits what it has created, also after a restart
    # About to start or finish, unless it has been silent for long.
    last = instance.get_records_for_run(run.run_id, limit=1, ascending=False).records
    return bool(last) and time.time() - last[0].timestamp < _START_UP_SECONDS


def close_dead_runs(instance: dg.DagsterInstance, home: Home) -> None:
    """End the runs whose process was killed. Left open, they would fill the run queue for good."""
    is_shared = not is_homes_own(instance, home)
    if is_shared and owner_of(instance) != str(home.root):
        return
    status = dg.DagsterRunStatus
    unfinished = [status.NOT_STARTED, status.STARTING, status.STARTED, status.CANCELING]
    for listed in instance.get_runs(dg.RunsFilter(statuses=unfinished)):
        is_ours = is_the_drivers(listed) or home.lock(f"alive-{listed.run_id}").exists()
        if (is_shared and not is_ours) or _is_alive(instance, home, listed):
            continue
        run = instance.get_run_by_id(listed.run_id)  # it may have ended since it was listed
        if run and not run.is_finished:
            is_canceled = run.status == status.CANCELING
            report = instance.report_run_canceled if is_canceled else instance.report_run_failed
            report(run, "Its process was killed. The next run resumes the work.")
        home.lock(f"alive-{listed.run_id}").unlink(missing_ok=True)


def partition_set_names(instance: dg.DagsterInstance) -> list[str]:
    """All that the history holds, also of studies that are no longer defined."""
    storage = instance.event_log_storage
    assert isinstance(storage, SqlEventLogStorage)
    names = sqlalchemy.select(DynamicPartitionsTable.c.partitions_def_name).distinct()
    with storage.index_connection() as connection:
        return list(connection.scalars(names))


def forget_backfills(instance: dg.DagsterInstance, ids: list[str]) -> None:
    """Each lists the patients that it covered. Dagster has no call that deletes one."""
    storage = instance.run_storage
    assert isinstance(storage, SqlRunStorage)
    with storage.connect() as connection:
        for column in (BackfillTagsTable.c.backfill_id, BulkActionsTable.c.key):
            connection.execute(column.table.delete().where(column.in_(ids)))


def forget_runs(instance: dg.DagsterInstance, run_ids: list[str]) -> None:
    """Delete runs with their logs and previews, down to the bytes in SQLite's free pages."""
    root = Path(instance.root_directory)
    for run_id in run_ids:
        # The run goes last, so that an interrupted purge finds it again.
        instance.event_log_storage.delete_events(run_id)
        if re.fullmatch(r"[\w-]+", run_id):  # in somebody else's history it could be a path
            shutil.rmtree(Path(instance.storage_directory(), run_id), ignore_errors=True)
            for shard in root.glob(f"history/runs/{run_id}.db*"):
                shard.unlink()
        instance.run_storage.delete_run(run_id)
    for database in (root / "history" / "runs.db", root / "history" / "runs" / "index.db"):
        if database.exists():
            with closing(sqlite3.connect(database, timeout=60)) as connection:
                connection.execute("VACUUM")
                connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")
