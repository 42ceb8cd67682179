"""The watch over real Celery workers, whose tasks last until the test lets them end."""

import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import pytest
from celery import Celery
from celery.exceptions import WorkerLostError

from glyco_pipeline.defs import cluster
from glyco_pipeline_tests.helpers import REPOSITORY, wait_for

pytestmark = pytest.mark.cluster
# The workers import this module too.
app = Celery(set_as_current=False)
# A database of its own, which the cluster's workers do not serve.
REDIS = os.environ.get(cluster.REDIS_URL, "").removesuffix("/0") + "/1"
app.conf.update(cluster.CELERY_SETTINGS, broker_url=REDIS, result_backend=REDIS)


@app.task(name="hold")
def hold(path):
    """Say which worker has the task, and last until that file is deleted."""
    Path(path).write_text(str(os.getpgrp()))
    while Path(path).exists():
        time.sleep(0.1)


@pytest.fixture
def two_workers():
    command = [sys.executable, "-m", "celery", f"--app={__name__}", "--quiet", "worker"]
    command += ["--concurrency=1", "--without-gossip", "--without-mingle"]
    workers = [
        subprocess.Popen([*command, f"--hostname={name}"], cwd=REPOSITORY, start_new_session=True)
        for name in ("one", "two")
    ]
    yield
    for worker in workers:
        with suppress(ProcessLookupError):
            os.killpg(worker.pid, signal.SIGKILL)
        worker.wait()


@pytest.fixture
def watch():
    from glyco_pipeline.defs.celery_runs import _Watch  # the workers need not import Dagster

    watch = _Watch(app, patience_seconds=6)
    threading.Thread(target=watch.run, daemon=True).start()
    yield watch
    watch.is_over.set()


def test_a_killed_worker_is_noticed_while_other_tasks_wait(two_workers, watch, tmp_path):
    def send(name):
        return hold.delay(str(tmp_path / name))

    def worker_of(name):
        return int(wait_for((tmp_path / name).read_text))

    lost, running = send("lost"), send("running")
    assert worker_of("lost") != worker_of("running")
    waiting = send("waiting")
    for task in (waiting, running, lost):  # so the patience with the lost one ends last
        watch.note({"id": task.id})
    # With its pool, as when a host dies: nobody is left to report the loss.
    os.killpg(worker_of("lost"), signal.SIGKILL)
    wait_for(lost.ready)
    assert isinstance(lost.result, WorkerLostError)
    assert (running.state, waiting.state) == ("STARTED", "PENDING")

    (tmp_path / "running").unlink()
    worker_of("waiting")
    # Taken from the queue by a worker that died before it could say so.
    taken = send("taken")
    assert app.backend.client.rpop(cluster.QUEUE)
    watch.note({"id": taken.id})
    wait_for(taken.ready)
    assert isinstance(taken.result, WorkerLostError)
    assert (running.state, waiting.state) == ("SUCCESS", "STARTED")
