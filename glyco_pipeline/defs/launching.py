"""How the driver starts a run: in its own process, unless the settings choose a cluster."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import dagster as dg

from glyco_pipeline.defs.history import is_on_cluster
from glyco_pipeline.defs.own_runs import Launch, labelling_runs, tracked_launch
from glyco_pipeline.defs.resources import run_config
from glyco_pipeline.defs.side_by_side import make_safe_for_threads
from glyco_pipeline.errors import InputError
from glyco_pipeline.settings.project import Project

QUIET = {"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}}


@contextmanager
def launcher(
    definitions: dg.Definitions,
    instance: dg.DagsterInstance,
    project: Project,
    parent: dg.DagsterRun | None,
) -> Iterator[Launch]:
    config = run_config(project) | QUIET
    resolving = threading.Lock()

    def launch_here(job: str, partition: str | None, more: dict[str, Any]) -> Any:
        with resolving:
            resolved = definitions.resolve_job_def(job)
        with tracked_launch(project.home) as tags:
            return resolved.execute_in_process(
                config | more, instance, partition_key=partition, tags=tags
            )

    make_safe_for_threads(instance)
    with labelling_runs(instance, parent):
        if not project.settings.cluster.is_chosen:
            yield launch_here
            return
        if not is_on_cluster(instance, project.home):
            raise InputError("workers cannot reach this history; start `glyco ui` with the setting")
        from glyco_pipeline.defs.celery_runs import celery_launcher  # an optional dependency

        with celery_launcher(instance, project, config) as launch:
            yield launch
