"""Work that holds Python's lock, spread over a process for each core."""

import os
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import BrokenExecutor
from math import ceil
from typing import TypeVar

from joblib import Parallel, cpu_count, delayed

from glyco_pipeline.errors import GlycoError
from glyco_pipeline.garbage import collect_garbage_less_often

Item = TypeVar("Item")
Done = TypeVar("Done")

_IDLE_SECONDS = 30  # then a process gives its memory back


def in_batches(sizes: Mapping[Item, int], most_items: int, most_size: int) -> list[list[Item]]:
    """In order, within both limits, and in a number that the cores can share evenly."""
    total, cores = sum(sizes.values()), cpu_count()
    count = max(ceil(len(sizes) / most_items), ceil(total / most_size), 1)
    count = ceil(count / cores) * cores if count > 1 else 1
    batches: list[list[Item]] = []
    held = 0
    for item, size in sizes.items():
        if not batches or len(batches[-1]) >= len(sizes) / count or held + size > most_size:
            batches.append([])
            held = 0
        batches[-1].append(item)
        held += size
    return batches


def _start_worker(parent: int) -> None:
    """It must not go on writing in a home after its run was killed."""

    def end_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    collect_garbage_less_often()
    if os.getppid() == parent:  # a launcher stands between them on Windows
        threading.Thread(target=end_with_parent, daemon=True).start()


def in_processes(work: Callable[[Item], Done], batches: list[Item]) -> Iterator[Done]:
    """Results in order. A single batch is done here, as starting a process takes seconds."""
    if len(batches) < 2:
        yield from map(work, batches)
        return
    workers = Parallel(
        n_jobs=-1,
        backend="loky",
        return_as="generator",
        batch_size=1,
        max_nbytes=None,
        idle_worker_timeout=_IDLE_SECONDS,
        initializer=_start_worker,
        initargs=(os.getpid(),),
    )
    try:
        yield from workers(map(delayed(work), batches))
    except BrokenExecutor:
        raise GlycoError(
            "a worker process was killed, perhaps for lack of memory; run again to resume, "
            "with LOKY_MAX_CPU_COUNT set to fewer cores if it recurs"
        ) from None
