"""The descriptive statistics of Geetha and Shieh 2026: of nights, and of errors."""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.linalg import solve_toeplitz

from glyco_pipeline.prepare.grid import SLOT
from glyco_pipeline.prepare.night_windows import NightWindowing
from glyco_pipeline.settings.sections import SLOT_MIN

AUTOCORRELATION_LAGS_MIN = (5, 15, 30, 60, 120)
PARTIAL_LAGS_MIN = (10, 15, 30, 60)  # at one slot it is the autocorrelation
FORECASTS = {"autoregressive": "forecast", "no CGM input": "clock_forecast"}  # and their columns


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


def partial_autocorrelation(glucose: np.ndarray, lag: int) -> float:
    """What this lag adds to all shorter ones: the last Yule-Walker coefficient."""
    correlations = [1.0, *(autocorrelation(glucose, step) for step in range(1, lag + 1))]
    if np.isnan(correlations).any():
        return np.nan
    return float(solve_toeplitz(correlations[:-1], correlations[1:])[-1])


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
                "sd_mg_dl": known.std(ddof=1),
                "cv_percent": 100 * known.std(ddof=1) / known.mean(),
                "mage_mg_dl": mage(known),
                **{
                    f"autocorrelation_{lag}_min": autocorrelation(truth, lag // SLOT_MIN)
                    for lag in AUTOCORRELATION_LAGS_MIN
                },
                **{
                    f"partial_autocorrelation_{lag}_min": partial_autocorrelation(
                        truth, lag // SLOT_MIN
                    )
                    for lag in PARTIAL_LAGS_MIN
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


def night_profile(
    slots: pd.DataFrame, nights: pd.DataFrame, windowing: NightWindowing
) -> pd.DataFrame:
    """Mean glucose and the share of lows at each slot of the described nights, by `has_low`."""
    rows = slots.assign(night=windowing.night_of(slots["time"])).dropna(subset="truth_mg_dl")
    keys = nights[["patient_id", "night", "has_low"]].astype({"night": rows["night"].dtype})
    rows = rows.merge(keys)
    rows["minute"] = (rows["time"] - rows["night"]) // pd.Timedelta(minutes=1)
    rows["is_low"] = rows["truth_mg_dl"] < windowing.limit_mg_dl
    return rows.groupby(["has_low", "minute"], as_index=False).agg(
        mean_mg_dl=("truth_mg_dl", "mean"), share_low=("is_low", "mean")
    )


def forecast_errors(rows: pd.DataFrame, slots: pd.DataFrame, horizons: list[int]) -> pd.DataFrame:
    """RMSE, MAPE and correlation for each patient, horizon and forecast, against real readings."""
    readings, errors = slots.set_index(["patient_id", "time"])["observed_mg_dl"], []
    for minutes in horizons:
        due = [rows["patient_id"], rows["time"] + pd.Timedelta(minutes=minutes)]
        pairs = rows.assign(actual=readings.reindex(pd.MultiIndex.from_arrays(due)).to_numpy())
        for patient, own in pairs.dropna(subset="actual").groupby("patient_id"):
            for name, column in FORECASTS.items():
                actual, forecast = own["actual"], own[f"{column}_{minutes}_min_mg_dl"]
                miss, both_vary = forecast - actual, min(actual.nunique(), forecast.nunique()) > 1
                rmse, mape = np.sqrt((miss**2).mean()), 100 * (miss.abs() / actual).mean()
                correlation = actual.corr(forecast) if both_vary else np.nan
                errors.append((name, minutes, patient, rmse, mape, correlation))
    columns = ["forecast", "horizon_min", "patient_id", "rmse", "mape_percent", "correlation"]
    return pd.DataFrame(errors, columns=columns)
