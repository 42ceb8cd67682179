"""Geetha and Shieh 2026: a night low within 30 to 120 minutes, by an LSTM with attention."""

import logging
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from glyco_pipeline.models import autoregression, estimators, training
from glyco_pipeline.models.attention_lstm import AttentionLstm
from glyco_pipeline.models.export import PortableNetwork
from glyco_pipeline.models.scaling import Scaler
from glyco_pipeline.prepare.splits import split_in_time
from glyco_pipeline.settings.sections import (
    SLOT_MIN,
)
from glyco_pipeline.store.model_files import Arrays, Part
from glyco_pipeline.store.warehouse import Cohort
from glyco_pipeline.studies import networks
from glyco_pipeline.studies.base import Study
from glyco_pipeline.studies.night_attention_chapter import chapter
from glyco_pipeline.studies.night_attention_task import (
    FINE_TUNED,
    FITTED_BASELINES,
    NAME,
    PUBLISHED,
    NightAttention,
    NightsWithFineTuning,
)
from glyco_pipeline.tasks.night_alarm import NightModel
from glyco_pipeline.tasks.night_operating_point import (
    ALARM,
    UNSEEN,
    alarm_description,
    alarm_inputs,
    fit_alarm,
    with_alarm,
)

_BASELINE_SCALE_MG_DL = 20
_LEAST_NIGHTS_TO_FINE_TUNE = 3
_IMPUTATION = (
    "Last, put each slot that is 0 or outside 40 to 400 on the line between its neighbours in the "
    "window; at an end, repeat the nearest. If none is inside, use all readings and clip them."
)
log = logging.getLogger(__name__)


class AttentionNetworks(NightModel):
    """The network, its alarm, and the paper's two baselines, which end in logistic regressions."""

    def _labelled(self, windows: pd.DataFrame) -> networks.Labelled:
        windowing = self.task.windowing
        labels = windows[windowing.labels].to_numpy(bool)
        return windows[windowing.inputs].to_numpy(), labels, ~windows["is_in_range"].to_numpy()

    def _baseline_inputs(self, arrays: Arrays, glucose: np.ndarray) -> list[np.ndarray]:
        """For each horizon: the window itself, or the lowest point of the forecast up to there."""
        steps = [minutes // SLOT_MIN for minutes in self.settings.horizons_min]
        inputs = [autoregression.without_gaps(glucose)] * len(steps)
        if "lags" in arrays:
            path = autoregression.forecast(arrays["lags"], inputs[0], steps[-1])
            inputs = [path[:, :ahead].min(axis=1, keepdims=True) for ahead in steps]
        limit = self.task.windowing.limit_mg_dl
        return [(values - limit) / _BASELINE_SCALE_MG_DL for values in inputs]

    def _fit_baseline(self, name: str, windows: pd.DataFrame) -> Part:
        arrays, (glucose, labels, _) = {}, self._labelled(windows)
        if name == "autoregressive":
            arrays["lags"] = autoregression.fit_autoregression(autoregression.without_gaps(glucose))
            by_hour = pd.Series(glucose[:, -1]).groupby(windows["time"].dt.hour.to_numpy()).mean()
            arrays["mean_by_hour"] = by_hour.reindex(range(24)).fillna(by_hour.mean()).to_numpy()
        pairs = zip(self._baseline_inputs(arrays, glucose), labels.T, strict=True)
        heads = [estimators.fit_logistic(inputs, label) for inputs, label in pairs]
        return Part({}, arrays | {key: np.stack([head[key] for head in heads]) for key in heads[0]})

    def _chances(self, part: Part, windows: pd.DataFrame) -> np.ndarray:
        """[windows, horizons]"""
        glucose, arrays = windows[self.task.windowing.inputs].to_numpy(), part.arrays
        if "network" in part.info:
            return expit(networks.apply_window_network(AttentionLstm, part, glucose))
        inputs = self._baseline_inputs(arrays, glucose)
        heads = zip(inputs, arrays["coefficients"], arrays["intercept"], strict=True)
        return np.column_stack([expit(rows @ slopes + offset) for rows, slopes, offset in heads])

    def fit(self, cohort: Cohort) -> list[dict[str, Any]]:
        settings, windowing = self.settings, self.task.windowing
        if (split := self.task.split(windows := self.task.samples(cohort))) is None:
            return []
        earlier, later, source = split
        shape = partial(
            AttentionLstm,
            horizons=len(settings.horizons_min),
            **settings.model_dump(include={"filters", "units", "depth", "dropout"}),
        )
        seen, rng = self._labelled(earlier), np.random.default_rng(self.task.seed)
        self.parts[NAME], summary = networks.fit_window_network(
            shape, seen, self._labelled(later), windowing.limit_mg_dl, settings, rng
        )
        for name in () if self.purpose == "production" else FITTED_BASELINES:
            self.parts[name] = self._fit_baseline(name, earlier)
        for name, part in self.parts.items():
            pairs = zip(windowing.labels, self._chances(part, later).T, strict=True)
            thresholds = [self.task.threshold(later, label, chances) for label, chances in pairs]
            part.info.update(
                self.provenance(earlier["patient_id"]), model=name, thresholds=thresholds
            )
        first_later = windows["patient_id"].map(later.groupby("patient_id")["time"].min())
        is_unseen = (windows["time"] >= first_later).to_numpy() & (source == UNSEEN)
        inputs = self._alarm_inputs(windows, self._chances(self.parts[NAME], windows))
        alarm, tuning = fit_alarm(self.task, cohort, windows, inputs, is_unseen)
        self.parts |= alarm
        return [summary | {"paper_thresholds_from": source, **tuning}]

    def _alarm_inputs(self, windows: pd.DataFrame, chances: np.ndarray) -> pd.DataFrame:
        minutes = self.task.alarm_min
        chance = chances[:, self.settings.horizons_min.index(minutes)].astype(float)
        own = pd.DataFrame({f"log_odds_{minutes}_min": logit(chance.clip(1e-6, 1 - 1e-6))})
        return alarm_inputs(windows[self.task.windowing.inputs], own)

    def _forecasts(self, part: Part, windows: pd.DataFrame) -> dict[str, np.ndarray]:
        """Glucose itself: by autoregression, and without any reading, from the hour alone."""
        glucose = autoregression.without_gaps(windows[self.task.windowing.inputs].to_numpy())
        horizons, columns = self.task.forecast_min, {}
        path = autoregression.forecast(part.arrays["lags"], glucose, horizons[-1] // SLOT_MIN)
        for minutes in horizons:
            hours = (windows["time"] + pd.Timedelta(minutes=minutes)).dt.hour
            columns[f"forecast_{minutes}_min_mg_dl"] = path[:, minutes // SLOT_MIN - 1]
            columns[f"clock_forecast_{minutes}_min_mg_dl"] = part.arrays["mean_by_hour"][hours]
        return {name: values.astype(np.float32) for name, values in columns.items()}

    def _attention(self, part: Part, windows: pd.DataFrame) -> dict[str, np.ndarray]:
        """Where the networks of the shortest and the longest horizon looked, by minutes back."""
        glucose = windows[self.task.windowing.inputs].to_numpy()
        shares = networks.apply_window_network(AttentionLstm, part, glucose, "attention")[
            :, :, ::-1
        ]
        return {
            f"attention_{self.settings.horizons_min[at]}_min_lag_{SLOT_MIN * lag}": shares[
                :, at, lag
            ]
            for at in (0, -1)
            for lag in range(shares.shape[2])
        }

    def _fine_tuned(self, part: Part, windows: pd.DataFrame) -> pd.DataFrame | None:
        """One patient's later nights, after training on their earlier ones.

        The last of the earlier nights decide when to stop, and may decide to change nothing.
        """
        settings, embargo, nights = (
            self.settings,
            self.task.windowing.embargo,
            windows["night"].unique(),
        )
        count = int(len(nights) * settings.fine_tuning_fraction)
        past = windows[windows["time"] <= nights[count] - embargo].dropna()
        split = split_in_time(past, settings.validation_fraction, embargo)
        if count < _LEAST_NIGHTS_TO_FINE_TUNE or not split[0].any():
            return None
        scaler = Scaler(**part.info["scaler"])
        seen, held = (networks.samples(*self._labelled(past[at]), scaler, settings) for at in split)
        schedule = replace(networks.schedule(settings), learning_rate=settings.fine_tuning_rate)
        network, rng = AttentionLstm(**part.info["network"]), np.random.default_rng(self.task.seed)
        weights, _ = training.fit(network, seen, held, schedule, rng, start=part.arrays)
        later = windows[windows["night"] >= nights[count]]
        chances = self._chances(Part(part.info, weights), later)
        return self.task.prediction_rows(later, FINE_TUNED, chances, part.info["thresholds"])

    def predict(self, cohort: Cohort, with_rivals: bool) -> pd.DataFrame:
        windows, network, frames = self.task.samples(cohort), self.parts[NAME], []
        for name in sorted(set(self.parts) - {ALARM}) if with_rivals else [NAME]:
            chances = self._chances(part := self.parts[name], windows)
            rows = self.task.prediction_rows(windows, name, chances, part.info["thresholds"])
            if name == "autoregressive":
                rows = rows.assign(**self._forecasts(part, windows))
            if name == NAME:
                rows = rows.assign(**self._attention(part, windows))
            if name == NAME and ALARM in self.parts:
                inputs = self._alarm_inputs(windows, chances)
                rows = with_alarm(rows, self.parts[ALARM], windows, inputs)
            frames.append(rows)
        if with_rivals and self.purpose != "production":
            for patient, nights in windows.groupby("patient_id"):
                if (tuned := self._fine_tuned(network, nights)) is None:
                    log.warning("  patient %s has too few nights to fine-tune on", patient)
                frames.append(tuned)
        return pd.concat(frames, ignore_index=True)

    def networks(self, person: Cohort) -> list[PortableNetwork]:
        part, windows, columns = (
            self.parts[NAME],
            self.task.samples(person),
            self.task.windowing.inputs,
        )
        model = networks.window_network_in_keras(AttentionLstm, part, len(columns))
        description = {"input": {"units": "mg/dL", "columns": columns}}
        if self.settings.impute:
            description["input"]["imputation"] = _IMPUTATION
        description |= self.task.output_description(part.info["thresholds"])
        description |= alarm_description(self.parts)
        check = windows[columns].to_numpy(), self._chances(part, windows), windows["time"]
        return [PortableNetwork(NAME, model, description, *check, ("window", "night"))]


STUDY = Study(
    name=NAME,
    question="Will there be a night low within 30 to 120 minutes?",
    task=NightsWithFineTuning,
    model=AttentionNetworks,
    chapter=chapter,
    settings=NightAttention,
    published=PUBLISHED,
    training_revision=2,
    scoring_revision=4,
)
