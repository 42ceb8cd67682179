"""The eight predictors of Berikov et al. 2022, Table 1, from complete windows in mg/dL."""

import numpy as np
import pandas as pd

from glyco_pipeline.settings.sections import SLOT_MIN


def glucose_features(windows: np.ndarray) -> pd.DataFrame:
    """The paper prints SD and CONGA without their squares and roots; they are restored here."""
    slots = windows.shape[1]
    steps = np.diff(windows)
    risk = 1.509 * (np.log(windows) ** 1.084 - 5.381)
    minutes = (np.arange(slots) - (slots - 1) / 2) * SLOT_MIN
    return pd.DataFrame(
        {
            "CV": 100 * windows.std(axis=1, ddof=1) / windows.mean(axis=1),
            "LI": (steps**2).sum(axis=1) / SLOT_MIN,
            "LBGI": (10 * risk.clip(max=0) ** 2).mean(axis=1),
            "CONGA-1": steps.std(axis=1),
            "Minimum": windows.min(axis=1),
            "DLV": -steps[:, -1],
            "ALV": steps[:, -1] - steps[:, -2],
            "LC": (windows * minutes).sum(axis=1) / (minutes**2).sum(),
        }
    )
