"""Metrics that follow from sums over patients: pooled, for each, and resampled, in one product.

A row of `weights` says how often each patient counts.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import pandas as pd

from glyco_pipeline.readers.files import POOLED_ID
from glyco_pipeline.settings.sections import Scoring


@lru_cache(maxsize=1)  # a report asks for the same draw a hundred times
def _drawn(patients: int, samples: int, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).multinomial(
        patients, np.full(patients, 1 / patients), samples
    )


def draw_patients(patients: int, rules: Scoring, seed: int) -> np.ndarray:
    """The bootstrap's weights. One seed pairs the resamples of two models."""
    # One patient resamples only to themselves, which says nothing about spread.
    return _drawn(patients, rules.bootstrap_samples, seed) * (patients > 1)


def pooled_and_resampled(patients: int, rules: Scoring, seed: int) -> np.ndarray:
    return np.vstack([np.ones(patients), draw_patients(patients, rules, seed)])


def pooled_alone_and_resampled(patients: int, rules: Scoring, seed: int) -> np.ndarray:
    return np.vstack([np.ones(patients), np.eye(patients), draw_patients(patients, rules, seed)])


def weighted(sums: pd.DataFrame, weights: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(weights @ sums.to_numpy(float), columns=sums.columns)


def with_intervals(rows: pd.DataFrame, resamples: pd.DataFrame) -> pd.DataFrame:
    """Give the pooled rows the 95% interval of the column of `resamples` named as their metric."""
    is_pooled = rows["patient_id"] == POOLED_ID
    low, high = (rows["metric"].map(resamples.quantile(q)).where(is_pooled) for q in (0.025, 0.975))
    return rows.assign(ci_low=low, ci_high=high)


def pooled_rows(
    values: pd.DataFrame, patients: Sequence[str] = (), counts: Sequence[str] = ()
) -> pd.DataFrame:
    """From metrics for the pool, any patients alone, and the resamples. Counts get no interval."""
    ids = [POOLED_ID, *patients]
    rows = values[: len(ids)].assign(patient_id=ids).melt("patient_id", var_name="metric")
    return with_intervals(rows, values[len(ids) :].drop(columns=list(counts)))
