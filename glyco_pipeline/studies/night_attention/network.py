"""The population network: train it, apply it, and fine-tune it on one patient's past."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from glyco_pipeline.models import training
from glyco_pipeline.models.attention_lstm import AttentionLstm
from glyco_pipeline.models.layers import Weights
from glyco_pipeline.models.scaling import Scaler, fit_scaler
from glyco_pipeline.prepare.night_windows import NightTask
from glyco_pipeline.prepare.splits import split_in_time
from glyco_pipeline.settings.sections import SLOT_MIN
from glyco_pipeline.studies import networks
from glyco_pipeline.studies.night_attention.settings import NightAttention

_LEAST_NIGHTS_TO_FINE_TUNE = 3


def _samples(
    windows: pd.DataFrame, scaler: Scaler, task: NightTask, settings: NightAttention
) -> training.Samples:
    glucose, labels = windows[task.inputs].to_numpy(), windows[task.labels].to_numpy(bool)
    return networks.samples(glucose, labels, ~windows["is_in_range"].to_numpy(), scaler, settings)


def fit(
    earlier: pd.DataFrame, later: pd.DataFrame, task: NightTask, settings: NightAttention, seed: int
) -> tuple[Weights, dict[str, Any], dict[str, Any]]:
    """The weights, the facts of training, and what it takes to apply the network."""
    scaler = fit_scaler(earlier[task.inputs].to_numpy(), settings.scaling, task.limit_mg_dl)
    network = AttentionLstm(
        features=len(scaler.factor),
        horizons=len(task.horizons_min),
        filters=settings.filters,
        units=settings.units,
        depth=settings.depth,
        dropout=settings.dropout,
    )
    parts = [_samples(windows, scaler, task, settings) for windows in (earlier, later)]
    rng = np.random.default_rng(seed)
    weights, curve = training.fit(network, parts[0], parts[1], networks.schedule(settings), rng)
    stored = {"network": asdict(network), "scaler": asdict(scaler), "learning_curve": curve}
    return weights, networks.training_facts(weights, curve, *parts), stored


def chances(model: dict[str, Any], weights: Weights, windows: np.ndarray) -> np.ndarray:
    inputs = Scaler(**model["scaler"]).transform(windows)
    return training.predict(AttentionLstm(**model["network"]), weights, inputs)


def attention_columns(
    model: dict[str, Any], weights: Weights, windows: np.ndarray, task: NightTask
) -> dict[str, np.ndarray]:
    """Where the networks of the shortest and the longest horizon looked, by minutes back."""
    inputs = Scaler(**model["scaler"]).transform(windows)
    network = AttentionLstm(**model["network"])
    shares = training.outputs(network, weights, inputs, "attention")[:, :, ::-1]
    return {
        f"attention_{task.horizons_min[at]}_min_lag_{SLOT_MIN * lag}": shares[:, at, lag]
        for at in (0, -1)
        for lag in range(shares.shape[2])
    }


def fine_tune(
    model: dict[str, Any],
    weights: Weights,
    windows: pd.DataFrame,
    task: NightTask,
    settings: NightAttention,
) -> tuple[Weights, pd.DataFrame] | None:
    """Weights tuned on one patient's earlier nights, and the windows of their later nights.

    The last of the earlier nights decide when to stop, and may decide to change nothing.
    """
    nights = windows["night"].unique()
    count = int(len(nights) * settings.fine_tuning_fraction)
    if count < _LEAST_NIGHTS_TO_FINE_TUNE:
        return None
    past = windows[windows["time"] <= nights[count] - task.embargo].dropna()
    is_earlier, is_later = split_in_time(past, settings.validation_fraction, task.embargo)
    if not is_earlier.any():
        return None
    scaler = Scaler(**model["scaler"])
    tuned, _ = training.fit(
        AttentionLstm(**model["network"]),
        _samples(past[is_earlier], scaler, task, settings),
        _samples(past[is_later], scaler, task, settings),
        replace(networks.schedule(settings), learning_rate=settings.fine_tuning_rate),
        np.random.default_rng(model["seed"]),
        start=weights,
    )
    return tuned, windows[windows["night"] >= nights[count]]
