"""TensorFlow and Keras, imported on first use and without their start-up chatter.

That import takes seconds. With these stand-ins, any module can name `tf` and `keras` at its top.
"""

import importlib
import os
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, wraps
from typing import Any, TypeVar

_IMPORTING = threading.RLock()
Made = TypeVar("Made")

# Already now, as a user's own file may import TensorFlow first.
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")


@contextmanager
def silenced() -> Iterator[None]:
    """TensorFlow's C++ side writes to descriptor 2, whatever the log level."""
    sys.stderr.flush()
    stderr = os.dup(2)
    with tempfile.TemporaryFile() as sink:
        os.dup2(sink.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(stderr, 2)
            os.close(stderr)


def made_once(make: Callable[..., Made]) -> Callable[..., Made]:
    """`functools.cache`, except that threads which ask at the same moment get the same object."""
    cached, lock = cache(make), threading.Lock()

    @wraps(make)
    def get(*key: Any) -> Made:
        with lock:
            return cached(*key)

    return get


@cache
def _imported(name: str) -> Any:
    os.environ.setdefault("KERAS_BACKEND", "tensorflow")
    with silenced():
        tensorflow = importlib.import_module("tensorflow")
        # TensorFlow uses a GPU that it finds. It must leave room for a second process.
        for gpu in tensorflow.config.list_physical_devices("GPU"):
            with suppress(RuntimeError):  # the calling program has set it up already
                tensorflow.config.experimental.set_memory_growth(gpu, True)
        tensorflow.get_logger().setLevel("ERROR")
        return importlib.import_module(name)


class _LazyModule:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("_") and attribute != "__version__":
            raise AttributeError(attribute)  # tools that inspect a module's globals ask for these
        with _IMPORTING:
            value = getattr(_imported(self._name), attribute)
        setattr(self, attribute, value)
        return value


tf: Any = _LazyModule("tensorflow")
keras: Any = _LazyModule("keras")
