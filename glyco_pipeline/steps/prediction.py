"""Score new recordings with a home's promoted model."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import pandas as pd

from glyco_pipeline.errors import GlycoError, InputError
from glyco_pipeline.prepare.clinical_columns import body_weights
from glyco_pipeline.prepare.doses import doses_on_grid, missing_streams
from glyco_pipeline.prepare.patient import prepare_patient
from glyco_pipeline.readers.files import read_folder
from glyco_pipeline.readers.recording import Recording
from glyco_pipeline.readers.summary import recording_warnings
from glyco_pipeline.settings.loading import parse_settings
from glyco_pipeline.settings.project import Project
from glyco_pipeline.settings.sections import Preparation
from glyco_pipeline.steps.clinical import read_clinical_file
from glyco_pipeline.steps.extra_tables import simulate
from glyco_pipeline.steps.lineage import raw_problems
from glyco_pipeline.store import contracts, warehouse
from glyco_pipeline.store.artifacts import Stamp
from glyco_pipeline.store.atomic import replacing, sha256
from glyco_pipeline.store.registry import Registry
from glyco_pipeline.studies import STUDIES
from glyco_pipeline.studies.base import Context


@dataclass(frozen=True)
class Prediction:
    """What `glyco_pipeline.predict` returns."""

    predictions: pd.DataFrame  # the columns of a report's predictions.parquet
    summary: pd.DataFrame  # what `glyco predict` prints
    model_version: str
    set_aside: list[str]  # files and patients that could not be scored, each with the cause
    warnings: list[str]


def _promoted(registry: Registry) -> tuple[str, Stamp]:
    version = registry.promoted()
    if version is None:
        raise InputError(f"{registry.study} has no promoted model yet; `glyco run` trains one")
    folder, stamp = registry.folder(version), registry.versions().get(version)
    if stamp is None or any(
        not (folder / name).is_file() or sha256(folder / name) != output["sha256"]
        for name, output in stamp.outputs.items()
    ):
        raise GlycoError(f"{folder} was altered after it was registered; restore it or roll back")
    return version, stamp


def _why_unusable(recording: Recording, streams: list[str]) -> str | None:
    tables = recording.tables
    outcomes = (one for name in tables for one in contracts.validate(name, tables[name]))
    if failure := next((one for one in outcomes if not one.passed), None):
        return f"failed its contract: {failure}"
    lack = missing_streams({name: len(rows) for name, rows in tables.items()}, streams)
    return lack and f"is left out: {lack}"


def _extra_tables(
    recordings: dict[str, Recording], settings: Any, weights: dict[str, float]
) -> dict[str, Callable[[str], pd.DataFrame]]:
    """Made only if the study asks for them."""

    def doses(patient: str) -> pd.DataFrame:
        return doses_on_grid(recordings[patient].tables)

    def physiology(patient: str) -> pd.DataFrame:
        weight = recordings[patient].weight_kg or weights.get(patient, settings.default_weight_kg)
        return simulate(doses(patient), weight, settings)

    return {"doses": doses, "physiology": cache(physiology)}


def predict_recordings(
    project: Project, path: Path, study_name: str, config: dict[str, Any], clinical: Path | None
) -> Prediction:
    """`config` sets reading, scoring and the operating point. Preparation is the model's own."""
    settings = parse_settings(project.settings.given(), config, {"studies": [study_name]})
    study, registry = STUDIES[study_name], Registry(project.home, study_name)
    version, stamp = _promoted(registry)
    # An alarm cannot know how complete the rest of the night will be, so no period is dropped.
    preparation = Preparation(**stamp.settings["preparation"] | {"max_missing_fraction": 1})
    trained_with = study.settings(**stamp.settings[study_name])

    recordings, unreadable = read_folder(path, settings.reading)
    set_aside = [str(file) for file in unreadable]
    warnings = [f"{version} was trained on simulated data"] if stamp.details["is_simulated"] else []
    if caveat := study.caveat(trained_with):
        warnings.append(f"{version} {caveat}")
    if problems := raw_problems(project, stamp, verify=False):
        warnings.append(f"{version} is stale ({problems[0]}); `glyco lineage` has the details")
    weights = {}
    if "physiology" in study.extra_tables and (clinical := clinical or project.clinical):
        weights = body_weights(read_clinical_file(clinical, settings.reading)[0], clinical.name)
    usable = {}
    with warehouse.connect(None) as connection:
        for recording in recordings:
            patient, tables = recording.patient_id, recording.tables
            warnings += [f"{patient}: {warning}" for warning in recording_warnings(recording)]
            if reason := _why_unusable(recording, study.streams(trained_with)):
                set_aside.append(f"patient {patient} {reason}")
                continue
            prepared = prepare_patient(patient, tables["glucose"], tables["sleep"], preparation)
            described = {"patient_id": patient, "weight_kg": recording.weight_kg}
            for name, frame in {
                **tables,
                **prepared,
                "patients": pd.DataFrame([described]),
            }.items():
                warehouse.append(connection, name, contracts.to_arrow(name, frame))
            usable[patient] = recording
        if not usable:
            raise InputError("\n".join([f"no usable recording in {path}", *set_aside]))
        beside = _extra_tables(usable, trained_with, weights)
        cohort = warehouse.Cohort(connection, [*usable], preparation, is_live=True, beside=beside)
        predictions = study.predict(
            registry.folder(version), cohort, Context(settings.for_study(study_name), settings.seed)
        )
        if predictions.empty:
            raise InputError(f"{path} has no reading at which {study_name} predicts")
        warnings += [
            f"{patient}: no reading at which {study_name} predicts"
            for patient in sorted(set(usable) - set(predictions["patient_id"]))
        ]
        own = Context(trained_with, settings.seed)
        summary = study.summarize(predictions, cohort, own, settings.scoring)
    return Prediction(predictions, summary, version, set_aside, warnings)


def write_predictions(prediction: Prediction, path: Path) -> None:
    with replacing(path) as draft:
        prediction.predictions.to_parquet(draft, index=False, compression="zstd")
