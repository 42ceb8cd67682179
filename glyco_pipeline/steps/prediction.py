"""Score new recordings with a home's promoted model, or with the bundled one."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from glyco_pipeline.errors import InputError
from glyco_pipeline.prepare.clinical_columns import body_weights
from glyco_pipeline.prepare.doses import missing_streams
from glyco_pipeline.readers.folders import read_folder
from glyco_pipeline.readers.options import Reading
from glyco_pipeline.readers.recording import Recording
from glyco_pipeline.readers.summary import recording_warnings
from glyco_pipeline.reports.blocks import Page, Text
from glyco_pipeline.reports.page import render
from glyco_pipeline.reports.units import GlucoseUnit
from glyco_pipeline.settings.project import Project, ordered_if_elsewhere
from glyco_pipeline.settings.sections import Reports, Scoring
from glyco_pipeline.steps.bundled import BundledVersion, bundled_version
from glyco_pipeline.steps.clinical import read_clinical_file
from glyco_pipeline.steps.lineage import raw_problems
from glyco_pipeline.steps.live_cohort import live_cohort
from glyco_pipeline.steps.versions import Version, promoted_version
from glyco_pipeline.store import suites
from glyco_pipeline.store.artifacts import code_version, now
from glyco_pipeline.store.atomic import replacing, write_text
from glyco_pipeline.studies.base import predict, streams_of
from glyco_pipeline.tasks.alarm import AlarmTask
from glyco_pipeline.tasks.base import Model
from glyco_pipeline.user_models.study import trust_stored_code

AnyVersion = TypeVar("AnyVersion", Version, BundledVersion)
_MOST_NOTICES = 3  # at the top of a page


@dataclass(frozen=True)
class Prediction:
    """What `glyco_pipeline.predict` returns."""

    predictions: pd.DataFrame  # the columns of a report's predictions.parquet
    summary: pd.DataFrame  # what `glyco predict` prints
    model_version: str
    set_aside: list[str]  # files and patients that could not be scored, each with the cause
    warnings: list[str]
    _page: Page | None = field(default=None, repr=False)  # for `write_replay`


def _lack(recording: Recording, streams: list[str]) -> str | None:
    return missing_streams({name: len(rows) for name, rows in recording.tables.items()}, streams)


def _why_unusable(recording: Recording, streams: list[str]) -> str | None:
    tables = recording.tables
    if tables["glucose"].empty and not (tables["rejected_rows"]["stream"] == "glucose").any():
        return "is left out: no CGM readings"
    outcomes = (outcome for name in tables for outcome in suites.validate(name, tables[name]))
    if failure := next((outcome for outcome in outcomes if not outcome.passed), None):
        return f"failed its contract: {failure}"
    lack = _lack(recording, streams)
    return lack and f"is left out: {lack}"


def with_config(
    version: AnyVersion, config: dict[str, Any]
) -> tuple[AnyVersion, Reading, list[str]]:
    """The version and its reading options under an explicit config, and a note of each change."""
    task, name = version.task, version.task.name
    sections = {
        "reading": version.reading,
        "scoring": task.scoring,
        "preparation": task.preparation,
        name: task.settings,
    }
    notes, changed = [], {}
    for title, section in sections.items():
        values = section.model_dump(mode="json")
        for key, value in config.get(title, {}).items():
            can_change = (
                title in ("reading", "scoring") or key in version.study.model.decision_settings
            )
            if value != values[key] and can_change:
                notes.append(f"{title}.{key} = {value} overrides {version.name}'s {values[key]}")
                values[key] = value
            elif value != values[key]:
                notes.append(
                    f"{title}.{key} is ignored: {version.name} was trained with {values[key]}"
                )
        changed[title] = values
    scoring, settings = Scoring(**changed["scoring"]), version.study.settings(**changed[name])
    task = replace(task, scoring=scoring, settings=settings)
    return replace(version, task=task), Reading(**changed["reading"]), notes


def score_recordings(
    model: Model,
    version: str,
    path: Path,
    reading: Reading,
    clinical: Path | None,
    page_unit: GlucoseUnit | None = None,
) -> Prediction:
    """With `page_unit`, the result also has a page in that unit."""
    task, page = model.task, None
    if page_unit and not isinstance(task, AlarmTask):
        raise InputError(f"a report of predictions is for alarms, and {task.name} is not one")
    recordings, unreadable = read_folder(path, reading)
    set_aside, warnings, usable = [str(file) for file in unreadable], [], {}
    weights: dict[str, float | None] = {}
    if clinical and "physiology" in model.extra_tables:
        weights |= body_weights(read_clinical_file(clinical, reading)[0], clinical.name)
    optional = getattr(model, "optional_streams", [])
    needed = [stream for stream in streams_of(model.settings) if stream not in optional]
    for recording in recordings:
        patient = recording.patient_id
        warnings += [f"{patient}: {warning}" for warning in recording_warnings(recording)]
        if reason := _why_unusable(recording, needed):
            set_aside.append(f"patient {patient} {reason}")
        else:
            if lack := _lack(recording, optional):
                warnings.append(f"{patient}: {lack}, so {task.name} predicts without")
            usable[patient] = recording.tables
            weights[patient] = recording.weight_kg or weights.get(patient)
    if not usable:
        raise InputError("\n".join([f"no usable recording in {path}", *set_aside]))
    with live_cohort(usable, model.task, weights) as cohort:
        if (predictions := predict(model, cohort)).empty:
            raise InputError(f"{path} has no reading at which {model.task.name} predicts")
        summary = task.summarize(predictions, cohort)
        if page_unit:
            page = task.replay(predictions, cohort, page_unit)
    warnings += [
        f"{patient}: no reading at which {model.task.name} predicts"
        for patient in sorted(set(usable) - set(predictions["patient_id"]))
    ]
    if task.whose:
        warnings.insert(0, task.whose)
    return Prediction(predictions, summary, version, set_aside, warnings, page)


def version_warnings(project: Project, version: Version) -> list[str]:
    """Its own, and whether the home's raw files have changed since it was trained."""
    if not (problems := raw_problems(project, version.stamp, verify=False)):
        return version.warnings
    stale = f"{version.name} is stale ({problems[0]}); `glyco lineage` has the details"
    return [*version.warnings, stale]


def predict_recordings(
    project: Project,
    path: Path,
    study: str,
    config: dict[str, Any],
    clinical: Path | None,
    trust_code: bool = False,
    with_page: bool = False,
) -> Prediction:
    version, reading, notes = with_config(promoted_version(project, study), config)
    if trust_code:
        trust_stored_code(project.home, version.registry.folder(version.name))
    unit = config.get("reports", {}).get("glucose_unit", project.settings.reports.glucose_unit)
    ordered = ordered_if_elsewhere(project) or project
    scored = score_recordings(
        version.load(),
        version.name,
        path,
        reading,
        clinical or ordered.clinical or project.clinical,
        GlucoseUnit(unit) if with_page else None,
    )
    return replace(scored, warnings=version_warnings(project, version) + notes + scored.warnings)


def predict_with_bundled(
    path: Path, study: str, config: dict[str, Any], with_page: bool
) -> Prediction:
    version, reading, notes = with_config(bundled_version(study), config)
    unit = GlucoseUnit(Reports(**config.get("reports", {})).glucose_unit) if with_page else None
    scored = score_recordings(version.load(), version.name, path, reading, None, unit)
    return replace(scored, warnings=notes + scored.warnings)


def write_predictions(prediction: Prediction, path: Path) -> None:
    with replacing(path) as draft:
        prediction.predictions.to_parquet(draft, index=False, compression="zstd")


def write_replay(prediction: Prediction, path: Path) -> None:
    assert prediction._page
    notes = [*prediction.warnings, *(f"Set aside: {cause}" for cause in prediction.set_aside)]
    shown = [*notes[:_MOST_NOTICES], *["All notes are at the end."] * (len(notes) > _MOST_NOTICES)]
    page = prediction._page
    if len(notes) > _MOST_NOTICES:
        page = replace(page, sections={**page.sections, "Notes": [*map(Text, notes)]})
    footer = f"Made {now()} by glyco_pipeline {code_version()}."
    write_text(path, render(page, f"Model {prediction.model_version}.", shown, footer))
