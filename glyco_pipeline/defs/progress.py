"""How the driver says what it is doing. The command line draws bars in its place."""

import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

# What a user always sees. Other loggers' lines below a warning are detail, for --verbose.
news = logging.getLogger("glyco_pipeline.news")

# Wraps the work on one of a stage's items, given its name. Threads may call it side by side.
Working = Callable[[str], AbstractContextManager[None]]


class Progress:
    """One line in the log for each stage."""

    @contextmanager
    def stage(self, title: str, total: int | None = None) -> Iterator[Working]:
        """`total` is the number of items, if the stage has any."""
        news.info("%s", title)
        yield lambda _: nullcontext()
