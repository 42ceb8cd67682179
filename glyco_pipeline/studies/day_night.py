"""Mansour, Amroun and Habbas 2025: a low or a high within 30 minutes, by day and by night."""

import logging
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from pydantic import Field
from scipy.special import expit

from glyco_pipeline.errors import UnsuitableData
from glyco_pipeline.models.export import PortableNetwork
from glyco_pipeline.models.multi_output_lstm import MultiOutputLstm
from glyco_pipeline.models.training import side_by_side
from glyco_pipeline.prepare.splits import embargo, split_in_time
from glyco_pipeline.prepare.windows import input_columns, is_beyond, label_columns
from glyco_pipeline.reports.alarm_figures import day_against_night
from glyco_pipeline.reports.alarm_verdict import count_cells
from glyco_pipeline.reports.blocks import Block, Evidence, Figure, Scores, Table, Text
from glyco_pipeline.scoring.baselines import BASELINES
from glyco_pipeline.scoring.event_metrics import NOUNS
from glyco_pipeline.settings.sections import EVENTS, SLOT_MIN, NetworkSection
from glyco_pipeline.store.warehouse import Cohort, batches
from glyco_pipeline.studies.base import Study
from glyco_pipeline.studies.networks import (
    Labelled,
    apply_window_network,
    fit_window_network,
    samples_by_heading,
    window_network_in_keras,
)
from glyco_pipeline.tasks.alarm import AlarmTask
from glyco_pipeline.tasks.base import Chapter, Model

_TRAINED_ON = ("all", "day", "night")
log = logging.getLogger(__name__)


class DayNight(NetworkSection):
    """The multi-output LSTMs. What is left unset follows the profile."""

    max_epochs: int = Field(default=10, ge=1, description="Most passes over the training windows.")
    shared_units: int = Field(default=16, ge=1, description="Width of the shared LSTM.")
    head_units: int = Field(default=8, ge=1, description="Width of each horizon's two LSTMs.")
    far_from_limit_mg_dl: float = Field(
        default=12, ge=0, description="A window that heads no nearer to the limit than this is far."
    )
    far_window_fraction: float = Field(
        default=0.04, gt=0, le=1, description="Least share of uneventful far windows in an epoch."
    )
    decision_threshold: float = Field(
        default=0.5, gt=0, lt=1, description="An output above this says that the event is coming."
    )


PUBLISHED = {
    "shared_units": 128,
    "head_units": 64,
    "scaling": "min_max",
    "batch_size": 64,
    "max_epochs": 50,
    "far_window_fraction": 1.0,
}


def _in_period(windows: pd.DataFrame, trained_on: str) -> np.ndarray:
    return (windows["is_night"] == (trained_on == "night")).to_numpy() | (trained_on == "all")


class DayNightNetworks(Model):
    """Six networks: {hypo, hyper} x trained on {all, day, night}."""

    samples_rows = True

    def _training_windows(self, cohort: Cohort) -> pd.DataFrame:
        """With `is_later` for validation. Above the limit, everybody gives an equal share.

        The share is drawn without regard to labels, since nothing calibrates the outputs later.
        """
        most, counts = self.task.training.max_windows, cohort.table("patients")["windows"]
        share = most if counts.sum() <= most else max(most // len(counts), 2)
        rng, gap, drawn = np.random.default_rng(self.task.seed), embargo(self.task.preparation), []
        for patients in batches(sorted(cohort.patients)):
            windows = self.task.samples(cohort.only(patients)).dropna()
            is_earlier, is_later = split_in_time(windows, self.settings.validation_fraction, gap)
            windows = windows.assign(is_later=is_later)[is_earlier | is_later]
            lots = pd.Series(rng.random(len(windows)), windows.index)
            drawn.append(windows[lots.groupby(windows["patient_id"]).rank() <= share])
        return pd.concat(drawn, ignore_index=True)

    def _labelled(self, windows: pd.DataFrame, rows: np.ndarray, event: str) -> Labelled:
        preparation = self.task.preparation
        glucose = windows.loc[rows, input_columns(preparation)].to_numpy()
        labels = windows.loc[rows, label_columns(event, preparation)].to_numpy(bool)
        return glucose, labels, is_beyond(glucose[:, -1], event, preparation)

    def fit(self, cohort: Cohort) -> list[dict[str, Any]]:
        settings, preparation = self.settings, self.task.preparation
        windows = self._training_windows(cohort)
        is_later = windows["is_later"].to_numpy()
        shape = partial(
            MultiOutputLstm,
            horizons=preparation.horizon_slots,
            **settings.model_dump(include={"shared_units", "head_units", "dropout"}),
        )

        def fit_network(job: tuple[str, str]) -> dict[str, Any] | None:
            trained_on, event = job
            earlier, later = (at & _in_period(windows, trained_on) for at in (~is_later, is_later))
            if not (earlier.any() and later.any()):
                if trained_on == "all":
                    raise UnsuitableData("too few labelled windows to train and validate a model")
                log.warning("  %s, %s: too few labelled windows, so no model", event, trained_on)
                return None
            seeds = [self.task.seed, EVENTS.index(event), _TRAINED_ON.index(trained_on)]
            part, summary = fit_window_network(
                shape,
                self._labelled(windows, earlier, event),
                self._labelled(windows, later, event),
                *(preparation.limit(event), settings, np.random.default_rng(seeds)),
                samples_by_heading,
            )
            if not summary["positive_windows"]:
                log.warning("  no training window has %s, so this model will not warn", event)
            key = {"event": event, "trained_on": trained_on}
            part.info.update(key | self.provenance(windows["patient_id"][earlier].unique()))
            self.parts[f"{event}_{trained_on}"] = part
            return key | summary

        # Where a night begins is known only afterwards, so a live alarm cannot switch models there.
        periods = _TRAINED_ON[:1] if self.purpose == "production" else _TRAINED_ON
        # The longest first, so that the threads end together.
        trained = filter(None, side_by_side(fit_network, product(periods, EVENTS)))
        return sorted(trained, key=lambda summary: EVENTS.index(summary["event"]))

    def predict(self, cohort: Cohort, with_rivals: bool) -> pd.DataFrame:
        """Each network on the windows of its own period."""
        all_windows, preparation, frames = self.task.samples(cohort), self.task.preparation, []
        for part in self.parts.values():
            if part.info["trained_on"] != "all" and not with_rivals:
                continue
            windows = all_windows[_in_period(all_windows, part.info["trained_on"])]
            glucose = windows[input_columns(preparation)].to_numpy()
            chances = expit(apply_window_network(MultiOutputLstm, part, glucose))
            by_horizon = zip(preparation.horizons_min, chances.T, strict=True)
            frames.append(
                windows[["patient_id", "time"]].assign(
                    model=self.task.name,
                    event=part.info["event"],
                    trained_on=part.info["trained_on"],
                    probability=chances[:, -1],
                    decision=(chances > self.settings.decision_threshold).any(axis=1),
                    score=chances[:, -1],
                    **{f"probability_{minutes}_min": chance for minutes, chance in by_horizon},
                )
            )
        return pd.concat(frames, ignore_index=True)

    def networks(self, person: Cohort) -> list[PortableNetwork]:
        preparation, rows = self.task.preparation, self.predict(person, False)
        windows, horizons = self.task.samples(person), preparation.horizons_min
        return [
            PortableNetwork(
                event,
                window_network_in_keras(
                    MultiOutputLstm, self.parts[f"{event}_all"], preparation.window_slots
                ),
                {
                    "input": {"units": "mg/dL", "columns": input_columns(preparation)},
                    "output": {"units": "probability", "horizons_min": horizons},
                    "limit_mg_dl": preparation.limit(event),
                    "thresholds": [self.settings.decision_threshold] * len(horizons),
                },
                windows[input_columns(preparation)].to_numpy(),
                rows[rows["event"] == event].filter(regex="^probability_").to_numpy(),
                windows["time"],
                ("window", "any_horizon", "alarm_rules"),
            )
            for event in EVENTS
        ]


# The paper's, on OhioT1DM.
# (trained on, period, event): mean and SD over patients of precision, recall, specificity and F1.
_PAPER_SCORES = {
    # Table 2
    ("all", "all", "hypo"): ((0.766, 0.071), (0.591, 0.090), (0.979, 0.012), (0.668, 0.057)),
    ("all", "day", "hypo"): ((0.716, 0.159), (0.546, 0.070), (0.972, 0.011), (0.619, 0.078)),
    ("all", "night", "hypo"): ((0.784, 0.094), (0.594, 0.091), (0.981, 0.010), (0.676, 0.065)),
    ("all", "all", "hyper"): ((0.880, 0.065), (0.860, 0.062), (0.860, 0.039), (0.870, 0.059)),
    ("all", "day", "hyper"): ((0.883, 0.054), (0.836, 0.034), (0.821, 0.045), (0.859, 0.033)),
    ("all", "night", "hyper"): ((0.808, 0.065), (0.887, 0.053), (0.774, 0.084), (0.846, 0.062)),
    # Table 3
    ("day", "day", "hypo"): ((0.729, 0.181), (0.530, 0.077), (0.975, 0.007), (0.609, 0.082)),
    ("night", "night", "hypo"): ((0.731, 0.121), (0.628, 0.095), (0.974, 0.016), (0.675, 0.056)),
    ("day", "day", "hyper"): ((0.858, 0.062), (0.874, 0.044), (0.763, 0.051), (0.866, 0.035)),
    ("night", "night", "hyper"): ((0.798, 0.137), (0.882, 0.051), (0.760, 0.087), (0.838, 0.094)),
}

# The same key: mean, SD and median of predicted minus actual start, in slots.
_PAPER_DISTANCES = {
    # Table 4
    ("all", "all", "hypo"): (-0.417, 2.236, -2.0),
    ("all", "day", "hypo"): (-0.231, 2.306, -2.0),
    ("all", "night", "hypo"): (-0.495, 2.211, -2.0),
    ("all", "all", "hyper"): (-1.470, 1.457, -2.0),
    ("all", "day", "hyper"): (-1.338, 1.609, -2.0),
    ("all", "night", "hyper"): (-1.628, 1.235, -2.0),
    # Table 5
    ("day", "day", "hypo"): (-0.174, 2.329, -2.0),
    ("night", "night", "hypo"): (-0.553, 2.188, -2.0),
    ("day", "day", "hyper"): (-1.383, 1.548, -2.0),
    ("night", "night", "hyper"): (-1.622, 1.258, -2.0),
}

_PERIOD_NAMES = {"all": "all day", "day": "day", "night": "night"}
_SCORE_COLUMNS = {
    "Precision": "published_precision",
    "Recall": "published_recall",
    "Specificity": "specificity",
    "F1": "published_f1",
}
_DISTANCE_COLUMNS = {
    "Mean": "distance_mean_slots",
    "SD": "distance_sd_slots",
    "Median": "distance_median_slots",
}


def _score_cells(scores: Scores) -> dict[str, str]:
    return {name: scores.mean_and_sd(metric) for name, metric in _SCORE_COLUMNS.items()}


def _score_table(evidence: Evidence, is_all_day: bool, caption: str, key: str) -> Table:
    rows: list[dict[str, str]] = []
    for (trained_on, period, event), printed in _PAPER_SCORES.items():
        if (trained_on == "all") != is_all_day:
            continue
        sources = {
            evidence.study: _score_cells(
                evidence.scores(evidence.study, event, period, trained_on)
            ),
            "paper": {
                name: f"{mean:.3f} ± {sd:.3f}"
                for name, (mean, sd) in zip(_SCORE_COLUMNS, printed, strict=True)
            },
        }
        if period == "all":
            sources |= {name: _score_cells(evidence.scores(name, event)) for name in BASELINES}
        labels = {"Event": NOUNS[event], "Period": _PERIOD_NAMES[period]}
        rows += [labels | {"Source": source} | cells for source, cells in sources.items()]
    muted = frozenset(at for at, row in enumerate(rows) if row["Source"] == "paper")
    return Table(caption, rows, label_columns=3, key=key, muted=muted)


def _distance_table(evidence: Evidence, is_all_day: bool, caption: str) -> Table:
    rows = []
    for (trained_on, period, event), printed in _PAPER_DISTANCES.items():
        if (trained_on == "all") == is_all_day:
            scores = evidence.scores(evidence.study, event, period, trained_on)
            rows.append(
                {"Event": NOUNS[event], "Period": _PERIOD_NAMES[period]}
                | {name: scores.text(metric, ".2f") for name, metric in _DISTANCE_COLUMNS.items()}
                | {
                    f"{name}, paper": f"{value:.2f}"
                    for name, value in zip(_DISTANCE_COLUMNS, printed, strict=True)
                }
            )
    return Table(caption, rows, label_columns=2)


def _paper_tables(evidence: Evidence) -> list[Block]:
    rules = evidence.scoring
    distance = "predicted minus actual start of the matched events, in 5-minute slots"
    return [
        Text(
            "The cohorts differ: the paper's figures are from its own run on the 12 people of "
            "OhioT1DM, and ours are from the files in this home. They are a point of reference, "
            "not a contest.",
            is_prominent=True,
        ),
        Text(
            f"The paper's score accepts an alarm {(rules.match_late_slots - 1) * SLOT_MIN} minutes "
            f"late and rejects one {rules.match_early_slots * SLOT_MIN} minutes early. It thus "
            "rewards the threshold rule, which forecasts nothing, and punishes early warning. "
            "The paper defines no true negative event, so our specificity is per window."
        ),
        _score_table(
            evidence, True, "Table 2. The all-day models: mean ± SD over patients.", "table_2"
        ),
        _score_table(
            evidence, False, "Table 3. The day and night models, each in its own period.", "table_3"
        ),
        _distance_table(
            evidence, True, f"Table 4. The all-day models: {distance}. Negative is early."
        ),
        _distance_table(evidence, False, f"Table 5. The day and night models: {distance}."),
    ]


def _day_against_night(evidence: Evidence) -> list[Block]:
    rows = []
    for event in EVENTS:
        for period in ("day", "night"):
            alarms = {
                "all-day model": evidence.scores(evidence.study, event, period),
                f"{period} model": evidence.scores(evidence.study, event, period, period),
                "trend": evidence.scores("trend", event, period),
            }
            rows += [
                {"Event": NOUNS[event], "Period": period, "Alarm": name} | count_cells(scores)
                for name, scores in alarms.items()
            ]
    return [
        Text(
            "Does a model trained on one period do better there than the all-day model? An episode "
            "belongs to the period in which it starts, and a false alarm to that in which it "
            "sounds. A day of false alarms is 24 hours of that period."
        ),
        Figure(
            "Warning F1 with 95% intervals.", day_against_night(evidence), key="day_against_night"
        ),
        Table("The three counts by period.", rows, label_columns=3),
    ]


def _training_table(evidence: Evidence) -> Table:
    models = pd.DataFrame(model for fold in evidence.models.values() for model in fold)
    rows = [
        {
            "Event": NOUNS[event],
            "Trained on": _PERIOD_NAMES[trained_on],
            "Folds": str(len(trained)),
            "Parameters": f"{trained['parameters'].max():,}",
            "Training windows": f"{trained['training_windows'].median():,.0f}",
            "With the event": f"{trained['positive_windows'].median():,.0f}",
            "Epochs": f"{trained['epochs'].median():g}",
            "Best epoch": f"{trained['best_epoch'].median():g}",
            "Validation loss": f"{trained['validation_loss'].median():.3f}",
        }
        for (event, trained_on), trained in models.groupby(["event", "trained_on"], sort=False)
    ]
    return Table("The models: medians over folds.", rows, label_columns=2)


def _chapter(task: AlarmTask, evidence: Evidence) -> Chapter:
    method = Text(
        "After Mansour, Amroun and Habbas 2025. A multi-output LSTM sees the last "
        f"{task.preparation.window_slots * SLOT_MIN} minutes of glucose and gives the chance of a "
        f"low, or a high, within each 5 minutes up to {task.preparation.horizons_min[-1]}. The "
        "alarm is on when any output says so. Every prediction comes from models and scalers "
        "fitted without that patient. Labels and episodes use observed or bridged readings only, "
        "never filled zeros."
    )
    return Chapter(
        "Warning of lows and highs, by day and by night",
        [method, _training_table(evidence)],
        {
            "The paper's tables": _paper_tables(evidence),
            "Day against night": _day_against_night(evidence),
        },
    )


STUDY = Study(
    name="day_night",
    question="Will glucose be low or high within 30 minutes, by day and by night?",
    task=AlarmTask,
    model=DayNightNetworks,
    chapter=_chapter,
    settings=DayNight,
    published=PUBLISHED,
    training_revision=2,
    scoring_revision=3,
)
