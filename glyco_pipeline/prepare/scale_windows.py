"""The twelve windows that the multi-scale LSTM of Yang et al. 2020 sees at a slot."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glyco_pipeline.prepare.causal_fill import Trace, clip_outliers, fill_causally
from glyco_pipeline.prepare.doses import background_insulin
from glyco_pipeline.prepare.grid import SLOT
from glyco_pipeline.settings.sections import SLOT_MIN, SLOTS_PER_DAY

Settings = Any  # the [forecast] section
_SCALES = (3, 2, 1)
_HOUR_SLOTS = 12
_CHANGE_MG_DL = 30  # about the size of a change over the horizon
# Table 1, for U/h, U and grams.
_COEFFICIENTS = {"basal": 1 / 12, "boluses": 1, "meals": 1 / 10}


@dataclass(frozen=True)
class History:
    """One patient on the grid, from the first reading to the last."""

    times: pd.DatetimeIndex
    observed: np.ndarray
    is_kept: np.ndarray
    glucose: np.ndarray  # with outliers clipped
    trace: Trace
    streams: dict[str, np.ndarray]

    @property
    def clipped_readings(self) -> int:
        return int(np.sum(np.abs(self.glucose - self.observed) > 0))


def history_of(slots: pd.DataFrame, doses: pd.DataFrame, settings: Settings) -> History | None:
    """None if there is no reading."""
    readings = slots["observed_mg_dl"]
    if readings.isna().all():
        return None
    slots = slots.loc[readings.first_valid_index() : readings.last_valid_index()]
    times, observed = pd.DatetimeIndex(slots["time"]), slots["observed_mg_dl"].to_numpy()
    doses = doses.set_index("time")
    rate = background_insulin(doses) * 60 / SLOT_MIN
    streams = {
        "basal": rate.shift(settings.basal_delay_min // SLOT_MIN),
        "boluses": doses["bolus_u"],
        "meals": doses["carbs_g"],
    }
    glucose = clip_outliers(observed, settings.outlier_readings, settings.outlier_sd)
    return History(
        times,
        observed,
        slots["is_kept"].to_numpy(),
        glucose,
        fill_causally(glucose, settings.long_gap_slots),
        {
            name: values.reindex(times).fillna(0).to_numpy() * (name in settings.streams)
            for name, values in streams.items()
        },
    )


def _shortest_lags(minutes: int) -> dict[str, int]:
    """Table 2. The other windows are two and three times as long."""
    lags = (7, 8, 8, 8) if minutes <= 30 else (9, 12, 12, 10)
    return dict(zip(("glucose", *_COEFFICIENTS), lags, strict=True))


def window_lengths(minutes: int, settings: Settings) -> tuple[int, ...]:
    """The steps of each window, in the network's order."""
    return tuple(
        lag * (1 if name == "glucose" or settings.pools_doses else scale)
        for scale in _SCALES
        for name, lag in _shortest_lags(minutes).items()
    )


def glucose_slots(minutes: int) -> int:
    """How far back the longest glucose window reaches."""
    return _SCALES[0] * (_shortest_lags(minutes)["glucose"] - 1) + 1


def _glucose_features(values: np.ndarray, settings: Settings) -> list[np.ndarray]:
    if settings.scaling == "coefficients":
        return [values / 100]
    # On the paper's scale a rise of 5 mg/dL is 0.05, and takes hundreds of epochs to be noticed.
    steps = np.diff(values, axis=1, prepend=values[:, :1])
    return [(values - 140) / 50, (values - values[:, -1:]) / _CHANGE_MG_DL, steps / 8]


def _dose_features(
    name: str, amounts: np.ndarray, slot_of_day: np.ndarray, settings: Settings
) -> list[np.ndarray]:
    scaled = amounts * _COEFFICIENTS[name]
    if settings.scaling == "coefficients":
        return [scaled, slot_of_day / 100]
    angle = 2 * np.pi * slot_of_day / SLOTS_PER_DAY
    return [np.arcsinh(scaled * (6 if name == "basal" else 1)), np.sin(angle), np.cos(angle)]


def network_inputs(
    history: History, origins: np.ndarray, minutes: int, settings: Settings
) -> np.ndarray:
    """[origins, steps, windows, features], each window at the end of its steps."""
    lengths = window_lengths(minutes, settings)
    features = 2 if settings.scaling == "coefficients" else 3
    inputs = np.zeros((len(origins), max(lengths), len(lengths), features), np.float32)
    glucose = history.trace.windows(origins, glucose_slots(minutes))
    first_slot = (history.times[0] - history.times[0].normalize()) // SLOT
    windows = ((scale, name) for scale in _SCALES for name in ("glucose", *_COEFFICIENTS))
    for number, ((scale, name), steps) in enumerate(zip(windows, lengths, strict=True)):
        if name == "glucose":
            channels = _glucose_features(glucose[:, ::-scale][:, :steps][:, ::-1], settings)
        else:
            pooled = scale if settings.pools_doses else 1
            at = origins[:, None] - np.arange(steps * pooled)[::-1]
            amounts = np.where(at >= 0, history.streams[name][at.clip(min=0)], 0)
            amounts = amounts.reshape(len(origins), steps, pooled).sum(axis=2)
            amounts /= pooled if name == "basal" else 1  # a rate
            clock = (first_slot + at[:, pooled - 1 :: pooled]) % SLOTS_PER_DAY
            channels = _dose_features(name, amounts, clock, settings)
        inputs[:, -steps:, number, : len(channels)] = np.stack(channels, axis=-1)
    return inputs


def output_scale(now: Any, settings: Settings) -> tuple[Any, float]:
    """A forecast is the first plus the network's output times the second."""
    return (0 * now, 100) if settings.scaling == "coefficients" else (now, _CHANGE_MG_DL)


def glucose_now(inputs: Any) -> Any:
    """Back from `network_inputs`, under the scaling `change`. [origins, 1]"""
    return inputs[:, -1, -1 - len(_COEFFICIENTS), :1] * 50 + 140


def last_hour(history: History, origins: np.ndarray) -> np.ndarray:
    return history.trace.windows(origins, _HOUR_SLOTS)
