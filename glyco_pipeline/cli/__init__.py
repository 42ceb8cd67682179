"""The `glyco` command. Each subcommand imports what it needs, so that `--help` is instant."""

import errno
import logging
import sys
import warnings

import click

from glyco_pipeline.cli import operate, orders, run
from glyco_pipeline.cli.score import score
from glyco_pipeline.cli.status import status
from glyco_pipeline.errors import GlycoError, InputError
from glyco_pipeline.garbage import collect_garbage_less_often
from glyco_pipeline.version import __version__

_STORAGE_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.EACCES, errno.EIO)


@click.group(commands=[*run.COMMANDS, status, score, *orders.COMMANDS, *operate.COMMANDS])
@click.version_option(__version__, prog_name="glyco")
def glyco() -> None:
    """From CGM files to evaluated glucose alarms. Research software, not a medical device.

    \b
    Exit status: 0 done; 1 failed; 2 bad usage or no usable input;
    3 done, with some files set aside.
    """


def _storage_failure(error: BaseException | None) -> BaseException | None:
    """A full or read-only disk, however DuckDB, SQLite or Dagster have wrapped it."""
    seen = set()
    while error is not None and id(error) not in seen:  # Dagster's chains can be circular
        seen.add(id(error))
        is_database = type(error).__name__ in ("IOException", "OperationalError")
        if is_database or (isinstance(error, OSError) and error.errno in _STORAGE_ERRORS):
            return error
        error = error.__cause__ or error.__context__
    return None


def main(arguments: list[str] | None = None) -> None:
    collect_garbage_less_often()
    progress = logging.getLogger("glyco_pipeline")
    progress.handlers = [logging.StreamHandler(sys.stderr)]
    progress.setLevel(logging.INFO)
    progress.propagate = False
    warnings.filterwarnings("ignore", module="dagster")  # about its own beta features
    try:
        glyco(arguments, prog_name="glyco")
    except GlycoError as error:
        click.echo(f"Error: {error}", err=True)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except Exception as error:
        if not (failure := _storage_failure(error)):
            raise
        cause = str(failure).strip().partition("\n")[0]
        click.echo(f"Error: could not read or write: {cause}", err=True)
        click.echo("Check the disk's free space and permissions, then run again.", err=True)
        sys.exit(1)
