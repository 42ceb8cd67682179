"""The home's Dagster instance: one history for the command line and the UI."""

import shutil
import sqlite3
import time
import uuid
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import dagster as dg
from filelock import FileLock, Timeout

from glyco_pipeline.defs import cluster
from glyco_pipeline.errors import GlycoError, InputError
from glyco_pipeline.store.atomic import write_text
from glyco_pipeline.store.home import Home

DATA_VERSION_TAG = "dagster/data_version"
PARTITION_TAG = "dagster/partition"
LAUNCH_TAG = "glyco/launch"  # the run's own id, if the driver launched it
_START_UP_SECONDS = 120
_INSTANCE_SETTINGS = """\
telemetry:
  enabled: false
python_logs:
  python_log_level: INFO
nux:
  enabled: false
concurrency:
  runs:
    max_concurrent_runs: 2
# Progress goes to the event log. Capturing stdout as well costs four processes a run.
compute_logs:
  module: dagster.core.storage.noop_compute_log_manager
  class: NoOpComputeLogManager
"""
_POSTGRES_SETTINGS = f"""\
storage:
  postgres:
    postgres_url:
      env: {cluster.POSTGRES_URL}
"""
_OWNER_KEY = "glyco/home"


def prepare_instance_folder(home: Home) -> Path:
    if not (home.dagster / "dagster.yaml").exists():
        write_text(home.dagster / "dagster.yaml", _INSTANCE_SETTINGS)
    return home.dagster


def _open_on_cluster(home: Home) -> dg.DagsterInstance:
    url = cluster.use_postgres()
    import psycopg2

    try:  # Dagster would retry for a long time, and then hide the cause
        psycopg2.connect(url, connect_timeout=10).close()
    except psycopg2.OperationalError as error:
        raise GlycoError(f"cannot use the database of {cluster.POSTGRES_URL}: {error}") from None
    except psycopg2.Error:  # its message would repeat the password
        raise InputError(f"{cluster.POSTGRES_URL} is not a valid address") from None
    if not (home.cluster_history / "dagster.yaml").exists():
        write_text(home.cluster_history / "dagster.yaml", _INSTANCE_SETTINGS + _POSTGRES_SETTINGS)
    instance = dg.DagsterInstance.from_config(str(home.cluster_history))
    # Partitions belong to the database, so two homes would overwrite each other's.
    notes, name = instance.daemon_cursor_storage, home.cluster_history / "id"
    with FileLock(home.lock("history")):
        if not name.exists():
            write_text(name, uuid.uuid4().hex)
    if notes.get_cursor_values({_OWNER_KEY}).get(_OWNER_KEY, name.read_text()) != name.read_text():
        instance.dispose()
        raise InputError(f"the database of {cluster.POSTGRES_URL} belongs to another home")
    notes.set_cursor_values({_OWNER_KEY: name.read_text()})
    return instance


def is_on_cluster(instance: dg.DagsterInstance, home: Home) -> bool:
    return Path(instance.root_directory).resolve() == home.cluster_history


def open_instance(home: Home, on_cluster: bool = False) -> dg.DagsterInstance:
    if on_cluster:
        return _open_on_cluster(home)
    if not (home.dagster / "history").exists():
        # Dagster creates its databases in many steps, and a kill among them would leave
        # ones that it cannot open. So they are made aside and moved in.
        with FileLock(home.lock("history")):
            draft = Home(home.staging / "history")
            shutil.rmtree(draft.root, ignore_errors=True)
            dg.DagsterInstance.from_config(str(prepare_instance_folder(draft))).dispose()
            prepare_instance_folder(home)
            for name in ("schedules", "history"):
                if not (home.dagster / name).exists():
                    (draft.dagster / name).rename(home.dagster / name)
            shutil.rmtree(draft.root)
    return dg.DagsterInstance.from_config(str(prepare_instance_folder(home)))


def last_materialization(
    instance: dg.DagsterInstance, key: dg.AssetKey, partition: str | None = None
) -> tuple[int, str | None]:
    """Its place in the event log and its data version; 0 and None if there is none."""
    wanted = dg.AssetRecordsFilter(key, asset_partitions=[partition] if partition else None)
    for record in instance.fetch_materializations(wanted, limit=1).records:
        assert record.asset_materialization
        return record.storage_id, (record.asset_materialization.tags or {}).get(DATA_VERSION_TAG)
    return 0, None


@contextmanager
def showing_alive(home: Home, run_id: str) -> Iterator[None]:
    """Hold a lock that the system releases if the process is killed."""
    path = home.lock(f"alive-{run_id}")
    with FileLock(path):
        try:
            yield
        finally:
            path.unlink(missing_ok=True)


def is_the_drivers(run: dg.DagsterRun) -> bool:
    """A re-execution in the UI copies the tag, but has another id."""
    return run.tags.get(LAUNCH_TAG) == run.run_id


def close_dead_runs(instance: dg.DagsterInstance, home: Home) -> None:
    """Mark killed runs as failed. Left as started, they would fill the run queue for good."""
    if Path(instance.root_directory).resolve() not in (home.dagster, home.cluster_history):
        return  # somebody else's instance, with runs that are not ours to judge
    status = dg.DagsterRunStatus
    for run in instance.get_runs(dg.RunsFilter(statuses=[status.STARTING, status.STARTED])):
        path = home.lock(f"alive-{run.run_id}")
        if path.exists():
            try:
                with FileLock(path, timeout=0):
                    path.unlink(missing_ok=True)
            except Timeout:
                continue
        else:  # about to start or finish, unless it has been silent for long
            last = instance.get_records_for_run(run.run_id, limit=1, ascending=False).records
            if last and time.time() - last[0].timestamp < _START_UP_SECONDS:
                continue
        instance.report_run_failed(run, "Its process was killed. The next run resumes the work.")


def forget_runs(instance: dg.DagsterInstance, run_ids: list[str]) -> None:
    """Delete runs with their logs and previews, down to the bytes in SQLite's free pages."""
    root = Path(instance.root_directory)
    for run_id in run_ids:
        instance.delete_run(run_id)
        shutil.rmtree(Path(instance.storage_directory(), run_id), ignore_errors=True)
        for shard in root.glob(f"history/runs/{run_id}.db*"):
            shard.unlink()
    for database in (root / "history" / "runs.db", root / "history" / "runs" / "index.db"):
        if database.exists():
            with closing(sqlite3.connect(database, timeout=60)) as connection:
                connection.execute("VACUUM")
                connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")
