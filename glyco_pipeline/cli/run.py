"""The commands that read raw files and build a home."""

import sys
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from glyco_pipeline.cli import options
from glyco_pipeline.cli.head_start import head_start
from glyco_pipeline.errors import InputError, UnreadableFile

if TYPE_CHECKING:
    from glyco_pipeline.defs.driver import Outcome
    from glyco_pipeline.defs.progress import Progress
    from glyco_pipeline.settings.orders import Orders
    from glyco_pipeline.settings.project import Project
    from glyco_pipeline.user_models.source import Source

_DEMO_PATIENTS, _DEMO_DAYS = 4, 21


def _add_to_orders(project: "Project", at_start: "Orders") -> list[str]:
    from glyco_pipeline.settings import amending
    from glyco_pipeline.settings.project import are_orders_newer

    were_edited = are_orders_newer(project.home)
    try:
        changes = amending.after_complete_run(project, at_start)
    except InputError as error:  # they were edited meanwhile
        return [f"This run was not added to the standing orders: {error}"]
    if not were_edited:
        project.remember()  # again, so that this run's own changes do not count as newer orders
    return changes


def _drive(
    project: "Project",
    sources: dict[str, "Source"],
    until: str,
    folds: tuple[str, ...],
    progress: "Progress",
) -> tuple["Outcome", list[str]]:
    """Also gives what the run changed in the standing orders."""
    from glyco_pipeline.defs import driver, history
    from glyco_pipeline.defs.build import build_definitions
    from glyco_pipeline.settings.orders import read_orders
    from glyco_pipeline.user_models import catalog

    home, is_complete = project.home, until == "production" and not folds
    with (
        driver.exclusive(home, wait=False),
        history.open_instance(home, project.settings.cluster.is_chosen) as instance,
    ):
        # Read now, so that a broken edit is not met after hours of training.
        orders = read_orders(home) if is_complete else None
        project.remember()  # which may write down the orders, with their models' present files
        for name, source in sources.items():
            catalog.add(home, name, source)
        definitions = partial(build_definitions, home.root)
        outcome = driver.run_pipeline(
            definitions, instance, project, until, folds, progress=progress
        )
        return outcome, _add_to_orders(project, orders) if orders else []


def _run(
    raw: Path | None,
    root: Path,
    given: dict[str, Any],
    clinical: Path | None,
    until: str = "production",
    folds: tuple[str, ...] = (),
    models: tuple[str, ...] = (),
    *,
    start: "Project | None" = None,
    studies_from: Path | None,
    verbose: bool,
    open_page: bool,
) -> None:
    """`start` has the inputs and settings to begin with, in place of the defaults."""
    if start:
        start = start.changed(raw, given, clinical)
        options.ask_consent(start)
        start.require_consent()
        raw = start.raw
    assert raw
    with head_start(raw, root):
        import_module("glyco_pipeline.defs.build")
    from glyco_pipeline.readers.files import find_files
    from glyco_pipeline.settings.loading import parse_settings
    from glyco_pipeline.settings.project import Project, require_apart
    from glyco_pipeline.store.home import create_home
    from glyco_pipeline.user_models import catalog

    sources = catalog.admit(root, given.get("studies", []), models, studies_from)
    given = start.settings.given() if start else given
    if sources:
        given = given | {"studies": [*given.get("studies", []), *sources]}
    settings = parse_settings(given)
    require_apart(raw.resolve(), root.resolve())
    if not (start.raw_files() if start else find_files(raw.resolve())):
        raise InputError(f"no usable recording in {raw}: it holds no files")
    if start:
        as_ordered = {name: s for name, s in start.ordered_models.items() if name not in sources}
        project = replace(start, settings=settings, ordered_models=as_ordered)
    else:
        project = Project(
            create_home(root), raw.resolve(), settings, clinical and clinical.resolve()
        )
    project.note_consent()

    from glyco_pipeline.cli import display

    try:
        with display.showing_progress(verbose) as progress:
            outcome, changes = _drive(project, sources, until, folds, progress)
    except InputError:  # one person is too few for a study, but has a cohort report
        if open_page:
            display.open_front_page(project.home)
        raise
    except BaseException as error:
        if not display.is_interruption(error):
            raise
        display.echo_interruption(root)
        sys.exit(1)
    display.echo_outcome(outcome, project.home)
    options.echo_changes(changes)
    if open_page:
        display.open_front_page(project.home)
    sys.exit(options.EXIT_SET_ASIDE if outcome.set_aside else 0)


@click.command()
@click.argument("raw", type=options.EXISTING_PATH, required=False)
@options.home
@options.studies
@click.option(
    "--model",
    "models",
    multiple=True,
    metavar="FILE.py:NAME",
    help="Run a model of your own as the study NAME. Also package.module:NAME. Repeatable.",
)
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
@click.option(
    "--same-settings",
    is_flag=True,
    help="Start from the last run's settings and clinical file, or from newer orders.",
)
@options.verbose
@options.open_page
def run(
    raw: Path | None,
    home: Path,
    studies: tuple[str, ...],
    models: tuple[str, ...],
    profile: str | None,
    folds: tuple[str, ...],
    until: str,
    clinical: Path | None,
    config: Path | None,
    same_settings: bool,
    verbose: bool,
    open_page: bool,
) -> None:
    """Make whatever is missing or out of date from the files in RAW.

    Without RAW, start from the home's standing orders. A run that ends well, without --until or
    --fold, adds its studies and settings to them.
    """
    from glyco_pipeline.settings.loading import read_config
    from glyco_pipeline.settings.orders import read_orders
    from glyco_pipeline.settings.project import are_orders_newer, recall_project, standing_project
    from glyco_pipeline.store.home import Home, open_home

    flags = {"studies": list(studies), "profile": profile}
    given, start = read_config(config) | {k: v for k, v in flags.items() if v}, None
    if raw is None and not (same_settings or Home(home.expanduser()).exists):
        raise click.UsageError(f"Missing argument 'RAW': {home} is not a home yet.")
    opened = open_home(home) if same_settings or raw is None else None
    if opened and same_settings and not are_orders_newer(opened):
        start = recall_project(opened)
    elif opened:
        if same_settings:
            click.echo("The standing orders are newer, so this run starts from them.", err=True)
        start = standing_project(opened)
        if not (read_orders(start.home).studies or "studies" in given or models):
            until = "windows" if until == "windows" else "cohort"  # all studies are retired
    _run(
        raw,
        home,
        given,
        clinical,
        until,
        folds,
        models,
        start=start,
        studies_from=None if studies else config,
        verbose=verbose,
        open_page=open_page,
    )


@click.command()
@click.option("--home", type=options.PATH, default="glyco-demo", show_default=True)
@options.studies
@options.config
@options.verbose
@options.open_page
def demo(
    home: Path, studies: tuple[str, ...], config: Path | None, verbose: bool, open_page: bool
) -> None:
    """Simulate a small cohort and run the main job on it."""
    from glyco_pipeline.physiology.demo_cohort import write_clinical, write_cohort
    from glyco_pipeline.settings.loading import read_config
    from glyco_pipeline.settings.orders import orders_file
    from glyco_pipeline.settings.project import recall_project, standing_project
    from glyco_pipeline.store.home import create_home

    given, target = read_config(config), create_home(home)
    raw = target.root / "simulated"
    is_used = target.last_run.exists() or orders_file(target).exists()
    if is_used and {recall_project(target).raw, standing_project(target).raw} != {raw}:
        raise InputError(f"{home} holds other data, whose results the demo would replace")
    click.echo(f"Simulating {_DEMO_PATIENTS} patients for {_DEMO_DAYS} days", err=True)
    write_cohort(raw, _DEMO_PATIENTS, _DEMO_DAYS)
    clinical = target.root / "simulated-clinical.csv"
    write_clinical(clinical, _DEMO_PATIENTS)
    given |= {"studies": list(studies)} if studies else {}
    _run(
        raw,
        home,
        given,
        clinical,
        studies_from=None if studies else config,
        verbose=verbose,
        open_page=open_page,
    )


@click.command()
@click.argument("path", type=options.EXISTING_PATH)
@options.as_json
@options.config
def inspect(path: Path, as_json: bool, config: Path | None) -> None:
    """Say what a file or folder holds. Writes nothing."""
    from glyco_pipeline.readers.folders import each_recording
    from glyco_pipeline.readers.options import Reading
    from glyco_pipeline.readers.summary import summarize

    reading = Reading()
    if config:  # checking it imports every study, which takes longer than most inspections
        from glyco_pipeline.settings.loading import parse_settings, read_config

        reading = parse_settings(read_config(config)).reading
    set_aside: list[UnreadableFile] = []
    described = map(summarize, each_recording(path, reading, set_aside))
    summaries = sorted(described, key=lambda summary: summary["patient_id"])
    if as_json:
        options.echo_json(summaries)
    for summary in () if as_json else summaries:
        span = ", {first} to {last}, mean {mean_mg_dl:.1f} mg/dL" if summary["readings"] else ""
        click.echo(("{patient_id} ({format}): {readings:,} readings" + span).format(**summary))
        totals = {
            "bolus_u": "U of boluses",
            "basal_u": "U of basal",
            "carbs_g": "g of carbohydrate",
        }
        if given := [
            f"{summary[total]:,.1f} {what}" for total, what in totals.items() if summary[total]
        ]:
            click.echo(f"    {', '.join(given)}")
        for warning in summary["warnings"]:
            click.echo(f"    {warning}")
    options.report_set_aside(set_aside)
    if not any(summary["readings"] for summary in summaries):
        raise InputError(f"no usable recording in {path}")
    sys.exit(options.EXIT_SET_ASIDE if set_aside else 0)


@click.command()
@options.home
@click.option("--raw", type=options.EXISTING_PATH, help="[default: as ordered, or HOME/raw]")
@click.option("--port", type=click.IntRange(1, 65535), default=3000, show_default=True)
@options.clinical
@options.config
def ui(home: Path, raw: Path | None, port: int, clinical: Path | None, config: Path | None) -> None:
    """Serve the Dagster UI and daemon for a home, on loopback.

    What --raw, --clinical and --config name is added to the home's standing orders.
    """
    from glyco_pipeline.defs import service
    from glyco_pipeline.defs.reloading import following_timing
    from glyco_pipeline.settings import amending
    from glyco_pipeline.settings.loading import read_config
    from glyco_pipeline.settings.orders import protect_orders
    from glyco_pipeline.settings.project import require_apart, standing_project
    from glyco_pipeline.store.home import create_home
    from glyco_pipeline.user_models import catalog

    changes = read_config(config)
    offered = catalog.admit(home, changes.get("studies", []), [], config)
    project = standing_project(create_home(home)).changed(raw, changes, clinical)
    require_apart(project.raw, project.home.root)
    options.ask_consent(project)
    if refusal := project.missing_consent():
        click.echo(f"You can look, but nothing will be made: {refusal}", err=True)
    service.require_free_ports(port, project.settings.service.report_port)
    project.note_consent()
    protect_orders(project.home)
    for name, source in offered.items():
        catalog.add(project.home, name, source)
    options.echo_changes(amending.order(project, changes))
    if project.raw == project.home.root / "raw":
        project.raw.mkdir(exist_ok=True)
    service.prepare_history(project)
    click.echo(f"Raw folder: {project.raw}")
    report_port = project.settings.service.report_port
    click.echo(f"Reports: http://{service.LOOPBACK}:{report_port}")
    click.echo(f"The UI will be at http://{service.LOOPBACK}:{port} in a moment. Ctrl-C stops it.")
    with following_timing(project.home, f"http://{service.LOOPBACK}:{port}"):
        sys.exit(1 if service.serve(project, port) else 0)


@click.command()
def worker() -> None:
    """Execute the steps of runs that choose the celery executor, until stopped."""
    from glyco_pipeline.defs.cluster import run_worker

    run_worker()


COMMANDS = [demo, run, inspect, ui, worker]
