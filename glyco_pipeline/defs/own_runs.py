"""The runs that the driver starts: where the UI lists them, and what they name as their cause."""

import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

import dagster as dg
from dagster._core.events import EngineEventData
from dagster._core.remote_origin import RegisteredCodeLocationOrigin, RemoteRepositoryOrigin

from glyco_pipeline.defs.history import LAUNCH_TAG, showing_alive
from glyco_pipeline.store.home import Home

# Runs a job to its end, for a partition and with more run config, and raises what made it fail.
Launch = Callable[[str, str | None, dict[str, Any]], Any]

LOCATION = "glyco_pipeline"  # as in workspace.yaml
# Not Dagster's own parent_run_id, which would make the run a re-execution of its parent.
PARENT_TAG = "glyco/parent_run"
_LAUNCHED_BY_TAGS = ("dagster/schedule_name", "dagster/sensor_name", "user")


def _cause_tags(parent: dg.DagsterRun | None, command: str) -> dict[str, str]:
    """What the UI shows under "Launched by". Without a parent, the command is the cause."""
    if parent is None:
        return {"user": command}
    inherited = {tag: parent.tags[tag] for tag in _LAUNCHED_BY_TAGS if tag in parent.tags}
    return (inherited or {"user": parent.job_name}) | {PARENT_TAG: parent.run_id}


@contextmanager
def tracked_launch(home: Home) -> Iterator[dict[str, str]]:
    """Tags for one new run, which counts as alive from before its creation until the block ends."""
    run_id = str(uuid.uuid4())
    with showing_alive(home, run_id):
        yield {LAUNCH_TAG: run_id}


@contextmanager
def labelling_runs(
    instance: dg.DagsterInstance, parent: dg.DagsterRun | None, command: str = "glyco run"
) -> Iterator[None]:
    """Give each new run its code location, its cause and a link to its parent.

    The Overview and Jobs pages list only runs with a code location, and Dagster's functions that
    execute a job have no argument for one. So the method that they call is wrapped for the while.
    """
    create = instance.create_run_for_job
    repository = RemoteRepositoryOrigin(RegisteredCodeLocationOrigin(LOCATION), "__repository__")
    if parent and parent.remote_job_origin:
        repository = parent.remote_job_origin.repository_origin

    def create_labelled(job_def: dg.JobDefinition, **options: Any) -> dg.DagsterRun:
        options["run_id"] = options["tags"].get(LAUNCH_TAG)
        options["tags"] = {**options["tags"], **_cause_tags(parent, command)}
        if instance.run_retries_enabled:  # a deployment's retry would run beside the driver's own
            options["tags"]["dagster/max_retries"] = "0"
        run = create(job_def, remote_job_origin=repository.get_job_origin(job_def.name), **options)
        if parent:
            link = EngineEventData({"parent_run": dg.MetadataValue.dagster_run(parent.run_id)})
            instance.report_engine_event(f"Launched by {parent.job_name}.", run, link)
        return run

    with patch.object(instance, "create_run_for_job", create_labelled):
        yield
