"""Windows and labels for the studies whose night is a fixed span of the clock."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from glyco_pipeline.prepare.grid import SLOT, fill_gaps, runs
from glyco_pipeline.prepare.sleep import DAY
from glyco_pipeline.prepare.windows import is_prediction_slot
from glyco_pipeline.settings.sections import SLOT_MIN

PLAUSIBLE_MG_DL = (40, 400)  # Geetha and Shieh call any other reading unrealistic


@dataclass(frozen=True)
class NightWindowing:
    start: str
    end: str
    window_slots: int
    horizons_min: list[int]
    limit_mg_dl: int
    low_slots: int = 1  # consecutive truth slots below the limit that make a low
    # If set, shorter gaps are interpolated whole, and a night with one this long is left out.
    long_gap_slots: int | None = None
    impute: bool = False  # see `imputed`

    @property
    def inputs(self) -> list[str]:
        return [f"lag_{SLOT_MIN * lag}_min_mg_dl" for lag in reversed(range(self.window_slots))]

    @property
    def labels(self) -> list[str]:
        return [f"is_hypo_within_{minutes}_min" for minutes in self.horizons_min]

    @property
    def look_ahead_slots(self) -> int:
        """A low that starts at the end of the horizon needs more slots to be confirmed."""
        return max(self.horizons_min) // SLOT_MIN + self.low_slots - 1

    @property
    def embargo(self) -> pd.Timedelta:
        """Windows this far apart share no slot, nor a reading that one was interpolated from."""
        return (self.window_slots + self.look_ahead_slots + 2 * (self.long_gap_slots or 3)) * SLOT

    @property
    def span(self) -> pd.Timedelta:
        return (pd.Timedelta(f"{self.end}:00") - pd.Timedelta(f"{self.start}:00")) % DAY

    def night_of(self, times: pd.Series) -> pd.Series:
        """When the night that holds each time began; NaT by day."""
        start = pd.Timedelta(f"{self.start}:00")
        onset = (times - start).dt.normalize() + start
        return onset.where(times - onset < self.span)


def _in_run(flags: np.ndarray, min_length: int) -> np.ndarray:
    marked = np.zeros(len(flags), dtype=bool)
    for start, end in zip(*runs(flags, min_length), strict=True):
        marked[start:end] = True
    return marked


def _has_long_gap(slots: pd.DataFrame, night: pd.Series, windowing: NightWindowing) -> np.ndarray:
    """For each slot, whether its night has one. A night cut off by the recording's end does."""
    assert windowing.long_gap_slots
    is_missing = (slots["observed_mg_dl"].isna() & night.notna()).to_numpy()
    by_night = pd.Series(_in_run(is_missing, windowing.long_gap_slots)).groupby(night)
    is_cut = by_night.transform("size") <= windowing.span // SLOT - windowing.long_gap_slots
    return ((by_night.transform("sum") > 0) | is_cut).to_numpy()


def imputed(windows: np.ndarray) -> np.ndarray:
    """Missing and implausible slots, estimated from the rest of their own window.

    They lie on the line between their neighbours, or at an end repeat the nearest. A window with no
    plausible reading is clipped instead.
    """
    least, most = PLAUSIBLE_MG_DL
    is_usable, steps = (windows >= least) & (windows <= most), np.arange(windows.shape[1])
    result = windows.astype(float)
    for row in np.flatnonzero(~is_usable.all(axis=1)):
        known = is_usable[row] if is_usable[row].any() else windows[row] > 0
        result[row] = np.interp(steps, steps[known], windows[row, known]).clip(least, most)
    return result


def _patient_windows(slots: pd.DataFrame, windowing: NightWindowing, is_live: bool) -> pd.DataFrame:
    observed, truth = slots["observed_mg_dl"].to_numpy(), slots["truth_mg_dl"].to_numpy()
    night = windowing.night_of(slots["time"])
    is_wanted = is_prediction_slot(slots) & night.notna().to_numpy()
    values = slots["input_mg_dl"].to_numpy()
    if windowing.long_gap_slots:
        filled = np.nan_to_num(fill_gaps(observed, windowing.long_gap_slots)[0])
        values = np.where(_in_run(np.isnan(observed), windowing.long_gap_slots), 0, filled)
        if not is_live:
            is_wanted &= ~_has_long_gap(slots, night, windowing)
    inputs = sliding_window_view(
        np.pad(values, (windowing.window_slots - 1, 0)), windowing.window_slots
    )
    if windowing.long_gap_slots:
        is_wanted &= (inputs > 0).all(axis=1)
    at = np.flatnonzero(is_wanted)

    def ahead(flags: np.ndarray) -> np.ndarray:
        padded = np.pad(flags[1:], (0, windowing.look_ahead_slots))
        return sliding_window_view(padded, windowing.look_ahead_slots)[at]

    lacks_truth = ~ahead(~np.isnan(truth)).all(axis=1)
    is_low = np.logical_or.accumulate(
        ahead(_in_run(truth < windowing.limit_mg_dl, windowing.low_slots)), 1
    )
    inputs = imputed(inputs[at]) if windowing.impute else inputs[at]
    columns = dict(zip(windowing.inputs, inputs.T, strict=True))
    for name, minutes in zip(windowing.labels, windowing.horizons_min, strict=True):
        label = is_low[:, minutes // SLOT_MIN - 1].copy()
        columns[name] = pd.arrays.BooleanArray(label, lacks_truth.copy())
    located = slots[["patient_id", "time"]].assign(night=night).iloc[at]
    return located.assign(is_in_range=observed[at] >= windowing.limit_mg_dl, **columns)


def night_windows(
    slots: pd.DataFrame, windowing: NightWindowing, is_live: bool = False
) -> pd.DataFrame:
    """One row for each prediction slot of the night. Its window may reach back into the evening.

    A live alarm cannot know of a gap later in the night, so there no night is left out.
    """
    frames = [
        _patient_windows(rows.reset_index(drop=True), windowing, is_live)
        for _, rows in slots.groupby("patient_id")
    ]
    return pd.concat(frames, ignore_index=True)
