"""A registered version, applied with its own settings."""

from dataclasses import dataclass, replace

import pandas as pd

from glyco_pipeline.errors import GlycoError, InputError
from glyco_pipeline.prepare.splits import embargo
from glyco_pipeline.readers.options import Reading
from glyco_pipeline.settings.project import Project, settings_before_upgrade
from glyco_pipeline.settings.sections import Preparation, Scoring
from glyco_pipeline.store.artifacts import Stamp
from glyco_pipeline.store.atomic import sha256
from glyco_pipeline.store.registry import Registry
from glyco_pipeline.store.warehouse import Cohort
from glyco_pipeline.studies import STUDIES, base
from glyco_pipeline.tasks.base import Model, Task
from glyco_pipeline.user_models.study import user_study


@dataclass(frozen=True)
class Version:
    name: str
    registry: Registry
    stamp: Stamp
    study: base.Study
    task: Task

    @property
    def caveat(self) -> str | None:
        return base.caveat_of(self.task.settings)

    @property
    def warnings(self) -> list[str]:
        """What must be said of it wherever it is used. None of them names a patient or a file."""
        details = self.stamp.details
        said = ["was trained on simulated data"] * details["is_simulated"]
        said += filter(None, [self.caveat, *details.get("assessment", {}).get("warnings", [])])
        if details.get("revision", 1) < self.study.training_revision:
            said.append("was trained by an earlier release, whose training has since changed")
        return [f"{self.name} {warning}" for warning in said]

    @property
    def reading(self) -> Reading:
        return Reading(**self.stamp.details.get("reading", {}))

    def load(self) -> Model:
        folder = self.registry.folder(self.name)
        for name, output in self.stamp.outputs.items():
            if not (folder / name).is_file() or sha256(folder / name) != output["sha256"]:
                raise GlycoError(
                    f"{folder} was altered after it was registered; restore it or roll back"
                )
        return base.load(self.study, self.task, "production", folder)


def open_version(registry: Registry, name: str) -> Version:
    """Nothing that a later run has set reaches it."""
    if (stamp := registry.versions().get(name)) is None:
        raise GlycoError(
            f"{registry.folder(name)} was altered after it was registered; restore it or roll back"
        )
    stored = stamp.settings[registry.study]
    study = STUDIES.get(registry.study) or user_study(registry.home, registry.study, stored, None)
    # Earlier releases kept these with the last run, and not with the version.
    inherited = settings_before_upgrade(registry.home).get(study.name, {})
    decisions = {key: inherited[key] for key in study.model.decision_settings if key in inherited}
    task = study.task(
        study.name,
        study.settings(**decisions | stored),
        Preparation(**stamp.settings["preparation"]),
        Scoring(**stamp.details.get("scoring", {})),
        stamp.settings["seed"],
    )
    return Version(name, registry, stamp, study, task)


def promoted_version(project: Project, study: str) -> Version:
    registry = Registry(project.home, project.study(study).name)
    if (name := registry.promoted()) is None:
        refusals = [entry for entry in registry.history() if entry["action"] == "refused"]
        cause = "{version} was refused: {reason}".format(**refusals[-1]) if refusals else None
        raise InputError(f"{study} has no promoted model yet; {cause or '`glyco run` trains one'}")
    return open_version(registry, name)


def since(rows: pd.DataFrame, starts: dict[str, str]) -> pd.DataFrame:
    """Rows from each patient's start on; all rows of a patient who has none."""
    return rows[~(rows["time"] < pd.to_datetime(rows["patient_id"].map(starts), format="ISO8601"))]


def before_reserve(cohort: Cohort, reserved_from: dict[str, str]) -> Cohort:
    gap = embargo(cohort.preparation)
    return replace(
        cohort, before={key: pd.Timestamp(at) - gap for key, at in reserved_from.items()}
    )
