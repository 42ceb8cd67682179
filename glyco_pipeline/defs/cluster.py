"""What `glyco worker` and the driver must agree on to use Celery.

Addresses come from the environment. They hold passwords, and settings are stored and shown.
"""

import os
from importlib.util import find_spec
from typing import Any

from glyco_pipeline.errors import GlycoError, InputError

REDIS_URL, POSTGRES_URL = "GLYCO_REDIS_URL", "GLYCO_POSTGRES_URL"
QUEUE = "dagster"
CELERY_SETTINGS = {
    "task_default_queue": QUEUE,
    # Together: a busy worker takes no second task, which an idle one could have started.
    "task_acks_late": True,
    "worker_prefetch_multiplier": 1,
    "task_track_started": True,  # tells a task whose worker is lost from one that still waits
    # Redis hands out a task again after this long, and a fold can take days.
    "broker_transport_options": {"visibility_timeout": 30 * 86_400, "max_retries": 3},
    "result_expires": 3600,  # results hold previews of health data
}


def address(variable: str) -> str:
    if not (find_spec("dagster_celery") and find_spec("dagster_postgres")):
        raise InputError('a cluster needs the celery extra: pip install ".[celery]"')
    if not os.environ.get(variable):
        raise InputError(f"a cluster needs the environment variable {variable}; see deployment.md")
    return os.environ[variable]


def use_postgres() -> str:
    """The plain address. Dagster reads the variable, and gets it with its own driver named.

    SQLAlchemy 2.1 would otherwise choose psycopg 3, which Dagster neither installs nor supports.
    """
    scheme, _, rest = address(POSTGRES_URL).partition("://")
    if scheme not in ("postgres", "postgresql", "postgresql+psycopg2"):
        raise InputError(f"{POSTGRES_URL} must begin with postgresql://")
    os.environ[POSTGRES_URL] = f"postgresql+psycopg2://{rest}"
    return f"postgresql://{rest}"


def celery_app() -> Any:
    """Dagster's own app, with its tasks, on our broker."""
    redis = address(REDIS_URL)
    from dagster_celery.app import app

    app.conf.update(CELERY_SETTINGS, broker_url=redis, result_backend=redis)
    try:
        with app.connection_for_write() as connection:
            connection.ensure_connection(max_retries=1, interval_start=1)
    except Exception as error:  # a bad address, scheme or password each has its own kind
        raise GlycoError(f"cannot use the Redis server of {REDIS_URL}: {error}") from None
    return app


def run_worker() -> None:
    """One step at a time, in one lasting process that imports and compiles once."""
    use_postgres()
    os.environ["DAGSTER_DISABLE_TELEMETRY"] = "1"
    options = ["--concurrency=1", f"--hostname=glyco-{os.getpid()}@%h", "--loglevel=WARNING"]
    celery_app().worker_main(["worker", *options, "--without-gossip", "--without-mingle"])
