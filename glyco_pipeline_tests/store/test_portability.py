"""What other systems, and other releases of DuckDB, ask of our files."""

import errno
import fcntl
import os
import struct

import pyarrow as pa

from glyco_pipeline.store import atomic, warehouse


def test_writes_keep_to_the_rules_of_windows(tmp_path, monkeypatch):
    """No folder opens, no read-only file opens for writing, and only a writable one syncs."""
    real_open, synced = os.open, []

    def open_as_on_windows(path, flags, *args, **options):
        if os.path.isdir(path) or (flags & os.O_RDWR and not os.stat(path).st_mode & 0o200):  # noqa: PTH112, PTH116
            raise PermissionError(errno.EACCES, "Permission denied")
        return real_open(path, flags, *args, **options)

    def fsync_as_on_windows(descriptor):
        if fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY:
            raise OSError(errno.EBADF, "Bad file descriptor")
        synced.append(descriptor)

    with monkeypatch.context() as patches:
        patches.setattr(os, "open", open_as_on_windows)
        patches.setattr(os, "fsync", fsync_as_on_windows)
        atomic.write_text(tmp_path / "draft/inner/weights", "1")
        (tmp_path / "draft/inner/weights").chmod(0o444)
        atomic.replace_folder(tmp_path / "draft", tmp_path / "v0001")
    assert len(synced) == 2
    assert (tmp_path / "v0001/inner/weights").stat().st_mode & 0o777 == 0o444


def test_the_warehouse_has_the_file_format_of_duckdb_1_0(tmp_path):
    with warehouse.connect(tmp_path / "w.duckdb", read_only=False) as connection:
        warehouse.append(connection, "rows", pa.table({"value": [1]}))
    assert struct.unpack_from("<8x4sQ", (tmp_path / "w.duckdb").read_bytes()) == (b"DUCK", 64)
