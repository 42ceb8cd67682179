"""Check a user's feature function for leaks, once for all its folds and its production model."""

from pathlib import Path
from typing import Any

from glyco_pipeline.prepare.splits import sample_patients
from glyco_pipeline.settings.project import Project
from glyco_pipeline.steps.study_data import (
    data_sources,
    data_versions,
    open_for_study,
    participants,
    task_of,
)
from glyco_pipeline.steps.warehouse import warehouse_step
from glyco_pipeline.store.artifacts import Step
from glyco_pipeline.studies.base import Study
from glyco_pipeline.user_models.leaks import MOST_PEOPLE
from glyco_pipeline.user_models.study import FEATURE_CHECK, UserModel

REVISION = 2


def has_features(study: Study) -> bool:
    return study.fixed.get("has_features", False)


def feature_check_step(project: Project, study: Study) -> Step:
    """For a study that `has_features`. Above `MOST_PEOPLE`, the ids alone decide who is probed."""
    everybody = participants(project, study, warehouse_step(project).require())
    patients = sample_patients(dict.fromkeys(everybody, 1), MOST_PEOPLE, seed=0)

    def build(draft: Path) -> dict[str, Any]:
        model = study.model(task_of(project, study))
        assert isinstance(model, UserModel)
        with open_for_study(project, study, patients) as cohort:
            return {"study": study.name, "leak_check": model.check_features(cohort)}

    return Step(
        kind="feature_check",
        label=f"{study.name} check of features",
        folder=project.home.study(study.name) / FEATURE_CHECK,
        revision=REVISION,
        settings={study.name: {key: study.fixed[key] for key in ("digest", "inputs")}},
        inputs=data_versions(project, study, patients),
        sources=data_sources(project, study, patients),
        build=build,
    )
