"""Yang et al. 2020: glucose in 30 and 60 minutes, by a multi-scale LSTM for each patient."""

import logging
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from pydantic import Field
from sklearn.linear_model import Ridge

from glyco_pipeline.models import intervals, training
from glyco_pipeline.models.backend import keras
from glyco_pipeline.models.export import PortableNetwork
from glyco_pipeline.models.multi_scale_lstm import MultiScaleLstm
from glyco_pipeline.prepare import scale_windows
from glyco_pipeline.prepare.causal_fill import adaptive_weight
from glyco_pipeline.prepare.channels import SAFE_BASAL_DELAY_MIN
from glyco_pipeline.prepare.grid import SLOT, nearest_slot
from glyco_pipeline.prepare.scale_windows import History, last_hour
from glyco_pipeline.prepare.splits import start_of_testing
from glyco_pipeline.reports.blocks import Evidence, Table, Text, number
from glyco_pipeline.reports.forecast_sections import scores_at
from glyco_pipeline.settings.sections import SLOT_MIN, Count, Dropout, Horizons, TimeSplitSection
from glyco_pipeline.store.model_files import Arrays, Part
from glyco_pipeline.store.warehouse import Cohort
from glyco_pipeline.studies.base import Study
from glyco_pipeline.tasks.base import Chapter, Model
from glyco_pipeline.tasks.forecast import PersonalForecastTask

NAME = "forecast"
Stream = Literal["basal", "boluses", "meals"]
_LEAST_WINDOWS = 200
_MOST_POOLED_WINDOWS = 200_000
log = logging.getLogger(__name__)


class MultiScale(TimeSplitSection):
    """The multi-scale LSTMs. What is left unset follows the profile."""

    validation_fraction: float = Field(
        default=0.1, gt=0, lt=1, description="Last share in time of the training data."
    )
    horizons_min: Horizons = Field(default=[30, 60], description="How far ahead to forecast.")
    streams: list[Stream] = Field(
        default=["basal", "boluses", "meals"],
        description="Inputs besides glucose. A patient who lacks one is left out.",
    )
    unscored_readings: int = Field(
        default=12, ge=0, description="First testing readings that are not scored."
    )
    basal_delay_min: int = Field(
        default=60, ge=0, le=240, multiple_of=5, description="Basal is shown this much later."
    )
    outlier_sd: float = Field(
        default=4.5, gt=0, description="A reading is clipped this far from what was expected."
    )
    outlier_readings: int = Field(
        default=288, ge=60, le=2000, description="First readings, which fit the Gaussian process."
    )
    long_gap_slots: int = Field(
        default=12, ge=3, le=72, description="From this many missing slots, the fallbacks apply."
    )
    adaptive_constant: float = Field(
        default=68, gt=0, description="Missing slots at which yesterday has half the weight."
    )
    lowest_mg_dl: int = Field(default=40, ge=0, le=100, description="No forecast is lower.")
    highest_mg_dl: int = Field(default=400, ge=200, description="No forecast is higher.")
    interval_level: float = Field(
        default=0.9, gt=0, lt=1, description="The coverage that prediction intervals aim for."
    )
    scaling: Literal["change", "coefficients"] = Field(
        default="change", description="How values become network input and output."
    )
    pools_doses: bool = Field(
        default=True, description="Sum the longer dose windows into 10- and 15-minute steps."
    )
    trains_on_filled: bool = Field(
        default=True, description="Also train on windows in which a gap was filled."
    )
    fusion_units: int = Field(default=32, ge=1, description="Width of the fusion LSTM.")
    dense_units: list[Count] = Field(
        default=[32, 16], min_length=2, max_length=2, description="Widths of the dense layers."
    )
    dropouts: list[Dropout] = Field(
        default=[0.2, 0.1], min_length=2, max_length=2, description="The dropout after each."
    )
    learning_rate: float = Field(default=0.01, gt=0, description="Adam's first step size.")
    rate_decay: float = Field(
        default=0.8, gt=0, le=1, description="Factor on the step size after each epoch."
    )
    batch_size: int = Field(default=256, ge=1, description="Windows in a training step.")
    max_epochs: int = Field(default=12, ge=1, description="Most passes over the training windows.")
    patience: int = Field(default=4, ge=1, description="Epochs without a gain before stopping.")
    runs: int = Field(default=4, ge=1, le=20, description="Independent trainings, averaged.")

    @property
    def caveat(self) -> str | None:
        if "basal" not in self.streams or self.basal_delay_min >= SAFE_BASAL_DELAY_MIN:
            return None
        return (
            f"sees basal insulin only {self.basal_delay_min} minutes late, which tells it the "
            "future wherever an export stamps an hour's delivery at its start, as AZT1D does"
        )


PUBLISHED = {
    "basal_delay_min": 0,
    "scaling": "coefficients",
    "pools_doses": False,
    "trains_on_filled": False,
    "fusion_units": 256,
    "dense_units": [256, 64],
    "learning_rate": 0.0001,
    "rate_decay": 1.0,
    "batch_size": 1024,
    "max_epochs": 10_000,
    "patience": 300,
}


@dataclass(frozen=True)
class _Origins:
    """The slots of one patient that a model learns from."""

    history: History
    at: np.ndarray
    is_validation: np.ndarray


def _training_origins(history: History, minutes: int, settings: MultiScale) -> _Origins | None:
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


def _difficulty(history: History, origins: np.ndarray, forecast: np.ndarray) -> np.ndarray:
    """What the size of an error depends on: level, movement, staleness and time of day."""
    recent = last_hour(history, origins)
    angle = 2 * np.pi * history.times.hour.to_numpy()[origins] / 24
    columns = [
        np.log(forecast.clip(min=40) / 140),
        np.log1p(np.abs(forecast - recent[:, -1]) / 10),
        np.log1p(np.abs(np.diff(recent)).mean(axis=1)),
        np.log1p(origins - history.trace.last_reading[origins]),
        *(np.sin(angle), np.cos(angle)),
    ]
    return np.column_stack(columns)


def _weights_of_run(arrays: Arrays, run: int) -> Arrays:
    prefix = f"run{run}."
    return {
        key.removeprefix(prefix): values for key, values in arrays.items() if key.startswith(prefix)
    }


def _network_of(part: Part) -> MultiScaleLstm:
    shape: Any = {
        k: tuple(v) if isinstance(v, list) else v for k, v in part.info["network"].items()
    }
    return MultiScaleLstm(**shape)


class MultiScaleNetworks(Model):
    """For each patient and horizon: the runs' networks, their intervals and a ridge baseline.

    In production there are also networks for people it does not know, trained on everybody. A known
    patient's then start from those.
    """

    extra_tables = ("doses",)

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
        by_person = np.split(forecast, np.cumsum([len(p.at) for p in people])[:-1])
        difficulty = np.vstack(
            [_difficulty(p.history, p.at, mean) for p, mean in zip(people, by_person, strict=True)]
        )
        ridge = Ridge().fit(recent, target)
        arrays = intervals.fit_intervals(difficulty, errors, is_validation, level) | {
            "change_tails": intervals.tails(target - recent[:, -1], level),
            "level_tails": intervals.tails(target, level),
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

        def limited(values: np.ndarray) -> np.ndarray:
            return values.clip(settings.lowest_mg_dl, settings.highest_mg_dl)

        def settled(forecast: np.ndarray) -> np.ndarray:
            return limited(np.where(method == "network", forecast, fallback))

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
        lower, upper = np.select(
            [method[:, None] == "network", method[:, None] == "remain"],
            [
                intervals.interval(arrays, _difficulty(history, origins, mean), mean),
                fallback[:, None] + arrays["change_tails"],
            ],
            arrays["level_tails"],  # an hour or more without a reading: any usual value
        ).T
        forecast = settled(mean)
        lower, upper = limited(np.fmin(lower, forecast)), limited(np.fmax(upper, forecast))
        frames = [rows(NAME, forecast, lower_mg_dl=lower, upper_mg_dl=upper, method=method)]
        if with_rivals:
            ridge = recent @ arrays["ridge_slopes"] + arrays["ridge_intercept"]
            frames += [rows("persistence", history.observed[last]), rows("ridge", settled(ridge))]
            frames += [rows(f"{NAME}:run_{n}", settled(run)) for n, run in enumerate(runs, 1)]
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
        tails = {k: v.tolist() for k, v in part.arrays.items() if "spread" in k or "tails" in k}
        return PortableNetwork(
            f"{NAME}_{minutes}_min",
            keras.Model(inputs, bounded),
            {
                "input": {"units": "scaled", "window_steps": network.lengths},
                "output": {"units": "mg/dL", "horizons_min": [minutes]},
                "calibration": tails,
            },
            windows,
            self._forecasts(part, history, origins, False)[["forecast_mg_dl"]].to_numpy(),
            history.times[origins],
            ("doses", "forecast"),
        )

    def networks(self, person: Cohort) -> list[PortableNetwork]:
        """Those for anybody. A patient's own would tell who took part."""
        history = self._history(person)
        pooled = [part for part in self.parts.values() if part.info["patient_id"] is None]
        return [self._portable(part, history) for part in pooled] if history else []


# The paper's Table 5: test points, then RMSE and MAE at 30 and at 60 minutes.
_PAPER = {
    "540": (2884, 20.996, 15.244, 38.219, 28.675),
    "544": (2704, 16.687, 11.679, 27.424, 19.522),
    "552": (2352, 16.918, 12.726, 30.109, 23.340),
    "567": (2377, 21.934, 14.698, 37.155, 27.324),
    "584": (2653, 21.881, 15.417, 33.913, 25.362),
    "596": (2731, 15.871, 11.258, 25.358, 18.777),
}
_PAPER_MEAN = (np.nan, 19.048, 13.503, 32.029, 23.833)
_PAPER_COLUMNS = ("readings", "RMSE, 30 min", "MAE, 30 min", "RMSE, 60 min", "MAE, 60 min")


def _table_5(evidence: Evidence, horizons: list[int], patients: list[str], runs: int) -> Table:
    each_run = {
        minutes: [scores_at(evidence, f"{NAME}:run_{run + 1}", minutes) for run in range(runs)]
        for minutes in horizons
    }

    def ours(title: str, members: list[str]) -> dict[str, str]:
        first = each_run[horizons[0]][0]
        readings = first.value("readings", members[0]) if len(members) == 1 else np.nan
        cells = {"Patient": title, "Readings": number(readings, ",.0f")}
        for minutes, scores in each_run.items():
            for metric in ("rmse", "mae"):
                values = pd.DataFrame([[run.value(metric, p) for p in members] for run in scores])
                spread = f" ± {values.std().mean():.3f}" if runs > 1 else ""
                cells[f"{metric.upper()}, {minutes} min"] = number(values.mean().mean()) + spread
        return cells

    rows: list[dict[str, str]] = []
    muted = set()

    def add_theirs(title: str, figures: tuple[float, ...]) -> None:
        printed = dict(zip(_PAPER_COLUMNS, figures, strict=True))
        cells = {name: number(evidence.unit.convert(printed.get(name, np.nan))) for name in rows[0]}
        muted.add(len(rows))
        rows.append(cells | {"Patient": title, "Readings": number(printed["readings"], ",.0f")})

    for patient in patients:
        rows.append(ours(patient, [patient]))
        if patient in _PAPER:
            add_theirs(f"The paper's {patient}", _PAPER[patient])
    rows.append(ours("Mean", patients))
    if set(_PAPER) < set(patients):
        rows.append(ours("Mean of the paper's six", list(_PAPER)))
    add_theirs("The paper's mean, on OhioT1DM", _PAPER_MEAN)
    caption = f"The paper's Table 5: mean and SD of {runs} independent run(s), in {evidence.unit}."
    return Table(caption, rows, key="table_5", muted=frozenset(muted))


def _chapter(task: PersonalForecastTask, evidence: Evidence) -> Chapter:
    settings, forecasts = task.settings, evidence.predictions
    patients, horizons = (sorted(forecasts[key].unique()) for key in ("patient_id", "horizon_min"))
    models = pd.DataFrame(model for fold in evidence.models.values() for model in fold)
    method = Text(
        "After Yang et al. 2020. Each patient and horizon has its own networks, of up to "
        f"{models['parameters'].max():,} parameters, trained on a median of "
        f"{models['training_windows'].median():,.0f} of that patient's earlier windows. They see "
        f"{', '.join(['glucose', *settings.streams])} and the time of day. The forecast is the "
        f"mean of {settings.runs} run(s). Basal is shown {settings.basal_delay_min} minutes late; "
        "some exports stamp an hour's delivery at its start."
    )
    scoring = Text(
        f"Every testing reading after the first {settings.unscored_readings} is scored, in dropped "
        "periods too, and no gap is filled from a later reading than the forecast's. Intervals are "
        "calibrated on each patient's validation days. Persistence repeats the last reading. Ridge "
        "regression sees the last hour of glucose, and shares the network's fallbacks."
    )
    cohorts = Text(
        "The paper's figures are from six people of OhioT1DM. Unless these are the same, the "
        "cohorts differ, and only the baselines are a fair comparison."
    )
    table = _table_5(evidence, horizons, patients, settings.runs)
    return Chapter("Glucose forecasts", [method, scoring], {"Beside the paper": [cohorts, table]})


STUDY = Study(
    name=NAME,
    question="What will glucose be in 30 and in 60 minutes?",
    task=PersonalForecastTask,
    model=MultiScaleNetworks,
    chapter=_chapter,
    settings=MultiScale,
    published=PUBLISHED,
    training_revision=2,
    scoring_revision=2,
)
