"""How an asset is skipped in the UI, as when its study does not apply to the data.

Dagster fails a backfill in which any asset is not materialized, and holds up all that follows it.
So a skipped asset is materialized, with nothing but the reason.
"""

from collections.abc import Iterator

import dagster as dg

from glyco_pipeline.defs.history import BACKFILL_TAG, is_the_drivers
from glyco_pipeline.errors import UnsuitableData
from glyco_pipeline.settings.project import Project
from glyco_pipeline.steps.skips import Product, reason_to_skip, record_skip
from glyco_pipeline.store.artifacts import OutOfDate, fingerprint
from glyco_pipeline.studies.base import Study

Results = Iterator[dg.MaterializeResult | dg.AssetCheckResult | dg.AssetCheckEvaluation]


def is_backfill(context: dg.AssetExecutionContext) -> bool:
    return BACKFILL_TAG in context.run.tags


def reason_alone(context: dg.AssetExecutionContext, reason: str) -> dg.MaterializeResult:
    context.log.warning("Skipped: %s", reason)
    version = dg.DataVersion(f"skipped-{fingerprint(reason)}")
    return dg.MaterializeResult(data_version=version, metadata={"skipped": reason})


def skipped(context: dg.AssetExecutionContext, reason: str) -> Results:
    yield reason_alone(context, reason)
    for check in context.selected_asset_check_keys:
        yield dg.AssetCheckResult(
            check_name=check.name,
            passed=False,
            severity=dg.AssetCheckSeverity.WARN,
            description=f"Nothing was checked: {reason}",
        )


def unless_unsuitable(
    context: dg.AssetExecutionContext,
    project: Project,
    study: Study,
    product: Product,
    results: Results,
) -> Results:
    """Yield `results`, or skip the asset if the data does not suit it or a step before it."""
    try:
        yield from results
    except (UnsuitableData, OutOfDate) as error:
        if isinstance(error, UnsuitableData):
            record_skip(project, study, product, str(error), context.run.run_id)
        if is_the_drivers(context.run):  # somebody asked for this study by name, and gets the error
            raise
        if not (reason := reason_to_skip(project, study, product)):
            raise
        yield from skipped(context, f"{study.name} does not apply to this data: {reason}")
