"""Gather every patient's tables into the warehouse."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import pandas as pd

from glyco_pipeline.errors import GlycoError, InputError
from glyco_pipeline.prepare.splits import patient_groups
from glyco_pipeline.settings.project import Project
from glyco_pipeline.steps.clinical import clinical_step
from glyco_pipeline.steps.extra_tables import EXTRA_STEPS, read_extra
from glyco_pipeline.steps.gathering import gathering, unaltered_stamp
from glyco_pipeline.steps.manifest import read_manifest
from glyco_pipeline.steps.patients import patient_stamps
from glyco_pipeline.store import atomic, contracts, warehouse
from glyco_pipeline.store.artifacts import Stamp, Step
from glyco_pipeline.store.audit import Recount, recount_patients, total_of
from glyco_pipeline.store.tables import read_frame
from glyco_pipeline.store.warehouse import DATABASE, Cohort


def _patient_row(patient: str, recording: Stamp, prepared: Stamp | None) -> dict[str, Any]:
    refusal = (prepared or recording).details["refusal"]
    windows = prepared.details["rows"]["windows"] if prepared and not refusal else 0
    no_periods = "no usable periods: every day and night fails the missingness rule"
    return {
        "patient_id": patient,
        "format": recording.details["summary"]["format"],
        "readings": recording.details["summary"]["readings"],
        "windows": windows,
        "weight_kg": recording.details["weight_kg"],
        "is_simulated": recording.details["is_simulated"],
        "is_valid": not refusal,
        "is_included": windows > 0,
        "exclusion_reason": None if windows else refusal or no_periods,
    }


def _file_rows(manifest: Stamp) -> pd.DataFrame:
    return pd.DataFrame(
        {"source_file": name, **file} for name, file in manifest.details["files"].items()
    )


@lru_cache(maxsize=4)
def _recount_once(database: Path, limit: float, *identity: int) -> Recount:
    with warehouse.connect(database) as connection:
        return total_of(recount_patients(connection, limit).values())


def audit_warehouse(database: Path, limit: float) -> Recount:
    """The recount of the missingness rule: that of its building, if it is still that file."""
    stamp = unaltered_stamp(database.parent)
    if stamp and stamp.settings["preparation"]["max_missing_fraction"] == limit:
        return total_of(stamp.details["recounts"].values())
    return _recount_once(database, limit, *atomic.file_identity(database))


def _require_missingness_rule(audit: Recount) -> None:
    if offending := audit["offending_windows"]:
        raise GlycoError(f"{offending} windows lie in periods that fail the missingness rule")


def _publish_copy(database: Path, public: Path) -> None:
    """Renamed into place: a session that has the old file open keeps it, and blocks nothing."""
    for abandoned in public.parent.glob(f".{public.name}.*.tmp"):  # by a run that was killed
        abandoned.unlink()
    with atomic.replacing(public) as draft:
        shutil.copyfile(database, draft)
        # A session's log belongs to the old file, and replaying it would corrupt the new one.
        public.with_name(f"{public.name}.wal").unlink(missing_ok=True)


def warehouse_step(project: Project) -> Step:
    home, preparation = project.home, project.settings.preparation
    manifest = read_manifest(home)
    clinical = clinical_step(project).require()
    if clinical.details["refusal"]:
        raise InputError(f"the clinical file {clinical.details['refusal']}")
    stamps = {patient: patient_stamps(project, patient) for patient in manifest.details["patients"]}
    same_person = manifest.details.get("same_person", [])

    def build(draft: Path) -> dict[str, Any]:
        patients = [_patient_row(patient, *pair) for patient, pair in stamps.items()]
        valid = {
            row["patient_id"]: versions[row["patient_id"]] for row in patients if row["is_valid"]
        }
        if not valid:
            raise InputError(f"no usable recording in {project.raw}")
        with gathering(home, draft, valid, preparation.max_missing_fraction) as gathered:
            connection, details = gathered
            _require_missingness_rule(total_of(details["recounts"].values()))
            pairs = contracts.conform("shared_traces", pd.DataFrame(details["shared_traces"]))
            links = pd.DataFrame([*details["shared_traces"], *same_person], columns=pairs.columns)
            group_of = patient_groups(list(stamps), links)
            patients = [row | {"group_id": group_of[row["patient_id"]]} for row in patients]
            described = {
                "clinical": read_frame(home.clinical, "clinical"),
                "patients": pd.DataFrame(patients),
                "files": _file_rows(manifest),
                "shared_traces": pairs,
            }
            for name, frame in described.items():
                connection.execute(f"DROP TABLE IF EXISTS {name}")
                warehouse.append(connection, name, contracts.to_arrow(name, frame))
        _publish_copy(draft / DATABASE, home.public_warehouse)
        by_id = {row["patient_id"]: row for row in patients}
        return {"patients": by_id, "same_person": same_person, **details}

    versions = {
        patient: [stamp.version if stamp else None for stamp in pair]
        for patient, pair in stamps.items()
    }
    return Step(
        kind="warehouse",
        label="warehouse",
        folder=home.warehouse,
        revision=2,
        settings={"preparation": preparation.model_dump(mode="json"), **manifest.settings},
        inputs=[manifest.version, clinical.version, versions],
        sources=manifest.details["patients"],
        also_writes=home.public_warehouse,
        build=build,
    )


def included_patients(stamp: Stamp) -> list[str]:
    return [patient for patient, row in stamp.details["patients"].items() if row["is_included"]]


@contextmanager
def open_cohort(project: Project, patients: list[str]) -> Iterator[Cohort]:
    """A failed Dagster check stops one run only, so every reader proves the rule again."""
    preparation = project.settings.preparation
    with warehouse.connect(project.home.warehouse / DATABASE) as connection:
        _require_missingness_rule(
            audit_warehouse(project.home.warehouse / DATABASE, preparation.max_missing_fraction)
        )
        beside = {name: partial(read_extra, project.home, name) for name in EXTRA_STEPS}
        yield Cohort(connection, patients, preparation, beside=beside)
