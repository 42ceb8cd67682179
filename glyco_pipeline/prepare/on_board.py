"""How much of the recent boluses and meals is still to act."""

import numpy as np
import pandas as pd

from glyco_pipeline.prepare.history import PER_HOUR, Columns
from glyco_pipeline.settings.sections import SLOT_MIN, SLOTS_PER_DAY

_FADING_MIN = (10, 30, 90)
_MEMORY_SLOTS = 6 * PER_HOUR


def on_board_features(name: str, amounts: pd.Series) -> Columns:
    """Recent amounts, relative to the patient's own usual ones. All zero without the stream."""
    # One slot late: some sources round an event's time down to the reading before it.
    amounts = amounts.shift(1, fill_value=0)
    week = amounts.rolling(7 * SLOTS_PER_DAY, min_periods=1)
    # Weighted by size, so that many small automatic corrections do not set the scale.
    usual = (amounts**2).rolling(7 * SLOTS_PER_DAY, min_periods=1).sum() / week.sum()
    relative = (amounts / usual).where(amounts > 0, 0).to_numpy()
    minutes = np.arange(_MEMORY_SLOTS) * SLOT_MIN
    kernels = {f"{name}_fading_{span}": np.exp(-minutes / span) for span in _FADING_MIN}
    kernels |= {
        f"{name}_acting_{peak}": minutes / peak * np.exp(1 - minutes / peak) for peak in (30, 75)
    }
    columns = {
        key: pd.Series(np.arcsinh(2 * np.convolve(relative, kernel)[: len(amounts)]), amounts.index)
        for key, kernel in kernels.items()
    }
    columns[f"has_{name}"] = (amounts > 0).rolling(SLOTS_PER_DAY, min_periods=1).max()
    return columns
