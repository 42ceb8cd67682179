"""Describe nights: level, variability and autocorrelation, with and without a low."""

import numpy as np
import pandas as pd
from scipy import stats

from glyco_pipeline.prepare.grid import SLOT
from glyco_pipeline.prepare.night_windows import NightWindowing

AUTOCORRELATION_LAGS_MIN = (5, 15, 30, 60, 120)


def mage(glucose: np.ndarray) -> float:
    """The mean amplitude of the rises and falls, nadir to peak, that exceed one SD."""
    least = glucose.std(ddof=1)
    turns: list[float] = []
    lowest = highest = glucose[0]
    for value in glucose:
        if not turns:
            lowest, highest = min(lowest, value), max(highest, value)
            if highest - lowest > least:
                turns = [lowest if value == highest else highest, value]
        elif (value - turns[-1]) * (turns[-1] - turns[-2]) > 0:
            turns[-1] = value  # the excursion goes on
        elif abs(value - turns[-1]) > least:
            turns.append(value)
    return float(np.abs(np.diff(turns)).mean()) if turns else np.nan


def autocorrelation(glucose: np.ndarray, lag: int) -> float:
    """The usual estimator; a missing slot adds nothing to either sum."""
    centred = np.nan_to_num(glucose - np.nanmean(glucose))
    energy = centred @ centred
    return float(centred[lag:] @ centred[:-lag] / energy) if energy else np.nan


def describe_nights(
    slots: pd.DataFrame, windowing: NightWindowing, max_missing: float
) -> pd.DataFrame:
    """One row for each night that has enough truth."""
    described = []
    for (patient, night), rows in slots.groupby(["patient_id", windowing.night_of(slots["time"])]):
        truth = rows["truth_mg_dl"].to_numpy()
        known = truth[~np.isnan(truth)]
        if len(known) < max(2, (1 - max_missing) * (windowing.span // SLOT)):
            continue
        described.append(
            {
                "patient_id": patient,
                "night": night,
                "has_low": bool((known < windowing.limit_mg_dl).any()),
                "mean_mg_dl": known.mean(),
                "cv_percent": 100 * known.std(ddof=1) / known.mean(),
                "mage_mg_dl": mage(known),
                **{
                    f"autocorrelation_{lag}_min": autocorrelation(truth, lag // 5)
                    for lag in AUTOCORRELATION_LAGS_MIN
                },
            }
        )
    return pd.DataFrame(
        described, columns=None if described else ["patient_id", "night", "has_low"]
    )


def compare_nights(nights: pd.DataFrame) -> pd.DataFrame:
    """A paired t-test of each statistic. A pair is one patient's means with and without a low."""
    compared = []
    for statistic in nights.columns.drop(["patient_id", "night", "has_low"]):
        means = nights.groupby(["patient_id", "has_low"])[statistic].mean().unstack()
        pairs = means.reindex(columns=[True, False]).dropna()
        with_low, without = pairs.to_numpy().T
        is_testable = len(pairs) > 1 and np.ptp(with_low - without) > 0
        t, p = stats.ttest_rel(with_low, without) if is_testable else (np.nan, np.nan)
        compared.append((statistic, len(pairs), *pairs.mean(), t, p))
    columns = ["statistic", "patients", "with_low", "without_low", "t", "p"]
    return pd.DataFrame(compared, columns=columns)
