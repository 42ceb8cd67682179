"""Forecasts by the networks, or by a fallback where a long gap leaves them nothing to read."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from glyco_pipeline.models import training
from glyco_pipeline.models.multi_scale_lstm import MultiScaleLstm
from glyco_pipeline.prepare.causal_fill import adaptive_weight
from glyco_pipeline.settings.sections import SLOT_MIN
from glyco_pipeline.store.model_files import Arrays, load_models
from glyco_pipeline.store.warehouse import Cohort
from glyco_pipeline.studies.base import Context
from glyco_pipeline.studies.forecast import inputs, intervals
from glyco_pipeline.studies.forecast.evaluation import scored_readings
from glyco_pipeline.studies.forecast.inputs import History
from glyco_pipeline.studies.forecast.settings import NAME, Forecast


def _each_run(model: dict[str, Any], arrays: Arrays, windows: np.ndarray) -> np.ndarray:
    shape: dict[str, Any] = {
        k: tuple(v) if isinstance(v, list) else v for k, v in model["network"].items()
    }
    outputs = []
    for prefix in (f"run{run}." for run in range(model["settings"]["runs"])):
        weights = {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}
        outputs.append(training.outputs(MultiScaleLstm(**shape), weights, windows)[:, 0])
    return np.array(outputs, float)


def _forecasts(
    model: dict[str, Any], arrays: Arrays, history: History, origins: np.ndarray, in_full: bool
) -> pd.DataFrame:
    """One horizon's rows: the study's own, and `in_full` those of its runs and baselines."""
    settings, minutes = Forecast(**model["settings"]), model["horizon_min"]
    method, recent = history.trace.method[origins], inputs.last_hour(history, origins)
    last = history.trace.last_reading[origins]
    adaptive = adaptive_weight(
        history.glucose, history.trace, origins, minutes // SLOT_MIN, settings.adaptive_constant
    )
    fallback = np.where(method == "remain", history.glucose[last], adaptive)

    def limited(values: np.ndarray) -> np.ndarray:
        return values.clip(settings.lowest_mg_dl, settings.highest_mg_dl)

    def rows(name: str, forecast: np.ndarray, **more: Any) -> pd.DataFrame:
        key = {"time": history.times[origins], "model": name, "horizon_min": minutes}
        return pd.DataFrame(key | {"forecast_mg_dl": forecast, **more})

    def settled(forecast: np.ndarray) -> np.ndarray:
        return limited(np.where(method == "network", forecast, fallback))

    base, unit = inputs.output_scale(recent[:, -1], settings)
    windows = inputs.network_inputs(history, origins, minutes, settings)
    runs = base + unit * _each_run(model, arrays, windows)
    mean = runs.mean(axis=0)
    lower, upper = np.select(
        [method[:, None] == "network", method[:, None] == "remain"],
        [
            intervals.network_interval(arrays, intervals.difficulty(history, origins, mean), mean),
            fallback[:, None] + arrays["change_tails"],
        ],
        arrays["level_tails"],  # an hour or more without a reading: any usual value
    ).T
    own = settled(mean)
    bounds = {
        "lower_mg_dl": limited(np.fmin(lower, own)),
        "upper_mg_dl": limited(np.fmax(upper, own)),
    }
    frames = [rows(NAME, own, **bounds, method=method)]
    if in_full:
        ridge = recent @ arrays["ridge_slopes"] + arrays["ridge_intercept"]
        frames += [rows("persistence", history.observed[last]), rows("ridge", settled(ridge))]
        frames += [rows(f"{NAME}:run_{n}", settled(run)) for n, run in enumerate(runs, 1)]
    return pd.concat(frames)


def predict(folder: Path, cohort: Cohort, context: Context) -> pd.DataFrame:
    """In a fold, for each scored reading. Otherwise at every slot of the recording."""
    models = {(one["patient_id"], one["horizon_min"]): (one, a) for one, a in load_models(folder)}
    if not models:
        return pd.DataFrame()
    settings, frames = Forecast(**next(iter(models.values()))[0]["settings"]), []
    for patient, view in cohort.one_by_one():
        history = inputs.history_of(view, settings)
        for minutes in settings.horizons_min:
            found = models.get((patient, minutes)) or models.get((None, minutes))
            if history is None or found is None:
                continue
            origins = np.arange(len(history.times))
            if context.is_time_split:
                targets = scored_readings(view, settings)["slot"]
                origins = origins[(history.times + pd.Timedelta(minutes=minutes)).isin(targets)]
            frames.append(_forecasts(*found, history, origins, context.with_baselines))
            frames[-1].insert(0, "patient_id", patient)
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()
