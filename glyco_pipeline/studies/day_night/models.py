"""Train, store and apply the six networks: {hypo, hyper} x {all, day, night}."""

import logging
import time
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from glyco_pipeline.errors import InputError
from glyco_pipeline.prepare.splits import embargo, split_in_time
from glyco_pipeline.prepare.windows import input_columns, is_beyond, label_columns
from glyco_pipeline.settings import EVENTS, Preparation
from glyco_pipeline.store.atomic import read_json, write_json
from glyco_pipeline.store.warehouse import Cohort
from glyco_pipeline.studies.base import Training
from glyco_pipeline.studies.day_night.settings import DayNight

NAME = "day_night"
TRAINED_ON = ("all", "day", "night")
_LOG_EVERY_SECONDS = 20
log = logging.getLogger(__name__)


def _in_period(windows: pd.DataFrame, trained_on: str) -> np.ndarray:
    return (windows["is_night"] == (trained_on == "night")).to_numpy() | (trained_on == "all")


def keep_chance(
    readings: np.ndarray,
    labels: np.ndarray,
    event: str,
    preparation: Preparation,
    settings: DayNight,
) -> np.ndarray:
    """Windows far from the limit, where nothing then changes, teach little and are subsampled."""
    is_far = np.abs(readings - preparation.limit(event)) > settings.far_from_limit_mg_dl
    is_uneventful = (labels == is_beyond(readings, event, preparation)[:, None]).all(axis=1)
    return np.where(is_far & is_uneventful, settings.far_window_fraction, 1.0)


def _train_one(
    earlier: pd.DataFrame,
    later: pd.DataFrame,
    event: str,
    preparation: Preparation,
    settings: DayNight,
    rng: np.random.Generator,
) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    from glyco_pipeline.models.multi_output_lstm import MultiOutputLstm
    from glyco_pipeline.models.scaling import fit_scaler
    from glyco_pipeline.models.training import Samples, Schedule, fit

    inputs = input_columns(preparation)
    scaler = fit_scaler(earlier[inputs].to_numpy(), settings.scaling, preparation.limit(event))

    def samples(windows: pd.DataFrame) -> Samples:
        glucose = windows[inputs].to_numpy()
        labels = windows[label_columns(event, preparation)].to_numpy(np.int32)
        chance = keep_chance(glucose[:, -1], labels, event, preparation, settings)
        return Samples(scaler.transform(glucose), labels, chance)

    last_logged = time.monotonic()

    def show_progress(epoch: dict[str, float]) -> None:
        nonlocal last_logged
        if time.monotonic() - last_logged > _LOG_EVERY_SECONDS:
            last_logged = time.monotonic()
            log.info("    epoch %d: validation loss %.4f", epoch["epoch"], epoch["validation_loss"])

    network = MultiOutputLstm(
        features=len(scaler.factor),
        horizons=preparation.horizon_slots,
        shared_units=settings.shared_units,
        head_units=settings.head_units,
        dropout=settings.dropout,
    )
    schedule = Schedule(
        settings.learning_rate, settings.batch_size, settings.max_epochs, settings.patience
    )
    weights, curve = fit(network, samples(earlier), samples(later), schedule, rng, show_progress)
    return weights, {"network": asdict(network), "scaler": asdict(scaler), "learning_curve": curve}


def train(cohort: Cohort, training: Training, folder: Path) -> list[dict[str, Any]]:
    settings, preparation = training.settings, cohort.preparation
    windows = cohort.table("windows").dropna()
    is_earlier, is_later = split_in_time(
        windows, settings.validation_fraction, embargo(preparation)
    )
    # Where a night begins is known only afterwards, so a live alarm cannot switch models there.
    periods = TRAINED_ON[:1] if training.is_production else TRAINED_ON
    summary = []
    for event in EVENTS:
        for trained_on in periods:
            in_period = _in_period(windows, trained_on)
            earlier, later = windows[is_earlier & in_period], windows[is_later & in_period]
            if earlier.empty or later.empty:
                if trained_on == "all":
                    raise InputError("too few labelled windows to train and validate a model")
                log.warning("  %s, %s: too few labelled windows, so no model", event, trained_on)
                continue
            seeds = [training.seed, EVENTS.index(event), TRAINED_ON.index(trained_on)]
            weights, model = _train_one(
                earlier, later, event, preparation, settings, np.random.default_rng(seeds)
            )
            best = min(model["learning_curve"], key=lambda epoch: epoch["validation_loss"])
            facts = {
                "event": event,
                "trained_on": trained_on,
                "parameters": sum(array.size for array in weights.values()),
                "training_windows": len(earlier),
                "positive_windows": int(earlier[label_columns(event, preparation)[-1]].sum()),
                "validation_windows": len(later),
                "epochs": len(model["learning_curve"]),
                "best_epoch": best["epoch"],
                "validation_loss": best["validation_loss"],
            }
            provenance = {
                "settings": settings.model_dump(),
                "seed": training.seed,
                "training_patients": sorted(earlier["patient_id"].unique()),
            }
            name = f"{event}_{trained_on}"
            write_json(folder / f"{name}.json", facts | provenance | model)
            np.savez(folder / f"{name}.npz", allow_pickle=False, **weights)
            summary.append(facts)
            log.info(
                "  %s, %s: %s windows, best epoch %d of %d, validation loss %.3f",
                *(event, trained_on, f"{len(earlier):,}"),
                *(best["epoch"], facts["epochs"], best["validation_loss"]),
            )
            if not facts["positive_windows"]:
                log.warning("  no training window has %s, so this model will not warn", event)
    return summary


def predict(folder: Path, cohort: Cohort) -> pd.DataFrame:
    """Every stored model on the windows of its own period."""
    from glyco_pipeline.models import training
    from glyco_pipeline.models.multi_output_lstm import MultiOutputLstm
    from glyco_pipeline.models.scaling import Scaler

    all_windows = cohort.table("windows")
    frames = []
    for path in sorted(folder.glob("*.npz")):
        model = read_json(path.with_suffix(".json"))
        with np.load(path, allow_pickle=False) as stored:
            weights = dict(stored)
        windows = all_windows[_in_period(all_windows, model["trained_on"])]
        glucose = windows[input_columns(cohort.preparation)].to_numpy()
        inputs = Scaler(**model["scaler"]).transform(glucose)
        chances = training.predict(MultiOutputLstm(**model["network"]), weights, inputs)
        by_horizon = zip(cohort.preparation.horizons_min, chances.T, strict=True)
        frames.append(
            windows[["patient_id", "time"]].assign(
                model=NAME,
                event=model["event"],
                trained_on=model["trained_on"],
                probability=chances[:, -1],
                decision=(chances > model["settings"]["decision_threshold"]).any(axis=1),
                score=chances[:, -1],
                **{f"probability_{minutes}_min": chance for minutes, chance in by_horizon},
            )
        )
    return pd.concat(frames, ignore_index=True)
