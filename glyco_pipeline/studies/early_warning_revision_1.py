"""Applies the `early_warning` versions of training revision 1, which homes still hold.

For each event their networks give three chances: an episode at the last chance to warn, an episode
at all, and a crossing. Their counts are of false alarms and warned episodes, by a day and a night
threshold.
"""

import logging
from typing import Any

import numpy as np
import pandas as pd
from scipy.ndimage import uniform_filter
from scipy.special import expit, logit

from glyco_pipeline.models import dense_network
from glyco_pipeline.models.backend import keras
from glyco_pipeline.models.estimators import predict_logistic
from glyco_pipeline.models.export import PortableNetwork
from glyco_pipeline.prepare.windows import is_beyond, is_prediction_slot
from glyco_pipeline.settings.sections import EVENTS, SLOTS_PER_DAY
from glyco_pipeline.store.model_files import Part
from glyco_pipeline.store.warehouse import Cohort
from glyco_pipeline.tasks.cross_fitting import CrossFitted

THRESHOLDS = expit(np.linspace(-5.5, 2.25, 32))
_LEAST_GAIN_OF_A_PAIR = {"never": np.inf, "always": 0, "if_better": 0.02}
log = logging.getLogger(__name__)


def _smoothed(values: np.ndarray) -> np.ndarray:
    """The mean with each cell's neighbours. NaN is a pair of thresholds that was not tried."""
    is_tried = ~np.isnan(values)
    total, weight = (uniform_filter(part, 3) for part in (np.nan_to_num(values), is_tried * 1.0))
    return np.where(is_tried, total / weight.clip(min=1e-9), np.nan)


def day_and_night_thresholds(tuning: Part, settings: Any) -> tuple[float, float]:
    """The best F1, or the most recall within the budget. Infinite if the alarm must stay silent."""
    (false, warned), episodes = np.moveaxis(tuning.arrays["counts"], -1, 0), tuning.info["episodes"]
    if episodes == 0:
        return np.inf, np.inf
    if (budget := settings.false_alarms_per_day) is None:
        merit = _smoothed(2 * warned / (warned + false + episodes))
    else:
        is_affordable = false * SLOTS_PER_DAY <= budget * tuning.info["prediction_slots"]
        merit = np.where(is_affordable, _smoothed(warned / episodes), np.nan)
    merit = np.nan_to_num(merit, nan=-1)[::-1, ::-1]  # reversed: of equals, the quieter wins
    day = night = int(np.argmax(merit.diagonal()))
    if merit.max() - merit[day, night] > _LEAST_GAIN_OF_A_PAIR[settings.night_threshold]:
        day, night = map(int, np.unravel_index(np.argmax(merit), merit.shape))
    if merit[day, night] < 0:
        log.warning("  no %s threshold keeps to the budget, so it is silent", tuning.info["event"])
        return np.inf, np.inf
    return float(THRESHOLDS[::-1][day]), float(THRESHOLDS[::-1][night])


def predict(model: CrossFitted, cohort: Cohort) -> pd.DataFrame:
    preparation, located, means = cohort.preparation, [], []
    members = [part.arrays for part in model.parts.values() if "network" in part.info]
    for _, patient in cohort.one_by_one():
        if (at := is_prediction_slot(slots := patient.table("slots"))).any():
            inputs = model.slot_inputs(patient, slots)[at]
            means.append(np.mean([dense_network.predict(each, inputs) for each in members], axis=0))
            located.append(slots[at])
    if not located:
        return pd.DataFrame()
    slots, outputs = pd.concat(located, ignore_index=True), np.vstack(means).astype(float).T
    at_night = pd.DatetimeIndex(slots["time"]).indexer_between_time(
        preparation.default_night_start, preparation.default_night_end, include_end=False
    )
    frames = []
    for event, (last_chance, episode, crossing) in zip(
        EVENTS, (outputs[:3], outputs[3:6]), strict=True
    ):
        day, night = day_and_night_thresholds(model.parts[event], model.settings)
        threshold = np.where(slots.index.isin(at_night), night, day)
        score = last_chance / (last_chance + 1 - episode).clip(min=1e-9)
        log_odds = logit(episode.clip(1e-6, 1 - 1e-6))[:, None]
        is_there = is_beyond(slots["observed_mg_dl"].to_numpy(), event, preparation)
        chance = predict_logistic(model.parts[event].arrays, log_odds)
        columns = {
            "probability": np.where(is_there, 1, chance),
            "score": np.where(is_there, 1, score),
            "threshold": threshold,
            f"probability_{preparation.horizons_min[-1]}_min": crossing,
        }
        frames.append(
            slots[["patient_id", "time"]].assign(
                model=model.task.name,
                event=event,
                trained_on="all",
                decision=is_there | (score >= threshold),
                **{name: values.astype(np.float32) for name, values in columns.items()},
            )
        )
    return pd.concat(frames[::-1], ignore_index=True)  # highs first, as they always came


def network(model: CrossFitted, person: Cohort, described: dict[str, Any]) -> PortableNetwork:
    at = is_prediction_slot(slots := person.table("slots"))
    rows = model.slot_inputs(person, slots)[at]
    members = [part.arrays for part in model.parts.values() if "network" in part.info]
    columns = [f"{e}_{kind}" for e in EVENTS for kind in ("last_chance", "episode", "crossing")]
    inputs = keras.Input(rows.shape[1:], name="inputs")
    mean: Any = sum(dense_network.as_keras(each)(inputs) for each in members) / len(members)
    expected = np.mean([dense_network.predict(each, rows) for each in members], axis=0)
    thresholds, calibration = {}, {}
    for event in EVENTS:
        day, night = day_and_night_thresholds(part := model.parts[event], model.settings)
        thresholds[event] = {"day": day, "night": night} if np.isfinite(day) else None
        slope, intercept = (part.arrays[key].item() for key in ("coefficients", "intercept"))
        calibration[event] = {"slope": slope, "intercept": intercept}
    description = {"input": described, "output": {"units": "probability", "columns": columns}}
    return PortableNetwork(
        model.task.name,
        keras.Model(inputs, mean[:, : len(columns)]),
        description | {"thresholds": thresholds, "calibration": calibration},
        *(rows, expected[:, : len(columns)], slots["time"][at]),
        recipes=("history", "three_chances", "alarm_rules"),
    )
