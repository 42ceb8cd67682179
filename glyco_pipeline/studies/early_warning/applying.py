"""Apply a stored ensemble at the operating point that the user has chosen."""

import logging

import numpy as np
import pandas as pd

from glyco_pipeline.models.dense_network import DenseNetwork
from glyco_pipeline.models.estimators import predict_logistic
from glyco_pipeline.prepare.windows import is_beyond
from glyco_pipeline.store.warehouse import Cohort
from glyco_pipeline.studies.early_warning import ensemble, operating_point, samples
from glyco_pipeline.studies.early_warning.fitting import log_odds
from glyco_pipeline.studies.early_warning.settings import NAME, EarlyWarning
from glyco_pipeline.tasks.base import Model

log = logging.getLogger(__name__)


def predict(model: Model, cohort: Cohort) -> pd.DataFrame:
    stored, preparation = list(model.parts.values()), cohort.preparation
    members = [(facts, weights) for facts, weights in stored if "network" in facts]
    settings, network = (
        EarlyWarning(**members[0][0]["settings"]),
        DenseNetwork(**members[0][0]["network"]),
    )
    located, outputs = [], []
    for _, patient in samples.patients_of(cohort):
        table = samples.input_table(patient, patient.slots["observed_mg_dl"], preparation, settings)
        inputs = table[members[0][0]["inputs"]].to_numpy()[patient.is_predicted]
        outputs.append(np.mean([ensemble.outputs(network, w, inputs) for _, w in members], axis=0))
        located.append(patient.slots[patient.is_predicted])
    slots = pd.concat(located, ignore_index=True)
    is_night = operating_point.is_clock_night(slots["time"], preparation)

    frames = []
    for facts, tuning in (pair for pair in stored if "event" in pair[0]):
        event, sizes = facts["event"], (facts["episodes"], facts["prediction_slots"])
        day, night = operating_point.choose(tuning["counts"], *sizes, model.settings)
        if facts["episodes"] and np.isinf(day):
            log.warning("  no %s threshold keeps to the budget, so that alarm stays silent", event)
        found = ensemble.chances_of(np.concatenate(outputs), event)
        is_there = is_beyond(slots["observed_mg_dl"].to_numpy(), event, preparation)
        chance = predict_logistic(tuning, log_odds(found.episode))
        threshold = np.where(is_night, night, day)
        columns = {
            "probability": np.where(is_there, 1, chance),
            "score": np.where(is_there, 1, found.score),
            "threshold": threshold,
            f"probability_{preparation.horizons_min[-1]}_min": found.crossing,
        }
        frames.append(
            slots[["patient_id", "time"]].assign(
                model=NAME,
                event=event,
                trained_on="all",
                decision=is_there | (found.score >= threshold),
                **{name: values.astype(np.float32) for name, values in columns.items()},
            )
        )
    return pd.concat(frames, ignore_index=True)
