"""Who takes part in a study, and the versions and sources of the data that it reads."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from glyco_pipeline.errors import UnsuitableData
from glyco_pipeline.prepare.doses import missing_streams
from glyco_pipeline.prepare.splits import sample_patients
from glyco_pipeline.settings.project import Project
from glyco_pipeline.steps.extra_tables import EXTRA_STEPS
from glyco_pipeline.steps.manifest import patient_files
from glyco_pipeline.steps.patients import prepared_step, recording_step
from glyco_pipeline.steps.validation import require_published
from glyco_pipeline.steps.warehouse import included_patients, open_cohort
from glyco_pipeline.store.artifacts import Sources, Stamp, Step, require_stamp
from glyco_pipeline.store.warehouse import Cohort, Memo
from glyco_pipeline.studies.base import Study, streams_of
from glyco_pipeline.tasks.base import Task

Versions = dict[str, str]  # by patient


def task_of(project: Project, study: Study) -> Task:
    settings = project.settings
    return study.task(
        *(study.name, settings.for_study(study), settings.preparation),
        *(settings.scoring, settings.seed, settings.training),
    )


def left_out(project: Project, study: Study, warehouse: Stamp) -> dict[str, str]:
    """The patients who lack a stream that the study needs, each with the reason."""
    needed = streams_of(project.settings.for_study(study))
    reasons = {
        patient: missing_streams(recording_step(project, patient).require().details["rows"], needed)
        for patient in (included_patients(warehouse) if needed else ())
    }
    return {patient: reason for patient, reason in reasons.items() if reason}


def participants(project: Project, study: Study, warehouse: Stamp) -> list[str]:
    lacking = left_out(project, study, warehouse)
    if len(lacking) == len(included_patients(warehouse)) > 0:
        patient, reason = next(iter(lacking.items()))
        raise UnsuitableData(
            f"no patient has all the streams it needs (for {patient}, {reason}); "
            f"[{study.name}] in the settings can ask for fewer"
        )
    return [patient for patient in included_patients(warehouse) if patient not in lacking]


def training_sample(project: Project, patients: list[str]) -> list[str]:
    """All of them, unless holding all their windows would take too much memory."""
    rows = require_stamp(project.home.warehouse, "warehouse").details["patients"]
    windows_of = {patient: rows[patient]["windows"] for patient in patients}
    return sample_patients(windows_of, project.settings.training.max_windows, project.settings.seed)


def trained_on(project: Project, study: Study, patients: list[str]) -> list[str]:
    return patients if study.model.samples_rows else training_sample(project, patients)


def sources_of(project: Project, patients: list[str]) -> Sources:
    files = patient_files(project.home)
    return {patient: files[patient] for patient in sorted(patients)}


def _extra_steps(project: Project, study: Study, patient: str) -> list[Step]:
    return [EXTRA_STEPS[name](project, patient) for name in study.model.extra_tables]


def data_versions(
    project: Project, study: Study, patients: list[str], known: Versions | None = None
) -> Versions:
    """`known` is read and added to, so that planning all folds at once looks at a patient once."""
    known = {} if known is None else known
    for patient in set(patients) - set(known):
        steps = prepared_step(project, patient), *_extra_steps(project, study, patient)
        known[patient] = " ".join(step.version for step in steps)
    return {patient: known[patient] for patient in patients}


def data_sources(project: Project, study: Study, patients: list[str]) -> Sources:
    sources = sources_of(project, patients)
    for patient in sources:
        for step in _extra_steps(project, study, patient):
            sources[patient] = sources[patient] | step.sources[patient]
    return sources


@lru_cache(maxsize=1)
def _memo(home: Path, warehouse_version: str) -> Memo:
    """One for all the folds that a process runs on the same data."""
    return Memo()


@contextmanager
def open_for_study(project: Project, study: Study, patients: list[str]) -> Iterator[Cohort]:
    """Their cohort, once all the tables that the study reads are up to date."""
    for patient in patients:
        for step in _extra_steps(project, study, patient):
            require_published(step)
    memo = _memo(project.home.root, require_stamp(project.home.warehouse, "warehouse").version)
    with open_cohort(project, patients) as cohort:
        yield replace(cohort, memo=memo)
