"""Train each patient's networks, intervals and ridge baseline.

The production model also has networks for people it does not know, trained on everybody. A known
patient's then start from those.
"""

import logging
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.linear_model import Ridge

from glyco_pipeline.models import training
from glyco_pipeline.models.layers import Weights
from glyco_pipeline.models.multi_scale_lstm import MultiScaleLstm
from glyco_pipeline.prepare.grid import SLOT
from glyco_pipeline.prepare.splits import start_of_testing
from glyco_pipeline.settings.sections import SLOT_MIN
from glyco_pipeline.store.model_files import Arrays, save_model
from glyco_pipeline.store.warehouse import Cohort
from glyco_pipeline.studies.base import Context
from glyco_pipeline.studies.forecast import inputs, intervals
from glyco_pipeline.studies.forecast.inputs import History
from glyco_pipeline.studies.forecast.settings import Forecast

LEAST_WINDOWS = 200
_MOST_POOLED_WINDOWS = 200_000
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Part:
    """The slots of one patient that a model learns from."""

    history: History
    origins: np.ndarray
    is_validation: np.ndarray


@dataclass(frozen=True)
class _Examples:
    windows: np.ndarray
    last_hour: np.ndarray
    target: np.ndarray
    is_validation: np.ndarray


def _training_part(history: History, minutes: int, settings: Forecast) -> _Part | None:
    """Targets are readings, never filled values, and both ends lie in kept periods."""
    ahead = minutes // SLOT_MIN
    origins = np.arange(max(len(history.times) - ahead, 0))
    is_usable = (
        (history.trace.method[origins] == "network")
        & history.is_kept[origins]
        & history.is_kept[origins + ahead]
        & ~np.isnan(history.observed[origins + ahead])
    )
    if not settings.trains_on_filled:
        span = inputs.glucose_slots(minutes)
        is_usable &= np.convolve(~np.isnan(history.observed), np.ones(span))[origins] == span
    origins = origins[is_usable]
    if len(origins) < LEAST_WINDOWS:
        return None
    boundary = origins[int(len(origins) * (1 - settings.validation_fraction))]
    origins = origins[(origins + ahead < boundary) | (origins >= boundary)]
    return _Part(history, origins, origins >= boundary) if origins[0] < boundary else None


def _examples(parts: list[_Part], minutes: int, settings: Forecast) -> _Examples:
    each = [
        _Examples(
            inputs.network_inputs(part.history, part.origins, minutes, settings),
            inputs.last_hour(part.history, part.origins),
            part.history.observed[part.origins + minutes // SLOT_MIN],
            part.is_validation,
        )
        for part in parts
    ]
    return _Examples(*(np.concatenate([getattr(e, f.name) for e in each]) for f in fields(each[0])))


def _fit(
    parts: list[_Part], minutes: int, context: Context, starts: list[Weights] | None = None
) -> tuple[dict[str, Any], list[Weights], Arrays]:
    """Facts, the weights of each run, and the other arrays of one horizon's model."""
    settings: Forecast = context.settings
    examples, lengths = (
        _examples(parts, minutes, settings),
        inputs.window_lengths(minutes, settings),
    )
    network = MultiScaleLstm(
        lengths,
        features=examples.windows.shape[-1],
        branch_units=lengths[0],  # as many as a glucose window has steps (Table 3)
        fusion_units=settings.fusion_units,
        dense_units=tuple(settings.dense_units),
        dropouts=tuple(settings.dropouts),
    )
    base, unit = inputs.output_scale(examples.last_hour[:, -1], settings)
    labels = ((examples.target - base) / unit).astype(np.float32)[:, None]
    earlier, later = (
        training.Samples(examples.windows[rows], labels[rows], np.ones(rows.sum()))
        for rows in (~examples.is_validation, examples.is_validation)
    )
    schedule = training.Schedule(
        settings.learning_rate * (0.3 if starts else 1),
        *(settings.batch_size, settings.max_epochs, settings.patience),
        loss=training.root_mean_square,
        decay=settings.rate_decay,
    )

    def train_run(run: int) -> tuple[Weights, list[dict[str, float]], np.ndarray]:
        rng, start = np.random.default_rng([context.seed, minutes, run]), starts and starts[run]
        weights, curve = training.fit(network, earlier, later, schedule, rng, start or None)
        return weights, curve, training.outputs(network, weights, examples.windows)[:, 0]

    runs, curves, outputs = zip(
        *training.side_by_side(train_run, range(settings.runs)), strict=True
    )
    forecast = base + unit * np.mean(outputs, axis=0)
    errors, level = examples.target - forecast, settings.interval_level
    by_part = np.split(forecast, np.cumsum([len(part.origins) for part in parts])[:-1])
    difficulty = np.vstack(
        [
            intervals.difficulty(part.history, part.origins, own)
            for part, own in zip(parts, by_part, strict=True)
        ]
    )
    ridge = Ridge().fit(examples.last_hour, examples.target)
    arrays = intervals.fit_intervals(difficulty, errors, examples.is_validation, level) | {
        "change_tails": intervals.tails(examples.target - examples.last_hour[:, -1], level),
        "level_tails": intervals.tails(examples.target, level),
        "ridge_slopes": ridge.coef_,
        "ridge_intercept": np.array(ridge.intercept_),
    }
    facts = {
        "horizon_min": minutes,
        "parameters": sum(array.size for array in runs[0].values()),
        "training_windows": len(earlier.labels),
        "validation_windows": len(later.labels),
        "epochs": max(map(len, curves)),
        "validation_rmse": float(np.sqrt(np.mean(errors[examples.is_validation] ** 2))),
        "network": asdict(network),
        "learning_curves": curves,
    }
    return facts, list(runs), arrays


def _histories(cohort: Cohort, context: Context) -> dict[str, History]:
    found = {}
    for patient, view in cohort.one_by_one():
        if context.is_time_split:
            start = start_of_testing(view.table("glucose"), context.settings.test_days)
            # Half a slot earlier, as the first testing reading can be rounded down.
            view = replace(view, before={patient: start - SLOT / 2})
        if history := inputs.history_of(view, context.settings):
            found[patient] = history
    return found


def train(cohort: Cohort, context: Context, folder: Path) -> list[dict[str, Any]]:
    settings: Forecast = context.settings
    histories = _histories(cohort, context)
    summary: list[dict[str, Any]] = []

    def fit_and_save(
        patient: str | None, parts: list[_Part], minutes: int, starts: list[Weights] | None = None
    ) -> list[Weights]:
        facts, runs, arrays = _fit(parts, minutes, context, starts)
        for run, weights in enumerate(runs):
            arrays |= {f"run{run}.{key}": value for key, value in weights.items()}
        provenance = {
            "patient_id": patient,
            "settings": settings.model_dump(),
            "seed": context.seed,
        }
        save_model(folder, f"{minutes}_min_{len(summary):04}", provenance | facts, arrays)
        del facts["network"], facts["learning_curves"]
        summary.append({"for": patient or "anybody else", **facts})
        log.info(
            "  %(for)s, %(horizon_min)d min: %(training_windows)d windows, "
            "validation RMSE %(validation_rmse).1f",
            summary[-1],
        )
        return runs

    for minutes in settings.horizons_min:
        parts, pooled = {}, None
        for patient, history in histories.items():
            if part := _training_part(history, minutes, settings):
                parts[patient] = part
        if context.is_production and parts:
            step = sum(len(part.origins) for part in parts.values()) // _MOST_POOLED_WINDOWS + 1
            thinned = [
                _Part(part.history, part.origins[::step], part.is_validation[::step])
                for part in parts.values()
            ]
            pooled = fit_and_save(None, thinned, minutes)
        for patient, part in parts.items():
            fit_and_save(patient, [part], minutes, pooled)
    if not summary:
        log.warning("  fewer than %d training windows, so no model", LEAST_WINDOWS)
    return summary
