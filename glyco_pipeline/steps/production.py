"""The model trained on everybody: its registration, and drift away from it.

The last part of every recording is reserved: no production model trains on it while it is the
last part.
"""

import shutil
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from filelock import FileLock

from glyco_pipeline.errors import UnsuitableData
from glyco_pipeline.reports.model_card import model_card
from glyco_pipeline.scoring import drift
from glyco_pipeline.settings.project import Project
from glyco_pipeline.settings.sections import SLOTS_PER_DAY
from glyco_pipeline.steps.assessment import assess
from glyco_pipeline.steps.folds import model_settings
from glyco_pipeline.steps.study_data import (
    data_sources,
    data_versions,
    open_for_study,
    participants,
    task_of,
    trained_on,
    training_sample,
)
from glyco_pipeline.steps.versions import Version, before_reserve
from glyco_pipeline.steps.warehouse import included_patients, open_cohort, warehouse_step
from glyco_pipeline.store.artifacts import Stamp, Step, code_version, ensure, fingerprint, is_whole
from glyco_pipeline.store.registry import Registry
from glyco_pipeline.store.warehouse import Cohort, batches
from glyco_pipeline.studies import base
from glyco_pipeline.studies.base import Study

_CARD = "model_card.md"


def _reserves(cohort: Cohort, fraction: float) -> dict[str, dict[str, str]]:
    """For each patient, when the reserve begins and when the recording ends."""
    spans = {}
    for name, patient in cohort.one_by_one():
        times = patient.table("windows", ["time"])["time"]
        spans[name] = times.quantile(1 - fraction, interpolation="higher"), times.max()
    table = pd.DataFrame.from_dict(spans, "index", columns=["reserved_from", "recorded_until"])
    # The same person under two ids must not be trained on in one and tested in the other.
    groups = cohort.table("patients").set_index("patient_id")["group_id"]
    table["reserved_from"] = table["reserved_from"].groupby(groups).transform("min")
    return table.map(pd.Timestamp.isoformat).to_dict()


def _copy_trained(registry: Registry, training: str, draft: Path) -> list[dict[str, Any]] | None:
    """A version that differs only in its operating point has done the training already."""
    for version, stamp in registry.versions().items():
        if stamp.details.get("training") == training and is_whole(registry.folder(version), stamp):
            for name in set(stamp.outputs) - {_CARD}:
                (draft / name).parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(registry.folder(version) / name, draft / name)
            return stamp.details["models"]
    return None


def production_step(project: Project, study: Study) -> Step:
    settings, registry = project.settings, Registry(project.home, study.name)
    everybody = participants(project, study, warehouse_step(project).require())
    patients, fraction = trained_on(project, study, everybody), settings.promotion.reserve_fraction

    def build(draft: Path) -> dict[str, Any]:
        task, trained_with = task_of(project, study), model_settings(project, study, False)
        training = fingerprint([step.revision, trained_with, fraction, step.inputs])
        with open_for_study(project, study, patients) as cohort:
            reserves = _reserves(cohort, fraction)
            seen = before_reserve(cohort, reserves["reserved_from"])
            models = _copy_trained(registry, training, draft)
            if not (models := models or base.train(study, task, "production", seen, draft)):
                raise UnsuitableData(
                    "no production model: the data before the reserve has no event"
                )
            model, sample = (
                base.load(study, task, "production", draft),
                training_sample(project, patients),
            )
            details = {
                "study": study.name,
                "revision": study.training_revision,
                "training": training,
                "reading": settings.reading.model_dump(mode="json"),
                "scoring": settings.scoring.model_dump(),
                "models": models,
                "is_simulated": bool(cohort.table("patients")["is_simulated"].any()),
                **reserves,
                "assessment": assess(model, cohort.only(sample), reserves["reserved_from"]),
                "assessed_patients": len(sample),
                "histograms": drift.histograms(seen.only(sample).table("slots")),
            }
        caveat = base.caveat_of(task.settings)
        question = " ".join(filter(None, [study.question, model.task.whose]))
        card = model_card(step, details, question, caveat, code_version())
        (draft / _CARD).write_text(card, encoding="utf-8")
        for path in filter(Path.is_file, draft.rglob("*")):
            path.chmod(0o444)
        return details

    step = Step(
        kind="production_model",
        label=f"{study.name} production model",
        folder=registry.folder(registry.next_version()),
        revision=study.training_revision,
        settings={**model_settings(project, study, True), "reserve_fraction": fraction},
        inputs=data_versions(project, study, patients),
        sources=data_sources(project, study, patients),
        build=build,
    )
    for version, stamp in registry.versions().items():
        if stamp.version == step.version and is_whole(registry.folder(version), stamp):
            return replace(step, folder=registry.folder(version))
    return step


def register(project: Project, study: Study, run_id: str) -> tuple[str, Stamp]:
    """The version for today's data and settings, trained now unless it exists."""
    # Not the registry's own lock, which a rollback must get at once.
    with FileLock(project.home.lock(f"training-{study.name}")):
        stamp, _ = ensure(project.home, lambda: production_step(project, study), run_id)
        return production_step(project, study).folder.name, stamp


def assessment_of(project: Project, version: Version) -> dict[str, Any]:
    """As it was registered. What an earlier release stored is less, so that is assessed now."""
    details = version.stamp.details
    if "verdicts" in details.get("assessment", {}):
        return details["assessment"]
    present = participants(project, version.study, warehouse_step(project).require())
    patients = [patient for patient in present if patient in version.stamp.sources] or present
    with open_for_study(project, version.study, training_sample(project, patients)) as cohort:
        return assess(version.load(), cohort, details["reserved_from"])


def measure_drift(project: Project, study: Study) -> dict[str, Any]:
    """Readings that arrived after the promoted model was made, against its training data."""
    registry = Registry(project.home, study.name)
    version = registry.promoted()
    stamp = registry.versions().get(version or "")
    if stamp is None:
        return {"note": "no model is promoted yet", "indices": {}}
    recent = {name: np.zeros(len(old), int) for name, old in stamp.details["histograms"].items()}
    with open_cohort(project, included_patients(warehouse_step(project).require())) as cohort:
        for some in batches(cohort.patients):
            slots = cohort.only(some).table("slots")
            known_until = pd.to_datetime(slots["patient_id"].map(stamp.details["recorded_until"]))
            for name, counts in drift.histograms(slots[~(slots["time"] <= known_until)]).items():
                recent[name] += counts
    readings = int(recent["glucose"].sum())
    if readings < SLOTS_PER_DAY:
        return {"note": f"only {readings} readings are newer than {version}", "indices": {}}
    indices = {
        name: drift.stability_index(expected, recent[name].tolist())
        for name, expected in stamp.details["histograms"].items()
        if sum(expected) and sum(recent[name])
    }
    return {"note": f"{readings:,} new readings against {version}'s training", "indices": indices}
