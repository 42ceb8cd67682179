"""Where the time of a whole `fast` run of `day_night` goes, and what stock Keras would need.

    python benchmarks/whole_run.py RAW [--home NEW_FOLDER] [--against COMMIT] [--config TOML]

It runs `glyco run RAW` on an empty home, in a new process with clocks around the parts below.
Work is what the steps do between reading their input and writing their output, less any imports,
compiles and checks in there. All the rest is overhead. Prints JSON.

With --against, that commit and then today's code make the same run, without those clocks. It
prints the ratio of their times, and the pooled average precision and three counts of each.
"""

import builtins
import csv
import importlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from typing import Any

REPOSITORY = Path(__file__).resolve().parents[1]
SCORES = ("average_precision", "warned_episodes", "warned_episodes_5_min_notice", "false_alarms")
STOCK_EPOCHS = 6  # the least that the paper's patience of 5 allows
# Where two overlap, as on two threads, the time goes to the first.
KINDS = ("imports", "compiles", "checks", "work")
spans: list[tuple[str, float, float]] = []


def clocked(kind: str, function: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(function)
    def timed(*arguments: Any, **options: Any) -> Any:
        began = time.time()
        try:
            return function(*arguments, **options)
        finally:
            if (ended := time.time()) - began > 1e-3:
                spans.append((kind, began, ended))

    return timed


def first_call_clocked(make: Callable[..., Any]) -> Callable[..., Any]:
    """A compiled function is traced and compiled when it is first called."""

    @cache
    def made(*key: Any) -> Callable[..., Any]:
        compiled, is_ready = make(*key), []

        def call(*arguments: Any) -> Any:
            result = (compiled if is_ready else clocked("compiles", compiled))(*arguments)
            is_ready[:] = [True]
            return result

        return call

    return made


def run_with_clocks(record: str, arguments: list[str]) -> None:
    builtins.__import__ = clocked("imports", builtins.__import__)
    importlib.import_module = clocked("imports", importlib.import_module)
    from glyco_pipeline.cli import main
    from glyco_pipeline.models import training
    from glyco_pipeline.store import artifacts, audit, suites

    suites.validate_each = clocked("checks", suites.validate_each)
    audit.recount_patients = clocked("checks", audit.recount_patients)
    training.compiled_step = first_call_clocked(training.compiled_step)
    training._compiled = first_call_clocked(training._compiled)
    plan = artifacts.Step.__init__

    def plan_clocked(step: Any, *fields: Any, **named: Any) -> None:
        plan(step, *fields, **named)
        # A patient's step is worked out first, and then validated with others.
        owner, name = (
            (step.build, "work_out") if hasattr(step.build, "work_out") else (step, "build")
        )
        object.__setattr__(owner, name, clocked("work", getattr(owner, name)))

    artifacts.Step.__init__ = plan_clocked
    try:
        main(arguments)
    finally:
        Path(record).write_text(json.dumps(spans))


def seconds_by_kind(found: list[Any], began: float, ended: float) -> dict[str, float]:
    import numpy as np

    ticks = np.full(int((ended - began) * 1000) + 1, len(KINDS))
    for kind, start, end in found:
        span = slice(int((start - began) * 1000), int((end - began) * 1000))
        ticks[span] = ticks[span].clip(max=KINDS.index(kind))
    counts = np.bincount(ticks, minlength=len(KINDS) + 1) / 1000
    return dict(zip((*KINDS, "dagster_planning_and_process"), counts.tolist(), strict=True))


def measure(run: list[Any], home: Path, record: Path) -> dict[str, Any]:
    began = time.time()
    command = [sys.executable, __file__, "--clocked", record, *run, "--home", home]
    subprocess.run(command, check=True, stdout=sys.stderr)
    ended = time.time()
    seconds = seconds_by_kind(json.loads(record.read_text()), began, ended)

    from training import hardware, rates_by_round, simulated_windows, stock_keras

    stock = max(rates_by_round({"stock": stock_keras(simulated_windows(7680))}, rounds=4)["stock"])
    models = [
        model
        for stamp in home.glob("studies/day_night/fast/*/models/stamp.json")
        for model in json.loads(stamp.read_text())["details"]["models"]
    ]
    extrapolated = STOCK_EPOCHS * sum(model["training_windows"] for model in models) / stock
    return {
        "hardware": hardware(),
        "models": len(models),
        "run_seconds": ended - began,
        "seconds": seconds,
        "stock_keras_windows_per_second": stock,
        "extrapolated_stock_keras_seconds": extrapolated,
        "ratios": {
            "overhead_share": 1 - seconds["work"] / (ended - began),
            "extrapolated_stock_keras_over_fast_run": extrapolated / (ended - began),
        },
    }


def unpack(commit: str, folder: Path) -> None:
    archive = folder.with_suffix(".zip")
    command = ["git", "archive", "--output", archive, "--end-of-options", commit]
    if subprocess.run(command, cwd=REPOSITORY).returncode:
        sys.exit(f"{commit!r} is not in the git history; try `git fetch --unshallow`")
    shutil.unpack_archive(archive, folder)


def pooled_scores(home: Path) -> dict[str, dict[str, float | None]]:
    """Of the all-day models, at the longest horizon."""
    wanted = {"model": "day_night", "trained_on": "all", "period": "all", "patient_id": "all"}
    scores: dict[str, dict[str, float | None]] = {metric: {} for metric in SCORES}
    with (home / "reports/day_night/metrics.csv").open(encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if wanted.items() <= row.items()]
    for row in sorted(rows, key=lambda row: float(row["horizon_min"])):
        if row["metric"] in scores:
            scores[row["metric"]][row["event"]] = float(row["value"]) if row["value"] else None
    return scores


def timed_run(source: Path, run: list[Any], home: Path) -> dict[str, Any]:
    """With the package in `source`, which comes first on the path, and this environment."""
    # Or only the unpacked code would spend time on its bytecode.
    subprocess.run([sys.executable, "-m", "compileall", "-q", source / "glyco_pipeline"])
    command = [sys.executable, "-m", "glyco_pipeline", *run, "--home", home]
    environment = os.environ | {"PYTHONPATH": str(source)}
    before, began = os.times(), time.perf_counter()
    subprocess.run(command, cwd=source, env=environment, check=True, stdout=sys.stderr)
    seconds, after = time.perf_counter() - began, os.times()
    cpu_seconds = sum(after[2:4]) - sum(before[2:4])  # the children's user and system time
    return {"run_seconds": seconds, "cpu_seconds": cpu_seconds, **pooled_scores(home)}


def compare(commit: str, run: list[Any], home: Path, scratch: Path) -> dict[str, Any]:
    unpack(commit, scratch / "earlier")
    earlier = timed_run(scratch / "earlier", run, scratch / "earlier-home")
    today = timed_run(REPOSITORY, run, home)

    from training import hardware

    return {
        "hardware": hardware(),
        "earlier": {"commit": commit, **earlier},
        "today": today,
        "ratios": {"time_over_earlier": today["run_seconds"] / earlier["run_seconds"]},
        "average_precision_gain": {
            event: today["average_precision"][event] - then
            for event, then in earlier["average_precision"].items()
            if then is not None
        },
    }


def main() -> None:
    import click

    existing = click.Path(exists=True, resolve_path=True, path_type=Path)

    @click.command(help=__doc__)
    @click.argument("raw", type=existing)
    @click.option("--home", type=click.Path(path_type=Path), help="Keeps the results there.")
    @click.option("--against", "commit", help="An earlier commit to run first, such as b7e275e.")
    @click.option("--config", type=existing, help="Settings for every run.")
    def command(raw: Path, home: Path | None, commit: str | None, config: Path | None) -> None:
        if home and home.exists():
            raise click.BadParameter("it exists, and the run must start from nothing")
        run = ["run", raw, *(["--config", config] if config else [])]
        with tempfile.TemporaryDirectory() as scratch:
            home = (home or Path(scratch, "home")).resolve()
            if commit:
                found = compare(commit, run, home, Path(scratch))
            else:
                found = measure(run, home, Path(scratch, "spans.json"))
        click.echo(json.dumps(found, indent=2))

    command()


if __name__ == "__main__":
    if sys.argv[1:2] == ["--clocked"]:
        run_with_clocks(sys.argv[2], sys.argv[3:])
    else:
        main()
