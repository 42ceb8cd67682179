"""List the patients and folds before anybody clicks "Materialize all".

Dagster fixes a backfill's partitions at the click, and offers none while there are no patients.
"""

import logging
from collections.abc import Iterable
from pathlib import Path

import dagster as dg

from glyco_pipeline.defs.deployment import require_room
from glyco_pipeline.defs.partitions import ALL_FOLDS, PATIENTS, fold_partitions, sync_folds
from glyco_pipeline.errors import GlycoError, InputError
from glyco_pipeline.settings.project import Project, standing_project
from glyco_pipeline.steps.folds import plan_folds
from glyco_pipeline.steps.manifest import patient_files
from glyco_pipeline.store.artifacts import Stamp, read_stamp
from glyco_pipeline.store.home import Home
from glyco_pipeline.studies.base import Study

SCAN_JOB = "scan_raw_folder"
log = logging.getLogger(__name__)


def has_patients(instance: dg.DagsterInstance) -> bool:
    return bool(instance.get_dynamic_partitions(str(PATIENTS.name)))


def list_folds(
    instance: dg.DagsterInstance, project: Project, study: Study, warehouse: Stamp
) -> None:
    try:
        names = [fold.name for fold in plan_folds(project, study, warehouse)]
    except InputError as error:
        # Nobody may want this study. If somebody does, its own assets meet the same error.
        log.debug("%s has no folds: %s", study.name, error)
        names = []
    sync_folds(instance, study.name, names)


def _warehouse_of_last_scan(home: Home) -> Stamp | None:
    warehouse = read_stamp(home.warehouse)
    return warehouse if warehouse and warehouse.sources == patient_files(home) else None


def list_unknown_folds(instance: dg.DagsterInstance, home: Home, studies: Iterable[str]) -> None:
    """List ALL_FOLDS for each study that has no folds, or whose folds are of another cohort."""
    is_prepared = _warehouse_of_last_scan(home) is not None
    for name in (str(fold_partitions(study).name) for study in studies):
        if not (is_prepared and instance.get_dynamic_partitions(name)):
            instance.add_dynamic_partitions(name, [ALL_FOLDS])


def _update_folds(instance: dg.DagsterInstance, project: Project) -> None:
    """Cover a study that is new, and drop an ALL_FOLDS that was kept for a backfill."""
    studies = project.studies()
    list_unknown_folds(instance, project.home, studies)
    if warehouse := _warehouse_of_last_scan(project.home):
        for study in studies.values():
            keys = instance.get_dynamic_partitions(str(fold_partitions(study.name).name))
            if ALL_FOLDS in keys and len(keys) > 1:
                list_folds(instance, project, study, warehouse)


def listing_sensor(root: Path) -> dg.SensorDefinition:
    @dg.sensor(
        job_name=SCAN_JOB,
        default_status=dg.DefaultSensorStatus.RUNNING,
        description='Lists the patients and folds, so that "Materialize all" works from the start.',
    )
    def list_partitions(context: dg.SensorEvaluationContext) -> dg.RunRequest | dg.SkipReason:
        instance, is_first_look = context.instance, not context.cursor
        context.update_cursor("has looked")
        try:
            project = standing_project(Home(root))
            project.require_consent()
            require_room(instance, project.home)
            if has_patients(instance):
                _update_folds(instance, project)
                return dg.SkipReason("The patients and folds are listed.")
            # Files that come later may be half copied, and new_data waits for those to settle.
            is_scanned = instance.get_runs_count(dg.RunsFilter(job_name=SCAN_JOB))
            if is_first_look and not is_scanned and project.raw_files():
                return dg.RunRequest()  # a large folder takes longer than a sensor may
        except GlycoError as error:
            return dg.SkipReason(str(error))
        return dg.SkipReason("No patient is listed yet. The sensor new_data lists those who come.")

    return list_partitions
