"""The model trained on everybody: its registration, its promotion, and drift away from it.

The last part of every recording is reserved: no production model trains on it while it is the
last part. Two versions are compared on what is later than both of their training data.
"""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from glyco_pipeline.errors import InputError
from glyco_pipeline.prepare.splits import embargo
from glyco_pipeline.reports.model_card import model_card
from glyco_pipeline.scoring import drift
from glyco_pipeline.settings.project import Project
from glyco_pipeline.settings.sections import SLOTS_PER_DAY
from glyco_pipeline.steps.folds import model_settings
from glyco_pipeline.steps.study_data import (
    context_of,
    data_sources,
    data_versions,
    open_for_study,
    participants,
    training_sample,
)
from glyco_pipeline.steps.warehouse import included_patients, open_cohort, warehouse_step
from glyco_pipeline.store.artifacts import Stamp, Step, code_version, ensure, is_whole
from glyco_pipeline.store.registry import Registry
from glyco_pipeline.store.warehouse import Cohort, batches
from glyco_pipeline.studies.base import Study


def _since(rows: pd.DataFrame, starts: dict[str, str]) -> pd.DataFrame:
    """Rows from each patient's start on; all rows of a patient who has none."""
    return rows[~(rows["time"] < pd.to_datetime(rows["patient_id"].map(starts), format="ISO8601"))]


def _reserve_starts(cohort: Cohort, fraction: float) -> dict[str, pd.Timestamp]:
    times = cohort.table("windows").groupby("patient_id")["time"]
    starts = times.quantile(1 - fraction, interpolation="higher")
    # The same person under two ids must not be trained on in one and tested in the other.
    groups = cohort.table("patients").set_index("patient_id")["group_id"]
    return starts.groupby(groups).transform("min").to_dict()


def production_step(project: Project, study: Study) -> Step:
    settings, registry = project.settings, Registry(project.home, study.name)
    everybody = participants(project, study, warehouse_step(project).require())
    patients = training_sample(project, everybody)
    fraction = settings.promotion.reserve_fraction

    def build(draft: Path) -> dict[str, Any]:
        context = context_of(project, study, is_production=True)
        with open_for_study(project, study, patients) as cohort:
            starts = _reserve_starts(cohort, fraction)
            gap = embargo(cohort.preparation)
            seen = replace(cohort, before={patient: at - gap for patient, at in starts.items()})
            models = study.train(seen, context, draft)
            if not models:
                raise InputError("no production model: the data before the reserve has no event")
            reserved_from = {patient: at.isoformat() for patient, at in starts.items()}
            predictions = study.predict_with_baselines(draft, cohort, context)
            qualities = {
                model: study.quality(rows, cohort, context)
                for model, rows in _since(predictions, reserved_from).groupby("model")
            }
            last = cohort.table("windows").groupby("patient_id")["time"].max()
            details = {
                "study": study.name,
                "reading": settings.reading.model_dump(mode="json"),
                "models": models,
                "is_simulated": bool(cohort.table("patients")["is_simulated"].any()),
                "reserved_from": reserved_from,
                "recorded_until": {patient: at.isoformat() for patient, at in last.items()},
                "quality": {key: None if math.isnan(q) else q for key, q in qualities.items()},
                "histograms": drift.histograms(seen.table("slots")),
            }
        card = model_card(step, details, study.question, study.quality_name, code_version())
        (draft / "model_card.md").write_text(card, encoding="utf-8")
        for path in draft.iterdir():
            path.chmod(0o444)
        return details

    step = Step(
        kind="production_model",
        label=f"{study.name} production model",
        folder=registry.folder(registry.next_version()),
        revision=study.revision,
        settings={**model_settings(project, study), "reserve_fraction": fraction},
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
    with Registry(project.home, study.name).lock():
        stamp, _ = ensure(project.home, lambda: production_step(project, study), run_id)
        return production_step(project, study).folder.name, stamp


def _asks_the_same(study: Study, first: Stamp, second: Stamp) -> bool:
    """Whether two models take the same windows and answer the same question."""
    shape = ("window_slots", "horizon_slots", "hypo_mg_dl", "hyper_mg_dl")
    keys = [("preparation", name) for name in shape]
    keys += [(study.name, name) for name in study.question_settings]
    return all(first.settings[part][name] == second.settings[part][name] for part, name in keys)


def _judge(project: Project, study: Study, candidate: str, current: str) -> tuple[bool, str]:
    registry = Registry(project.home, study.name)
    versions = registry.versions()
    if current not in versions or not is_whole(registry.folder(current), versions[current]):
        return True, f"the files of {current} are missing or damaged"
    new, old, context = versions[candidate], versions[current], context_of(project, study)
    if not _asks_the_same(study, new, old):
        return False, f"its windows or limits differ from {current}'s, so they cannot be compared"
    with open_for_study(project, study, list(new.sources)) as cohort:
        groups = cohort.table("patients").set_index("patient_id")["group_id"]
        seen_until = pd.Series(
            {
                patient: max(start, old.details["reserved_from"].get(patient, start))
                for patient, start in new.details["reserved_from"].items()
            }
        )
        unseen_from = seen_until.groupby(groups).transform("max").to_dict()
        unseen = [
            _since(study.predict(registry.folder(version), cohort, context), unseen_from)
            for version in (candidate, current)
        ]
        new_score, old_score = (study.quality(rows, cohort, context) for rows in unseen)
    if math.isnan(new_score) or math.isnan(old_score):
        return False, f"the data that neither it nor {current} has seen holds no event to score"
    slots = len(unseen[0].drop_duplicates(["patient_id", "time"]))
    is_no_worse = new_score >= old_score - project.settings.promotion.tolerance
    return is_no_worse, (
        f"{study.quality_name} {new_score:.4f} against {current}'s {old_score:.4f}, "
        f"on {slots:,} prediction slots that neither has seen"
    )


def standing_decision(registry: Registry, version: str) -> dict[str, Any] | None:
    """The last word on a version. It stands, a rollback included, while any model is promoted."""
    entries = [entry for entry in registry.history() if entry["version"] == version]
    return entries[-1] if entries and registry.promoted() else None


def decide_promotion(project: Project, study: Study) -> dict[str, Any]:
    registry = Registry(project.home, study.name)
    with registry.lock():
        step = production_step(project, study)
        step.require()
        candidate, current = step.folder.name, registry.promoted()
        if decision := standing_decision(registry, candidate):
            return decision
        if current is None:
            return registry.record("promoted", candidate, "no other version is promoted")
        is_promoted, reason = _judge(project, study, candidate, current)
        return registry.record("promoted" if is_promoted else "refused", candidate, reason)


def measure_drift(project: Project, study: Study) -> dict[str, Any]:
    """Readings that arrived after the promoted model was made, against its training data."""
    registry = Registry(project.home, study.name)
    version = registry.promoted()
    stamp = registry.versions().get(version or "")
    if stamp is None:
        return {"note": "no model is promoted yet", "indices": {}}
    found = {name: np.zeros(len(old), int) for name, old in stamp.details["histograms"].items()}
    with open_cohort(project, included_patients(warehouse_step(project).require())) as cohort:
        for some in batches(cohort.patients):
            slots = cohort.only(some).table("slots")
            known_until = pd.to_datetime(slots["patient_id"].map(stamp.details["recorded_until"]))
            for name, counts in drift.histograms(slots[~(slots["time"] <= known_until)]).items():
                found[name] += counts
    readings = int(found["glucose"].sum())
    if readings < SLOTS_PER_DAY:
        return {"note": f"only {readings} readings are newer than {version}", "indices": {}}
    indices = {
        name: drift.stability_index(expected, found[name].tolist())
        for name, expected in stamp.details["histograms"].items()
        if sum(expected) and sum(found[name])
    }
    return {"note": f"{readings:,} new readings against {version}'s training", "indices": indices}
