"""Dagster's history in a copied home launches nothing, and reaches nothing outside."""

import shutil
import sqlite3
import time
from contextlib import closing

import dagster as dg
import pytest
from dagster._core.definitions.run_request import InstigatorType
from dagster._core.execution.backfill import BulkActionStatus, PartitionBackfill
from dagster._core.remote_origin import RegisteredCodeLocationOrigin, RemoteRepositoryOrigin
from dagster._core.scheduler.instigation import (
    InstigatorState,
    InstigatorStatus,
    SensorInstigatorData,
    TickData,
    TickStatus,
)
from dagster._core.test_utils import create_run_for_test
from dagster._utils.error import SerializableErrorInfo

from glyco_pipeline.defs import history
from glyco_pipeline.defs.run_queue import cancel_leftover_requests
from glyco_pipeline.errors import InputError
from glyco_pipeline.store.home import create_home

Status = dg.DagsterRunStatus
REPOSITORY = RemoteRepositoryOrigin(RegisteredCodeLocationOrigin("here"), "repo")
CONFIG = {"resources": {"glyco": {"config": {"seed": 7}}}}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    history.open_instance(home := create_home(tmp_path_factory.mktemp("original"))).dispose()
    return home.root


@pytest.fixture
def home(original, tmp_path):
    return create_home(shutil.copytree(original, tmp_path / "home"))


@pytest.fixture
def instance(home):
    with history.open_instance(home) as opened:
        yield opened


def add_run(instance, status, job="run_pipeline", **options):
    origin = REPOSITORY.get_job_origin(job)
    return create_run_for_test(instance, job, status=status, remote_job_origin=origin, **options)


def alter(home, statement):
    with closing(sqlite3.connect(home.dagster / "history/runs.db")) as connection, connection:
        connection.execute(statement)


def test_runs_that_were_left_waiting_are_canceled_and_keep_their_config(instance):
    for job in ("rollback", "run_pipeline"):
        for status in (Status.QUEUED, Status.NOT_STARTED):
            add_run(instance, status, job, run_config=CONFIG)
    run_id = "0" * 8 + "-0000" * 3 + "-" + "0" * 12
    add_run(instance, Status.NOT_STARTED, run_id=run_id, tags={history.LAUNCH_TAG: run_id})
    cancel_leftover_requests(instance)
    of_a_living_command, *others = instance.get_runs()
    assert [(run.status, run.run_config) for run in others] == [(Status.CANCELED, CONFIG)] * 4
    assert of_a_living_command.status == Status.NOT_STARTED


def test_a_run_that_cannot_be_canceled_keeps_the_ui_from_starting(home, instance):
    add_run(instance, Status.QUEUED)
    alter(home, "UPDATE runs SET run_id = 'another than in its body'")
    with pytest.raises(InputError, match="cannot be canceled"):
        cancel_leftover_requests(instance)


def test_a_backfill_does_not_go_on(instance):
    origin = REPOSITORY.get_partition_set_origin("folds")
    instance.add_backfill(
        PartitionBackfill(
            backfill_id="theirs",
            status=BulkActionStatus.REQUESTED,
            from_failure=False,
            tags={},
            backfill_timestamp=time.time(),
            partition_set_origin=origin,
            partition_names=["a"],
        )
    )
    cancel_leftover_requests(instance)
    assert instance.get_backfill("theirs").status == BulkActionStatus.CANCELED


@pytest.mark.parametrize("status", [TickStatus.STARTED, TickStatus.FAILURE])
def test_a_tick_is_not_resumed_and_the_sensor_looks_afresh(instance, status):
    origin, kind = REPOSITORY.get_instigator_origin("new_data"), InstigatorType.SENSOR
    cursor = SensorInstigatorData(cursor='{"launched": "these files"}')
    state = instance.add_instigator_state(
        InstigatorState(origin, kind, InstigatorStatus.RUNNING, cursor)
    )
    ids = state.instigator_origin_id, state.selector_id
    instance.create_tick(
        TickData(
            *(ids[0], "new_data", kind, status, time.time()),
            error=SerializableErrorInfo("lost", [], None) if status == TickStatus.FAILURE else None,
            selector_id=ids[1],
            run_requests=[dg.RunRequest(run_config=CONFIG)],
            reserved_run_ids=["reserved"],
        )
    )
    cancel_leftover_requests(instance)
    assert [tick.status for tick in instance.get_ticks(*ids)] == [TickStatus.SKIPPED]
    assert instance.get_instigator_state(*ids).instigator_data.cursor is None


def test_the_id_of_a_run_is_no_path(home, instance, tmp_path):
    (home.root / ".locks/alive-..").mkdir()
    (canary := tmp_path / "canary.lock").touch()
    run_id = add_run(instance, Status.STARTED).run_id
    name = "../../../../canary"  # from the folder of the event logs, and from that among the locks
    alter(home, f"UPDATE runs SET run_id='{name}', run_body=replace(run_body,'{run_id}','{name}')")
    history.close_dead_runs(instance, home)
    history.forget_runs(instance, [name])
    assert set(tmp_path.iterdir()) == {home.root, canary}


def test_a_history_that_shares_its_files_with_another_is_not_written(home, instance, tmp_path):
    (tmp_path / "original.db").hardlink_to(home.dagster / "history/runs.db")
    with pytest.raises(InputError, match=r"runs\.db is a hard link"):
        history.open_instance(home)


def test_no_history_is_opened_where_sqlite_would_cut_the_path_short(tmp_path):
    with pytest.raises(InputError, match=r'"\?"'):
        history.open_instance(create_home(tmp_path / "what?now"))
    assert not (tmp_path / "what").exists()


def test_a_history_that_could_fill_its_own_queue_is_refused(home, instance):
    alter(
        home,
        "CREATE TRIGGER again AFTER INSERT ON daemon_heartbeats "
        "BEGIN UPDATE runs SET status = 'QUEUED'; END",
    )
    with pytest.raises(InputError, match="trigger"):
        history.open_instance(home)
