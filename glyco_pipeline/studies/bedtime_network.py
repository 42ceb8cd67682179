"""The network of Tziavaras 2024: its inputs, its search, its dropout passes and its export."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.impute import KNNImputer
from sklearn.metrics import log_loss
from sklearn.model_selection import ParameterSampler, StratifiedKFold
from sklearn.preprocessing import StandardScaler

from glyco_pipeline.errors import GlycoError
from glyco_pipeline.models import training
from glyco_pipeline.models.backend import keras
from glyco_pipeline.models.four_branch_lstm import FourBranchLstm, penalized_cross_entropy
from glyco_pipeline.settings.sections import SLOT_MIN, SLOTS_PER_DAY
from glyco_pipeline.store.model_files import Arrays
from glyco_pipeline.studies.bedtime_settings import INPUTS, Bedtime
from glyco_pipeline.tasks.bedtime import Nights, risk_columns

Trial = dict[str, Any]
Z_SCORES = ("mean.", "sd.")  # how the names of their arrays begin


def imputed(nights: Nights, training_days: np.ndarray, neighbours: int) -> Nights:
    """With each gap filled from the training days that are most like the rest of its day."""
    imputer = KNNImputer(n_neighbors=neighbours, keep_empty_features=True)
    # Every reading is at least 20, so a zero is a slot that no training day has.
    filled = pd.DataFrame(imputer.fit(training_days).transform(nights.series["cgm"]))
    filled = filled.where(filled > 0).ffill(axis=1).bfill(axis=1)
    return replace(nights, series=nights.series | {"cgm": filled.to_numpy()})


def _steps(values: np.ndarray, settings: Bedtime) -> np.ndarray:
    if settings.scaling == "each_input":
        values = np.log1p(values)  # or a few large meals and highs would set the scale
    return values.reshape(len(values), -1, settings.step_min // SLOT_MIN).mean(axis=2)


def fit_z_scores(series: Arrays, settings: Bedtime) -> Arrays:
    arrays: Arrays = {}
    for name in INPUTS:
        steps = _steps(series[name], settings)
        fitted = StandardScaler().fit(
            steps if settings.scaling == "each_step" else steps.reshape(-1, 1)
        )
        arrays |= {f"mean.{name}": fitted.mean_, f"sd.{name}": fitted.scale_}
    return arrays


def _input_lengths(settings: Bedtime) -> tuple[int, ...]:
    slots = (SLOTS_PER_DAY if name == "cgm" else settings.night_slots for name in INPUTS)
    return tuple(count * SLOT_MIN // settings.step_min for count in slots)


def network_inputs(series: Arrays, z_scores: Arrays, settings: Bedtime) -> np.ndarray:
    """[nights, steps, inputs], each input at the end of its steps."""
    lengths = _input_lengths(settings)
    inputs = np.zeros((len(series["cgm"]), max(lengths), len(INPUTS)), np.float32)
    for at, name in enumerate(INPUTS):
        centred = _steps(series[name], settings) - z_scores[f"mean.{name}"]
        inputs[:, -lengths[at] :, at] = centred / z_scores[f"sd.{name}"]
    return inputs


def _shape(trial: Trial, settings: Bedtime) -> FourBranchLstm:
    return FourBranchLstm(_input_lengths(settings), trial["units"])


def fit_network(
    inputs: np.ndarray,
    labels: np.ndarray,
    used: list[str],
    trial: Trial,
    settings: Bedtime,
    seed: int,
) -> Arrays:
    network, rng = _shape(trial, settings), np.random.default_rng(seed)
    is_used = tuple(name in used for name in INPUTS)
    start = network.initial_weights(
        rng, trial["initializer"], trial["dropout"], trial["l2"], is_used
    )
    samples = training.Samples(inputs, labels.astype(np.int32)[:, None], np.ones(len(labels)))
    schedule = training.Schedule(
        trial["learning_rate"], trial["batch_size"], trial["epochs"], loss=penalized_cross_entropy
    )
    return training.fit(network, samples, None, schedule, rng, start)[0]


def _kernels_of_passes(weights: Arrays, trial: Trial, settings: Bedtime, seed: int) -> np.ndarray:
    """The output layer under each pass's dropout, [units, passes]."""
    kernel = weights["output_kernel"][0]
    chances = np.random.default_rng(seed).random((len(kernel), settings.dropout_passes))
    return kernel * (chances >= trial["dropout"]) / (1 - trial["dropout"])


def apply_network(
    weights: Arrays, inputs: np.ndarray, trial: Trial, settings: Bedtime, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """The risk in each dropout pass, [nights, passes], and attention, [nights, inputs, steps].

    Dropout comes after the LSTMs, so they run once. All nights get the same passes, so that a
    night's figures do not depend on which others are scored with it.
    """
    read_out = training.outputs(_shape(trial, settings), weights, inputs, "read_out")
    context = read_out[..., : trial["units"]].reshape(len(inputs), -1).astype(float)
    kernels = _kernels_of_passes(weights, trial, settings, seed)
    # Not a matrix product, whose rounding depends on the number of rows.
    logits = np.einsum("nu,up->np", context, kernels) + weights["output_bias"][0]
    return expit(logits), read_out[..., trial["units"] :]


def network_risk(
    weights: Arrays, inputs: np.ndarray, trial: Trial, settings: Bedtime, seed: int, shown: list
) -> Arrays:
    """The risk, its uncertainty, and where the network looked in the `shown` branches."""
    passes, attention = apply_network(weights, inputs, trial, settings, seed)
    return risk_columns(passes.mean(axis=1), passes) | {
        f"attention_{branch}_step_{step + 1}": attention[:, at, step - length]
        for at, (branch, length) in enumerate(zip(INPUTS, _input_lengths(settings), strict=True))
        for step in range(length)
        if branch in shown
    }


def network_in_keras(
    weights: Arrays, z_scores: Arrays, trial: Trial, settings: Bedtime, seed: int
) -> tuple[Any, dict[str, Any]]:
    """The mean of the dropout passes in stock layers, and what its input is."""
    branches = _shape(trial, settings).to_keras(weights, max(_input_lengths(settings)))
    passes = keras.layers.Dense(settings.dropout_passes, "sigmoid")
    risks = passes(keras.layers.Flatten()(branches.output[:, :, : trial["units"]]))
    is_used = np.repeat(weights["is_used"], trial["units"])[:, None]
    kernels = _kernels_of_passes(weights, trial, settings, seed) * is_used
    passes.set_weights([kernels, np.repeat(weights["output_bias"][0], settings.dropout_passes)])
    model = keras.Model(branches.input, keras.ops.mean(risks, axis=1, keepdims=True))
    listed = {k: v.tolist() for k, v in z_scores.items() if k.startswith(Z_SCORES)}
    return model, {"units": "z-scores", "series": INPUTS, "z_scores": listed}


def search_space(settings: Bedtime) -> dict[str, list[Any]]:
    return {
        "units": settings.units,
        "l2": settings.l2_factors,
        "dropout": settings.dropouts,
        "learning_rate": settings.learning_rates,
        "initializer": settings.initializers,
        "epochs": settings.epochs,
        "batch_size": settings.batch_sizes,
    }


def random_search(
    inputs: np.ndarray, labels: np.ndarray, settings: Bedtime, seed: int
) -> list[Trial]:
    """The trials, best first, each with its cross-entropy over stratified folds."""
    space = search_space(settings)
    count = min(settings.trials, int(np.prod([len(values) for values in space.values()])))
    folds = min(settings.search_folds, *np.bincount(labels))
    splits = list(StratifiedKFold(folds, shuffle=True, random_state=seed).split(inputs, labels))

    def judge(trial: Trial) -> Trial:
        risk = np.zeros(len(labels))
        for seen, held in splits:
            weights = fit_network(
                inputs[seen], labels[seen], [*settings.inputs], trial, settings, seed
            )
            risk[held] = apply_network(weights, inputs[held], trial, settings, seed)[0].mean(axis=1)
        return trial | {"loss": log_loss(labels, risk) if np.isfinite(risk).all() else None}

    tried = training.side_by_side(judge, ParameterSampler(space, count, random_state=seed))
    trials = [trial for trial in tried if trial["loss"] is not None]
    if not trials:
        raise GlycoError("every trial of the search diverged; lower bedtime.learning_rates")
    return sorted(trials, key=lambda trial: trial["loss"])
