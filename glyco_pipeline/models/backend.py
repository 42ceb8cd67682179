"""TensorFlow, imported once and without its start-up chatter."""

import importlib
import os
import sys
import tempfile
from contextlib import suppress
from typing import Any


def _import_quietly() -> Any:
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    # Its C++ side writes to descriptor 2 before any log level applies.
    sys.stderr.flush()
    stderr = os.dup(2)
    with tempfile.TemporaryFile() as sink:
        os.dup2(sink.fileno(), 2)
        try:
            module = importlib.import_module("tensorflow")
            # TensorFlow uses a GPU that it finds. It must leave room for a second process.
            for gpu in module.config.list_physical_devices("GPU"):
                with suppress(RuntimeError):  # the calling program has set it up already
                    module.config.experimental.set_memory_growth(gpu, True)
        finally:
            os.dup2(stderr, 2)
            os.close(stderr)
    module.get_logger().setLevel("ERROR")
    return module


tf = _import_quietly()
