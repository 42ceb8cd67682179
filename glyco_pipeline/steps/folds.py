"""Per study: the folds, then each fold's models and its held-out predictions."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from glyco_pipeline.errors import InputError, ModelError
from glyco_pipeline.prepare.splits import Fold
from glyco_pipeline.settings.project import Project
from glyco_pipeline.steps.clinical import clinical_step
from glyco_pipeline.steps.leak_check import check_for_leaks
from glyco_pipeline.steps.manifest import patient_files
from glyco_pipeline.steps.patients import patient_stamps
from glyco_pipeline.steps.study_data import (
    Versions,
    data_sources,
    data_versions,
    open_for_study,
    participants,
    sources_of,
    task_of,
    trained_on,
    training_sample,
)
from glyco_pipeline.steps.warehouse import warehouse_step
from glyco_pipeline.store.artifacts import Sources, Stamp, Step, read_stamp
from glyco_pipeline.store.atomic import write_json
from glyco_pipeline.store.home import partition_key
from glyco_pipeline.studies import base
from glyco_pipeline.studies.base import Study
from glyco_pipeline.tasks.base import Purpose


def _group_ids(project: Project, study: Study, warehouse: Stamp) -> dict[str, str]:
    rows = warehouse.details["patients"]
    return {
        patient: rows[patient]["group_id"] for patient in participants(project, study, warehouse)
    }


def plan_folds(project: Project, study: Study, warehouse: Stamp) -> list[Fold]:
    group_of = _group_ids(project, study, warehouse)
    return task_of(project, study).folds(group_of, project.settings.folds)


def folds_step(project: Project, study: Study) -> Step:
    warehouse, settings = warehouse_step(project).require(), project.settings
    group_of = _group_ids(project, study, warehouse)
    sources = sources_of(project, list(group_of))
    of_study = settings.for_study(study).model_dump(include=set(study.task.fold_settings))

    def build(draft: Path) -> dict[str, Any]:
        folds = [asdict(fold) for fold in plan_folds(project, study, warehouse)]
        write_json(draft / "folds.json", folds)
        return {"study": study.name, "folds": folds}

    return Step(
        kind="folds",
        label=f"{study.name} folds",
        folder=project.home.study(study.name) / "folds",
        revision=study.training_revision,
        settings={"folds": settings.folds.model_dump(), "seed": settings.seed, **of_study},
        inputs=[group_of, sources],
        sources=sources,
        build=build,
    )


def current_folds(project: Project, study: Study) -> list[Fold]:
    return [Fold(**fold) for fold in folds_step(project, study).require().details["folds"]]


def personal_fold(project: Project, study: Study, key: str) -> Fold | None:
    """The fold of one patient's own days, if the warehouse holds them as they are now.

    It depends on nobody else. To look at everybody for each such fold would take quadratic time.
    """
    planned = read_stamp(project.home.study(study.name) / "folds")
    warehouse, files = read_stamp(project.home.warehouse), patient_files(project.home)
    if planned is None or warehouse is None:
        return None
    for fold in planned.details["folds"]:
        name = fold["name"]
        is_personal = fold["training"] == fold["held_out"] == [name]
        if is_personal and partition_key(name) == key and name in files:
            versions = [stamp and stamp.version for stamp in patient_stamps(project, name)]
            is_current = warehouse.details.get("versions", {}).get(name) == versions
            return Fold(**fold) if is_current else None
    return None


def find_fold(folds: list[Fold], name: str) -> Fold:
    """By its name, or by a patient whom it holds out."""
    for fold in sorted(folds, key=lambda fold: fold.name != name):
        if fold.name == name or name in fold.held_out:
            return fold
    raise InputError(f"no fold {name!r}; the folds are: {', '.join(fold.name for fold in folds)}")


def _fold_sources(project: Project, study: Study, patients: list[str]) -> Sources:
    clinical = clinical_step(project).sources if study.model.uses_clinical else {}
    recorded = data_sources(project, study, patients)
    return {patient: files | clinical.get(patient, {}) for patient, files in recorded.items()}


def model_settings(project: Project, study: Study, with_decisions: bool) -> dict[str, Any]:
    settings, left_out = (
        project.settings,
        set(() if with_decisions else study.model.decision_settings),
    )
    return {
        "profile": settings.profile,
        "seed": settings.seed,
        "preparation": settings.preparation.model_dump(mode="json"),
        study.name: settings.for_study(study).model_dump(mode="json", exclude=left_out),
        **({"training": settings.training.model_dump()} if study.model.samples_rows else {}),
    }


def _purpose(fold: Fold) -> Purpose:
    return "later_days" if fold.is_time_split else "left_out"


def model_step(project: Project, study: Study, fold: Fold, known: Versions | None = None) -> Step:
    """Depends on the training patients alone: a change to a held-out one retrains nothing."""
    settings = project.settings
    clinical = clinical_step(project).version if study.model.uses_clinical else None
    training = trained_on(project, study, fold.training)

    def build(draft: Path) -> dict[str, Any]:
        with open_for_study(project, study, training) as cohort:
            summary = base.train(study, task_of(project, study), _purpose(fold), cohort, draft)
        return {
            "study": study.name,
            "fold": fold.name,
            "reading": settings.reading.model_dump(mode="json"),
            "models": summary,
        }

    return Step(
        kind="model",
        label=f"{study.name} models of fold {fold.name}",
        folder=project.home.fold(study.name, settings.profile, fold.name) / "models",
        revision=study.training_revision,
        settings=model_settings(project, study, with_decisions=False),
        inputs=[data_versions(project, study, training, known), clinical],
        sources=_fold_sources(project, study, training),
        build=build,
    )


def predictions_step(
    project: Project, study: Study, fold: Fold, known: Versions | None = None
) -> Step:
    model = model_step(project, study, fold, known)

    def build(draft: Path) -> dict[str, Any]:
        fitted = base.load(study, task_of(project, study), _purpose(fold), model.folder)
        with (
            open_for_study(project, study, fold.held_out) as cohort,
            open_for_study(project, study, training_sample(project, fold.training)) as training,
        ):
            leaks = check_for_leaks(fitted, cohort)
            details = {"study": study.name, "fold": fold.name, "leak_check": leaks}
            if not leaks["refusal"]:
                base.store_predictions(fitted, cohort, training, draft)
        return details

    return Step(
        kind="predictions",
        label=f"{study.name} predictions of fold {fold.name}",
        folder=model.folder.with_name("predictions"),
        revision=study.scoring_revision,
        settings=model_settings(project, study, with_decisions=True),
        inputs=[
            model.version,
            model.require().outputs,
            data_versions(project, study, fold.held_out, known),
        ],
        sources=_fold_sources(project, study, [*model.sources, *fold.held_out]),
        build=build,
    )


def require_sound(predictions: Stamp) -> None:
    """A failed Dagster check stops one run only, so every reader asks again."""
    if refusal := predictions.details["leak_check"]["refusal"]:
        raise ModelError(refusal)
