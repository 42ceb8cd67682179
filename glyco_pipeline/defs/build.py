"""Assemble the definitions for one home."""

import logging
from pathlib import Path

import dagster as dg

from glyco_pipeline.defs import (
    automation,
    checks,
    cohort_assets,
    jobs,
    listing,
    patient_assets,
    resources,
    study_assets,
    study_jobs,
)
from glyco_pipeline.settings.orders import ordered_service
from glyco_pipeline.store.home import Home
from glyco_pipeline.user_models import catalog

log = logging.getLogger(__name__)


class _NothingPasses(dg.IOManager):
    """Assets store their own artifacts. Dagster's in-memory manager would rule out workers."""

    def handle_output(self, context: dg.OutputContext, obj: object) -> None:
        pass

    def load_input(self, context: dg.InputContext) -> None:
        pass


def warn_of_no_home(root: Path) -> None:
    """In the terminal of `dagster dev`, before anybody launches a run that could only fail."""
    if not (Home(root).exists or (root / "raw").exists()):
        log.warning(
            "There are no recordings yet. Put yours in %s, or set GLYCO_HOME to a home that "
            "`glyco run` has made. To try simulated ones, stop this and run `make ui`.",
            root / "raw",
        )


def build_definitions(root: Path, executor: dg.ExecutorDefinition | None = None) -> dg.Definitions:
    """Creates nothing: the home is made by the first run that needs it."""
    studies, service = catalog.all_studies(Home(root)), ordered_service(Home(root))
    pipeline, start_here = jobs.pipeline_jobs(lambda: build_definitions(root, executor))
    return dg.Definitions(
        assets=[
            study_jobs.cost_notice(studies),
            cohort_assets.cohort_manifest,
            cohort_assets.clinical,
            patient_assets.raw_files,
            *patient_assets.ASSETS.values(),
            cohort_assets.warehouse_assets(studies),
            cohort_assets.cohort,
            study_assets.overview_asset(studies),
            *(a for study in studies.values() for a in study_assets.evaluation_assets(study)),
            *(a for study in studies.values() for a in study_assets.production_assets(study)),
        ],
        asset_checks=[
            checks.missingness_rule,
            checks.distinct_patients,
            *map(checks.drift_check, studies.values()),
        ],
        jobs=[
            start_here,
            pipeline,
            *study_jobs.study_jobs(pipeline, studies),
            jobs.audit_lineage,
            jobs.predict,
            jobs.rollback,
            *jobs.stage_jobs(studies),
            *patient_assets.batch_jobs(),
        ],
        sensors=[automation.new_data_sensor(root, pipeline, service), listing.listing_sensor(root)],
        schedules=[automation.retrain_schedule(root, pipeline, service)],
        resources={resources.KEY: resources.glyco_resource(root), "io_manager": _NothingPasses()},
        # A process a step would import TensorFlow and compile the network again each time.
        executor=executor or dg.in_process_executor,
    )
