"""The time and memory of a command, with all the processes that it starts."""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import click


def _memory_gb(process: int) -> float:
    """Of it and its descendants. Shared pages count for each, so this errs high. Linux only."""
    total = 0.0
    with suppress(OSError):
        pages = int(Path(f"/proc/{process}/statm").read_text().split()[1])
        total = pages * os.sysconf("SC_PAGE_SIZE") / 1e9
        for children in Path(f"/proc/{process}/task").glob("*/children"):
            total += sum(_memory_gb(int(child)) for child in children.read_text().split())
    return total


def measured(*command: object) -> dict[str, float]:
    """`peak_gb` is sampled once a second, and is never under the largest process's own peak."""
    began, peak_gb, sampled_at = time.perf_counter(), 0.0, 0.0
    with tempfile.TemporaryFile("w+") as log:
        child = subprocess.Popen(list(map(str, command)), stdout=log, stderr=log)
        while not (ended := os.wait4(child.pid, os.WNOHANG))[0]:
            if time.perf_counter() > sampled_at + 1:
                peak_gb, sampled_at = max(peak_gb, _memory_gb(child.pid)), time.perf_counter()
            time.sleep(0.05)
        _, status, usage = ended
        if status:
            log.seek(0)
            raise click.ClickException(log.read()[-3000:])
    return {
        "seconds": time.perf_counter() - began,
        "peak_gb": max(peak_gb, usage.ru_maxrss * 1024 / 1e9),
    }


def glyco_run(raw: Path, home: Path, *flags: object) -> dict[str, float]:
    return measured(sys.executable, "-m", "glyco_pipeline", "run", raw, "--home", home, *flags)
