"""Several of the driver's runs under way at once, on threads of its own process."""

import ctypes
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any

import dagster as dg


def make_safe_for_threads(instance: dg.DagsterInstance) -> None:
    """Dagster reconfigures logging to get its handlers at each run's start.

    That deadlocks with a thread that is logging for another run, so they are got once.
    """
    handlers = instance.get_yaml_python_handlers()
    instance.get_yaml_python_handlers = lambda: handlers  # type: ignore[method-assign]


def run_side_by_side(work: Callable[[Any], Any], items: Sequence[Any], at_once: int) -> None:
    """After a failure, those under way finish and no other starts. Ctrl-C stops them all."""
    if min(at_once, len(items)) < 2:
        for item in items:
            work(item)
        return
    threads: list[int] = []
    pool = ThreadPoolExecutor(at_once, initializer=lambda: threads.append(threading.get_ident()))
    try:
        for finished in as_completed([pool.submit(work, item) for item in items]):
            if finished.exception():
                pool.shutdown(cancel_futures=True)
            finished.result()
    except BaseException:
        pool.shutdown(wait=False, cancel_futures=True)
        # Signals reach the main thread alone, and a fold can train for hours.
        for thread in threading.enumerate():
            if thread.ident in threads:
                interruption = ctypes.py_object(KeyboardInterrupt)
                ctypes.pythonapi.PyThreadState_SetAsyncExc(
                    ctypes.c_ulong(thread.ident), interruption
                )
        raise
    finally:
        pool.shutdown()
