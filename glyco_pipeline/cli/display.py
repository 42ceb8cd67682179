"""What a run shows: bars in a terminal, a line a stage in a pipe, and its verdict at the end."""

import logging
import shlex
import shutil
import sys
import textwrap
import threading
import webbrowser
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING

import click
from rich import progress as bars
from rich.console import Console, RenderableType
from rich.table import Column
from rich.text import Text

from glyco_pipeline.defs.progress import Progress, Working, item_under_way, news, working_on
from glyco_pipeline.store.artifacts import require_stamp
from glyco_pipeline.store.home import Home

if TYPE_CHECKING:
    from glyco_pipeline.defs.driver import Outcome


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds))).removeprefix("0:")


def seconds_left(elapsed: float, last_done_at: float, done: int, total: int) -> float:
    """At the mean pace so far. rich's own estimate forgets all but the last 30 seconds."""
    pace = last_done_at / done
    return pace * (total - done - 1) + max(0, pace - (elapsed - last_done_at))


class _CountAndTime(bars.ProgressColumn):
    def render(self, task: bars.Task) -> Text:
        elapsed, done, total = task.elapsed or 0, int(task.completed), int(task.total or 0)
        text = f"{done}/{total}  {_clock(elapsed)}" if total else _clock(elapsed)
        if 0 < done < total:
            left = seconds_left(elapsed, task.fields["last_done_at"], done, total)
            text += f", about {_clock(left)} left"
        return Text(text)


class _TitledBar(bars.Progress):
    """The title has a line of its own, so that 80 columns hold the rest."""

    def get_renderables(self) -> Iterator[RenderableType]:
        yield from (Text(task.description) for task in self.tasks)
        yield from super().get_renderables()


class TerminalProgress(Progress):
    """A bar for the stage under way, which leaves a line with its duration behind."""

    def __init__(self, console: Console) -> None:
        self.console = console

    @contextmanager
    def stage(self, title: str, total: int | None = None) -> Iterator[Working]:
        display = _TitledBar(
            bars.SpinnerColumn(),
            bars.BarColumn(bar_width=24),
            _CountAndTime(table_column=Column(no_wrap=True)),
            bars.TextColumn("{task.fields[item]:.16}", style="dim", markup=False),
            console=self.console,
            transient=True,
            refresh_per_second=4,
            redirect_stdout=False,  # it may be a file, while the bars go to stderr
        )
        task_id = display.add_task(title, total=total, item="", last_done_at=0)
        (task,), lock = display.tasks, threading.Lock()

        @contextmanager
        def working(item: str) -> Iterator[None]:
            display.update(task_id, item=item)
            with working_on(item):
                yield
            with lock:
                display.update(task_id, advance=1, last_done_at=task.elapsed)

        with display:
            yield working
        self.console.print(Text.assemble(title, (f"  {_clock(task.elapsed or 0)}", "dim")))


class _ConsoleLog(logging.Handler):
    """Prints above the bar, and never breaks a path in two."""

    def __init__(self, console: Console) -> None:
        super().__init__()
        self.console = console

    def emit(self, record: logging.LogRecord) -> None:
        style = "yellow" if record.levelno >= logging.WARNING else ""
        self.console.print(Text(self.format(record), style), soft_wrap=True)


class _NamingTheItem(logging.Formatter):
    """A study's warning does not know its fold, and no line before it says which."""

    def format(self, record: logging.LogRecord) -> str:
        item = item_under_way.get()
        if item is None or record.levelno < logging.WARNING:
            return super().format(record)
        return f"  {item}: {super().format(record).lstrip()}"


@contextmanager
def showing_progress(is_verbose: bool) -> Iterator[Progress]:
    console, log = Console(stderr=True), logging.getLogger("glyco_pipeline")
    has_bars = sys.stderr.isatty() and console.is_interactive
    handler = _ConsoleLog(console) if has_bars else logging.StreamHandler(sys.stderr)
    handler.setFormatter(_NamingTheItem())
    if not is_verbose:
        handler.addFilter(lambda line: line.name == news.name or line.levelno >= logging.WARNING)
    usual, log.handlers = log.handlers, [handler]
    try:
        yield TerminalProgress(console) if has_bars else Progress()
    finally:
        log.handlers = usual


def echo_verdict(report: Path) -> None:
    """Print the notices and the verdict at the top of a report's page."""
    page = require_stamp(report.parent, "report").details
    click.secho(f"\n{report.parent.name}", bold=True)
    width = min(100, shutil.get_terminal_size().columns) if sys.stdout.isatty() else sys.maxsize
    for paragraph in [*page["notices"], *page["verdict"]]:
        click.echo(textwrap.fill(paragraph, width, initial_indent="  ", subsequent_indent="  "))


def echo_outcome(outcome: "Outcome", home: Home) -> None:
    """The verdicts, then the paths."""
    for report in outcome.reports.values() or filter(None, [outcome.cohort]):
        echo_verdict(report)
    if outcome.cohort:
        click.echo()
    if outcome.set_aside:
        click.echo(
            f"Done, with {len(outcome.set_aside)} file(s) or patient(s) set aside.", err=True
        )
    click.echo(f"Warehouse: {home.public_warehouse}")
    if outcome.cohort:
        click.echo(f"Front page: {home.front_page}")
        click.echo(f"Cohort: {outcome.cohort}")
    if outcome.overview:
        click.echo(f"Overview: {outcome.overview}")
    for report in outcome.reports.values():
        click.echo(f"Report: {report}")


def open_front_page(home: Home) -> None:
    if not home.front_page.exists():
        click.echo("There is no report to open yet; `--until cohort` makes the first.", err=True)
    elif not webbrowser.open(home.front_page.as_uri()):
        click.echo(f"No browser was found; open {home.front_page} yourself.", err=True)


def is_interruption(error: BaseException) -> bool:
    """Ctrl-C, which inside a step Dagster turns into an error of its own."""
    return isinstance(error, KeyboardInterrupt) or "Interrupted" in type(error).__name__


def echo_interruption(root: Path) -> None:
    status = shlex.join(["glyco", "status", "--home", str(root)])
    click.echo(
        "\nInterrupted. Finished work is kept, and the same command goes on from there.\n"
        f"`{status}` says what is left.",
        err=True,
    )
