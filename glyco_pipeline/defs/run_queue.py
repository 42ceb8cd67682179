"""The queue of runs launched in the UI. Every home's dagster.yaml names this class."""

import json
import logging
from pathlib import Path
from typing import Any

import dagster as dg
import sqlalchemy
from dagster._core.execution.backfill import BulkActionsFilter, BulkActionStatus
from dagster._core.scheduler.instigation import (
    InstigatorTick,
    SensorInstigatorData,
    TickData,
    TickStatus,
)
from dagster._core.storage.schedules.schema import JobTickTable

from glyco_pipeline.defs.history import close_dead_runs, is_the_drivers
from glyco_pipeline.errors import InputError
from glyco_pipeline.store.home import enclosing_home

# Somebody is waiting for these, and training can fill every slot for days.
UNQUEUED_JOBS = ("rollback", "predict", "audit_lineage")
_SENSOR_TAG = "dagster/sensor_name"
log = logging.getLogger(__name__)


class RunQueue(dg.QueuedRunCoordinator):
    def submit_run(self, context: dg.SubmitRunContext) -> dg.DagsterRun:
        run, instance = context.dagster_run, self._instance
        if run.job_name in UNQUEUED_JOBS and run.status == dg.DagsterRunStatus.NOT_STARTED:
            return instance.launch_run(run.run_id, context.workspace)
        if home := enclosing_home(Path(instance.root_directory)):
            close_dead_runs(instance, home)  # the sensor does so too, but it may be switched off
        return super().submit_run(context)


def _waiting_runs(instance: dg.DagsterInstance) -> list[dg.DagsterRun]:
    """Without those that a `glyco run` is about to execute itself."""
    status = dg.DagsterRunStatus
    runs = instance.get_runs(dg.RunsFilter(statuses=[status.QUEUED, status.NOT_STARTED]))
    return [run for run in runs if run.status == status.QUEUED or not is_the_drivers(run)]


def _open_backfills(instance: dg.DagsterInstance) -> list[Any]:
    unfinished = [BulkActionStatus.REQUESTED, BulkActionStatus.CANCELING, BulkActionStatus.FAILING]
    return list(instance.get_backfills(BulkActionsFilter(statuses=unfinished)))


def _skip_interrupted_ticks(instance: dg.DagsterInstance) -> set[str]:
    """Returns their sensors. The daemon would submit the requests that such a tick has stored."""
    storage: Any = instance.schedule_storage
    with storage.connect() as connection:  # Dagster lists only the ticks of sensors that it knows
        query = sqlalchemy.select(JobTickTable.c.id, JobTickTable.c.tick_body)
        rows = connection.execute(query).all()
    sensors = set()
    for number, body in rows:
        if json.loads(body).get("run_requests"):
            tick = InstigatorTick(number, dg.deserialize_value(body, TickData))
            if tick.status in (TickStatus.STARTED, TickStatus.FAILURE):
                instance.update_tick(tick.with_status(TickStatus.SKIPPED, error=None))
                sensors.add(tick.instigator_name)
    return sensors


def _forget_cursors(instance: dg.DagsterInstance, sensors: set[str]) -> None:
    """They then ask again for what was canceled, with config of their own making."""
    for state in instance.all_instigator_state():
        data = state.instigator_data
        if state.instigator_name in sensors and isinstance(data, SensorInstigatorData):
            instance.update_instigator_state(state.with_data(data._replace(cursor=None)))


def cancel_leftover_requests(instance: dg.DagsterInstance) -> None:
    """Cancel all that the daemon would launch. It names config and code, perhaps somebody else's.

    Each run and backfill stays in the history, from where the user can launch it again.
    """
    runs, backfills = _waiting_runs(instance), _open_backfills(instance)
    for run in runs:
        instance.report_run_canceled(run, "It was waiting when the UI started. Re-execute it.")
    for backfill in backfills:
        instance.update_backfill(backfill.with_status(BulkActionStatus.CANCELED))
    sensors = {run.tags[_SENSOR_TAG] for run in runs if _SENSOR_TAG in run.tags}
    _forget_cursors(instance, sensors | _skip_interrupted_ticks(instance))
    if _waiting_runs(instance) or _open_backfills(instance):
        raise InputError(
            f"{instance.root_directory} holds a waiting run or backfill that cannot be canceled. "
            "Move that folder away to go on without the history"
        )
    if runs or backfills:
        log.warning(
            "Canceled %d run(s) and %d backfill(s) that were left waiting. If they are yours, "
            "re-execute them under Runs; what they had finished is kept.",
            *(len(runs), len(backfills)),
        )
