"""From XML to windows for growing cohorts of simulated patients, eight weeks each.

    python benchmarks/scale.py [--json] [--patients 12 --patients 120 --patients 1200]

For each size: a run from nothing; one more patient, whom the sensor, the schedule and Dagster's
staleness must notice; and one epoch of one fold's training. Each is a process of its own, so that
its peak memory is its own. 1,200 patients need about 4 GB in the temporary folder.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import click

from glyco_pipeline.physiology.demo_cohort import write_cohort

DAYS = 56


def _measured(*arguments: object) -> dict[str, Any]:
    began = time.perf_counter()
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as log:
        child = subprocess.Popen([sys.executable, *map(str, arguments)], stdout=out, stderr=log)
        _, status, usage = os.wait4(child.pid, 0)
        out.seek(0), log.seek(0)
        if status:
            raise click.ClickException(log.read()[-3000:])
        last_line = out.read().strip().rpartition("\n")[2]
    said = json.loads(last_line) if last_line.startswith("{") else {}
    return {"seconds": time.perf_counter() - began, "peak_gb": usage.ru_maxrss / 1e6} | said


def probe_service(root: Path) -> dict[str, Any]:
    """A new patient's files have arrived, and nothing has run since."""
    import dagster as dg
    from dagster._core.definitions.data_version import CachingStaleStatusResolver
    from dagster._core.loader import LoadingContextForTest

    from glyco_pipeline.defs.build import build_definitions
    from glyco_pipeline.defs.history import open_instance
    from glyco_pipeline.store.home import open_home

    definitions = build_definitions(root)
    with open_instance(open_home(root)) as instance:

        def staleness() -> str:  # as the UI works it out
            graph, loading = definitions.resolve_asset_graph(), LoadingContextForTest(instance)
            resolver = CachingStaleStatusResolver(instance, graph, loading)
            return resolver.get_status(dg.AssetKey("windows")).value

        cursor = None
        for _ in range(2):  # it sees the files, and then that they have settled
            began = time.perf_counter()
            context = dg.build_sensor_context(instance, cursor, definitions=definitions)
            tick = definitions.resolve_sensor_def("new_data").evaluate_tick(context)
            cursor, sensor_seconds = tick.cursor, time.perf_counter() - began
        began = time.perf_counter()
        context = dg.build_schedule_context(
            instance, repository_def=definitions.get_repository_def()
        )
        planned = definitions.resolve_schedule_def("retrain").evaluate_tick(context)
        schedule_seconds, before = time.perf_counter() - began, staleness()
        began = time.perf_counter()
        definitions.resolve_job_def("scan_raw_folder").execute_in_process(instance=instance)
        return {
            "sensor_fires": bool(tick.run_requests),
            "sensor_seconds": sensor_seconds,
            "schedule_fires": bool(planned.run_requests),
            "schedule_seconds": schedule_seconds,
            "scan_seconds": time.perf_counter() - began,
            "windows_before_and_after_the_scan": [before, staleness()],
        }


def probe_training(root: Path) -> dict[str, Any]:
    """The first fold's six models."""
    from glyco_pipeline.settings.project import recall_project
    from glyco_pipeline.steps import folds
    from glyco_pipeline.store.artifacts import ensure
    from glyco_pipeline.store.home import open_home
    from glyco_pipeline.studies import STUDIES

    project = recall_project(open_home(root), changes={"day_night": {"max_epochs": 1}})
    study = STUDIES["day_night"]
    ensure(project.home, lambda: folds.folds_step(project, study), "benchmark")
    fold = folds.current_folds(project, study)[0]
    stamp, _ = ensure(project.home, lambda: folds.model_step(project, study, fold), "benchmark")
    return {"patients_offered": len(fold.training), "patients_trained_on": len(stamp.sources)}


def measure(patients: int, folder: Path) -> dict[str, Any]:
    raw, home, config = folder / "raw", folder / "home", folder / "config.toml"
    config.write_text("[service]\nsettle_seconds = 0\n")
    run = (
        "-m",
        "glyco_pipeline",
        "run",
        raw,
        "--home",
        home,
        "--until",
        "windows",
        "--config",
        config,
    )
    write_cohort(raw, patients, DAYS)
    whole = _measured(*run)
    rows = json.loads((home / "cohort/warehouse/stamp.json").read_text())["details"]["patients"]
    write_cohort(raw, patients + 1, DAYS, first=patients + 1)
    service = _measured(__file__, "--probe", "service", home)
    one_more = _measured(*run)
    one_more["seconds"] += service.pop("scan_seconds")  # which the probe did for it
    return {
        "patients": patients,
        "readings": sum(row["readings"] for row in rows.values()),
        "whole": whole,
        "one_more_patient": one_more,
        "service": service,
        "training": _measured(__file__, "--probe", "training", home),
    }


@click.command(help=__doc__)
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@click.option("--patients", "sizes", multiple=True, type=click.IntRange(2), default=(12, 120, 1200))
@click.option("--keep", type=click.Path(path_type=Path), help="A new folder to keep the homes in.")
@click.option("--probe", type=(str, Path), hidden=True)
def main(
    as_json: bool, sizes: tuple[int, ...], keep: Path | None, probe: tuple[str, Path] | None
) -> None:
    if probe:
        probes = {"service": probe_service, "training": probe_training}
        click.echo(json.dumps(probes[probe[0]](probe[1])))
        return
    found: list[dict[str, Any]] = []
    for patients in sizes:
        with tempfile.TemporaryDirectory() as scratch:
            folder = (keep or Path(scratch)).resolve() / str(patients)
            folder.mkdir(parents=True)
            one = measure(patients, folder)
        first = (found or [one])[0]
        rate, first_rate = (size["whole"]["seconds"] / size["readings"] for size in (one, first))
        one["ratios"] = {
            "time_per_reading_over_the_smallest": rate / first_rate,
            "one_more_patient_over_whole": one["one_more_patient"]["seconds"]
            / one["whole"]["seconds"],
        }
        found.append(one)
        click.echo(
            f"{patients} simulated patients: {one['whole']['seconds']:.0f} s, "
            f"{one['whole']['peak_gb']:.2f} GB, {rate / first_rate:.2f} x the smallest's time per "
            f"reading; one more {one['ratios']['one_more_patient_over_whole']:.1%} of that; "
            f"training {one['training']['peak_gb']:.2f} GB",
            err=as_json,
        )
    if as_json:
        click.echo(json.dumps({"data": "simulated", "sizes": found}, indent=2))


if __name__ == "__main__":
    main()
