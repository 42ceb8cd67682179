"""Per patient: the validated recording, then its slots, periods and windows."""

import hashlib
from functools import lru_cache
from pathlib import Path
from typing import Any

import pandas as pd

from glyco_pipeline.errors import GlycoError
from glyco_pipeline.prepare.patient import prepare_patient
from glyco_pipeline.readers.files import find_files, load_file, merge_patient, read_file
from glyco_pipeline.readers.options import Reading
from glyco_pipeline.readers.recording import STREAMS, RawFile, Recording
from glyco_pipeline.readers.summary import summarize
from glyco_pipeline.settings.project import Project
from glyco_pipeline.steps.manifest import READER_REVISION, patient_files, read_manifest
from glyco_pipeline.steps.parsed_files import Part, parsed_files
from glyco_pipeline.steps.used_rows import note_used_rows
from glyco_pipeline.steps.validation import Unvalidated, Validated, require_published
from glyco_pipeline.store.artifacts import OutOfDate, Stamp, Step, fingerprint
from glyco_pipeline.store.tables import read_frame

PREPARATION_REVISION = 1


@lru_cache(maxsize=1)
def _read_cached(file: RawFile, options_json: str) -> dict[str, Recording]:
    """One file can hold a whole cohort, and is then parsed once, not once a patient."""
    recordings = read_file(file, Reading.model_validate_json(options_json))
    return {recording.patient_id: recording for recording in recordings}


@lru_cache(maxsize=1)
def _find_once(raw: Path, scan_version: str) -> dict[str, Path]:
    """The manifest has no paths, which can hold a person's name; one walk serves all patients."""
    return find_files(raw)


def _parse_again(project: Project, name: str, digest: str, patient: str) -> Part:
    options = project.settings.reading
    paths = _find_once(project.raw, read_manifest(project.home).version)
    file = load_file(name, paths[name], options) if name in paths else None
    is_unchanged = file and file.digest == digest
    recordings = _read_cached(file, options.model_dump_json()) if is_unchanged else {}
    if file is None or patient not in recordings:
        raise OutOfDate(f"{name} changed after the scan; materialize cohort_manifest again")
    return file, recordings[patient]


def _read_patient(project: Project, patient: str, files: dict[str, str]) -> Recording:
    parsed = parsed_files()
    parts = [
        (parsed and parsed.take(name, digest, patient))
        or _parse_again(project, name, digest, patient)
        for name, digest in files.items()
    ]
    return merge_patient(parts, project.settings.reading)


def _quick_to_hash(column: pd.Series) -> Any:
    """Text hashes alike as categories, and without an object for each cell."""
    if len(column) < 1000 or column.dtype != "str":
        return column.array
    return pd.Categorical.from_codes(*column.array.factorize(), validate=False)


def _content_version(recording: Recording) -> str:
    """Blind to file names, so that moving a file retrains nothing."""
    digest = hashlib.sha256(repr(recording.weight_kg).encode())
    for name in STREAMS:
        digest.update(name.encode())
        if len(rows := recording.tables[name]):
            values = {c: _quick_to_hash(v) for c, v in rows.items() if not c.startswith("source_")}
            hashes = pd.util.hash_pandas_object(pd.DataFrame(values, copy=False), index=False)
            digest.update(hashes.to_numpy().tobytes())
    return digest.hexdigest()


def recording_step(project: Project, patient: str) -> Step:
    files = patient_files(project.home).get(patient)
    if files is None:
        raise GlycoError(f"patient {patient} has no files in the raw folder")

    def work_out() -> Unvalidated:
        note_used_rows(project.home, patient, "recording")
        recording = _read_patient(project, patient, files)
        details = {
            "summary": summarize(recording),
            "weight_kg": recording.weight_kg,
            "is_simulated": recording.is_simulated,
            "content": _content_version(recording),
        }
        return Unvalidated(recording.tables, details)

    return Step(
        kind="recording",
        label=f"recording of patient {patient}",
        folder=project.home.patient(patient, "recording"),
        revision=READER_REVISION,
        settings={"reading": project.settings.reading.model_dump(mode="json")},
        inputs=[patient, files],
        sources={patient: files},
        build=Validated(work_out),
    )


def content_of(patient: str, recording: Stamp) -> str:
    """What the tables made from a recording depend on."""
    hashes = sorted(set(recording.sources[patient].values()))
    return fingerprint([patient, recording.details["content"], hashes])


def prepared_step(project: Project, patient: str) -> Step:
    return _prepared_from(project, patient, require_published(recording_step(project, patient)))


def _prepared_from(project: Project, patient: str, recording: Stamp) -> Step:
    source, preparation = project.home.patient(patient, "recording"), project.settings.preparation

    def work_out() -> Unvalidated:
        glucose = read_frame(source, "glucose", ["time", "glucose_mg_dl"])
        sleep = read_frame(source, "sleep", ["start_time", "end_time", "source"])
        tables = prepare_patient(patient, glucose, sleep, preparation)
        dropped = int((~tables["periods"]["is_kept"]).sum())
        return Unvalidated(tables, {"periods_dropped": dropped})

    return Step(
        kind="prepared",
        label=f"prepared tables of patient {patient}",
        folder=project.home.patient(patient, "prepared"),
        revision=PREPARATION_REVISION,
        settings={"preparation": preparation.model_dump(mode="json")},
        inputs=content_of(patient, recording),
        sources=recording.sources,
        build=Validated(work_out),
    )


def reading_warnings(project: Project, patients: list[str]) -> list[tuple[str, str]]:
    """Each with its patient. That data is simulated is said elsewhere, and once."""
    return [
        (patient, warning)
        for patient in patients
        for warning in recording_step(project, patient).require().details["summary"]["warnings"]
        if warning != "simulated data"
    ]


def patient_stamps(project: Project, patient: str) -> tuple[Stamp, Stamp | None]:
    """The current recording and, unless that was refused, its prepared tables."""
    recording = recording_step(project, patient).require()
    if recording.details["refusal"]:
        return recording, None
    return recording, _prepared_from(project, patient, recording).require()
