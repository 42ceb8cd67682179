"""How `day_night` and `night_attention` feed, train and store a network on glucose windows."""

import logging
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np

from glyco_pipeline.models import training
from glyco_pipeline.models.backend import keras
from glyco_pipeline.models.scaling import Scaler, fit_scaler
from glyco_pipeline.settings.sections import NetworkSection
from glyco_pipeline.store.model_files import Part

# Glucose [windows, slots], labels [windows, horizons], and whether it is beyond the limit now.
Labelled = tuple[np.ndarray, np.ndarray, np.ndarray]
_SLOPE_SLOTS, _HEADING_SLOTS = 2, 4  # the slope of the last 10 minutes, kept up for 20 more
log = logging.getLogger(__name__)


def samples(
    windows: np.ndarray,
    labels: np.ndarray,
    is_beyond_now: np.ndarray,
    scaler: Scaler,
    settings: NetworkSection,
) -> training.Samples:
    """Windows far from the limit, where nothing then changes, teach little and are subsampled."""
    is_far = np.abs(windows[:, -1] - scaler.limit_mg_dl) > settings.far_from_limit_mg_dl
    is_uneventful = (labels == is_beyond_now[:, None]).all(axis=1)
    chance = np.where(is_far & is_uneventful, settings.far_window_fraction, 1.0)
    return training.Samples(scaler.transform(windows), labels.astype(np.int32), chance)


def samples_by_heading(
    windows: np.ndarray,
    labels: np.ndarray,
    is_beyond_now: np.ndarray,
    scaler: Scaler,
    settings: NetworkSection,
) -> training.Samples:
    """As `samples`, but a window that heads for the limit is near, and the chance falls smoothly.

    The hard windows are then all kept, so far fewer of the others will do.
    """
    now, before = windows[:, -1], windows[:, -1 - _SLOPE_SLOTS]
    slope = np.where(before > 0, now - before, 0) / _SLOPE_SLOTS  # a zero is a missing slot
    gap = now - scaler.limit_mg_dl
    distance = np.abs(gap) + (_HEADING_SLOTS * slope * np.sign(gap)).clip(max=0)
    near = settings.far_from_limit_mg_dl
    is_thinned = (distance > near) & (labels == is_beyond_now[:, None]).all(axis=1)
    chance = np.ones(len(windows))
    chance[is_thinned] = ((near / distance[is_thinned]) ** 2).clip(settings.far_window_fraction)
    return training.Samples(scaler.transform(windows), labels.astype(np.int32), chance)


def schedule(settings: NetworkSection) -> training.Schedule:
    return training.Schedule(
        settings.learning_rate, settings.batch_size, settings.max_epochs, settings.patience
    )


def fit_window_network(
    shape: Callable[[int], Any],
    earlier: Labelled,
    later: Labelled,
    limit_mg_dl: int,
    settings: NetworkSection,
    rng: np.random.Generator,
    sampling: Callable[..., training.Samples] = samples,
) -> tuple[Part, dict[str, Any]]:
    """`shape` gives the network for a number of features. Also returns how training went."""
    scaler = fit_scaler(earlier[0], settings.scaling, limit_mg_dl)
    network = shape(len(scaler.factor))
    seen, held = (sampling(*part, scaler, settings) for part in (earlier, later))
    weights, curve = training.fit(network, seen, held, schedule(settings), rng)
    best = min(curve, key=lambda epoch: epoch["validation_loss"])
    summary = {
        "parameters": sum(array.size for array in weights.values()),
        "training_windows": len(seen.labels),
        "positive_windows": int(seen.labels[:, -1].sum()),
        "validation_windows": len(held.labels),
        "epochs": len(curve),
        "best_epoch": best["epoch"],
        "validation_loss": best["validation_loss"],
    }
    line = "{training_windows:,} windows, best epoch {best_epoch} of {epochs}"
    log.info("  %s, validation loss %.3f", line.format(**summary), best["validation_loss"])
    stored = {"network": asdict(network), "scaler": asdict(scaler), "learning_curve": curve}
    return Part(summary | stored, weights), summary


def apply_window_network(
    kind: type, part: Part, windows: np.ndarray, method: str = "logits"
) -> np.ndarray:
    inputs = Scaler(**part.info["scaler"]).transform(windows)
    return training.outputs(kind(**part.info["network"]), part.arrays, inputs, method)


def window_network_in_keras(kind: type, part: Part, slots: int) -> Any:
    """From mg/dL to probabilities."""
    glucose = keras.Input((slots,), name="glucose_mg_dl")
    network = kind(**part.info["network"]).to_keras(part.arrays, slots)
    logits = network(Scaler(**part.info["scaler"]).in_keras(glucose))
    return keras.Model(glucose, keras.layers.Activation("sigmoid")(logits))
