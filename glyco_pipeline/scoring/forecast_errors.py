"""Forecasts against readings. `pairs` have one row for each forecast and the reading it was for."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from glyco_pipeline.prepare.grid import nearest_slot
from glyco_pipeline.readers.files import POOLED_ID
from glyco_pipeline.scoring.by_patient import pooled_alone_and_resampled, pooled_rows, weighted
from glyco_pipeline.scoring.error_grids import ZONES, clarke_zones, parkes_zones
from glyco_pipeline.scoring.event_metrics import ratio
from glyco_pipeline.settings.sections import Scoring

EVENT = "glucose"
MEAN = "_mean_over_patients"
BASELINES = ("persistence", "ridge")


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
    metrics = _averages(weighted(sums, weights))
    by_patient, scored = _averages(sums).fillna(0), pd.Series(weights @ (sums["readings"] > 0))
    for name in ("rmse", "mae"):
        metrics[name + MEAN] = ratio(weights @ by_patient[name], scored)
    return metrics


def error_rows(
    pairs: pd.DataFrame, rivals: Iterable[str], rules: Scoring, seed: int
) -> pd.DataFrame:
    """Rows of metrics.csv for all models at one horizon, with paired ratios to the rivals."""
    patients = sorted(pairs["patient_id"].unique())
    weights = pooled_alone_and_resampled(len(patients), rules, seed)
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
