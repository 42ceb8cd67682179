"""The sensor that prepares new data, and the schedule that retrains on it."""

import json
from pathlib import Path
from time import time
from typing import Any

import dagster as dg

from glyco_pipeline.defs.history import close_dead_runs
from glyco_pipeline.defs.reloading import timing
from glyco_pipeline.errors import InputError
from glyco_pipeline.settings.orders import read_orders
from glyco_pipeline.settings.project import Project, standing_project
from glyco_pipeline.settings.sections import Service
from glyco_pipeline.steps.watching import is_up_to_date, snapshot
from glyco_pipeline.store.artifacts import fingerprint
from glyco_pipeline.store.home import Home


def _pipeline_request(**config: Any) -> dg.RunRequest:
    return dg.RunRequest(run_config={"ops": {"pipeline": {"config": config}}})


def _nothing_to_read(project: Project) -> str | None:
    """A missing folder is more likely an unmounted disk than a cohort that has withdrawn."""
    try:
        project.require_consent()
        has_history = project.home.manifest.exists()
        return None if project.raw_files() or has_history else f"{project.raw} is empty"
    except InputError as error:
        return str(error)


def _to_prepare(project: Project, seen: str) -> str:
    """Changes with the files, and with the orders for all that the sensor makes."""
    given = project.settings.given()
    return fingerprint([seen, *(given.get(name) for name in ("reading", "preparation", "reports"))])


def new_data_sensor(root: Path, job: dg.JobDefinition, service: Service) -> dg.SensorDefinition:
    @dg.sensor(
        job=job,
        minimum_interval_seconds=service.poll_seconds,
        default_status=dg.DefaultSensorStatus.RUNNING,
        description="Prepares the patients whose files have changed, and the cohort report.",
    )
    def new_data(context: dg.SensorEvaluationContext) -> dg.RunRequest | dg.SkipReason:
        project = standing_project(Home(root))
        close_dead_runs(context.instance, project.home)
        if reason := _nothing_to_read(project):
            return dg.SkipReason(reason)
        cursor, seen = json.loads(context.cursor or "{}"), snapshot(project)
        if _to_prepare(project, seen) == cursor.get("launched"):
            if timing(project.settings.service) != timing(service):  # `glyco ui` reloads by itself
                return dg.SkipReason("Reload the definitions, as the orders have a new timing.")
            return dg.SkipReason("No file has changed.")
        if seen != cursor.get("seen"):
            context.update_cursor(json.dumps(cursor | {"seen": seen, "since": time()}))
        elif time() - cursor["since"] >= project.settings.service.settle_seconds:
            context.update_cursor(json.dumps(cursor | {"launched": _to_prepare(project, seen)}))
            return _pipeline_request(until="cohort", settled_snapshot=seen)
        return dg.SkipReason("Waiting for the files to stop changing.")

    return new_data


def retrain_schedule(root: Path, job: dg.JobDefinition, service: Service) -> dg.ScheduleDefinition:
    @dg.schedule(
        job=job,
        cron_schedule=service.retrain_cron,
        execution_timezone=service.time_zone,
        default_status=dg.DefaultScheduleStatus.RUNNING,
        description="Retrains, reports and registers each ordered study that is out of date.",
    )
    def retrain(context: dg.ScheduleEvaluationContext) -> dg.RunRequest | dg.SkipReason:
        project = standing_project(Home(root))
        if not read_orders(project.home).studies:
            return dg.SkipReason("The standing orders have no study.")
        if reason := _nothing_to_read(project):
            return dg.SkipReason(reason)
        close_dead_runs(context.instance, project.home)  # or a killed one would count as under way
        if is_up_to_date(project):
            return dg.SkipReason("Neither data nor settings have changed since the last training.")
        status = dg.DagsterRunStatus
        waiting = dg.RunsFilter(
            job_name=job.name,
            statuses=[status.QUEUED, status.STARTING, status.STARTED],
            tags={"dagster/schedule_name": "retrain"},
        )
        if context.instance.get_runs_count(waiting):
            return dg.SkipReason("The last retraining is still under way.")
        return _pipeline_request(settled_snapshot="none yet")

    return retrain
