"""A setting of the interpreter, for processes that are ours alone."""

import atexit
import gc


def collect_garbage_less_often() -> None:
    """Every 700 new objects, as by default, takes a quarter of the time of imports and of XML."""
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)  # the last collection alone takes a second
