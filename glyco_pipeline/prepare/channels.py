"""A patient's recording as plain columns on the grid, for models that bring no inputs of their own.

They are read at observed slots only. Every earlier gap has closed there, so no filled value comes
from a later reading.
"""

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from glyco_pipeline.prepare.doses import background_insulin
from glyco_pipeline.settings.sections import SLOT_MIN

# Some pumps' exports stamp an hour's mean rate at its start, and so tell the future.
SAFE_BASAL_DELAY_MIN = 60
INPUTS = ["insulin", "meals", "clock"]


def filled_glucose(slots: pd.DataFrame) -> pd.Series:
    """Straight lines across gaps; before the first reading, that reading."""
    return slots["observed_mg_dl"].interpolate(limit_direction="both")


def lagged(values: np.ndarray, steps: int) -> np.ndarray:
    """[slots, ...] to [slots, steps, ...], oldest first. The first row pads the start."""
    padded = np.concatenate([np.repeat(values[:1], steps - 1, axis=0), values])
    return np.moveaxis(sliding_window_view(padded, steps, axis=0), -1, 1)


def channels(slots: pd.DataFrame, doses: pd.DataFrame | None, wanted: list[str]) -> pd.DataFrame:
    """By time: glucose, then those of insulin, meals and clock that are wanted. Never NaN."""
    times = pd.DatetimeIndex(slots["time"])
    columns = {"glucose_mg_dl": filled_glucose(slots).set_axis(times)}
    if doses is not None:
        doses = doses.set_index("time")
        # One slot late: some sources round an event's time down to the reading before it.
        if "insulin" in wanted:
            columns["bolus_u"] = doses["bolus_u"].shift()
            columns["basal_u"] = background_insulin(doses).shift(SAFE_BASAL_DELAY_MIN // SLOT_MIN)
        if "meals" in wanted:
            columns["carbs_g"] = doses["carbs_g"].shift()
    if "clock" in wanted:
        angle = pd.Series(2 * np.pi * ((times - times.normalize()) / pd.Timedelta(days=1)), times)
        columns |= {"clock_sin": np.sin(angle), "clock_cos": np.cos(angle)}
    return pd.DataFrame({name: values.reindex(times) for name, values in columns.items()}).fillna(0)
