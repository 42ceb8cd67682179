"""Bring many patients' tables up to date: in batches that are validated together, on every core."""

from collections.abc import Iterator, Sequence
from functools import partial

from glyco_pipeline.processes import in_batches, in_processes
from glyco_pipeline.settings.project import Project
from glyco_pipeline.steps.extra_tables import EXTRA_STEPS
from glyco_pipeline.steps.manifest import readings_by_patient
from glyco_pipeline.steps.parsed_files import ParsedFiles, parsed_files, using_parsed_files
from glyco_pipeline.steps.patients import prepared_step, recording_step
from glyco_pipeline.steps.validation import ensure_together

PATIENT_STEPS = {"recordings": recording_step, "prepared": prepared_step, **EXTRA_STEPS}
# A batch is held in memory, at about 400 bytes a reading.
_MOST_PATIENTS, _MOST_READINGS = 50, 1_200_000


def patient_batches(project: Project, patients: Sequence[str]) -> list[list[str]]:
    readings, chosen = readings_by_patient(project.home), set(patients)
    sizes = {patient: count for patient, count in readings.items() if patient in chosen}
    return in_batches(sizes, _MOST_PATIENTS, _MOST_READINGS)


def _make(
    project: Project,
    assets: Sequence[str],
    run_id: str,
    parsed: ParsedFiles | None,
    batch: list[str],
) -> list[str]:
    patients = batch
    with using_parsed_files(parsed):
        for asset in assets:
            plans = [partial(PATIENT_STEPS[asset], project, patient) for patient in patients]
            stamps = zip(patients, ensure_together(project.home, plans, run_id), strict=True)
            patients = [patient for patient, stamp in stamps if not stamp.details["refusal"]]
    return batch


def make_patients(
    project: Project, assets: Sequence[str], patients: Sequence[str], run_id: str
) -> Iterator[list[str]]:
    """Yields each batch once done. One who fails a contract skips the later of the `assets`."""
    make = partial(_make, project, assets, run_id, parsed_files())
    return in_processes(make, patient_batches(project, patients))
