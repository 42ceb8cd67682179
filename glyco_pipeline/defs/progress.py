"""How the driver says what it is doing. The command line draws bars in its place."""

import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

# What a user always sees. Other loggers' lines below a warning are detail, for --verbose.
news = logging.getLogger("glyco_pipeline.news")

# Wraps the work on one of a stage's items, given its name. Threads may call it side by side.
Working = Callable[[str], AbstractContextManager[None]]
item_under_way: ContextVar[str | None] = ContextVar("item_under_way", default=None)


@contextmanager
def working_on(item: str) -> Iterator[None]:
    token = item_under_way.set(item)
    try:
        yield
    finally:
        item_under_way.reset(token)


_stage_under_way: ContextVar[Working] = ContextVar("stage_under_way", default=working_on)


@contextmanager
def counting_with(working: Working) -> Iterator[None]:
    """Around a run that does many of a stage's items, and tells `count_as_done` of each."""
    token = _stage_under_way.set(working)
    try:
        yield
    finally:
        _stage_under_way.reset(token)


def count_as_done(item: str) -> None:
    with _stage_under_way.get()(item):
        pass


class Progress:
    """One line in the log for each stage."""

    @contextmanager
    def stage(self, title: str, total: int | None = None) -> Iterator[Working]:
        """`total` is the number of items, if the stage has any."""
        news.info("%s", title)
        yield working_on
