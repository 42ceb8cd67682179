"""Runs whose steps go to Celery workers, and are launched again if a worker is lost."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import dagster as dg
from celery.exceptions import WorkerLostError
from celery.signals import before_task_publish
from celery.states import PENDING, READY_STATES

from glyco_pipeline.defs import cluster
from glyco_pipeline.defs.history import PARTITION_TAG
from glyco_pipeline.defs.own_runs import Launch, tracked_launch
from glyco_pipeline.errors import GlycoError, InputError, ModelError, UnsuitableData
from glyco_pipeline.settings.project import Project
from glyco_pipeline.store.artifacts import OutOfDate, code_version

_OUR_ERRORS = {
    "InputError": InputError,
    "ModelError": ModelError,
    "UnreadableFile": InputError,
    "UnsuitableData": UnsuitableData,
    "OutOfDate": OutOfDate,
    "GlycoError": GlycoError,
}
_ROLL_CALL_SECONDS = 2
log = logging.getLogger(__name__)


class _Watch:
    """Celery waits for good on a task whose host has died. This fails such a task."""

    def __init__(self, app: Any, patience_seconds: float) -> None:
        self.app, self.patience_seconds = app, patience_seconds
        self.last_seen: dict[str, float] = {}
        self.sent: list[str] = []
        self.is_over = threading.Event()

    def note(self, headers: dict[str, Any], **_: Any) -> None:
        self.last_seen[headers["id"]] = time.monotonic()
        self.sent.append(headers["id"])

    def _has_queue(self) -> bool:
        with self.app.connection_for_read() as connection, suppress(*connection.channel_errors):
            return connection.default_channel.queue_declare(cluster.QUEUE, passive=True)[1] > 0
        return False  # Redis keeps no empty list

    def _call_the_roll(self) -> None:
        states = {task: self.app.AsyncResult(task).state for task in list(self.last_seen)}
        for task, state in states.items():
            if state in READY_STATES:
                del self.last_seen[task]
        if not (tasks := [task for task, state in states.items() if state not in READY_STATES]):
            return
        replies = self.app.control.inspect().query_task(*tasks) or {}
        held = {task for reply in replies.values() for task in reply}
        is_queue_served = replies and self._has_queue()
        for task in tasks:
            if task in held or (is_queue_served and states[task] == PENDING):
                self.last_seen[task] = time.monotonic()
            elif time.monotonic() - self.last_seen[task] > self.patience_seconds:
                self.app.backend.mark_as_failure(task, WorkerLostError("no worker has this step"))

    def run(self) -> None:
        while not self.is_over.wait(_ROLL_CALL_SECONDS):
            try:
                self._call_the_roll()
            except Exception as error:  # the watch must outlast a hiccup of the network
                log.warning("Could not ask the workers: %s", error)


def _raise_unless_lost(result: Any) -> None:
    """Raise here what a step raised on its worker."""
    failures = [event.event_specific_data for event in result.all_events if event.is_failure]
    failures = [failure for failure in failures if failure.error]
    if any("WorkerLostError" in failure.error.to_string() for failure in failures):
        return
    for failure in failures:
        if described := getattr(failure, "user_failure_data", None):
            raise dg.Failure(described.description)
        error = failure.error
        while error.cause and error.cls_name not in _OUR_ERRORS:
            error = error.cause
        message = error.message.strip()
        if error.cls_name in _OUR_ERRORS:
            raise _OUR_ERRORS[error.cls_name](message.partition(": ")[2])
        raise GlycoError(f"run {result.run_id} failed on a worker: {message}")
    raise GlycoError(f"run {result.run_id} failed; the UI has its log")


@contextmanager
def celery_launcher(
    instance: dg.DagsterInstance, project: Project, config: dict[str, Any]
) -> Iterator[Launch]:
    app, settings = cluster.celery_app(), project.settings.cluster
    deadline = time.monotonic() + settings.worker_timeout_seconds
    while not (workers := app.control.ping()):
        if time.monotonic() > deadline:
            raise GlycoError("no worker answers; start one with `glyco worker`")
    log.info("%d worker(s) answer", len(workers))

    def launch(job: str, partition: str | None, more: dict[str, Any]) -> Any:
        arguments: Any = (str(project.home.root), job, code_version())
        sent = dg.build_reconstructable_job(
            f"{__package__}.worker", "rebuild_job", arguments, None, str(Path(__file__).parents[2])
        )
        for _ in range(settings.attempts):
            with tracked_launch(project.home) as tags:
                tags |= {PARTITION_TAG: partition} if partition else {}
                result = dg.execute_job(sent, instance, config | more, tags)
            if result.success:
                return result
            _raise_unless_lost(result)
            log.warning("A worker was lost in %s %s", job, partition or "")
        raise GlycoError(f"{job} lost its worker {settings.attempts} time(s); run again to resume")

    watch = _Watch(app, settings.worker_timeout_seconds)
    before_task_publish.connect(watch.note)
    threading.Thread(target=watch.run, daemon=True).start()
    try:
        yield launch
    finally:
        watch.is_over.set()
        before_task_publish.disconnect(watch.note)
    for task in watch.sent:
        app.backend.forget(task)
