"""`glyco status`."""

import shlex
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from glyco_pipeline.cli import options
from glyco_pipeline.errors import GlycoError, InputError

if TYPE_CHECKING:
    from glyco_pipeline.settings.orders import Orders
    from glyco_pipeline.settings.project import Project
    from glyco_pipeline.steps.backlog import Backlog
    from glyco_pipeline.steps.status import Part

_COLOURS = {"current": "green", "failed": "red", "running": "cyan"}


def _finishing_command(project: "Project", root: Path, parts: list["Part"]) -> str | None:
    """None if the last run has left nothing to do."""
    if all(part.state == "current" for part in parts if part.jobs):
        return None
    words = ["glyco", "run", str(project.raw), "--home", str(root)]
    if project.settings.given() or project.clinical:
        words.append("--same-settings")
    return shlex.join(words)


def _with_history(project: "Project", parts: list["Part"]) -> list["Part"]:
    from glyco_pipeline.defs.failures import with_history  # Dagster is slow to import

    try:
        return with_history(project, parts)
    except GlycoError as error:
        click.echo(f"Failures are not shown: {error}", err=True)
        return parts


def _listed(parts: list["Part"]) -> list[dict[str, str]]:
    return [{"name": part.name, "state": part.state, "detail": part.detail} for part in parts]


def _echo_parts(parts: list["Part"], indent: str = "") -> None:
    from glyco_pipeline.readers.naming import printable

    width = max((len(part.name) for part in parts), default=0)
    for part in parts:
        state = click.style(part.state, fg=_COLOURS.get(part.state, "yellow"))
        padding = " " * (len("current") - len(part.state))
        name, detail = printable(part.name), printable(part.detail)
        click.echo(f"{indent}{name:<{width}}  {state}{padding}  {detail}".rstrip())


def _behind(backlog: "Backlog") -> str:
    from glyco_pipeline.reports.blocks import plural

    if backlog.days_behind is None:
        return "cannot be compared with the data until that is prepared"
    lags = [f"{backlog.days_behind:g} days"] if backlog.days_behind else []
    lags += [plural(backlog.new_patients, "new patient")] if backlog.new_patients else []
    said = f"is {' and '.join(lags)} behind the data" if lags else "is level with the data"
    return f"{said}, apart from files not yet read" if backlog.has_unread_files else said


def _orders_as_json(orders: "Orders", studies: list["Part"]) -> dict[str, Any]:
    due = orders.settings.service.next_retraining() if orders.studies else None
    return {
        "is_written": orders.is_written,
        "raw": str(orders.raw),
        "clinical": str(orders.clinical) if orders.clinical else None,
        "settings": {key: v for key, v in orders.settings.given().items() if key != "studies"},
        "studies": _listed(studies),
        "models": {name: str(source) for name, source in orders.models.items()},
        "next_retraining": due.isoformat() if due else None,
    }


def _echo_orders(orders: "Orders", studies: list["Part"], file: Path) -> None:
    from glyco_pipeline.readers.naming import printable
    from glyco_pipeline.settings.amending import describe

    unwritten = f"Standing orders, as the last run left them (there is no {file.name} yet):"
    click.echo(f"Standing orders, in {file}:" if orders.is_written else unwritten)
    for line in describe(orders):
        click.echo(printable(line))
    if orders.studies:
        due = orders.settings.service.next_retraining()
        click.echo(f"Next retraining: {due:%A %Y-%m-%d %H:%M %Z}, if the UI is running then")
        _echo_parts(studies, "  ")


@click.command()
@options.home
@options.as_json
def status(home: Path, as_json: bool) -> None:
    """Say what is current, stale, missing or failed, what is ordered, and what comes next."""
    from glyco_pipeline.readers.naming import printable
    from glyco_pipeline.settings.orders import orders_file, read_orders
    from glyco_pipeline.settings.project import are_orders_newer, standing_project
    from glyco_pipeline.steps.backlog import backlogs
    from glyco_pipeline.steps.status import home_parts, is_as_ordered, ordered_studies

    project = ordered = options.existing_project(home)
    file, orders, error, studies = orders_file(project.home), None, None, []
    try:
        orders, ordered = read_orders(project.home), standing_project(project.home)
        studies = ordered_studies(ordered, orders.studies)
    except InputError as broken:
        error = str(broken)
    parts, models = home_parts(project), backlogs(project, project.raw == ordered.raw)
    finishing = _finishing_command(project, home, parts)
    if finishing and project.home.dagster.exists():
        parts = _with_history(project, parts)
    following = shlex.join(["glyco", "run", "--home", str(home)])
    is_one_off = bool(orders and orders.is_written and not is_as_ordered(project, ordered))
    if finishing and orders and are_orders_newer(project.home):  # they replace its settings
        finishing, is_one_off = following, False
    command = None
    if finishing and not is_one_off:
        command = finishing
    elif finishing or any(study.state != "current" for study in studies):
        command = following
    if command and (refusal := (ordered if command == following else project).missing_consent()):
        command = refusal.command  # or following the advice would allow it unawares
    if not error and (refusal := ordered.missing_consent()):
        error = str(refusal)
    if as_json:
        described = _orders_as_json(orders, studies) if orders else {}
        told: dict[str, Any] = {"parts": _listed(parts), "next_command": command}
        told["orders"] = {"file": str(file), "error": error} | described
        options.echo_json(told | {"promoted_models": list(map(asdict, models))})
        return

    _echo_parts(parts)
    click.echo()
    if orders:
        _echo_orders(orders, studies, file)
    if error:
        click.secho(f"The standing orders cannot be followed: {printable(error)}", fg="red")
    for model in models:
        left = "; it is not in the orders" if orders and model.study not in orders.studies else ""
        click.echo(printable(f"Promoted: {model.study} {model.version} {_behind(model)}{left}"))
    click.echo()
    if any(part.state == "running" for part in parts):
        click.echo("A run is under way.")
    elif command:
        ordered_names = orders.studies if orders and orders.is_written else project.settings.studies
        added = [name for name in project.settings.studies if name not in ordered_names]
        if finishing and is_one_off and not project.missing_consent():
            click.echo("The last run departs from the standing orders.")
            click.echo(f"To finish it, and change them: {finishing}")
        elif command == finishing != following and added:
            click.echo(f"Finishing the last run adds {', '.join(added)} to the standing orders.")
        click.echo(f"Next: {command}")
    else:
        click.echo("Everything that the last run asked for is up to date.")
        click.echo(f"Next: open {project.home.front_page}")
