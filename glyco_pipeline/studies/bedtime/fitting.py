"""Train a fold's networks and baselines, each with its Youden threshold."""

import logging
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.preprocessing import StandardScaler

from glyco_pipeline.models.estimators import fit_logistic, predict_logistic, youden_threshold
from glyco_pipeline.models.training import side_by_side
from glyco_pipeline.store.model_files import Arrays, save_model
from glyco_pipeline.store.warehouse import Cohort
from glyco_pipeline.studies.base import Context
from glyco_pipeline.studies.bedtime import network, samples
from glyco_pipeline.studies.bedtime.settings import BASELINES, NAME, Bedtime

_LOGISTIC_C = 0.1
_LEAST_OF_EACH_KIND = 2  # nights with and without a low
log = logging.getLogger(__name__)


def _fit_baseline(features: np.ndarray, labels: np.ndarray) -> tuple[Arrays, np.ndarray]:
    """A model of the unscaled features, and its risks for them."""
    scaler = StandardScaler().fit(features)
    fitted = fit_logistic(scaler.transform(features), labels, _LOGISTIC_C)
    slopes = fitted["coefficients"] / scaler.scale_
    model = {"coefficients": slopes, "intercept": fitted["intercept"] - slopes @ scaler.mean_}
    return model, predict_logistic(model, features)


def train(cohort: Cohort, context: Context, folder: Path) -> list[dict[str, Any]]:
    settings: Bedtime = context.settings
    nights = samples.nights_of(cohort, settings)
    is_known = nights.rows["has_low"].notna()
    nights = nights.where(
        is_known & nights.rows["is_earlier"] if context.is_time_split else is_known
    )
    labels = nights.rows["has_low"].to_numpy(int)
    if np.bincount(labels, minlength=2).min() < _LEAST_OF_EACH_KIND:
        log.warning("  too few training nights with a low or without one, so no model")
        return []
    days = nights.series["cgm"]
    nights = samples.imputed(nights, days, settings.neighbours)
    z_scores = samples.fit_z_scores(nights.seen_with(settings.night_basal), settings)
    inputs = {
        basal: samples.network_inputs(nights.seen_with(basal), z_scores, settings)
        for basal in ("expected", "delivered")
    }
    trials = network.random_search(inputs[settings.night_basal], labels, settings, context.seed)
    best = trials[0]

    def fit(name: str) -> tuple[Arrays, np.ndarray]:
        if name in BASELINES:
            return _fit_baseline(samples.baseline_features(nights, name, settings), labels)
        used, basal = settings.arms[name]
        weights = network.fit_network(inputs[basal], labels, used, best, settings, context.seed)
        passes, _ = network.apply_network(weights, inputs[basal], best, settings, context.seed)
        return weights, passes.mean(axis=1)

    names = [*([NAME] if context.is_production else settings.arms), *BASELINES]
    thresholds = {}
    for name, (arrays, risk) in zip(names, side_by_side(fit, names), strict=True):
        thresholds[name] = youden_threshold(labels, risk)
        facts = {"model": name, "threshold": thresholds[name]}
        save_model(folder, name.replace(":", "_").replace("+", "_"), facts, arrays)
    shared = {
        "model": "shared",
        "settings": settings.model_dump(),
        "seed": context.seed,
        "training_patients": sorted(nights.rows["patient_id"].unique()),
        "trials": trials,
    }
    save_model(folder, "shared", shared, {"training_days": days, **z_scores})
    log.info(
        "  %d nights, %d with a low; search loss %.3f", len(labels), labels.sum(), best["loss"]
    )
    return [
        {"nights": len(labels), "with_a_low": int(labels.sum()), "threshold": thresholds[NAME]}
        | best
    ]
