"""Train the ensemble, then calibrate it and try its thresholds on what each member left out."""

import logging
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit

from glyco_pipeline.errors import InputError
from glyco_pipeline.models.dense_network import DenseNetwork
from glyco_pipeline.models.estimators import fit_logistic
from glyco_pipeline.scoring.timeline import Timeline, timeline_of
from glyco_pipeline.settings.sections import EVENTS, Preparation
from glyco_pipeline.store.model_files import Arrays, Part
from glyco_pipeline.store.warehouse import Cohort
from glyco_pipeline.studies.early_warning import ensemble, operating_point, samples
from glyco_pipeline.studies.early_warning.settings import DECISION, EarlyWarning
from glyco_pipeline.tasks.base import Model

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Prepared:
    patient: samples.Patient
    grounds: dict[str, Timeline]
    inputs: pd.DataFrame  # every slot
    # The labelled slots of the trace and of its slow copy: positions, inputs and targets.
    at: np.ndarray
    rows: np.ndarray
    targets: np.ndarray


def _prepare(
    patient: samples.Patient, preparation: Preparation, settings: EarlyWarning
) -> _Prepared:
    grounds = {
        event: timeline_of(patient.slots, event, preparation, settings.rules) for event in EVENTS
    }
    traces = [patient.slots["observed_mg_dl"]]
    if settings.has_slow_copies and (slow := samples.slow_copy(traces[0])) is not None:
        traces.append(slow)
    tables = [samples.input_table(patient, trace, preparation, settings) for trace in traces]
    labelled = []
    for trace, table in zip(traces, tables, strict=True):
        targets, is_usable = samples.target_table(patient, trace, grounds, preparation, settings)
        labelled.append(
            (np.flatnonzero(is_usable), table.to_numpy()[is_usable], targets[is_usable])
        )
    at, rows, targets = map(np.concatenate, zip(*labelled, strict=True))
    return _Prepared(patient, grounds, tables[0], at, rows, targets)


def log_odds(chances: np.ndarray) -> np.ndarray:
    return logit(chances.clip(1e-6, 1 - 1e-6))[:, None]


def _tune(
    event: str, cohort: list[_Prepared], unseen: list[np.ndarray], preparation: Preparation
) -> tuple[dict[str, Any], Arrays]:
    """One event's calibration, and the counts from which any operating point can be chosen."""
    sweeps, chances, labels = [], [], []
    for one, outputs in zip(cohort, unseen, strict=True):
        ground, found = one.grounds[event], ensemble.chances_of(outputs, event)
        is_night = operating_point.is_clock_night(one.patient.slots["time"], preparation)
        sweeps.append(operating_point.sweep(ground, found.score, is_night))
        chances.append(found.episode[ground.is_known])
        labels.append(ground.is_followed[ground.is_known])
    followed = np.concatenate(labels)
    calibration = {"coefficients": np.ones(1), "intercept": np.zeros(1)}
    if 0 < followed.sum() < len(followed):
        calibration = fit_logistic(log_odds(np.concatenate(chances)), followed)
    facts = {
        "event": event,
        "episodes": sum(len(one.grounds[event].starts) for one in cohort),
        "prediction_slots": sum(int(one.patient.is_predicted.sum()) for one in cohort),
    }
    return facts, {"counts": np.sum(sweeps, axis=0), **calibration}


def train(model: Model, cohort: Cohort) -> list[dict[str, Any]]:
    settings, preparation = model.settings, cohort.preparation
    prepared = {
        name: _prepare(one, preparation, settings) for name, one in samples.patients_of(cohort)
    }
    everybody = list(prepared.values())
    groups = cohort.table("patients").set_index("patient_id")["group_id"].to_dict()
    lengths = {name: len(one.inputs) for name, one in prepared.items()}
    parts = list(ensemble.assign_parts(groups, lengths, settings.members).values())
    left_out_by = np.concatenate([part[one.at] for part, one in zip(parts, everybody, strict=True)])
    if len(set(left_out_by)) < 2:
        raise InputError("too few labelled slots to train a model and choose its thresholds")
    rows, targets = (
        np.vstack([one.rows for one in everybody]),
        np.vstack([one.targets for one in everybody]),
    )
    columns = everybody[0].inputs.columns
    network = DenseNetwork(len(columns), settings.units, 2, targets.shape[1], settings.dropout)

    provenance = {
        "settings": settings.model_dump(exclude=set(DECISION)),
        "seed": model.task.seed,
        "training_patients": list(prepared),
    }
    unseen = [np.zeros((len(part), len(EVENTS) * len(samples.OUTPUTS))) for part in parts]
    for member in range(settings.members):
        rng, is_seen = np.random.default_rng([model.task.seed, member]), left_out_by != member
        weights, losses = ensemble.fit_member(
            network, rows[is_seen], targets[is_seen], columns, settings, rng
        )
        stored = {"network": asdict(network), "inputs": list(columns), "learning_curve": losses}
        model.parts[f"member_{member:02}"] = Part(stored | provenance, weights)
        for one, part, outputs in zip(everybody, parts, unseen, strict=True):
            own = one.inputs.to_numpy()[part == member]
            outputs[part == member] = ensemble.outputs(network, weights, own)

    summary = []
    for event in EVENTS:
        facts, arrays = _tune(event, everybody, unseen, preparation)
        model.parts[event] = Part(facts, arrays)
        summary.append(facts | {"members": settings.members, "training_slots": len(rows)})
        if not facts["episodes"]:
            log.warning("  no training patient has a %s episode, so that alarm stays silent", event)
    episodes = " and ".join(f"{facts['episodes']:,} {facts['event']}" for facts in summary)
    log.info(
        "  %d networks on %s slots, with %s episodes", settings.members, f"{len(rows):,}", episodes
    )
    return summary
