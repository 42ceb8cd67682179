"""Work that holds Python's lock, spread over a process for each core."""

import multiprocessing
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
from contextlib import suppress
from math import ceil
from typing import Any, TypeVar
from unittest.mock import patch

from joblib import cpu_count

from glyco_pipeline.errors import GlycoError
from glyco_pipeline.garbage import collect_garbage_less_often

Item = TypeVar("Item")
Done = TypeVar("Done")

_FORKSERVER = "forkserver"
_WORKERS_ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",  # each has a core, and Arrow heeds this too
    # Freed memory is kept for the next file. To ask the system anew takes a tenth of the time.
    "MALLOC_TRIM_THRESHOLD_": str(2**30),
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
    "MIMALLOC_PURGE_DELAY": "-1",
}


def in_batches(sizes: Mapping[Item, int], most_items: int, most_size: int) -> list[list[Item]]:
    """In order, within both limits, and of about equal length."""
    count = max(ceil(len(sizes) / most_items), ceil(sum(sizes.values()) / most_size), 1)
    batches: list[list[Item]] = []
    held = 0
    for item, size in sizes.items():
        if not batches or len(batches[-1]) >= len(sizes) / count or held + size > most_size:
            batches.append([])
            held = 0
        batches[-1].append(item)
        held += size
    return batches


def _started_context() -> Any:
    """Workers are copies of one process that has done their imports, where the system allows."""
    if _FORKSERVER in multiprocessing.get_all_start_methods():
        from multiprocessing import forkserver

        forkserver.set_forkserver_preload(["glyco_pipeline.steps.worker_imports"])
        # It would otherwise import from the working directory, and not from where this one does.
        ours = os.pathsep.join(map(os.path.abspath, sys.path))
        environment = _WORKERS_ENVIRONMENT | {"PYTHONSAFEPATH": "1", "PYTHONPATH": ours}
        with suppress(OSError), patch.dict(os.environ, environment):
            forkserver.ensure_running()
            return multiprocessing.get_context(_FORKSERVER)
    return multiprocessing.get_context("spawn")


def warm_up() -> None:
    """Have the workers' imports done on another core, while this process does its own."""
    if cpu_count() > 1:
        _started_context()


def _start_worker() -> None:
    def end_with_the_run() -> None:
        """A worker must not go on writing in a home after its run was killed."""
        parent = multiprocessing.parent_process()
        assert parent
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the run to answer
    collect_garbage_less_often()
    threading.Thread(target=end_with_the_run, daemon=True).start()


def in_processes(work: Callable[[Item], Done], batches: list[Item]) -> Iterator[Done]:
    """Results in order. A single batch is done here, as starting a process takes seconds."""
    count = min(cpu_count(), len(batches))
    if count < 2 or multiprocessing.current_process().daemon:  # which may have no children
        yield from map(work, batches)
        return
    others = set(multiprocessing.active_children())
    with ProcessPoolExecutor(count, _started_context(), _start_worker) as workers:
        try:
            results: deque[Future[Done]] = deque(workers.submit(work, batch) for batch in batches)
            while results:
                yield results.popleft().result()
        except BaseException as error:
            # What they leave unfinished is a draft, as after any kill.
            for worker in set(multiprocessing.active_children()) - others:
                worker.kill()
            if isinstance(error, BrokenExecutor):
                raise GlycoError(
                    "a worker process was killed, perhaps for lack of memory; run again to resume, "
                    "with LOKY_MAX_CPU_COUNT set to fewer cores if it recurs"
                ) from None
            raise
