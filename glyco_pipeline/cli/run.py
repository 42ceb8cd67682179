"""The commands that read raw files and build a home."""

import sys
from pathlib import Path
from typing import Any

import click

from glyco_pipeline.cli import options
from glyco_pipeline.errors import InputError

_DEMO_PATIENTS, _DEMO_DAYS = 4, 21


def _run(
    raw: Path,
    root: Path,
    given: dict[str, Any],
    clinical: Path | None,
    until: str = "production",
    folds: tuple[str, ...] = (),
) -> None:
    from glyco_pipeline.readers.files import find_files
    from glyco_pipeline.settings.loading import parse_settings
    from glyco_pipeline.settings.project import Project, require_apart
    from glyco_pipeline.store.home import create_home

    settings = parse_settings(given)
    require_apart(raw.resolve(), root.resolve())
    if not find_files(raw):
        raise InputError(f"no usable recording in {raw}: it holds no files")
    project = Project(create_home(root), raw.resolve(), settings, clinical and clinical.resolve())

    from glyco_pipeline.defs import driver, history
    from glyco_pipeline.defs.build import build_definitions

    with (
        driver.exclusive(project.home, wait=False),
        history.open_instance(project.home, settings.cluster.is_chosen) as instance,
    ):
        project.remember()
        definitions = build_definitions(project.home.root)
        outcome = driver.run_pipeline(definitions, instance, project, until, folds)
    if outcome.set_aside:
        click.echo(
            f"Done, with {len(outcome.set_aside)} file(s) or patient(s) set aside.", err=True
        )
    click.echo(f"Warehouse: {project.home.public_warehouse}")
    if outcome.cohort:
        click.echo(f"Cohort: {outcome.cohort}")
    if outcome.overview:
        click.echo(f"Overview: {outcome.overview}")
    for report in outcome.reports.values():
        click.echo(f"Report: {report}")
    sys.exit(options.EXIT_SET_ASIDE if outcome.set_aside else 0)


@click.command()
@click.argument("raw", type=options.EXISTING_PATH)
@options.home
@options.studies
@click.option("--profile", type=click.Choice(["fast", "published"]), help="[default: fast]")
@click.option(
    "--fold", "folds", multiple=True, help="Only this fold, or this patient's. Repeatable."
)
@click.option(
    "--until",
    type=click.Choice(["windows", "cohort", "report", "production"]),
    default="production",
    show_default=True,
    help="The last stage to bring up to date.",
)
@options.clinical
@options.config
def run(
    raw: Path,
    home: Path,
    studies: tuple[str, ...],
    profile: str | None,
    folds: tuple[str, ...],
    until: str,
    clinical: Path | None,
    config: Path | None,
) -> None:
    """Make whatever is missing or out of date from the files in RAW."""
    from glyco_pipeline.settings.loading import read_config

    flags = {"studies": list(studies), "profile": profile}
    _run(
        raw,
        home,
        read_config(config) | {k: v for k, v in flags.items() if v},
        clinical,
        until,
        folds,
    )


@click.command()
@click.option("--home", type=options.PATH, default="glyco-demo", show_default=True)
@options.studies
@options.config
def demo(home: Path, studies: tuple[str, ...], config: Path | None) -> None:
    """Simulate a small cohort and run the main job on it."""
    from glyco_pipeline.physiology.demo_cohort import write_clinical, write_cohort
    from glyco_pipeline.settings.loading import read_config
    from glyco_pipeline.settings.project import recall_project
    from glyco_pipeline.store.home import create_home

    given, target = read_config(config), create_home(home)
    raw = target.root / "simulated"
    if target.last_run.exists() and recall_project(target).raw != raw:
        raise InputError(f"{home} holds other data, whose results the demo would replace")
    click.echo(f"Simulating {_DEMO_PATIENTS} patients for {_DEMO_DAYS} days", err=True)
    write_cohort(raw, _DEMO_PATIENTS, _DEMO_DAYS)
    clinical = target.root / "simulated-clinical.csv"
    write_clinical(clinical, _DEMO_PATIENTS)
    _run(raw, home, given | ({"studies": list(studies)} if studies else {}), clinical)


@click.command()
@click.argument("path", type=options.EXISTING_PATH)
@options.as_json
@options.config
def inspect(path: Path, as_json: bool, config: Path | None) -> None:
    """Say what a file or folder holds. Writes nothing."""
    from glyco_pipeline.readers.files import read_folder
    from glyco_pipeline.readers.summary import summarize
    from glyco_pipeline.settings.loading import parse_settings, read_config

    recordings, set_aside = read_folder(path, parse_settings(read_config(config)).reading)
    summaries = [summarize(recording) for recording in recordings]
    if as_json:
        options.echo_json(summaries)
    for one in () if as_json else summaries:
        span = ", {first} to {last}, mean {mean_mg_dl:.1f} mg/dL" if one["readings"] else ""
        click.echo(("{patient_id} ({format}): {readings:,} readings" + span).format(**one))
        for warning in one["warnings"]:
            click.echo(f"    {warning}")
    options.report_set_aside(set_aside)
    if not any(one["readings"] for one in summaries):
        raise InputError(f"no usable recording in {path}")
    sys.exit(options.EXIT_SET_ASIDE if set_aside else 0)


@click.command()
@options.home
@click.option("--raw", type=options.EXISTING_PATH, help="[default: the last used, or HOME/raw]")
@click.option("--port", type=click.IntRange(1, 65535), default=3000, show_default=True)
@options.clinical
@options.config
def ui(home: Path, raw: Path | None, port: int, clinical: Path | None, config: Path | None) -> None:
    """Serve the Dagster UI and daemon for a home, on loopback."""
    from glyco_pipeline.defs import service
    from glyco_pipeline.defs.history import open_instance
    from glyco_pipeline.settings.loading import read_config
    from glyco_pipeline.settings.project import recall_project
    from glyco_pipeline.store.home import create_home

    changes = read_config(config)
    project = recall_project(create_home(home), raw, changes, clinical)
    service.require_free_ports(port, project.settings.service.report_port)
    project.remember()
    if project.raw == project.home.root / "raw":
        project.raw.mkdir(exist_ok=True)
    open_instance(project.home, project.settings.cluster.is_chosen).dispose()
    click.echo(f"Watching {project.raw}")
    click.echo(f"The UI will be at http://{service.LOOPBACK}:{port} in a moment. Ctrl-C stops it.")
    sys.exit(1 if service.serve(project, port) else 0)


@click.command()
def worker() -> None:
    """Execute the steps of runs that choose the celery executor, until stopped."""
    from glyco_pipeline.defs.cluster import run_worker

    run_worker()


COMMANDS = [demo, run, inspect, ui, worker]
