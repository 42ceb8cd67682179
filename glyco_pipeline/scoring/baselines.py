"""The two rules that every model is reported beside."""

import numpy as np
import pandas as pd

from glyco_pipeline.prepare.windows import is_beyond, is_prediction_slot
from glyco_pipeline.settings.sections import EVENTS, Preparation

BASELINES = ("threshold", "trend")
TREND_SLOTS = 3


def baseline_predictions(slots: pd.DataFrame, settings: Preparation) -> pd.DataFrame:
    """`threshold` and `trend` at every prediction slot of one patient.

    A rule has no probability but its decision. `score`, how far beyond the limit it puts
    glucose, is what ranks its windows.
    """
    reading = slots["observed_mg_dl"].to_numpy()
    # A zero or the guessed edge of a long gap would invent a slope; then there is no trend.
    known = slots["input_mg_dl"].where(slots["observed_mg_dl"].notna() | slots["is_bridged"])
    projected = 2 * reading - known.shift(TREND_SLOTS).to_numpy()
    at = is_prediction_slot(slots)
    frames = []
    for event in EVENTS:
        worse, sign = (np.fmin, -1) if event == "hypo" else (np.fmax, 1)
        for model, glucose in zip(BASELINES, (reading, worse(reading, projected)), strict=True):
            decision = is_beyond(glucose[at], event, settings)
            frames.append(
                slots.loc[at, ["patient_id", "time"]].assign(
                    model=model,
                    event=event,
                    trained_on="all",
                    probability=decision.astype(np.float32),
                    decision=decision,
                    score=(sign * (glucose[at] - settings.limit(event))).astype(np.float32),
                )
            )
    return pd.concat(frames, ignore_index=True)
