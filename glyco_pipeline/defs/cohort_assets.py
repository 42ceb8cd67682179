"""The assets of the whole cohort: the scan, the clinical table, the warehouse and its report."""

from collections.abc import Mapping

import dagster as dg

from glyco_pipeline.defs import metadata
from glyco_pipeline.defs.checks import contract_results, contract_specs
from glyco_pipeline.defs.event_log import in_bulk
from glyco_pipeline.defs.history import DATA_VERSION_TAG, partition_versions
from glyco_pipeline.defs.listing import list_folds, list_unknown_folds
from glyco_pipeline.defs.partitions import sync_patients
from glyco_pipeline.defs.patient_assets import catch_up, raw_files
from glyco_pipeline.defs.resources import Glyco
from glyco_pipeline.defs.skipping import Results, is_backfill
from glyco_pipeline.prepare.patient import PREPARED_TABLES
from glyco_pipeline.steps.clinical import clinical_step
from glyco_pipeline.steps.cohort import cohort_step
from glyco_pipeline.steps.manifest import manifest_step, set_aside_files
from glyco_pipeline.steps.warehouse import warehouse_step
from glyco_pipeline.store import contracts
from glyco_pipeline.store.artifacts import fingerprint
from glyco_pipeline.store.home import partition_key
from glyco_pipeline.store.tables import read_frame
from glyco_pipeline.store.warehouse import DATABASE, connect
from glyco_pipeline.studies.base import Study


@dg.asset(
    group_name="ingest",
    kinds={"python"},
    check_specs=[
        dg.AssetCheckSpec(
            "all_files_readable", asset="cohort_manifest", description="No file was set aside."
        )
    ],
)
def cohort_manifest(context: dg.AssetExecutionContext, glyco: dg.ResourceParam[Glyco]) -> Results:
    """Scans the raw folder. Start here: this adds and removes the patient partitions."""
    project = glyco.project()
    stamp, folder = metadata.make(context, project, lambda: manifest_step(project))
    patients = stamp.details["patients"]
    # The folds first, as the patients are what lets somebody launch a backfill.
    list_unknown_folds(context.instance, project.home, project.studies())
    sync_patients(context.instance, patients)
    recorded = partition_versions(context.instance, raw_files.key)
    with in_bulk(context.instance):
        for patient, files in patients.items():
            key, version = partition_key(patient), fingerprint(files)
            if recorded.get(key) != version:
                listed = metadata.table([{"file": name, "sha256": files[name]} for name in files])
                context.log_event(
                    dg.AssetMaterialization(
                        raw_files.key,
                        partition=key,
                        metadata={"files": listed},
                        tags={DATA_VERSION_TAG: version},
                    )
                )
    counts = {"patients": len(patients), "files": len(stamp.details["files"])}
    yield metadata.result(stamp, folder, {"raw": dg.MetadataValue.path(project.raw), **counts})
    set_aside = [
        {"file": file.name, "line": str(file.line or ""), "cause": file.cause}
        for file in set_aside_files(stamp)
    ]
    yield dg.AssetCheckResult(
        passed=not set_aside,
        severity=dg.AssetCheckSeverity.WARN,
        metadata={"set_aside": metadata.table(set_aside)},
    )


@dg.asset(
    deps=[cohort_manifest],
    group_name="ingest",
    kinds={"parquet", "greatexpectations"},
    metadata=metadata.contract_schema("clinical"),
    check_specs=contract_specs("clinical", ["clinical"], is_per_patient=False),
)
def clinical(context: dg.AssetExecutionContext, glyco: dg.ResourceParam[Glyco]) -> Results:
    """The optional file of facts about patients, as validated Parquet. Empty without one."""
    project = glyco.project()
    stamp, folder = metadata.make(context, project, lambda: clinical_step(project))
    if not stamp.details["refusal"]:
        described = metadata.preview(read_frame(folder, "clinical"))
        described["warnings"] = metadata.table([{"warning": w} for w in stamp.details["warnings"]])
        yield metadata.result(stamp, folder, described)
    yield from contract_results(stamp)


def warehouse_assets(studies: Mapping[str, Study]) -> dg.AssetsDefinition:
    @dg.multi_asset(
        specs=[
            dg.AssetSpec(
                name,
                description=contracts.contract(name)["notes"],
                deps=["prepared", cohort_manifest, clinical],
                group_name="warehouse",
                kinds={"duckdb"},
                metadata=metadata.contract_schema(name),
            )
            for name in PREPARED_TABLES
        ]
    )
    def warehouse(context: dg.AssetExecutionContext, glyco: dg.ResourceParam[Glyco]) -> Results:
        """Everybody's tables in warehouse.duckdb."""
        project = glyco.project()
        if is_backfill(context):
            catch_up(context, project)
        stamp, folder = metadata.make(context, project, lambda: warehouse_step(project))
        # "Materialize all" covers only partitions that exist when it is clicked, so list folds now.
        for study in studies.values():
            list_folds(context.instance, project, study, stamp)
        with connect(folder / DATABASE) as connection:
            for name in PREPARED_TABLES:
                rows = connection.table(name)
                described = {
                    "dagster/row_count": len(rows),
                    "preview": metadata.table(rows.limit(metadata.PREVIEW_ROWS).df()),
                }
                if name == "periods":
                    dropped = rows.filter("NOT is_kept").limit(metadata.MOST_ROWS)
                    described["dropped_periods"] = metadata.table(dropped.df())
                yield metadata.result(stamp, project.home.public_warehouse, described, name)

    return warehouse


@dg.asset(deps=list(PREPARED_TABLES), group_name="warehouse", kinds={"python"})
def cohort(
    context: dg.AssetExecutionContext, glyco: dg.ResourceParam[Glyco]
) -> dg.MaterializeResult:
    """The cohort report: who is in the data, wear, and the consensus metrics. Needs no training."""
    project = glyco.project()
    stamp, folder = metadata.make(context, project, lambda: cohort_step(project))
    return metadata.page_result(project, stamp, folder)
