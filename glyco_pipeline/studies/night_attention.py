"""Geetha and Shieh 2026: a night low within 30 to 120 minutes, by an LSTM with attention."""

import logging
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pydantic import Field
from scipy.special import expit

from glyco_pipeline.models import autoregression, estimators, training
from glyco_pipeline.models.attention_lstm import AttentionLstm
from glyco_pipeline.models.export import PortableNetwork
from glyco_pipeline.models.scaling import Scaler
from glyco_pipeline.prepare.night_windows import NightWindowing
from glyco_pipeline.prepare.splits import split_in_time
from glyco_pipeline.reports import attention_figures
from glyco_pipeline.reports.blocks import Block, Evidence, Figure, Folded, Table, Text, number
from glyco_pipeline.scoring.alarm_scores import gather
from glyco_pipeline.scoring.baselines import BASELINES
from glyco_pipeline.scoring.by_patient import pooled_rows
from glyco_pipeline.scoring.night_statistics import compare_nights, describe_nights
from glyco_pipeline.scoring.window_metrics import at_horizon, window_metrics
from glyco_pipeline.settings.sections import (
    SLOT_MIN,
    Clock,
    Horizons,
    NetworkSection,
    NightSection,
    Preparation,
)
from glyco_pipeline.store.model_files import Arrays, Part
from glyco_pipeline.store.warehouse import Cohort
from glyco_pipeline.studies import networks
from glyco_pipeline.studies.base import Study
from glyco_pipeline.tasks.base import Chapter, Model, Tables
from glyco_pipeline.tasks.night_alarm import NightAlarmTask, auc_cells, cohorts_differ

NAME = "night_attention"
FINE_TUNED, LATER_NIGHTS, GAIN = f"{NAME}:fine_tuned", ":later_nights", "_gain_over_population"
FITTED_BASELINES = ("logistic", "autoregressive")
_BASELINE_SCALE_MG_DL = 20
_LEAST_NIGHTS_TO_FINE_TUNE = 3
log = logging.getLogger(__name__)


class NightAttention(NightSection, NetworkSection):
    """The attention networks. What is left unset follows the profile."""

    night_start: Clock = Field(default="22:00", description="First prediction of a night.")
    night_end: Clock = Field(default="06:00", description="Predictions stop before this.")
    horizons_min: Horizons = Field(
        default=list(range(30, 121, 10)), description="How far labels look ahead."
    )
    window_slots: int = Field(default=12, ge=3, le=48, description="Slots in the network's input.")
    filters: int = Field(default=16, ge=1, description="Filters of the convolution.")
    units: int = Field(default=16, ge=1, description="Width of each LSTM.")
    depth: int = Field(default=2, ge=1, le=4, description="LSTMs in the stack.")
    fine_tuning_fraction: float = Field(
        default=0.5, gt=0, lt=1, description="First share of a patient's nights to fine-tune on."
    )
    fine_tuning_rate: float = Field(default=0.001, gt=0, description="Adam's step size for that.")

    def windowing(self, preparation: Preparation) -> NightWindowing:
        clock = self.night_start, self.night_end
        return NightWindowing(*clock, self.window_slots, self.horizons_min, preparation.hypo_mg_dl)


# The paper gives no batch size, epochs or learning rate: these are usual ones.
PUBLISHED = {
    "filters": 256,
    "units": 128,
    "scaling": "min_max",
    "learning_rate": 0.001,
    "fine_tuning_rate": 0.0001,
    "batch_size": 64,
    "max_epochs": 50,
    "far_window_fraction": 1.0,
}


class NightsWithFineTuning(NightAlarmTask):
    def _gains(self, predictions: pd.DataFrame, cohort: Cohort) -> list[pd.DataFrame]:
        """Fine-tuned minus population AUC, with intervals from the same resamples of patients."""
        windows, windowing = self.samples(cohort), self.windowing
        pair = [
            predictions[predictions["model"] == model].merge(windows, on=["patient_id", "time"])
            for model in (FINE_TUNED, NAME + LATER_NIGHTS)
        ]
        patients = sorted(pair[0]["patient_id"].unique())
        key = {"model": FINE_TUNED, "event": "hypo", "trained_on": "night", "period": "night"}

        def aucs(rows: pd.DataFrame) -> pd.DataFrame:
            resampled = self.auc_resamples(rows, patients)
            pooled = pd.DataFrame([window_metrics(rows)])[resampled.columns]
            return pd.concat([pooled, resampled], ignore_index=True).add_suffix(GAIN)

        gains = []
        for minutes, label in zip(windowing.horizons_min, windowing.labels, strict=True):
            if patients:
                tuned, population = (aucs(at_horizon(rows, minutes, label)) for rows in pair)
                gains.append(pooled_rows(tuned - population).assign(horizon_min=minutes, **key))
        return gains

    def evaluate(self, predictions: pd.DataFrame, cohort: Cohort) -> Tables:
        if not predictions.empty:  # the rivals again, on just the slots of fine-tuning
            predictions = predictions.drop(columns=predictions.filter(like="attention_").columns)
            later = predictions.loc[predictions["model"] == FINE_TUNED, ["patient_id", "time"]]
            rivals = predictions[predictions["model"].isin([NAME, "trend"])].merge(later)
            rivals["model"] += LATER_NIGHTS
            predictions = pd.concat([predictions, rivals], ignore_index=True)
        tables = super().evaluate(predictions, cohort)
        tables |= gather({"metrics": [tables["metrics"], *self._gains(predictions, cohort)]})
        most_missing = self.preparation.max_missing_fraction
        nights = describe_nights(cohort.table("slots"), self.windowing, most_missing)
        return tables | {"nights": nights, "night_tests": compare_nights(nights)}


class AttentionNetworks(Model):
    """The network, and the paper's two baselines, which end in a logistic regression a horizon."""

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

    def _fit_baseline(self, name: str, glucose: np.ndarray, labels: np.ndarray) -> Part:
        arrays = {}
        if name == "autoregressive":
            arrays["lags"] = autoregression.fit_autoregression(autoregression.without_gaps(glucose))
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
        if (split := self.task.split(cohort)) is None:
            return []
        earlier, later = split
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
            self.parts[name] = self._fit_baseline(name, *seen[:2])
        for name, part in self.parts.items():
            pairs = zip(windowing.labels, self._chances(part, later).T, strict=True)
            thresholds = [self.task.threshold(later, label, chances) for label, chances in pairs]
            part.info.update(
                self.provenance(earlier["patient_id"]), model=name, thresholds=thresholds
            )
        return [summary]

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
        for name, part in self.parts.items() if with_rivals else [(NAME, network)]:
            chances = self._chances(part, windows)
            frames.append(
                self.task.prediction_rows(windows, name, chances, part.info["thresholds"])
            )
        frames[-1] = frames[-1].assign(**self._attention(network, windows))  # by name, it is last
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
        description |= self.task.output_description(part.info["thresholds"])
        check = windows[columns].to_numpy(), self._chances(part, windows), windows["time"]
        return [PortableNetwork(NAME, model, description, *check, ("window", "night"))]


# All that the paper's text gives by horizon; the rest is only drawn.
_PAPER = {
    30: "Se 0.92, Sp 0.86",
    60: "episodes 0.85",
    120: "Se 0.72, Sp 0.76, episodes 0.72",
}
_STATISTICS = {"mean_mg_dl": "Mean, {unit}", "cv_percent": "CV, %", "mage_mg_dl": "MAGE, {unit}"}


def _horizon_table(evidence: Evidence, model: str, horizons: list[int]) -> Table:
    rows = []
    for minutes in horizons:
        scores = evidence.scores(model, "hypo", horizon_min=minutes)
        episodes = scores.text("episodes_at_horizon", ".0f")
        rows.append(
            {
                "Minutes": str(minutes),
                "Se": scores.text("sensitivity", ".2f"),
                "Sp": scores.text("specificity", ".2f"),
                "F1": scores.text("window_f1", ".2f"),
                **auc_cells(scores),
                "Episode accuracy": f"{scores.text('episode_accuracy', '.2f')} of {episodes}",
                **({"Paper": _PAPER.get(minutes, "")} if model == NAME else {}),
            }
        )
    return Table(
        f"{model}: per window, pooled over held-out patients.", rows, key=f"{model}_scores"
    )


def _horizons(evidence: Evidence, horizons: list[int]) -> list[Block]:
    rivals = [*FITTED_BASELINES, *BASELINES]
    return [
        cohorts_differ("a cohort that it does not describe"),
        Text(
            "Episode accuracy, the paper's equation 11, is the share of episodes for which the "
            "decision was already on a whole horizon before they began. The paper also reports a "
            "precision of 0.82, a recall of 0.88 and an F1 of 0.85, without naming a horizon."
        ),
        _horizon_table(evidence, NAME, horizons),
        Figure(
            "AUC by horizon. The band is the network's 95% interval.",
            attention_figures.by_horizon(evidence, [NAME, *rivals], horizons),
            key="auc_by_horizon",
        ),
        Folded("The baselines", [_horizon_table(evidence, name, horizons) for name in rivals]),
    ]


def _attention(evidence: Evidence, task: NightAlarmTask) -> list[Block]:
    windowing, predictions = task.windowing, evidence.predictions
    windows = task.samples(evidence.cohort.only(evidence.scored_patients)).dropna()
    rows = predictions[predictions["model"] == NAME].merge(windows, on=["patient_id", "time"])
    return [
        Text(
            "Attention weighs the LSTM's states, and each state sums up all readings before it. "
            "So these shares show where the network reads out, not which reading caused a warning."
        ),
        Figure(
            "Mean attention.", attention_figures.mean_attention(rows, windowing), key="attention"
        ),
        Figure(
            f"Glucose (line) and the {windowing.horizons_min[0]}-minute network's attention "
            "(bars, full height is all of it), in each outcome's window of median probability.",
            attention_figures.attention_examples(rows, windowing, evidence.unit),
        ),
    ]


def _fine_tuning(evidence: Evidence, settings: NightAttention) -> list[Block]:
    if not (evidence.predictions["model"] == FINE_TUNED).any():
        return [Text("No patient has enough nights to fine-tune on.")]
    models = {
        "population": NAME + LATER_NIGHTS,
        "fine-tuned": FINE_TUNED,
        "trend": "trend" + LATER_NIGHTS,
    }
    pooled = []
    for minutes in settings.horizons_min:
        scores = {
            key: evidence.scores(model, "hypo", horizon_min=minutes)
            for key, model in models.items()
        }
        cells = {"Minutes": str(minutes)}
        for metric, title in (("roc_auc", "AUC"), ("roc_auc_in_range", "Not yet low")):
            cells |= {f"{title}: {key}": of.text(metric) for key, of in scores.items()}
            cells[f"{title}: gain"] = scores["fine-tuned"].with_interval(metric + GAIN, "+.3f")
        pooled.append(cells)
    ends = {
        f"{minutes} min: {key}": evidence.scores(models[key], "hypo", horizon_min=minutes)
        for minutes in (settings.horizons_min[0], settings.horizons_min[-1])
        for key in ("population", "fine-tuned")
    }
    by_patient = [
        {"Patient": patient}
        | {name: scores.text("roc_auc_in_range", patient=patient) for name, scores in ends.items()}
        for patient in evidence.scored_patients
    ]
    return [
        Text(
            "Each held-out patient's copy of the network goes on training on the first "
            f"{settings.fine_tuning_fraction:.0%} of their nights. It is scored on the remaining "
            "nights only, beside the population model on the same slots. A pooled gain can come "
            "from learning how often a patient is low; the per-patient table leaves that out."
        ),
        Table("Later nights, pooled, with paired 95% intervals.", pooled, key="fine_tuning"),
        Folded("By patient", [Table("AUC where glucose is not yet low.", by_patient)]),
    ]


def _night_statistics(evidence: Evidence) -> list[Block]:
    described, unit = evidence.tables["nights"], evidence.unit

    def shown(value: float, statistic: str) -> str:
        return number(unit.convert(value) if statistic.endswith("mg_dl") else value, ".2f")

    rows = [
        {
            "Statistic": _STATISTICS.get(test.statistic, test.statistic.replace("_", " ")).format(
                unit=unit
            ),
            "All nights": shown(described[test.statistic].mean(), test.statistic),
            "With a low": shown(test.with_low, test.statistic),
            "Without": shown(test.without_low, test.statistic),
            "Patients paired": str(test.patients),
            "t": number(test.t, ".2f"),
            "p": number(test.p, ".2g"),
        }
        for test in evidence.tables["night_tests"].itertuples()
    ]
    return [
        Text(
            f"{described['has_low'].sum():,} of {len(described):,} nights have a reading below the "
            "limit. Each pair is one patient's mean over nights with a low and over those "
            "without. The tests describe, and are not corrected for their number; a low lowers its "
            "night's mean by definition. The paper's GVI is left out: as printed it is 1 for any "
            "input."
        ),
        Table("Night statistics, with paired t-tests.", rows, key="night_statistics"),
    ]


def _chapter(task: NightAlarmTask, evidence: Evidence) -> Chapter:
    settings = task.settings
    models = pd.DataFrame(model for fold in evidence.models.values() for model in fold)
    method = (
        f"After Geetha and Shieh 2026. From {settings.night_start} to {settings.night_end}, a "
        f"convolution, {settings.depth} LSTMs and attention turn the last "
        f"{settings.window_slots * SLOT_MIN} minutes of glucose into the chance of a reading below "
        f"the limit. Each horizon has its own network, {models['parameters'].max():,} parameters "
        f"in all. The median fold trained on {models['training_windows'].median():,.0f} windows, "
        f"and its best epoch was {models['best_epoch'].median():g} of "
        f"{models['epochs'].median():g}. The logistic baseline sees the same window. The "
        "autoregressive one forecasts step by step, and ranks windows by the lowest point it "
        "reaches."
    )
    return Chapter(
        title="Night lows up to two hours ahead",
        sections={
            "Horizons and baselines": _horizons(evidence, settings.horizons_min),
            "Attention": _attention(evidence, task),
            "Fine-tuning": _fine_tuning(evidence, settings),
            "Night statistics": _night_statistics(evidence),
        },
        method=[Text(method)],
        rivals=FITTED_BASELINES,
    )


STUDY = Study(
    name=NAME,
    question="Will there be a night low within 30 to 120 minutes?",
    task=NightsWithFineTuning,
    model=AttentionNetworks,
    chapter=_chapter,
    settings=NightAttention,
    published=PUBLISHED,
    training_revision=1,
    scoring_revision=2,
)
