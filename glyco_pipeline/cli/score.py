"""The command that gives predictions from elsewhere the standard report."""

from pathlib import Path

import click

from glyco_pipeline.cli import options


@click.command()
@click.argument("file", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@options.home
@click.option("--name", required=True, help="What to call the model, and its report.")
def score(file: Path, home: Path, name: str) -> None:
    """Score the predictions in FILE, made anywhere, against the home's recordings.

    FILE is Parquet or CSV with patient_id, time, and either event with decision or probability,
    or horizon_min with forecast_mg_dl.
    """
    from glyco_pipeline.cli.display import echo_verdict
    from glyco_pipeline.steps.outside import score_outside

    project = options.existing_project(home)
    score_outside(project, file, name)
    report = project.home.report(name) / "index.html"
    echo_verdict(report)
    click.echo(f"Report: {report}")
