"""`glyco status`."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING

import click

from glyco_pipeline.cli import options
from glyco_pipeline.errors import GlycoError

if TYPE_CHECKING:
    from glyco_pipeline.settings.project import Project
    from glyco_pipeline.steps.status import Part

_COLOURS = {"current": "green", "failed": "red", "running": "cyan"}


def _next_command(project: "Project", root: Path, parts: list["Part"]) -> str | None:
    """None if there is nothing left to do."""
    if all(part.state == "current" for part in parts if part.jobs):
        return None
    words = ["glyco", "run", str(project.raw), "--home", str(root)]
    if project.settings.given() or project.clinical:
        words.append("--same-settings")
    return shlex.join(words)


@click.command()
@options.home
@options.as_json
def status(home: Path, as_json: bool) -> None:
    """Say what is current, stale, missing or failed, and which command comes next."""
    from glyco_pipeline.steps.status import home_parts

    project = options.existing_project(home)
    parts = home_parts(project)
    command = _next_command(project, home, parts)
    if command and project.home.dagster.exists():
        from glyco_pipeline.defs.failures import with_history  # Dagster is slow to import

        try:
            parts = with_history(project, parts)
        except GlycoError as error:
            click.echo(f"Failures are not shown: {error}", err=True)
    if as_json:
        listed = [{"name": p.name, "state": p.state, "detail": p.detail} for p in parts]
        options.echo_json({"parts": listed, "next_command": command})
        return

    width, states = max(len(part.name) for part in parts), {part.state for part in parts}
    for part in parts:
        state = click.style(part.state, fg=_COLOURS.get(part.state, "yellow"))
        padding = " " * (len("current") - len(part.state))
        click.echo(f"{part.name:<{width}}  {state}{padding}  {part.detail}".rstrip())
    click.echo()
    if "running" in states:
        click.echo("A run is under way.")
    elif command:
        click.echo(f"Next: {command}")
    else:
        click.echo("Everything that the last run asked for is up to date.")
        click.echo(f"Next: open {project.home.front_page}")
