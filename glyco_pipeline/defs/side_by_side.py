"""Several of the driver's runs under way at once, on threads of its own process."""

import ctypes
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import dagster as dg

_LOOK_FOR_SIGNALS_SECONDS = 0.1


def make_safe_for_threads(instance: dg.DagsterInstance) -> None:
    """Dagster reconfigures logging to get its handlers at each run's start.

    That deadlocks with a thread that is logging for another run, so they are got once.
    """
    handlers = instance.get_yaml_python_handlers()
    instance.get_yaml_python_handlers = lambda: handlers  # type: ignore[method-assign]


def _interrupt(thread_id: int) -> None:
    """Python raises Ctrl-C in the main thread alone, and a fold can train for hours."""
    ctypes.pythonapi.PyThreadState_SetAsyncExc(
        ctypes.c_ulong(thread_id), ctypes.py_object(KeyboardInterrupt)
    )


def run_side_by_side(work: Callable[[Any], Any], items: Sequence[Any], at_once: int) -> None:
    """After a failure, those under way finish and no other starts. Ctrl-C stops them all."""
    if min(at_once, len(items)) < 2:
        for item in items:
            work(item)
        return
    may_begin, is_stopping = threading.Event(), threading.Event()
    busy_threads: set[int] = set()
    failures: list[BaseException] = []

    def work_unless_stopping(item: Any) -> None:
        # The pool never joins a thread whose start was interrupted, so none works until all run.
        may_begin.wait()
        try:
            busy_threads.add(threading.get_ident())
            if not is_stopping.is_set():
                work(item)
        except BaseException as failure:
            failures.append(failure)
            is_stopping.set()
        finally:
            busy_threads.discard(threading.get_ident())

    with ThreadPoolExecutor(at_once) as pool:
        try:
            unfinished = {pool.submit(work_unless_stopping, item) for item in items}
            may_begin.set()
            while unfinished:  # a wait without a time limit can sleep through a signal
                unfinished = wait(unfinished, _LOOK_FOR_SIGNALS_SECONDS).not_done
        except BaseException:
            is_stopping.set()
            may_begin.set()
            for thread_id in list(busy_threads):
                _interrupt(thread_id)
            raise
    if failures:
        raise failures[0]
