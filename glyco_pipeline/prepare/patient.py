"""The one path from a recording to model input, for training and for prediction alike."""

import numpy as np
import pandas as pd

from glyco_pipeline.prepare.grid import SLOT, fill_gaps, snap_to_slots
from glyco_pipeline.prepare.missingness import judge_periods
from glyco_pipeline.prepare.sleep import split_periods
from glyco_pipeline.prepare.windows import build_windows
from glyco_pipeline.settings.sections import Preparation
from glyco_pipeline.store.text_columns import constant_text

PREPARED_TABLES = ("slots", "periods", "windows")


def build_slots(observed: pd.Series, periods: pd.DataFrame, settings: Preparation) -> pd.DataFrame:
    """Every slot of every period, with its reading, its model input and its truth."""
    times = pd.date_range(
        periods["start_time"].iloc[0].ceil(SLOT),
        periods["end_time"].iloc[-1].ceil(SLOT) - SLOT,
        freq=SLOT,
    )
    period = periods["start_time"].searchsorted(times, side="right") - 1
    is_kept = periods["is_kept"].to_numpy()[period]
    readings = observed.reindex(times).to_numpy()
    filled, is_bridged = fill_gaps(readings, settings.fill_slots)
    is_truth = (~np.isnan(readings) | is_bridged) & is_kept
    return pd.DataFrame(
        {
            "time": times,
            "observed_mg_dl": readings,
            "input_mg_dl": np.nan_to_num(filled, nan=0.0),
            "truth_mg_dl": np.where(is_truth, filled, np.nan),
            "is_bridged": is_bridged,
            "is_night": periods["is_night"].to_numpy()[period],
            "is_kept": is_kept,
        }
    )


def prepare_patient(
    patient_id: str, glucose: pd.DataFrame, sleep: pd.DataFrame, settings: Preparation
) -> dict[str, pd.DataFrame]:
    """The `slots`, `periods` and `windows` of one patient with at least one reading."""
    observed = snap_to_slots(glucose)
    periods = split_periods(sleep, observed.index[0], observed.index[-1], settings)
    periods = judge_periods(periods, observed.index, settings.max_missing_fraction)
    slots = build_slots(observed, periods, settings)
    tables = {"slots": slots, "periods": periods, "windows": build_windows(slots, settings)}
    for table in tables.values():
        table.insert(0, "patient_id", constant_text(patient_id, len(table)))
    return tables
