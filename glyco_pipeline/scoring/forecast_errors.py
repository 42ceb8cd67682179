"""Forecasts against readings. `pairs` have one row for each forecast and the reading it was for."""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np
import pandas as pd

from glyco_pipeline.models.intervals import IN_A_GAP, RANGES_MG_DL, range_of
from glyco_pipeline.prepare.grid import nearest_slot
from glyco_pipeline.readers.files import POOLED_ID
from glyco_pipeline.scoring.by_patient import pooled_and_resampled, pooled_rows, weighted
from glyco_pipeline.scoring.error_grids import ZONES, clarke_zones, parkes_zones
from glyco_pipeline.scoring.event_metrics import ratio
from glyco_pipeline.scoring.window_metrics import ranking_metrics
from glyco_pipeline.settings.sections import SLOT_MIN, Scoring

EVENT = "glucose"
MEAN = "_mean_over_patients"
BASELINES = ("persistence", "ridge")
# What ends a metric's name, for each range of the reading at the time of the forecast.
RANGE_ENDINGS = {
    0: f"_from_under_{RANGES_MG_DL[0]}",
    **{at: f"_from_{a}_to_{b}" for at, (a, b) in enumerate(pairwise(RANGES_MG_DL), 1)},
    len(RANGES_MG_DL): f"_from_{RANGES_MG_DL[-1]}_up",
    IN_A_GAP: "_from_a_gap",
}


def against_readings(predictions: pd.DataFrame, readings: pd.DataFrame) -> pd.DataFrame:
    readings = readings[["patient_id", "glucose_mg_dl"]].assign(slot=nearest_slot(readings["time"]))
    slot = predictions["time"] + pd.to_timedelta(predictions["horizon_min"], unit="min")
    pairs = predictions.assign(slot=slot).merge(readings, on=["patient_id", "slot"])
    return pairs.assign(
        error=pairs["forecast_mg_dl"] - pairs["glucose_mg_dl"],
        is_covered=pairs["glucose_mg_dl"].between(pairs["lower_mg_dl"], pairs["upper_mg_dl"]),
    )


def interval_score(pairs: pd.DataFrame, level: float) -> pd.Series:
    """Winkler's: the width plus a charge for each miss, so neither narrow nor wide can cheat."""
    lower, upper, actual = pairs["lower_mg_dl"], pairs["upper_mg_dl"], pairs["glucose_mg_dl"]
    miss = (lower - actual).clip(lower=0) + (actual - upper).clip(lower=0)
    return upper - lower + 2 / (1 - level) * miss


def delay_min(forecasts: pd.DataFrame, readings: pd.DataFrame) -> int:
    """How far forecasts of one horizon must be moved back to fit the readings best."""
    minutes = int(forecasts["horizon_min"].iloc[0])
    errors = {
        delay: against_readings(forecasts.assign(horizon_min=minutes - delay), readings)["error"]
        for delay in range(0, minutes + 1, SLOT_MIN)
    }
    return int(pd.Series({delay: (some**2).mean() for delay, some in errors.items()}).idxmin())


def _sums(pairs: pd.DataFrame, patients: list[str]) -> pd.DataFrame:
    """By patient. Every metric follows from these, so a resample is a weighted sum of them."""
    actual, forecast = (pairs[name].to_numpy(float) for name in ("glucose_mg_dl", "forecast_mg_dl"))
    terms = {"readings": 1.0, "squared": pairs["error"] ** 2, "mae": pairs["error"].abs()}
    for grid, zones_of in (("clarke", clarke_zones), ("parkes", parkes_zones)):
        zones = zones_of(actual, forecast)
        terms |= {f"{grid}_{zone}": zones == at for at, zone in enumerate(ZONES)}
    if pairs["lower_mg_dl"].notna().any():
        terms["interval_coverage"] = pairs["is_covered"]
        terms["interval_width_mg_dl"] = pairs["upper_mg_dl"] - pairs["lower_mg_dl"]
    sums = pd.DataFrame(terms).astype(float).groupby(pairs["patient_id"]).sum()
    return sums.reindex(patients, fill_value=0)


def _averages(totals: pd.DataFrame) -> pd.DataFrame:
    count = totals["readings"]
    means = totals.div(count.where(count > 0), axis=0)
    return means.assign(readings=count, rmse=means["squared"] ** 0.5).drop(columns="squared")


def _metrics(sums: pd.DataFrame, weights: np.ndarray) -> pd.DataFrame:
    """For the pool, each patient alone, and the resamples. `weights` are for the first and last."""
    metrics, alone = _averages(weighted(sums, weights)), _averages(sums)
    scored = pd.Series(weights @ (sums["readings"] > 0))
    for name in ("rmse", "mae"):
        metrics[name + MEAN] = ratio(weights @ alone[name].fillna(0), scored)
        alone[name + MEAN] = alone[name]
    return pd.concat([metrics[:1], alone, metrics[1:]], ignore_index=True)


def error_rows(
    pairs: pd.DataFrame, rivals: Iterable[str], rules: Scoring, seed: int
) -> pd.DataFrame:
    """Rows of metrics.csv for all models at one horizon, with paired ratios to the rivals."""
    patients = sorted(pairs["patient_id"].unique())
    weights = pooled_and_resampled(len(patients), rules, seed)
    by_model = {
        name: _metrics(_sums(rows, patients), weights) for name, rows in pairs.groupby("model")
    }
    frames = []
    for model, values in by_model.items():
        for rival in (name for name in rivals if name in by_model):
            theirs = by_model[rival]["rmse" + MEAN]
            values[f"rmse_over_{rival}"] = ratio(values["rmse" + MEAN], theirs)
        rows = pooled_rows(values, patients, ["readings"]).assign(model=model)
        frames.append(rows[(rows["patient_id"] == POOLED_ID) | ~rows["metric"].str.endswith(MEAN)])
    return pd.concat(frames)


def _errors_and_lows(pairs: pd.DataFrame, limit: float) -> dict[str, float]:
    """Of one model. A point forecast ranks lows too: the lower, the likelier."""
    actual, forecast = (pairs[name].to_numpy(float) for name in ("glucose_mg_dl", "forecast_mg_dl"))
    is_low = actual < limit
    values = {
        "readings": len(pairs),
        "rmse": np.mean((forecast - actual) ** 2) ** 0.5,
        "mean_error": np.mean(forecast - actual),
        "hypo_readings": is_low.sum(),
        "forecast_average_precision": ranking_metrics(is_low, -forecast)["average_precision"],
    }
    if pairs["lower_mg_dl"].notna().any():
        values |= {
            "interval_coverage": pairs["is_covered"].mean(),
            "interval_width_mg_dl": (pairs["upper_mg_dl"] - pairs["lower_mg_dl"]).mean(),
            "below_interval": np.mean(actual < pairs["lower_mg_dl"]),
            "above_interval": np.mean(actual > pairs["upper_mg_dl"]),
        }
    if has_chances(pairs):
        chance = pairs["probability_hypo"].to_numpy(float)
        values |= {
            "hypo_expected": chance.sum(),
            "hypo_average_precision": ranking_metrics(is_low, chance)["average_precision"],
            "hypo_brier_score": np.mean((chance - is_low) ** 2),
        }
    return values


def has_chances(rows: pd.DataFrame) -> bool:
    return "probability_hypo" in rows and bool(rows["probability_hypo"].notna().all())


def range_rows(pairs: pd.DataFrame, limit: float) -> pd.DataFrame:
    """Pooled rows of metrics.csv at one horizon: in all, and by the range of `now_mg_dl`."""
    rows = []
    for model, own in pairs.groupby("model"):
        by_range = own.groupby(range_of(own["now_mg_dl"].to_numpy(float)))
        for ending, some in [("", own), *((RANGE_ENDINGS[at], some) for at, some in by_range)]:
            values = _errors_and_lows(some, limit)
            rows += [(model, name + ending, float(value)) for name, value in values.items()]
    return pd.DataFrame(rows, columns=["model", "metric", "value"]).assign(patient_id=POOLED_ID)
