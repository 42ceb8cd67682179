"""How far each promoted model is behind the data. Reads only."""

from contextlib import suppress
from dataclasses import dataclass, replace

import pandas as pd

from glyco_pipeline.errors import GlycoError
from glyco_pipeline.settings.orders import promoted_studies
from glyco_pipeline.settings.project import Project
from glyco_pipeline.steps.manifest import manifest_step
from glyco_pipeline.steps.study_data import participants, trained_on
from glyco_pipeline.store.artifacts import require_stamp
from glyco_pipeline.store.registry import Registry
from glyco_pipeline.store.warehouse import DATABASE, connect


@dataclass(frozen=True)
class Backlog:
    study: str
    version: str
    # Both are by the warehouse, and None if that cannot tell.
    days_behind: float | None = None  # the most by which one of its patients' recordings has grown
    new_patients: int | None = None
    has_unread_files: bool = False


def _measured(project: Project, backlog: Backlog) -> Backlog:
    home, study = project.home, project.study(backlog.study)
    version = require_stamp(Registry(home, study.name).folder(backlog.version), backlog.version)
    warehouse = require_stamp(home.warehouse, "warehouse")
    with connect(home.warehouse / DATABASE) as connection:
        ends = connection.sql("SELECT patient_id, max(time) FROM windows GROUP BY 1").fetchall()
    known = version.details["recorded_until"]
    grown = [end - pd.Timestamp(known[patient]) for patient, end in ends if patient in known]
    days = max([pd.Timedelta(0), *grown]) / pd.Timedelta(days=1)
    patients = trained_on(project, study, participants(project, study, warehouse))
    return replace(
        backlog, days_behind=round(days, 2), new_patients=len(set(patients) - set(version.sources))
    )


def backlogs(last_run: Project, ordered_raw_is_read: bool) -> list[Backlog]:
    """After a look at another raw folder, the warehouse says nothing about the home's own data."""
    home, has_unread_files = last_run.home, not ordered_raw_is_read
    with suppress(GlycoError):
        has_unread_files = has_unread_files or manifest_step(last_run).current() is None
    found = []
    for name in promoted_studies(home):
        version = str(Registry(home, name).promoted())
        backlog = Backlog(name, version, has_unread_files=has_unread_files)
        with suppress(GlycoError):
            backlog = _measured(last_run, backlog) if ordered_raw_is_read else backlog
        found.append(backlog)
    return found
