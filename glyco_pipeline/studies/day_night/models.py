"""Train, store and apply the six networks: {hypo, hyper} x {all, day, night}."""

import logging
from dataclasses import asdict
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from glyco_pipeline.errors import InputError
from glyco_pipeline.prepare.splits import embargo, split_in_time
from glyco_pipeline.prepare.windows import input_columns, is_beyond, label_columns
from glyco_pipeline.settings.sections import EVENTS, Preparation
from glyco_pipeline.store.model_files import Arrays, load_models, save_model
from glyco_pipeline.store.warehouse import Cohort
from glyco_pipeline.studies.base import Context
from glyco_pipeline.studies.day_night.settings import DayNight

NAME = "day_night"
TRAINED_ON = ("all", "day", "night")
log = logging.getLogger(__name__)


def _in_period(windows: pd.DataFrame, trained_on: str) -> np.ndarray:
    return (windows["is_night"] == (trained_on == "night")).to_numpy() | (trained_on == "all")


def _train_one(
    parts: tuple[pd.DataFrame, pd.DataFrame],
    event: str,
    preparation: Preparation,
    settings: DayNight,
    rng: np.random.Generator,
) -> tuple[Arrays, dict[str, Any], dict[str, Any]]:
    """From the earlier and the later windows: weights, facts of training, and how to apply them."""
    from glyco_pipeline.models.multi_output_lstm import MultiOutputLstm
    from glyco_pipeline.models.scaling import fit_scaler
    from glyco_pipeline.models.training import fit
    from glyco_pipeline.studies import networks

    inputs = [part[input_columns(preparation)].to_numpy() for part in parts]
    scaler = fit_scaler(inputs[0], settings.scaling, preparation.limit(event))
    earlier, later = (
        networks.samples(
            glucose,
            part[label_columns(event, preparation)].to_numpy(bool),
            is_beyond(glucose[:, -1], event, preparation),
            scaler,
            settings,
        )
        for part, glucose in zip(parts, inputs, strict=True)
    )
    network = MultiOutputLstm(
        features=len(scaler.factor),
        horizons=preparation.horizon_slots,
        shared_units=settings.shared_units,
        head_units=settings.head_units,
        dropout=settings.dropout,
    )
    weights, curve = fit(network, earlier, later, networks.schedule(settings), rng)
    stored = {"network": asdict(network), "scaler": asdict(scaler), "learning_curve": curve}
    return weights, networks.training_facts(weights, curve, earlier, later), stored


def train(cohort: Cohort, context: Context, folder: Path) -> list[dict[str, Any]]:
    from glyco_pipeline.models.training import side_by_side
    from glyco_pipeline.studies.networks import progress_line

    settings, preparation = context.settings, cohort.preparation
    windows = cohort.table("windows").dropna()
    is_earlier, is_later = split_in_time(
        windows, settings.validation_fraction, embargo(preparation)
    )
    # Where a night begins is known only afterwards, so a live alarm cannot switch models there.
    periods = TRAINED_ON[:1] if context.is_production else TRAINED_ON
    jobs = []
    for event, trained_on in product(EVENTS, periods):
        in_period = _in_period(windows, trained_on)
        if (is_earlier & in_period).any() and (is_later & in_period).any():
            jobs.append((event, trained_on))
        elif trained_on == "all":
            raise InputError("too few labelled windows to train and validate a model")
        else:
            log.warning("  %s, %s: too few labelled windows, so no model", event, trained_on)

    def train_model(job: tuple[str, str]) -> dict[str, Any]:
        event, trained_on = job
        in_period = _in_period(windows, trained_on)
        earlier, later = windows[is_earlier & in_period], windows[is_later & in_period]
        rng = np.random.default_rng(
            [context.seed, EVENTS.index(event), TRAINED_ON.index(trained_on)]
        )
        weights, facts, stored = _train_one((earlier, later), event, preparation, settings, rng)
        facts = {"event": event, "trained_on": trained_on, **facts}
        provenance = {
            "settings": settings.model_dump(),
            "seed": context.seed,
            "training_patients": sorted(earlier["patient_id"].unique()),
        }
        save_model(folder, f"{event}_{trained_on}", facts | provenance | stored, weights)
        return facts

    summary = []
    # The longest first, so that the threads end together.
    for facts in side_by_side(train_model, sorted(jobs, key=lambda job: TRAINED_ON.index(job[1]))):
        summary.append(facts)
        log.info("  %s, %s: %s", facts["event"], facts["trained_on"], progress_line(facts))
        if not facts["positive_windows"]:
            log.warning("  no training window has %s, so this model will not warn", facts["event"])
    return sorted(summary, key=lambda facts: EVENTS.index(facts["event"]))


def predict(folder: Path, cohort: Cohort, context: Context) -> pd.DataFrame:
    """Every stored model on the windows of its own period."""
    from glyco_pipeline.models import training
    from glyco_pipeline.models.multi_output_lstm import MultiOutputLstm
    from glyco_pipeline.models.scaling import Scaler

    all_windows = cohort.table("windows")
    frames = []
    for model, weights in load_models(folder):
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
