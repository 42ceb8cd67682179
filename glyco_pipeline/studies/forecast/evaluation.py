"""Score forecasts against readings, by the rules of the 2020 prediction challenge."""

import numpy as np
import pandas as pd

from glyco_pipeline.errors import InputError
from glyco_pipeline.prepare.grid import nearest_slot
from glyco_pipeline.prepare.splits import start_of_testing
from glyco_pipeline.readers.files import POOLED_ID
from glyco_pipeline.scoring.alarm_scores import gather
from glyco_pipeline.scoring.by_patient import metric_rows, patient_weights
from glyco_pipeline.scoring.error_grids import ZONES, clarke_zones, parkes_zones
from glyco_pipeline.scoring.event_metrics import ratio
from glyco_pipeline.settings.sections import Scoring
from glyco_pipeline.store.warehouse import Cohort
from glyco_pipeline.studies.base import Context
from glyco_pipeline.studies.forecast.settings import BASELINES, Forecast

EVENT = "glucose"
MEAN = "_mean_over_patients"


def _with_slots(readings: pd.DataFrame) -> pd.DataFrame:
    return readings[["patient_id", "glucose_mg_dl"]].assign(slot=nearest_slot(readings["time"]))


def scored_readings(patient: Cohort, settings: Forecast) -> pd.DataFrame:
    """Every testing reading after the first few, whether or not its period was kept."""
    readings = patient.table("glucose")
    testing = readings[readings["time"] >= start_of_testing(readings, settings.test_days)]
    return _with_slots(testing[settings.unscored_readings :])


def against_readings(predictions: pd.DataFrame, readings: pd.DataFrame) -> pd.DataFrame:
    """One row for each forecast and reading in the slot that it is for."""
    slot = predictions["time"] + pd.to_timedelta(predictions["horizon_min"], unit="min")
    rows = predictions.assign(slot=slot).merge(readings, on=["patient_id", "slot"])
    return rows.assign(
        error=rows["forecast_mg_dl"] - rows["glucose_mg_dl"],
        is_covered=rows["glucose_mg_dl"].between(rows["lower_mg_dl"], rows["upper_mg_dl"]),
    )


def scored_pairs(predictions: pd.DataFrame, cohort: Cohort, settings: Forecast) -> pd.DataFrame:
    readings = pd.concat(scored_readings(view, settings) for _, view in cohort.one_by_one())
    return against_readings(predictions, readings)


def _sums(pairs: pd.DataFrame, patients: list[str]) -> pd.DataFrame:
    """By patient. Every metric follows from these, so a resample is a weighted sum of them."""
    actual, forecast = (pairs[name].to_numpy(float) for name in ("glucose_mg_dl", "forecast_mg_dl"))
    terms = {"readings": 1.0, "squared": pairs["error"] ** 2, "mae": pairs["error"].abs()}
    for grid, zones in (("clarke", clarke_zones), ("parkes", parkes_zones)):
        found = zones(actual, forecast)
        terms |= {f"{grid}_{zone}": found == at for at, zone in enumerate(ZONES)}
    if pairs["lower_mg_dl"].notna().any():
        terms["interval_coverage"] = pairs["is_covered"]
        terms["interval_width_mg_dl"] = pairs["upper_mg_dl"] - pairs["lower_mg_dl"]
    sums = pd.DataFrame(terms).astype(float).groupby(pairs["patient_id"]).sum()
    return sums.reindex(patients, fill_value=0)


def _metrics(sums: pd.DataFrame, weights: np.ndarray) -> pd.DataFrame:
    """For each row of `weights`, which says how often each patient counts."""

    def averages(totals: pd.DataFrame) -> pd.DataFrame:
        count = totals["readings"]
        means = totals.div(count.where(count > 0), axis=0)
        return means.assign(readings=count, rmse=means["squared"] ** 0.5).drop(columns="squared")

    found = averages(pd.DataFrame(weights @ sums.to_numpy(), columns=sums.columns))
    own, scored = averages(sums).fillna(0), pd.Series(weights @ (sums["readings"] > 0))
    for name in ("rmse", "mae"):
        found[name + MEAN] = ratio(weights @ own[name], scored)
    return found


def _period_rows(pairs: pd.DataFrame, rules: Scoring, seed: int) -> list[pd.DataFrame]:
    """For all models at one horizon and period."""
    patients = sorted(pairs["patient_id"].unique())
    weights = patient_weights(len(patients), rules, seed)
    found = {
        name: _metrics(_sums(rows, patients), weights) for name, rows in pairs.groupby("model")
    }
    frames = []
    for model, values in found.items():
        for rival in BASELINES:
            theirs = found[rival]["rmse" + MEAN]
            values[f"rmse_over_{rival}"] = ratio(values["rmse" + MEAN], theirs)
        rows = metric_rows(values, patients, ["readings"]).assign(model=model)
        frames.append(rows[(rows["patient_id"] == POOLED_ID) | ~rows["metric"].str.endswith(MEAN)])
    return frames


def evaluate(
    predictions: pd.DataFrame, cohort: Cohort, context: Context, rules: Scoring
) -> dict[str, pd.DataFrame]:
    if predictions.empty:
        raise InputError(
            "nothing to score: no patient has enough data before their testing file or their "
            f"last {context.settings.test_days:g} days; forecast.test_days can shorten those"
        )
    nights = cohort.table("slots")[["patient_id", "time", "is_night"]]
    pairs = scored_pairs(predictions, cohort, context.settings)
    pairs = pairs.merge(nights.rename(columns={"time": "slot"}))
    metrics = []
    for minutes, rows in pairs.groupby("horizon_min"):
        periods = {"all": rows, "day": rows[~rows["is_night"]], "night": rows[rows["is_night"]]}
        for period, chosen in periods.items():
            key = {"event": EVENT, "trained_on": "all", "period": period, "horizon_min": minutes}
            found = _period_rows(chosen, rules, context.seed) if len(chosen) else []
            metrics += [frame.assign(**key) for frame in found]
    return gather({"metrics": metrics})


def quality(predictions: pd.DataFrame, cohort: Cohort, context: Context) -> float:
    pairs = against_readings(predictions, _with_slots(cohort.table("glucose")))
    return -float(((pairs["error"] ** 2).groupby(pairs["horizon_min"]).mean() ** 0.5).mean())


def summarize(
    predictions: pd.DataFrame, cohort: Cohort, context: Context, rules: Scoring
) -> pd.DataFrame:
    """The latest forecasts, and how the earlier ones turned out beside persistence."""
    key, slots = ["patient_id", "horizon_min"], cohort.table("slots")
    last = slots.groupby("patient_id")["observed_mg_dl"].ffill()
    rows = predictions.merge(slots[["patient_id", "time"]].assign(last=last))
    pairs = against_readings(rows, _with_slots(cohort.table("glucose")))
    past = pairs.assign(
        own=pairs["error"] ** 2, persistence=(pairs["last"] - pairs["glucose_mg_dl"]) ** 2
    ).groupby(key)
    latest = predictions.groupby(key)
    return (
        latest[["time"]]
        .last()
        .rename(columns={"time": "last_time"})
        .join(latest[["forecast_mg_dl", "lower_mg_dl", "upper_mg_dl"]].last().round())
        .assign(
            past_rmse=(past["own"].mean() ** 0.5).round(1),
            persistence_rmse=(past["persistence"].mean() ** 0.5).round(1),
            past_coverage=past["is_covered"].mean().round(3),
        )
        .reset_index()
    )
