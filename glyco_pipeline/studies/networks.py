"""How the studies with a network on glucose windows feed and describe it."""

from typing import Any

import numpy as np

from glyco_pipeline.models.scaling import Scaler
from glyco_pipeline.models.training import Samples, Schedule
from glyco_pipeline.settings.sections import NetworkSection


def samples(
    windows: np.ndarray,
    labels: np.ndarray,
    is_beyond_now: np.ndarray,
    scaler: Scaler,
    settings: NetworkSection,
) -> Samples:
    """Windows far from the limit, where nothing then changes, teach little and are subsampled."""
    is_far = np.abs(windows[:, -1] - scaler.limit_mg_dl) > settings.far_from_limit_mg_dl
    is_uneventful = (labels == is_beyond_now[:, None]).all(axis=1)
    chance = np.where(is_far & is_uneventful, settings.far_window_fraction, 1.0)
    return Samples(scaler.transform(windows), labels.astype(np.int32), chance)


def schedule(settings: NetworkSection) -> Schedule:
    return Schedule(
        settings.learning_rate, settings.batch_size, settings.max_epochs, settings.patience
    )


def training_facts(
    weights: dict[str, np.ndarray],
    curve: list[dict[str, float]],
    training: Samples,
    validation: Samples,
) -> dict[str, Any]:
    best = min(curve, key=lambda epoch: epoch["validation_loss"])
    return {
        "parameters": sum(array.size for array in weights.values()),
        "training_windows": len(training.labels),
        "positive_windows": int(training.labels[:, -1].sum()),
        "validation_windows": len(validation.labels),
        "epochs": len(curve),
        "best_epoch": best["epoch"],
        "validation_loss": best["validation_loss"],
    }


def progress_line(facts: dict[str, Any]) -> str:
    return (
        "{training_windows:,} windows, best epoch {best_epoch} of {epochs}, "
        "validation loss {validation_loss:.3f}"
    ).format(**facts)
