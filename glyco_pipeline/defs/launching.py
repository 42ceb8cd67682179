"""How the driver starts a run: in its own process, unless the settings choose a cluster."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import dagster as dg

from glyco_pipeline.defs.history import is_on_cluster
from glyco_pipeline.defs.resources import run_config
from glyco_pipeline.errors import InputError
from glyco_pipeline.settings.project import Project

# Runs a job for a partition to its end, and raises what made it fail.
Launch = Callable[[str, str | None], Any]


@contextmanager
def launcher(
    definitions: dg.Definitions, instance: dg.DagsterInstance, project: Project
) -> Iterator[Launch]:
    config = run_config(project) | {"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}}
    if not project.settings.cluster.is_chosen:
        yield lambda job, partition: definitions.resolve_job_def(job).execute_in_process(
            config, instance, partition_key=partition
        )
        return
    if not is_on_cluster(instance, project.home):
        raise InputError("workers cannot reach this history; start `glyco ui` with the setting")
    from glyco_pipeline.defs.celery_runs import celery_launcher

    with celery_launcher(instance, project, config) as launch:
        yield launch
