"""Per study: the folds, then each fold's models and its held-out predictions."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from glyco_pipeline.errors import InputError
from glyco_pipeline.prepare.splits import Fold
from glyco_pipeline.settings.project import Project
from glyco_pipeline.steps.clinical import clinical_step
from glyco_pipeline.steps.study_data import (
    context_of,
    data_sources,
    data_versions,
    open_for_study,
    participants,
    sources_of,
    training_sample,
)
from glyco_pipeline.steps.warehouse import warehouse_step
from glyco_pipeline.store.artifacts import Sources, Stamp, Step
from glyco_pipeline.store.atomic import write_json
from glyco_pipeline.store.tables import write_frame
from glyco_pipeline.studies.base import Study


def _group_ids(project: Project, study: Study, warehouse: Stamp) -> dict[str, str]:
    rows = warehouse.details["patients"]
    return {one: rows[one]["group_id"] for one in participants(project, study, warehouse)}


def plan_folds(project: Project, study: Study, warehouse: Stamp) -> list[Fold]:
    group_of = _group_ids(project, study, warehouse)
    return study.folds(group_of, project.settings.folds, context_of(project, study))


def folds_step(project: Project, study: Study) -> Step:
    warehouse, settings = warehouse_step(project).require(), project.settings
    group_of = _group_ids(project, study, warehouse)
    sources = sources_of(project, list(group_of))
    own = context_of(project, study).settings.model_dump(include=set(study.fold_settings))

    def build(draft: Path) -> dict[str, Any]:
        folds = [asdict(fold) for fold in plan_folds(project, study, warehouse)]
        write_json(draft / "folds.json", folds)
        return {"study": study.name, "folds": folds}

    return Step(
        kind="folds",
        label=f"{study.name} folds",
        folder=project.home.study(study.name) / "folds",
        revision=1,
        settings={"folds": settings.folds.model_dump(), "seed": settings.seed, **own},
        inputs=[group_of, sources],
        sources=sources,
        build=build,
    )


def current_folds(project: Project, study: Study) -> list[Fold]:
    return [Fold(**fold) for fold in folds_step(project, study).require().details["folds"]]


def find_fold(folds: list[Fold], name: str) -> Fold:
    """By its name, or by a patient whom it holds out."""
    for fold in sorted(folds, key=lambda fold: fold.name != name):
        if fold.name == name or name in fold.held_out:
            return fold
    raise InputError(f"no fold {name!r}; the folds are: {', '.join(one.name for one in folds)}")


def _fold_sources(project: Project, study: Study, patients: list[str]) -> Sources:
    clinical = clinical_step(project).sources if study.folds_use_clinical else {}
    recorded = data_sources(project, study, patients)
    return {patient: files | clinical.get(patient, {}) for patient, files in recorded.items()}


def model_settings(project: Project, study: Study) -> dict[str, Any]:
    settings = project.settings
    return {
        "profile": settings.profile,
        "seed": settings.seed,
        "preparation": settings.preparation.model_dump(mode="json"),
        study.name: settings.for_study(study.name).model_dump(
            mode="json", exclude=set(study.decision_settings)
        ),
    }


def model_step(project: Project, study: Study, fold: Fold) -> Step:
    """Depends on the training patients alone: a change to a held-out one retrains nothing."""
    settings = project.settings
    clinical = clinical_step(project).version if study.folds_use_clinical else None
    training = training_sample(project, fold.training)

    def build(draft: Path) -> dict[str, Any]:
        context = context_of(project, study, is_time_split=fold.is_time_split)
        with open_for_study(project, study, training) as cohort:
            summary = study.train(cohort, context, draft)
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
        revision=study.revision,
        settings=model_settings(project, study),
        inputs=[data_versions(project, study, training), clinical],
        sources=_fold_sources(project, study, training),
        build=build,
    )


def predictions_step(project: Project, study: Study, fold: Fold) -> Step:
    model = model_step(project, study, fold)

    def build(draft: Path) -> dict[str, Any]:
        context = context_of(project, study, is_time_split=fold.is_time_split)
        with open_for_study(project, study, fold.held_out) as cohort:
            predictions = study.predict_with_baselines(model.folder, cohort, context)
        write_frame(draft, "predictions", predictions)
        return {"study": study.name, "fold": fold.name, "rows": len(predictions)}

    return Step(
        kind="predictions",
        label=f"{study.name} predictions of fold {fold.name}",
        folder=model.folder.with_name("predictions"),
        revision=study.revision,
        settings=model.settings
        | {study.name: context_of(project, study).settings.model_dump(mode="json")},
        inputs=[
            model.version,
            model.require().outputs,
            data_versions(project, study, fold.held_out),
        ],
        sources=_fold_sources(project, study, [*model.sources, *fold.held_out]),
        build=build,
    )
