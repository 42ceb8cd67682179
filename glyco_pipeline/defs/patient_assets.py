"""The assets with a partition for each patient, and the jobs that make many of those at once."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import dagster as dg
from pydantic import Field

from glyco_pipeline.defs import metadata
from glyco_pipeline.defs.checks import contract_results, contract_specs
from glyco_pipeline.defs.history import partition_versions
from glyco_pipeline.defs.partition_records import Made, PartitionRecorder
from glyco_pipeline.defs.partitions import PATIENTS, name_of
from glyco_pipeline.defs.progress import count_as_done
from glyco_pipeline.defs.resources import Glyco
from glyco_pipeline.defs.skipping import Results, is_backfill, reason_alone, skipped
from glyco_pipeline.prepare.patient import PREPARED_TABLES
from glyco_pipeline.readers.recording import RECORDING_TABLES
from glyco_pipeline.settings.project import Project
from glyco_pipeline.steps.manifest import patient_files
from glyco_pipeline.steps.patient_batches import PATIENT_STEPS, make_patients
from glyco_pipeline.steps.validation import Unpublished
from glyco_pipeline.store.artifacts import OutOfDate, Stamp
from glyco_pipeline.store.home import partition_key
from glyco_pipeline.store.tables import first_rows, read_arrow

# By the job for one patient: the assets that it makes, and the job that does so for many.
PATIENT_JOBS = {
    "prepare_patient": (("recordings", "prepared"), "prepare_patients"),
    "make_doses": (("doses",), "make_doses_in_batches"),
    "make_physiology": (("physiology",), "make_physiology_in_batches"),
}
BATCH_OP = "patients"
log = logging.getLogger(__name__)

raw_files = dg.AssetSpec(
    "raw_files",
    description="A patient's files in the raw folder, versioned by content. The scan reports them.",
    partitions_def=PATIENTS,
    deps=["cohort_manifest"],
    group_name="ingest",
    kinds={"file"},
)


def _result(stamp: Stamp, folder: Path) -> dg.MaterializeResult:
    rows = stamp.details["rows"]
    table = "glucose" if stamp.kind == "recording" else stamp.kind
    if stamp.kind == "prepared":
        periods = read_arrow(folder, "periods")
        dropped = periods.filter(~periods["is_kept"].to_numpy())
        shown = {"preview": periods[: metadata.PREVIEW_ROWS], "dropped_periods": dropped}
        described = rows | {name: metadata.table(some.to_pylist()) for name, some in shown.items()}
    else:
        preview = metadata.table(first_rows(folder, table, metadata.PREVIEW_ROWS))
        described = {"dagster/row_count": rows[table], "preview": preview}
    if stamp.kind == "recording":
        warnings = [{"warning": warning} for warning in stamp.details["summary"]["warnings"]]
        described |= {"rows": metadata.table([rows]), "warnings": metadata.table(warnings)}
    return metadata.result(stamp, folder, described)


def _results(context: dg.AssetExecutionContext, stamp: Stamp, folder: Path) -> Results:
    """One who fails a contract fails the run, but not a backfill: all the others would wait."""
    refusal = stamp.details["refusal"]
    if refusal and is_backfill(context):
        yield reason_alone(context, f"set aside: it {refusal}")
        with suppress(dg.Failure):
            yield from contract_results(stamp)
        return
    if not refusal:
        yield _result(stamp, folder)
    yield from contract_results(stamp)


def _patient_asset(
    name: str, description: str, tables: Sequence[str], shown: str, **options: Any
) -> dg.AssetsDefinition:
    """`tables` have a check each, and the UI lists the columns of the one `shown`."""

    @dg.asset(
        name=name,
        description=description,
        partitions_def=PATIENTS,
        metadata=metadata.contract_schema(shown),
        check_specs=contract_specs(name, tables),
        **options,
    )
    def one_patient(context: dg.AssetExecutionContext, glyco: dg.ResourceParam[Glyco]) -> Results:
        project = glyco.project()
        patient = name_of(context.partition_key, patient_files(project.home))
        try:
            stamp, folder = metadata.make(
                context, project, lambda: PATIENT_STEPS[name](project, patient)
            )
        except (Unpublished, OutOfDate) as error:
            if not is_backfill(context):
                raise
            # They were set aside, or the scan ran beside this, and the warehouse will catch up.
            yield from skipped(context, str(error))
        else:
            yield from _results(context, stamp, folder)

    return one_patient


ASSETS = {
    asset.key.to_user_string(): asset
    for asset in (
        _patient_asset(
            "recordings",
            "A patient's merged glucose, insulin, meals and sleep as validated Parquet.",
            RECORDING_TABLES,
            "glucose",
            deps=[raw_files],
            group_name="ingest",
            kinds={"parquet", "greatexpectations"},
        ),
        _patient_asset(
            "prepared",
            "A patient's imputed slots, sleep-split periods and windows.",
            PREPARED_TABLES,
            "periods",
            deps=["recordings"],
            group_name="prepare",
            kinds={"parquet", "pandas"},
        ),
        _patient_asset(
            "doses",
            "A patient's insulin and meals on the grid. Its check also proves the totals are kept.",
            ["doses"],
            "doses",
            deps=["recordings"],
            group_name="prepare",
            kinds={"parquet", "pandas"},
        ),
        _patient_asset(
            "physiology",
            "Each of a patient's nights as simulated at bedtime: meals, insulin and GLUT4.",
            ["physiology"],
            "physiology",
            deps=["doses", "clinical"],
            group_name="prepare",
            kinds={"parquet", "scipy"},
        ),
    )
}


def unrecorded(
    instance: dg.DagsterInstance, project: Project, assets: Sequence[str], patients: Sequence[str]
) -> list[str]:
    """The patients whose tables are out of date on disk, or in Dagster's history."""
    recorded = {asset: partition_versions(instance, dg.AssetKey(asset)) for asset in assets}

    def is_settled(patient: str) -> bool:
        for asset in assets:
            stamp = PATIENT_STEPS[asset](project, patient).current()
            if stamp and stamp.details["refusal"]:  # nothing more can be done for them
                return True
            if stamp is None or recorded[asset].get(partition_key(patient)) != stamp.version:
                return False
        return True

    return [patient for patient in patients if not is_settled(patient)]


def _made(project: Project, asset: str, patient: str) -> Made | None:
    """None if they failed a contract. The driver then launches the asset itself, to fail."""
    step = PATIENT_STEPS[asset](project, patient)
    if (stamp := step.require()).details["refusal"]:
        log.info("The %s %s", step.label, stamp.details["refusal"])
        return None
    return _result(stamp, step.folder), contract_results(stamp)


def _make_and_record(
    recorder: PartitionRecorder, project: Project, assets: Sequence[str], patients: Sequence[str]
) -> None:
    for batch in make_patients(project, assets, patients, recorder.run_id):
        sound = batch
        for asset in assets:
            made = {patient: _made(project, asset, patient) for patient in sound}
            published = {partition_key(name): own for name, own in made.items() if own}
            recorder.record(ASSETS[asset], published)
            sound = [patient for patient in sound if made[patient]]
        for patient in batch:
            count_as_done(patient)


def catch_up(context: dg.AssetExecutionContext, project: Project) -> None:
    """Make the tables of those whose files a backfill's own scan has found new or changed."""
    everybody = list(patient_files(project.home))
    if pending := unrecorded(context.instance, project, ["recordings", "prepared"], everybody):
        _make_and_record(PartitionRecorder(context), project, list(ASSETS), pending)


class BatchConfig(dg.Config):
    patients: list[str] = Field(default=[], description="Empty means all who need it.")


def _batch_job(name: str, assets: Sequence[str]) -> dg.JobDefinition:
    """Dagster's runs over a range of partitions give them all one version and one fate.

    So this is a plain op, which reports each partition with its own version and checks.
    """

    @dg.op(name=f"{name}_op", out=dg.Out(dg.Nothing))
    def make(
        context: dg.OpExecutionContext, config: BatchConfig, glyco: dg.ResourceParam[Glyco]
    ) -> dg.Output[None]:
        project, recorder = glyco.project(), PartitionRecorder(context)
        known = patient_files(project.home)
        if strangers := [patient for patient in config.patients if patient not in known]:
            raise OutOfDate(f"patient {strangers[0]} is not part of the cohort")
        patients = config.patients or unrecorded(context.instance, project, assets, list(known))
        _make_and_record(recorder, project, assets, patients)
        return dg.Output(None, metadata={"patients": len(patients)})

    @dg.job(name=name, description="Internal: a stage that run_pipeline launches.")
    def batches() -> None:
        make.alias(BATCH_OP)()

    return batches


def batch_jobs() -> list[dg.JobDefinition]:
    return [_batch_job(name, assets) for assets, name in PATIENT_JOBS.values()]
