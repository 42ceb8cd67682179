"""Each night's risk, with its uncertainty and where the network looked."""

from pathlib import Path

import numpy as np
import pandas as pd

from glyco_pipeline.models.estimators import predict_logistic
from glyco_pipeline.store.model_files import load_models
from glyco_pipeline.store.warehouse import Cohort
from glyco_pipeline.studies.base import Context
from glyco_pipeline.studies.bedtime import network, samples
from glyco_pipeline.studies.bedtime.settings import (
    BASELINES,
    INPUTS,
    LATER_NIGHTS,
    NAME,
    SECOND_COHORT,
    Bedtime,
)


def _attention_columns(attention: np.ndarray, settings: Bedtime) -> dict[str, np.ndarray]:
    return {
        f"attention_{name}_step_{step + 1}": attention[:, at, step - length]
        for at, (name, length) in enumerate(
            zip(INPUTS, samples.input_lengths(settings), strict=True)
        )
        for step in range(length)
        if name in settings.inputs
    }


def predict(folder: Path, cohort: Cohort, context: Context) -> pd.DataFrame:
    models = {facts["model"]: (facts, arrays) for facts, arrays in load_models(folder)}
    if not models:
        return pd.DataFrame()
    shared, scaling = models.pop("shared")
    settings, best = Bedtime(**shared["settings"]), shared["trials"][0]
    nights = samples.nights_of(cohort, settings)
    is_second = nights.rows["patient_id"].map(settings.is_in_second_cohort).astype(bool)
    endings = pd.Series("", nights.rows.index)
    if context.is_time_split:
        is_scored = is_second | nights.rows["is_later"]
        endings = is_second[is_scored].map({True: SECOND_COHORT, False: LATER_NIGHTS})
        nights = nights.where(is_scored)
    if nights.rows.empty:
        return pd.DataFrame()
    nights = samples.imputed(nights, scaling["training_days"], settings.neighbours)

    frames = []
    for name in sorted(models, key=lambda name: name != NAME) if context.with_baselines else [NAME]:
        (facts, arrays), more = models[name], {}
        if name in BASELINES:
            features = samples.baseline_features(nights, name, settings)
            risk = predict_logistic(arrays, features)
            # Ranked by glucose itself, so that it is the same rule in every fold.
            score = -features[:, 0] if name == "bedtime_glucose" else risk
        else:
            series = nights.seen_with(settings.arms[name][1])
            inputs = samples.network_inputs(series, scaling, settings)
            passes, attention = network.apply_network(
                arrays, inputs, best, settings, shared["seed"]
            )
            risk = score = passes.mean(axis=1)
            lower, upper = np.quantile(passes, [0.05, 0.95], axis=1)
            more = {
                "probability_sd": passes.std(axis=1),
                "probability_lower": lower,
                "probability_upper": upper,
                **(_attention_columns(attention, settings) if name == NAME else {}),
            }
        columns = {
            **nights.rows[["patient_id", "time"]],
            "model": (name + endings).to_numpy(),
            "event": "hypo",
            "trained_on": "all",
            "probability": risk,
            "decision": risk >= facts["threshold"],
            "score": score,
            "threshold": facts["threshold"],
        }
        frames.append(pd.DataFrame(columns | more))
    return pd.concat(frames, ignore_index=True)
