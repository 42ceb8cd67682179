"""The commands that use and look after a home's models."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from glyco_pipeline import api
from glyco_pipeline.cli import options
from glyco_pipeline.errors import GlycoError, InputError

if TYPE_CHECKING:
    from glyco_pipeline.store.registry import Registry


@click.command()
@click.argument("path", type=options.EXISTING_PATH)
@click.option("--home", type=options.PATH, help="The home whose promoted model is used.")
@click.option("--bundled", is_flag=True, help="Use the model that ships in the package instead.")
@click.option("--study", help="The study.  [default: day_night; early_warning with --bundled]")
@click.option("--out", type=click.Path(dir_okay=False, path_type=Path), help="Parquet to write.")
@click.option(
    "--report", type=click.Path(dir_okay=False, path_type=Path), help="HTML to write, for an alarm."
)
@options.clinical
@options.config
@options.trust_code
def predict(
    path: Path,
    home: Path | None,
    bundled: bool,
    study: str | None,
    out: Path | None,
    report: Path | None,
    clinical: Path | None,
    config: Path | None,
    trust_code: bool,
) -> None:
    """Score the recordings in PATH with the promoted model, or the bundled one."""
    from glyco_pipeline.reports.blocks import DISCLAIMER
    from glyco_pipeline.steps.bundled import bundled_version
    from glyco_pipeline.steps.prediction import write_predictions

    if not (home or bundled):
        raise click.UsageError("Missing option '--home', or '--bundled' for the model that ships.")
    study = study or ("early_warning" if bundled else "day_night")
    if out and out.resolve() == path.resolve():
        raise InputError(f"--out would overwrite the recording {path}")
    found = api.predict(
        path,
        home,
        study=study,
        config=config,
        clinical=clinical,
        trust_code=trust_code,
        report=report,
        bundled=bundled,
    )
    for warning in found.warnings:
        click.echo(f"Note: {warning}", err=True)
    options.report_set_aside(found.set_aside)
    click.echo(f"{study} {found.model_version}. {DISCLAIMER}")
    click.echo(found.summary.to_string(index=False, na_rep="-").replace("NaT", "  -"))
    if out:
        write_predictions(found, out)
        click.echo(f"Predictions: {out}")
    if report:
        click.echo(f"Report: {report}")
    if bundled:
        click.echo(f"Model card, with scores and credits: {bundled_version(study).card}")
    sys.exit(options.EXIT_SET_ASIDE if found.set_aside else 0)


@click.command()
@options.home
@options.study
@click.option(
    "--out", required=True, type=click.Path(file_okay=False, path_type=Path), help="The folder."
)
@options.trust_code
def export(home: Path, study: str, out: Path, trust_code: bool) -> None:
    """Write the promoted networks as Keras and LiteRT files, with a model.json that explains them.

    Both files must give what `glyco predict` gives, or nothing is written.
    """
    from glyco_pipeline.reports.blocks import DISCLAIMER
    from glyco_pipeline.steps.export import export_networks

    written = export_networks(options.existing_project(home), study, out, trust_code)
    click.echo(f"{study} {written['lineage']['version']}. {DISCLAIMER}")
    for network in written["networks"].values():
        for kind, file in network["files"].items():
            error = network["check"]["error"][kind]
            click.echo(f"{out / file['name']}: within {error:.1e} of `glyco predict`")
    click.echo(f"How to use them: {out / 'model.json'}")


def _echo_lineage(record: dict[str, Any], in_full: bool) -> None:
    marks = " (promoted)" * record["is_promoted"] + "  STALE" * record["is_stale"]
    click.echo(record["artifact"] + marks)
    seed = "" if record["seed"] is None else f", seed {record['seed']}"
    click.echo("  made {created} by run {run_id}, code {code_version}".format(**record) + seed)
    click.echo(f"  patients: {', '.join(record['patients']) or 'none'}")
    for verdict in ("extended", "changed", "missing"):
        if names := {file["file"] for file in record["files"] if file["verdict"] == verdict}:
            click.echo(f"  {verdict}: {', '.join(sorted(names))}")
    for problem in record["problems"]:
        click.echo(f"  stale: {problem}")
    if in_full:
        for name, value in record["settings"].items():
            pairs = value.items() if isinstance(value, dict) else ()
            click.echo(f"  {name}: {', '.join(f'{k}={v}' for k, v in pairs) or value}")
        for file in record["files"]:
            click.echo("  {sha256}  {file}  ({state})".format(**file))


@click.command()
@click.argument("target", required=False)
@options.home
@click.option("--patient", help="Only what was made from this patient.")
@click.option(
    "--verify", is_flag=True, help="Read the files again; exit 1 if any is changed or missing."
)
@options.as_json
def lineage(
    target: str | None, home: Path, patient: str | None, verify: bool, as_json: bool
) -> None:
    """Trace reports and models to their raw files, or a patient to all that used them.

    TARGET is a study, a model version such as v0002, a path in the home, or a patient.
    """
    from glyco_pipeline.steps.lineage import trace

    records = trace(options.existing_project(home), target, patient, verify)
    if as_json:
        options.echo_json(records)
    else:
        for record in records:
            _echo_lineage(record, in_full=len(records) == 1 or record["kind"] == "report")
        if not records:
            click.echo("Nothing has been made in this home yet.")
    if verify and (stale := sum(record["is_stale"] for record in records)):
        raise GlycoError(f"{stale} of {len(records)} artifacts rest on changed or missing files")


def _registry(home: Path, study: str) -> "Registry":
    from glyco_pipeline.store.registry import Registry

    project = options.existing_project(home)
    return Registry(project.home, project.study(study).name)


def _show_promoted(registry: "Registry") -> None:
    from glyco_pipeline.steps.front_page import write_front_page

    write_front_page(registry.home)
    click.echo(f"Promoted: {registry.promoted()}")


@click.command()
@options.home
@options.study
@options.as_json
def models(home: Path, study: str, as_json: bool) -> None:
    """List a study's registered models, and why each was promoted or not."""
    from glyco_pipeline.steps.versions import open_version

    registry = _registry(home, study)
    promoted, history = registry.promoted(), registry.history()
    versions = [
        {
            "version": version,
            "created": stamp.created,
            "profile": stamp.settings["profile"],
            "patients": len(stamp.sources),
            "caveat": open_version(registry, version).caveat,
            "model_card": str(registry.folder(version) / "model_card.md"),
        }
        for version, stamp in registry.versions().items()
    ]
    if as_json:
        options.echo_json({"promoted": promoted, "versions": versions, "history": history})
        return
    click.echo(f"Promoted: {promoted or 'none'}")
    for version in versions:
        click.echo(
            "{version}  {created}  {profile}, {patients} patients  {model_card}".format(**version)
        )
        if version["caveat"]:
            click.echo("  it {caveat}".format(**version))
    for entry in history:
        click.echo("{time}  {version} {action}: {reason}".format(**entry))


@click.command()
@click.argument("version")
@options.home
@options.study
@click.option("--reason", required=True, help="Recorded with the promotion.")
def promote(version: str, home: Path, study: str, reason: str) -> None:
    """Promote a registered VERSION by hand, whatever its score."""
    registry = _registry(home, study)
    registry.promote(version, reason)
    _show_promoted(registry)


@click.command()
@options.home
@options.study
@click.option("--reason", default="rolled back by hand", help="Recorded with the rollback.")
def rollback(home: Path, study: str, reason: str) -> None:
    """Return to the model that was promoted before the current one."""
    registry = _registry(home, study)
    registry.roll_back(reason)
    _show_promoted(registry)


@click.command()
@click.argument("patients", nargs=-1, required=True)
@options.home
@click.option("--dry-run", is_flag=True, help="Only list what would be erased.")
def purge(patients: tuple[str, ...], home: Path, dry_run: bool) -> None:
    """Erase all that was derived from PATIENTS who withdrew, models included.

    Remove their files from the raw folder first.
    """
    from glyco_pipeline.defs.purge import purge_patients

    done = purge_patients(options.existing_project(home), list(patients), dry_run)
    for artifact in done.artifacts:
        click.echo(f"{'Would erase' if dry_run else 'Erased'} {artifact}")
    click.echo(f"Models to retrain with `glyco run`: {', '.join(done.models_to_retrain) or 'none'}")


COMMANDS = [predict, export, lineage, models, promote, rollback, purge]
