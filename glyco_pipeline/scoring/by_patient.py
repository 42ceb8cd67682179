"""Metrics that follow from sums over patients: pooled, for each, and resampled, in one product."""

import numpy as np
import pandas as pd

from glyco_pipeline.readers.files import POOLED_ID
from glyco_pipeline.scoring.alarm_scores import with_intervals
from glyco_pipeline.scoring.event_metrics import draw_patients
from glyco_pipeline.settings.sections import Scoring


def patient_weights(count: int, rules: Scoring, seed: int) -> np.ndarray:
    """How often each patient counts: in the pool, then each alone, then in each resample."""
    return np.vstack([np.ones(count), np.eye(count), draw_patients(count, rules, seed)])


def metric_rows(values: pd.DataFrame, patients: list[str], counts: list[str]) -> pd.DataFrame:
    """From a row of metrics for each of those weights. `counts` get no interval."""
    ids = [POOLED_ID, *patients]
    rows = values[: len(ids)].assign(patient_id=ids).melt("patient_id", var_name="metric")
    return with_intervals(rows, values[len(ids) :].drop(columns=counts))
