"""Train, store and apply the attention networks and the two fitted baselines."""

import logging
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from glyco_pipeline.prepare.night_windows import NightTask
from glyco_pipeline.store.model_files import Arrays, load_models, save_model
from glyco_pipeline.store.warehouse import Cohort
from glyco_pipeline.studies import nights
from glyco_pipeline.studies.base import Context
from glyco_pipeline.studies.night_attention.settings import (
    FINE_TUNED,
    FITTED_BASELINES,
    NAME,
    NightAttention,
)

log = logging.getLogger(__name__)


def _chances(
    model: dict[str, Any], arrays: Arrays, windows: pd.DataFrame, task: NightTask
) -> np.ndarray:
    from glyco_pipeline.studies.night_attention import baselines, network

    glucose = windows[task.inputs].to_numpy()
    if model["model"] == NAME:
        return network.chances(model, arrays, glucose)
    return baselines.chances(model["model"], arrays, glucose, task)


def train(cohort: Cohort, context: Context, folder: Path) -> list[dict[str, Any]]:
    from glyco_pipeline.models.estimators import youden_threshold
    from glyco_pipeline.studies.networks import progress_line
    from glyco_pipeline.studies.night_attention import baselines, network

    settings: NightAttention = context.settings
    task, split = settings.task(cohort.preparation), nights.training_split(cohort, settings)
    if split is None:
        return []
    earlier, later = split
    weights, facts, stored = network.fit(earlier, later, task, settings, context.seed)
    log.info("  %s", progress_line(facts))
    fitted = {NAME: (weights, facts | stored)}
    for name in () if context.is_production else FITTED_BASELINES:
        glucose, labels = earlier[task.inputs].to_numpy(), earlier[task.labels].to_numpy(bool)
        fitted[name] = (baselines.fit(name, glucose, labels, task), {})
    for name, (arrays, details) in fitted.items():
        model = {
            "model": name,
            **details,
            "settings": settings.model_dump(),
            "seed": context.seed,
            "is_production": context.is_production,
            "training_patients": sorted(earlier["patient_id"].unique()),
        }
        validated = _chances(model, arrays, later, task)
        pairs = zip(later[task.labels].to_numpy(bool).T, validated.T, strict=True)
        model["thresholds"] = [youden_threshold(labels, scores) for labels, scores in pairs]
        save_model(folder, name, model, arrays)
    return [facts]


def predict(folder: Path, cohort: Cohort, context: Context) -> pd.DataFrame:
    """A fold also scores each patient's later nights after fine-tuning on their earlier ones."""
    from glyco_pipeline.studies.night_attention import network

    frames = []
    for model, arrays in load_models(folder):
        settings = NightAttention(**model["settings"])
        task, windows = settings.task(cohort.preparation), nights.windows_of(cohort, settings)
        cuts, chances = model["thresholds"], _chances(model, arrays, windows, task)
        frames.append(nights.prediction_rows(windows, model["model"], chances, cuts, task))
        if model["model"] != NAME:
            continue
        glucose = windows[task.inputs].to_numpy()
        frames[-1] = frames[-1].assign(**network.attention_columns(model, arrays, glucose, task))
        for patient, own in () if model["is_production"] else windows.groupby("patient_id"):
            if tuned := network.fine_tune(model, arrays, own, task, settings):
                weights, later = tuned
                chances = _chances(model, weights, later, task)
                frames.append(nights.prediction_rows(later, FINE_TUNED, chances, cuts, task))
            else:
                log.warning("  patient %s has too few nights to fine-tune on", patient)
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()
