"""Search, train and apply the four-branch network."""

from typing import Any

import numpy as np
from scipy.special import expit
from sklearn.metrics import log_loss
from sklearn.model_selection import ParameterSampler, StratifiedKFold

from glyco_pipeline.errors import GlycoError
from glyco_pipeline.models import training
from glyco_pipeline.models.four_branch_lstm import FourBranchLstm, penalized_cross_entropy
from glyco_pipeline.models.layers import Weights
from glyco_pipeline.studies.bedtime.samples import input_lengths
from glyco_pipeline.studies.bedtime.settings import INPUTS, Bedtime

Trial = dict[str, Any]


def _shape(trial: Trial, settings: Bedtime) -> FourBranchLstm:
    return FourBranchLstm(input_lengths(settings), trial["units"])


def fit_network(
    inputs: np.ndarray,
    labels: np.ndarray,
    used: list[str],
    trial: Trial,
    settings: Bedtime,
    seed: int,
) -> Weights:
    network, rng = _shape(trial, settings), np.random.default_rng(seed)
    is_used = tuple(name in used for name in INPUTS)
    state = training.initial_state(
        network.initial_weights(rng, trial["initializer"], trial["dropout"], trial["l2"], is_used)
    )
    samples = training.Samples(inputs, labels.astype(np.int32)[:, None], np.ones(len(labels)))
    schedule = training.Schedule(
        trial["learning_rate"], trial["batch_size"], 1, 1, penalized_cross_entropy
    )
    for _ in range(trial["epochs"]):
        state, _ = training.run_epoch(network, state, samples, schedule, rng)
    return training.weights_of(state)


def apply_network(
    weights: Weights, inputs: np.ndarray, trial: Trial, settings: Bedtime, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """The risk in each dropout pass, [nights, passes], and attention, [nights, inputs, steps].

    Dropout comes after the LSTMs, so they run once. All nights get the same passes, so that a
    night's figures do not depend on which others are scored with it.
    """
    found = training.outputs(_shape(trial, settings), weights, inputs, "read_out")
    context = found[..., : trial["units"]].reshape(len(inputs), -1).astype(float)
    chances = np.random.default_rng(seed).random((context.shape[1], settings.dropout_passes))
    kernels = weights["output_kernel"][0] * (chances >= trial["dropout"]) / (1 - trial["dropout"])
    # Not a matrix product, whose rounding depends on the number of rows.
    logits = np.einsum("nu,up->np", context, kernels) + weights["output_bias"][0]
    return expit(logits), found[..., trial["units"] :]


def random_search(
    inputs: np.ndarray, labels: np.ndarray, settings: Bedtime, seed: int
) -> list[Trial]:
    """The trials, best first, each with its cross-entropy over stratified folds."""
    space: dict[str, list[Any]] = {
        "units": settings.units,
        "l2": settings.l2_factors,
        "dropout": settings.dropouts,
        "learning_rate": settings.learning_rates,
        "initializer": settings.initializers,
        "epochs": settings.epochs,
        "batch_size": settings.batch_sizes,
    }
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
