"""Model inputs and labels for every prediction slot."""

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from glyco_pipeline.settings.sections import EVENTS, SLOT_MIN, Preparation


def input_columns(settings: Preparation) -> list[str]:
    """Oldest first, so that the last is the reading at the prediction slot."""
    return [f"lag_{SLOT_MIN * lag}_min_mg_dl" for lag in reversed(range(settings.window_slots))]


def label_columns(event: str, settings: Preparation) -> list[str]:
    return [f"is_{event}_within_{minutes}_min" for minutes in settings.horizons_min]


def is_prediction_slot(slots: pd.DataFrame) -> np.ndarray:
    """Observed, and in a kept period."""
    return slots["observed_mg_dl"].notna().to_numpy() & slots["is_kept"].to_numpy()


def is_beyond(glucose: np.ndarray, event: str, settings: Preparation) -> np.ndarray:
    """Below the low limit or above the high one. NaN is neither."""
    limit = settings.limit(event)
    return glucose < limit if event == "hypo" else glucose > limit


def build_windows(slots: pd.DataFrame, settings: Preparation) -> pd.DataFrame:
    """One row for each observed slot of a kept period.

    A window ends on a reading, so every gap inside it was filled from readings already taken.
    Labels read truth alone, and are empty unless the whole horizon has it.
    """
    at = np.flatnonzero(is_prediction_slot(slots))
    past = np.pad(slots["input_mg_dl"].to_numpy(), (settings.window_slots - 1, 0))
    inputs = sliding_window_view(past, settings.window_slots)[at]
    future = np.pad(
        slots["truth_mg_dl"].to_numpy()[1:], (0, settings.horizon_slots), constant_values=np.nan
    )
    ahead = sliding_window_view(future, settings.horizon_slots)[at]
    lacks_truth = np.isnan(ahead).any(axis=1)

    columns = {name: slots[name].to_numpy()[at] for name in ("time", "is_night")}
    columns |= dict(zip(input_columns(settings), inputs.T, strict=True))
    for event in EVENTS:
        labels = np.logical_or.accumulate(is_beyond(ahead, event, settings), axis=1)
        for name, label in zip(label_columns(event, settings), labels.T, strict=True):
            columns[name] = pd.arrays.BooleanArray(label.copy(), lacks_truth.copy())
    return pd.DataFrame(columns)
