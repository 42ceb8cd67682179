"""The optional clinical file, as validated Parquet."""

import logging
from pathlib import Path

import pandas as pd

from glyco_pipeline.errors import InputError
from glyco_pipeline.readers.clinical import read_clinical
from glyco_pipeline.readers.files import file_digest, load_file
from glyco_pipeline.readers.options import Reading
from glyco_pipeline.settings.project import Project
from glyco_pipeline.steps.manifest import patient_files
from glyco_pipeline.steps.used_rows import note_clinical_rows
from glyco_pipeline.steps.validation import Unvalidated, Validated
from glyco_pipeline.store import contracts
from glyco_pipeline.store.artifacts import Step

log = logging.getLogger(__name__)


def read_clinical_file(path: Path, options: Reading) -> tuple[pd.DataFrame, list[str]]:
    options = options.model_copy(update={"ignore": []})
    return read_clinical(load_file(path.name, path, options), options)


def _read(project: Project, path: Path, patients: list[str]) -> tuple[pd.DataFrame, list[str]]:
    """Rows of people without a recording are not stored."""
    rows, warnings = read_clinical_file(path, project.settings.reading)
    listed = set(rows["patient_id"])
    if patients and not listed & set(patients):
        raise InputError(f"{path.name}: no id in it is in the cohort, whose first is {patients[0]}")
    if absent := [patient for patient in patients if patient not in listed]:
        warnings.append(f"{path.name} has no row for {', '.join(absent)}; theirs are imputed")
    if strangers := listed - set(patients):
        warnings.append(
            f"{path.name}: {len(strangers)} row(s) match no recording, and are left out"
        )
    return rows[rows["patient_id"].isin(patients)], warnings


def clinical_step(project: Project) -> Step:
    options, patients = project.settings.reading, list(patient_files(project.home))
    files = {
        name: file_digest(name, path, options) for name, path in project.clinical_file().items()
    }

    def work_out() -> Unvalidated:
        note_clinical_rows(project.home, files)
        path = project.clinical
        rows, warnings = _read(project, path, patients) if path else (pd.DataFrame(), [])
        for warning in warnings:
            log.warning("%s", warning)
        return Unvalidated(
            {"clinical": contracts.conform("clinical", rows)}, {"warnings": warnings}
        )

    return Step(
        kind="clinical",
        label="clinical table",
        folder=project.home.clinical,
        revision=1,
        settings={"encoding": options.encoding},
        inputs=[files, patients] if files else None,
        sources=dict.fromkeys(patients, files) if files else {},
        build=Validated(work_out),
    )
