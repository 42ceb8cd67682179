"""What a Celery worker loads, by name, to execute a step that it was sent."""

from functools import lru_cache
from pathlib import Path

import dagster as dg
from dagster_celery import celery_executor

from glyco_pipeline.defs import cluster
from glyco_pipeline.defs.build import build_definitions
from glyco_pipeline.errors import GlycoError
from glyco_pipeline.store.artifacts import code_version, fingerprint
from glyco_pipeline.store.home import open_home
from glyco_pipeline.user_models.catalog import notes_of


@lru_cache(maxsize=4)
def _definitions(root: str, users_models: str) -> dg.Definitions:
    redis = {"env": cluster.REDIS_URL}
    options = {"broker": redis, "backend": redis, "config_source": cluster.CELERY_SETTINGS}
    return build_definitions(Path(root), celery_executor.configured(options))


def rebuild_job(root: str, name: str, launched_by: str) -> dg.JobDefinition:
    if launched_by != code_version():
        raise GlycoError(f"a worker runs {code_version()}, and the run {launched_by}; restart it")
    home = open_home(Path(root))  # a host without the shared folder must not make a home of its own
    return _definitions(root, fingerprint(notes_of(home))).resolve_job_def(name)
