"""Score new recordings with a home's promoted model."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from glyco_pipeline.config import parse_settings
from glyco_pipeline.errors import GlycoError, InputError
from glyco_pipeline.lineage import raw_problems
from glyco_pipeline.prepare.patient import prepare_patient
from glyco_pipeline.project import Project
from glyco_pipeline.readers.files import read_folder
from glyco_pipeline.readers.summary import recording_warnings
from glyco_pipeline.settings import Preparation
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


def predict_recordings(
    project: Project, path: Path, study_name: str, config: dict[str, Any]
) -> Prediction:
    """`config` sets reading, scoring and the operating point. Preparation is the model's own."""
    settings = parse_settings(project.settings.given(), config, {"studies": [study_name]})
    study, registry = STUDIES[study_name], Registry(project.home, study_name)
    version, stamp = _promoted(registry)
    # An alarm cannot know how complete the rest of the night will be, so no period is dropped.
    preparation = Preparation(**stamp.settings["preparation"] | {"max_missing_fraction": 1})

    recordings, unreadable = read_folder(path, settings.reading)
    set_aside = [str(file) for file in unreadable]
    warnings = [f"{version} was trained on simulated data"] if stamp.details["is_simulated"] else []
    if problems := raw_problems(project, stamp, verify=False):
        warnings.append(f"{version} is stale ({problems[0]}); `glyco lineage` has the details")
    patients = []
    with warehouse.connect(None) as connection:
        for recording in recordings:
            patient, tables = recording.patient_id, recording.tables
            warnings += [f"{patient}: {warning}" for warning in recording_warnings(recording)]
            outcomes = (one for name in tables for one in contracts.validate(name, tables[name]))
            if failure := next((one for one in outcomes if not one.passed), None):
                set_aside.append(f"patient {patient} failed its contract: {failure}")
                continue
            prepared = prepare_patient(patient, tables["glucose"], tables["sleep"], preparation)
            described = {"patient_id": patient, "weight_kg": recording.weight_kg}
            for name, frame in {
                **tables,
                **prepared,
                "patients": pd.DataFrame([described]),
            }.items():
                warehouse.append(connection, name, contracts.to_arrow(name, frame))
            patients.append(patient)
        if not patients:
            raise InputError("\n".join([f"no usable recording in {path}", *set_aside]))
        cohort = warehouse.Cohort(connection, patients, preparation, is_live=True)
        predictions = study.predict(
            registry.folder(version), cohort, Context(settings.for_study(study_name), settings.seed)
        )
        if predictions.empty:
            raise InputError(f"{path} has no reading at which {study_name} predicts")
        summary = study.summarize(predictions, cohort, settings.scoring)
    return Prediction(predictions, summary, version, set_aside, warnings)


def write_predictions(prediction: Prediction, path: Path) -> None:
    with replacing(path) as draft:
        prediction.predictions.to_parquet(draft, index=False, compression="zstd")
