"""Give the other cores work while a run does its imports. Only speed depends on this."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import accumulate
from pathlib import Path

from glyco_pipeline.errors import GlycoError
from glyco_pipeline.store.home import Home

_LARGE_BYTES = 32 * 2**20


def _is_large(raw: Path) -> bool:
    with suppress(OSError):
        sizes = (path.stat().st_size for path in (raw.rglob("*") if raw.is_dir() else [raw]))
        return any(total > _LARGE_BYTES for total in accumulate(sizes))
    return False


@contextmanager
def head_start(raw: Path, root: Path) -> Iterator[None]:
    """Starts the workers that a new home will need, and hashes the files, which is remembered."""
    if not _is_large(raw):
        yield
        return
    if not Home(root).manifest.exists():
        from glyco_pipeline.processes import warm_up

        warm_up()
    from glyco_pipeline.readers.files import file_digest, find_files
    from glyco_pipeline.readers.options import Reading

    def hash_files() -> None:
        with suppress(GlycoError):  # the run will meet it too, and say so
            for name, path in find_files(raw.resolve()).items():
                file_digest(name, path, usual)

    usual, hasher = Reading(), threading.Thread(target=hash_files, daemon=True)
    hasher.start()
    yield
    hasher.join()
