"""Options and output that several commands share."""

import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from glyco_pipeline.settings.project import Project

EXIT_SET_ASIDE = 3
PATH = click.Path(path_type=Path)
EXISTING_PATH = click.Path(exists=True, path_type=Path)

home = click.option("--home", required=True, type=PATH, help="The folder that holds all results.")
config = click.option("--config", type=EXISTING_PATH, help="A TOML file of settings.")
study = click.option("--study", default="day_night", show_default=True, help="The study.")
studies = click.option(
    "--study", "studies", multiple=True, help="Repeatable.  [default: day_night]"
)
clinical = click.option(
    "--clinical",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="A CSV of facts about patients, one row each.",
)
verbose = click.option(
    "--verbose", "-v", is_flag=True, help="Also show each patient, fold and epoch."
)
open_page = click.option(
    "--open", "open_page", is_flag=True, help="Open the front page in a browser at the end."
)
trust_code = click.option(
    "--trust-code", is_flag=True, help="Let a user's model run the code that is stored with it."
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")


def existing_project(root: Path) -> "Project":
    from glyco_pipeline.settings.project import recall_project
    from glyco_pipeline.store.home import open_home

    return recall_project(open_home(root))


def _is_terminal() -> bool:
    return sys.stdin is not None and sys.stdin.isatty() and sys.stderr.isatty()


def ask_consent(project: "Project") -> None:
    """In a terminal, ask whether the home may read what it names outside itself."""
    from glyco_pipeline.settings import consent

    if not (_is_terminal() and (refusal := project.missing_consent())):
        return
    if click.confirm(f"This home would read {refusal.places}, outside itself. Allow it?", err=True):
        for path in refusal.paths:
            consent.grant(project.home, path)


def echo_changes(lines: list[str]) -> None:
    """Of the standing orders, whose text may be somebody else's."""
    from glyco_pipeline.readers.naming import printable

    for line in lines:
        click.echo(printable(line), err=True)


def echo_json(value: Any) -> None:
    click.echo(json.dumps(value, indent=2))


def report_set_aside(problems: list[Any]) -> None:
    for problem in problems:
        click.echo(f"Set aside: {problem}", err=True)
