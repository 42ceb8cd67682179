"""Work on several patients at once. NumPy, Arrow and DuckDB let other threads run meanwhile."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain, islice
from typing import TypeVar

from joblib import cpu_count
from threadpoolctl import threadpool_limits

_MOST_THREADS = 4  # more would wait for the interpreter, and each holds its own patients
Job = TypeVar("Job")
Result = TypeVar("Result")


def in_threads(work: Callable[[Job], Result], jobs: Iterable[Job]) -> Iterator[Result]:
    """As `map`. Unlike joblib it never runs far ahead of its reader, so results cannot pile up."""
    threads, jobs = min(cpu_count(), _MOST_THREADS), iter(jobs)
    first = list(islice(jobs, 2))
    if threads == 1 or len(first) < 2:
        yield from map(work, chain(first, jobs))
        return
    under_way: deque[Future[Result]] = deque()
    with threadpool_limits(1, "blas"), ThreadPoolExecutor(threads) as pool:
        try:
            for job in chain(first, jobs):
                under_way.append(pool.submit(work, job))
                if len(under_way) > threads:
                    yield under_way.popleft().result()
            while under_way:
                yield under_way.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)
