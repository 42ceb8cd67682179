"""The model of the `forecast` study: its networks, their fallbacks and the spread around them."""

import logging
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.linear_model import Ridge

from glyco_pipeline.models import intervals, training
from glyco_pipeline.models.backend import keras
from glyco_pipeline.models.export import PortableNetwork
from glyco_pipeline.models.multi_scale_lstm import MultiScaleLstm
from glyco_pipeline.prepare import scale_windows
from glyco_pipeline.prepare.causal_fill import adaptive_weight
from glyco_pipeline.prepare.grid import SLOT, nearest_slot
from glyco_pipeline.prepare.scale_windows import History, last_hour
from glyco_pipeline.prepare.splits import start_of_testing
from glyco_pipeline.settings.sections import SLOT_MIN
from glyco_pipeline.store.model_files import Arrays, Part
from glyco_pipeline.store.warehouse import Cohort
from glyco_pipeline.studies import forecast_revision_2
from glyco_pipeline.tasks.base import Model

_LEAST_WINDOWS = 200
_MOST_POOLED_WINDOWS = 200_000
_QUANTILES = np.linspace(0, 1, 401)
_SPREAD = "spread."  # begins the names of the arrays from `intervals.fit_distribution`
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Origins:
    """The slots of one patient that a model learns from."""

    history: History
    at: np.ndarray
    is_validation: np.ndarray


def _training_origins(
    history: History, minutes: int, settings: scale_windows.Settings
) -> _Origins | None:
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
        span = scale_windows.glucose_slots(minutes)
        is_usable &= np.convolve(~np.isnan(history.observed), np.ones(span))[origins] == span
    origins = origins[is_usable]
    if len(origins) < _LEAST_WINDOWS:
        return None
    boundary = origins[int(len(origins) * (1 - settings.validation_fraction))]
    origins = origins[(origins + ahead < boundary) | (origins >= boundary)]
    return _Origins(history, origins, origins >= boundary) if origins[0] < boundary else None


def _on_the_grid(
    history: History, origins: np.ndarray, forecast: np.ndarray, minutes: int
) -> intervals.Forecasts:
    readings = pd.Series(history.observed, history.times)
    return intervals.Forecasts(readings, origins, forecast, minutes)


def _under(prefix: str, arrays: Arrays) -> Arrays:
    return {
        key.removeprefix(prefix): values for key, values in arrays.items() if key.startswith(prefix)
    }


def _weights_of_run(arrays: Arrays, run: int) -> Arrays:
    return _under(f"run{run}.", arrays)


def _network_of(part: Part) -> MultiScaleLstm:
    shape: Any = {
        k: tuple(v) if isinstance(v, list) else v for k, v in part.info["network"].items()
    }
    return MultiScaleLstm(**shape)


class MultiScaleNetworks(Model):
    """For each patient and horizon: the runs' networks, their spread and a ridge baseline.

    In production there are also networks for people it does not know, trained on everybody. A known
    patient's then start from those, and share their spread, which has seen far more lows.
    """

    extra_tables = ("doses",)

    @property
    def optional_streams(self) -> list[str]:
        """Those that `glyco predict` can do without."""
        is_old = any(forecast_revision_2.is_stored_in(part.arrays) for part in self.parts.values())
        return [] if is_old else self.settings.streams

    def _limited(self, values: np.ndarray) -> np.ndarray:
        return values.clip(self.settings.lowest_mg_dl, self.settings.highest_mg_dl)

    def _fit_spread(self, people: list[_Origins], forecast: np.ndarray, minutes: int) -> Arrays:
        by_person = np.split(self._limited(forecast), np.cumsum([len(p.at) for p in people])[:-1])
        spread = intervals.fit_distribution(
            [
                _on_the_grid(p.history, p.at, own, minutes)
                for p, own in zip(people, by_person, strict=True)
            ],
            [p.is_validation for p in people],
            *(self.task.preparation, self.settings.interval_level, self.task.seed),
        )
        return {_SPREAD + key: values for key, values in spread.items()}

    def _history(self, patient: Cohort) -> History | None:
        return scale_windows.history_of(
            patient.table("slots"), patient.table("doses"), self.settings
        )

    def _fit_part(self, people: list[_Origins], minutes: int, start: Part | None) -> Part:
        settings, lengths = self.settings, scale_windows.window_lengths(minutes, self.settings)
        windows = np.vstack(
            [scale_windows.network_inputs(p.history, p.at, minutes, settings) for p in people]
        )
        recent = np.vstack([last_hour(p.history, p.at) for p in people])
        target = np.hstack([p.history.observed[p.at + minutes // SLOT_MIN] for p in people])
        is_validation = np.hstack([p.is_validation for p in people])
        network = MultiScaleLstm(
            lengths,
            features=windows.shape[-1],
            branch_units=lengths[0],  # as many as a glucose window has steps (Table 3)
            fusion_units=settings.fusion_units,
            dense_units=tuple(settings.dense_units),
            dropouts=tuple(settings.dropouts),
        )
        base, unit = scale_windows.output_scale(recent[:, -1], settings)
        labels = ((target - base) / unit).astype(np.float32)[:, None]
        earlier, later = (
            training.Samples(windows[rows], labels[rows], np.ones(rows.sum()))
            for rows in (~is_validation, is_validation)
        )
        schedule = training.Schedule(
            settings.learning_rate * (0.3 if start else 1),
            *(settings.batch_size, settings.max_epochs, settings.patience),
            loss=training.root_mean_square,
            decay=settings.rate_decay,
        )

        def fit_run(run: int) -> tuple[Arrays, list[dict[str, float]], np.ndarray]:
            rng = np.random.default_rng([self.task.seed, minutes, run])
            first = _weights_of_run(start.arrays, run) if start else None
            weights, curve = training.fit(network, earlier, later, schedule, rng, first)
            return weights, curve, training.outputs(network, weights, windows)[:, 0]

        runs, curves, outputs = zip(
            *training.side_by_side(fit_run, range(settings.runs)), strict=True
        )
        forecast = base + unit * np.mean(outputs, axis=0)
        errors, level = target - forecast, settings.interval_level
        changes, ridge = target - recent[:, -1], Ridge().fit(recent, target)
        arrays = {} if start else self._fit_spread(people, forecast, minutes)
        arrays |= {
            "change_tails": intervals.tails(changes, level),
            "level_tails": intervals.tails(target, level),
            "change_quantiles": np.quantile(changes, _QUANTILES),
            "low_share": np.array(np.mean(target < self.task.preparation.hypo_mg_dl)),
            "ridge_slopes": ridge.coef_,
            "ridge_intercept": np.array(ridge.intercept_),
        }
        for run, weights in enumerate(runs):
            arrays |= {f"run{run}.{key}": values for key, values in weights.items()}
        info = {
            "horizon_min": minutes,
            "parameters": sum(array.size for array in runs[0].values()),
            "training_windows": len(earlier.labels),
            "validation_windows": len(later.labels),
            "clipped_readings": sum(p.history.clipped_readings for p in people),
            "epochs": max(map(len, curves)),
            "validation_rmse": float(np.sqrt(np.mean(errors[is_validation] ** 2))),
            "network": asdict(network),
            "learning_curves": curves,
        }
        return Part(info, arrays)

    def fit(self, cohort: Cohort) -> list[dict[str, Any]]:
        histories, summaries = {}, list[dict[str, Any]]()
        for patient, view in cohort.one_by_one():
            if self.purpose == "later_days":
                start = start_of_testing(view.table("glucose"), self.settings.test_days)
                # Half a slot earlier, as the first testing reading can be rounded down.
                view = replace(view, before={patient: start - SLOT / 2})
            if history := self._history(view):
                histories[patient] = history

        def add(owner: str | None, people: dict[str, _Origins], start: Part | None) -> Part:
            part = self._fit_part(list(people.values()), minutes, start)
            numbers = {k: v for k, v in part.info.items() if isinstance(v, int | float)}
            summaries.append({"for": owner or "anybody else", **numbers})
            log.info(
                "  %(for)s, %(horizon_min)d min: validation RMSE %(validation_rmse).1f",
                summaries[-1],
            )
            part.info.update(self.provenance(people), patient_id=owner)
            self.parts[f"{minutes}_min_{len(self.parts):04}"] = part
            return part

        for minutes in self.settings.horizons_min:
            usable = {
                patient: origins
                for patient, history in histories.items()
                if (origins := _training_origins(history, minutes, self.settings))
            }
            pooled = None
            if self.purpose == "production" and usable:
                step = sum(len(p.at) for p in usable.values()) // _MOST_POOLED_WINDOWS + 1
                thinned = {
                    patient: _Origins(p.history, p.at[::step], p.is_validation[::step])
                    for patient, p in usable.items()
                }
                pooled = add(None, thinned, None)
            for patient, origins in usable.items():
                add(patient, {patient: origins}, pooled)
        if not summaries:
            log.warning("  fewer than %d training windows, so no model", _LEAST_WINDOWS)
        return summaries

    def _spread(
        self, part: Part, history: History, origins: np.ndarray, forecast: np.ndarray
    ) -> dict[str, np.ndarray]:
        """The interval and the chance of a low. The fallbacks take them from the training data."""
        arrays, minutes, limits = part.arrays, part.info["horizon_min"], self.task.preparation
        method, last = history.trace.method[origins], history.trace.last_reading[origins]
        is_network, remains, now = method == "network", method == "remain", history.glucose[last]
        # After an hour or more without a reading, any usual value may come.
        bounds = np.where(
            remains[:, None], now[:, None] + arrays["change_tails"], arrays["level_tails"]
        )
        columns = {"lower_mg_dl": bounds[:, 0], "upper_mg_dl": bounds[:, 1]}
        at, centre = origins[is_network], forecast[is_network]
        if forecast_revision_2.is_stored_in(arrays):
            bounds[is_network] = forecast_revision_2.interval(arrays, history, at, centre)
            return columns
        falls = np.interp(limits.hypo_mg_dl - 0.5 - now, arrays["change_quantiles"], _QUANTILES)
        columns["probability_hypo"] = np.where(remains, falls, arrays["low_share"])
        described = intervals.describe(
            _under(_SPREAD, (self._for_anybody.get(minutes) or part).arrays),
            _on_the_grid(history, at, self._limited(centre), minutes),
            *(limits, self.settings.interval_level),
        )
        for name, values in described.items():
            columns[name][is_network] = values
        return columns

    def _highest_bound(self, part: Part, history: History) -> np.ndarray:
        """At each slot. Some sensors read above the highest forecast, and intervals follow."""
        highest = np.full(len(history.times), self.settings.highest_mg_dl)
        is_old = forecast_revision_2.is_stored_in(part.arrays)
        return highest if is_old else np.fmax(highest, np.fmax.accumulate(history.observed))

    @property
    def _for_anybody(self) -> dict[int, Part]:
        """By horizon. Only a production model has them."""
        parts = self.parts.values()
        return {p.info["horizon_min"]: p for p in parts if p.info["patient_id"] is None}

    def _forecasts(
        self, part: Part, history: History, origins: np.ndarray, with_rivals: bool
    ) -> pd.DataFrame:
        """By the networks, or by a fallback where a long gap leaves them nothing to read."""
        settings, minutes, arrays = self.settings, part.info["horizon_min"], part.arrays
        method, recent = history.trace.method[origins], last_hour(history, origins)
        last = history.trace.last_reading[origins]
        adaptive = adaptive_weight(
            history.glucose, history.trace, origins, minutes // SLOT_MIN, settings.adaptive_constant
        )
        fallback = np.where(method == "remain", history.glucose[last], adaptive)

        def settled(forecast: np.ndarray) -> np.ndarray:
            return self._limited(np.where(method == "network", forecast, fallback))

        def rows(name: str, forecast: np.ndarray, **more: Any) -> pd.DataFrame:
            key = {"time": history.times[origins], "model": name, "horizon_min": minutes}
            return pd.DataFrame(key | {"forecast_mg_dl": forecast, **more})

        windows = scale_windows.network_inputs(history, origins, minutes, settings)
        outputs = [
            training.outputs(_network_of(part), _weights_of_run(arrays, run), windows)[:, 0]
            for run in range(settings.runs)
        ]
        base, unit = scale_windows.output_scale(recent[:, -1], settings)
        runs = base + unit * np.array(outputs, float)
        mean = runs.mean(axis=0)
        forecast, spread = settled(mean), self._spread(part, history, origins, mean)
        highest = self._highest_bound(part, history)[origins]
        for name, outer in (("lower_mg_dl", np.fmin), ("upper_mg_dl", np.fmax)):
            spread[name] = outer(spread[name], forecast).clip(settings.lowest_mg_dl, highest)
        frames = [rows(self.task.name, forecast, **spread, method=method)]
        if with_rivals:
            ridge = recent @ arrays["ridge_slopes"] + arrays["ridge_intercept"]
            frames += [rows("persistence", history.observed[last]), rows("ridge", settled(ridge))]
            frames += [
                rows(f"{self.task.name}:run_{n}", settled(run)) for n, run in enumerate(runs, 1)
            ]
        return pd.concat(frames)

    def predict(self, cohort: Cohort, with_rivals: bool) -> pd.DataFrame:
        """In a fold, for each scored reading. Otherwise at every slot of the recording."""
        parts = {(p.info["patient_id"], p.info["horizon_min"]): p for p in self.parts.values()}
        frames = []
        for patient, view in cohort.one_by_one():
            history = self._history(view)
            is_scored = self.purpose == "later_days" and not cohort.is_live
            targets = nearest_slot(self.task.scored_readings(view)["time"]) if is_scored else None
            for minutes in self.settings.horizons_min:
                part = parts.get((patient, minutes)) or parts.get((None, minutes))
                if history is None or part is None:
                    continue
                origins = np.arange(len(history.times))
                if targets is not None:
                    origins = origins[(history.times + pd.Timedelta(minutes=minutes)).isin(targets)]
                frames.append(self._forecasts(part, history, origins, with_rivals))
                frames[-1].insert(0, "patient_id", patient)
        return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()

    def _portable(self, part: Part, history: History) -> PortableNetwork:
        settings, minutes, network = self.settings, part.info["horizon_min"], _network_of(part)
        origins = np.flatnonzero(history.trace.method == "network")
        windows = scale_windows.network_inputs(history, origins, minutes, settings)
        inputs, steps = keras.Input(windows.shape[1:], name="windows"), windows.shape[1]
        runs = [
            network.to_keras(_weights_of_run(part.arrays, run), steps)(inputs)
            for run in range(settings.runs)
        ]
        base, unit = scale_windows.output_scale(scale_windows.glucose_now(inputs), settings)
        forecast = base + unit * sum(runs) / len(runs)
        bounded = keras.ops.clip(forecast, settings.lowest_mg_dl, settings.highest_mg_dl)
        calibration = {
            key.removeprefix(_SPREAD): values.tolist()
            for key, values in part.arrays.items()
            if not key.startswith(("run", "ridge"))
        }
        is_old = forecast_revision_2.is_stored_in(part.arrays)
        spread = ("forecast_revision_2",) if is_old else ("distribution", "forecast_distribution")
        return PortableNetwork(
            f"{self.task.name}_{minutes}_min",
            keras.Model(inputs, bounded),
            {
                "input": {"units": "scaled", "window_steps": network.lengths},
                "output": {"units": "mg/dL", "horizons_min": [minutes]},
                "calibration": calibration,
            },
            windows,
            self._forecasts(part, history, origins, False)[["forecast_mg_dl"]].to_numpy(),
            history.times[origins],
            ("doses", "forecast", *spread),
        )

    def networks(self, person: Cohort) -> list[PortableNetwork]:
        """Those for anybody. A patient's own would tell who took part."""
        history, pooled = self._history(person), self._for_anybody.values()
        return [self._portable(part, history) for part in pooled] if history else []
