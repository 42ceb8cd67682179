"""The commands that change what a home does unattended."""

from pathlib import Path

import click

from glyco_pipeline.cli import options


@click.command()
@click.argument("study")
@options.home
def retire(study: str, home: Path) -> None:
    """Take STUDY out of the standing orders. Its reports and models stay, and can be used."""
    from glyco_pipeline.settings import amending
    from glyco_pipeline.store.home import open_home

    options.echo_changes(amending.retire(open_home(home), study))


@click.command()
@click.argument("paths", nargs=-1, required=True, type=options.PATH)
@options.home
def allow(paths: tuple[Path, ...], home: Path) -> None:
    """Let a home read PATHS: a raw folder or clinical file that it names outside itself."""
    from glyco_pipeline.settings import consent
    from glyco_pipeline.store.home import open_home

    opened = open_home(home)
    for path in (consent.real_path(path.expanduser()) for path in paths):
        consent.grant(opened, path)
        click.echo(f"{opened.root} may read {path}")


COMMANDS = [retire, allow]
