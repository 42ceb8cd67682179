"""Tziavaras 2024: at 20:00, a low tonight? From glucose, simulated physiology and attention."""

import logging
from fnmatch import fnmatchcase
from typing import Annotated, Any, Literal, get_args

import numpy as np
import pandas as pd
from pydantic import Field, field_validator
from scipy.special import expit
from sklearn.impute import KNNImputer
from sklearn.metrics import log_loss
from sklearn.model_selection import ParameterSampler, StratifiedKFold
from sklearn.preprocessing import StandardScaler

from glyco_pipeline.errors import GlycoError
from glyco_pipeline.models import training
from glyco_pipeline.models.backend import keras
from glyco_pipeline.models.estimators import fit_logistic, predict_logistic, youden_threshold
from glyco_pipeline.models.export import PortableNetwork
from glyco_pipeline.models.four_branch_lstm import FourBranchLstm, penalized_cross_entropy
from glyco_pipeline.reports import bedtime_figures
from glyco_pipeline.reports.blocks import Block, Evidence, Figure, Folded, Table, Text
from glyco_pipeline.settings.sections import (
    SLOT_MIN,
    SLOTS_PER_DAY,
    Count,
    Dropout,
    Simulation,
    TimeSplitSection,
)
from glyco_pipeline.store.model_files import Arrays, Part
from glyco_pipeline.store.warehouse import Cohort
from glyco_pipeline.studies.base import Study
from glyco_pipeline.tasks.base import Chapter, Model
from glyco_pipeline.tasks.bedtime import (
    BASELINES,
    LATER_NIGHTS,
    SECOND_COHORT,
    BedtimeTask,
    Nights,
    with_outcomes,
)

NAME = "bedtime"
Input = Literal["cgm", "rai", "ra", "glut4"]  # in the order in which the ablation adds them
INPUTS: tuple[Input, ...] = get_args(Input)
_INSULIN = ("basal", "boluses")
_STREAMS_OF = {"cgm": (), "rai": _INSULIN, "ra": ("meals",), "glut4": _INSULIN}
_HALF_HOUR = 30 // SLOT_MIN
_LOGISTIC_C = 0.1
_LEAST_OF_EACH_KIND = 2  # nights with and without a low
Trial = dict[str, Any]
log = logging.getLogger(__name__)


class Bedtime(Simulation, TimeSplitSection):
    """The four-branch network. What is left unset follows the profile."""

    inputs: list[Input] = Field(
        default=list(INPUTS), min_length=1, description="The branches of the study's own model."
    )
    night_basal: Literal["expected", "delivered"] = Field(
        default="expected",
        description="`delivered` is the thesis's form, which cannot be known at bedtime.",
    )
    second_cohort: list[str] = Field(
        default=[], description="Patterns of ids that no fold trains on, and are scored apart."
    )
    longest_gap_slots: int = Field(
        default=24, ge=0, le=144, description="A day or night with a longer gap is left out."
    )
    neighbours: int = Field(default=3, ge=1, description="Days that impute a missing reading.")
    scaling: Literal["each_input", "each_step"] = Field(
        default="each_input", description="What gets a z-score of its own."
    )
    step_min: int = Field(default=30, description="The inputs are means over this many minutes.")
    trials: int = Field(default=10, ge=1, description="Draws of the random search.")
    search_folds: int = Field(default=5, ge=2, description="Stratified folds that judge a draw.")
    units: list[Count] = Field(default=[8], min_length=1, description="LSTM widths to draw from.")
    l2_factors: list[Annotated[float, Field(ge=0)]] = Field(
        default=[0.00001, 0.001, 0.1], min_length=1, description="L2 factors to draw from."
    )
    dropouts: list[Dropout] = Field(
        default=[0.4, 0.6, 0.8], min_length=1, description="Dropout rates to draw from."
    )
    learning_rates: list[Annotated[float, Field(gt=0)]] = Field(
        default=[0.001, 0.01, 0.1], min_length=1, description="Adam's step sizes to draw from."
    )
    initializers: list[Literal["random_normal", "glorot_normal", "he_normal"]] = Field(
        default=["random_normal", "glorot_normal", "he_normal"],
        min_length=1,
        description="Initializers to draw from.",
    )
    epochs: list[Count] = Field(default=[20, 40], min_length=1, description="Epochs to draw from.")
    batch_sizes: list[Count] = Field(
        default=[64], min_length=1, description="Batches to draw from."
    )
    dropout_passes: int = Field(default=500, ge=2, description="Passes that measure uncertainty.")

    @field_validator("inputs")
    @classmethod
    def _in_order(cls, names: list[str]) -> list[str]:
        return [name for name in INPUTS if name in names]

    @field_validator("step_min")
    @classmethod
    def _check_step(cls, minutes: int) -> int:
        if minutes not in (5, 10, 15, 20, 30, 60):
            raise ValueError("give 5, 10, 15, 20, 30 or 60")
        return minutes

    def is_in_second_cohort(self, patient: str) -> bool:
        return any(fnmatchcase(patient, pattern) for pattern in self.second_cohort)

    @property
    def arms(self) -> dict[str, tuple[list[str], str]]:
        """Each network's inputs and night basal, by its name: the study's own, then its rivals."""
        inputs: list[str] = list(self.inputs)
        arms: dict[str, tuple[list[str], str]] = {NAME: (inputs, self.night_basal)}
        for count in range(1, len(inputs)):
            arms[f"{NAME}:{'+'.join(inputs[:count])}"] = inputs[:count], self.night_basal
        if "basal" in self.streams:
            other = "delivered" if self.night_basal == "expected" else "expected"
            arms[f"{NAME}:{other}_basal"] = inputs, other
        return arms

    @property
    def caveat(self) -> str | None:
        is_leaky = self.night_basal == "delivered" and "basal" in self.streams
        return (
            "uses the basal delivered after bedtime, so it is no prediction" if is_leaky else None
        )

    @property
    def streams(self) -> list[str]:
        return list(dict.fromkeys(stream for name in self.inputs for stream in _STREAMS_OF[name]))


PUBLISHED = {
    "scaling": "each_step",
    "step_min": 5,
    "trials": 20,  # the thesis gives no number
    "units": [32, 64, 128],
    "epochs": [20, 50, 100],
    "batch_sizes": [16, 32, 64],
}


def _imputed(nights: Nights, training_days: np.ndarray, neighbours: int) -> Nights:
    """With each gap filled from the training days that are most like the rest of its day."""
    imputer = KNNImputer(n_neighbors=neighbours, keep_empty_features=True)
    # Every reading is at least 20, so a zero is a slot that no training day has.
    filled = pd.DataFrame(imputer.fit(training_days).transform(nights.series["cgm"]))
    filled = filled.where(filled > 0).ffill(axis=1).bfill(axis=1)
    return Nights(nights.rows, nights.series | {"cgm": filled.to_numpy()})


def _steps(values: np.ndarray, settings: Bedtime) -> np.ndarray:
    if settings.scaling == "each_input":
        values = np.log1p(values)  # or a few large meals and highs would set the scale
    return values.reshape(len(values), -1, settings.step_min // SLOT_MIN).mean(axis=2)


def _fit_z_scores(series: Arrays, settings: Bedtime) -> Arrays:
    arrays: Arrays = {}
    for name in INPUTS:
        steps = _steps(series[name], settings)
        fitted = StandardScaler().fit(
            steps if settings.scaling == "each_step" else steps.reshape(-1, 1)
        )
        arrays |= {f"mean.{name}": fitted.mean_, f"sd.{name}": fitted.scale_}
    return arrays


def _input_lengths(settings: Bedtime) -> tuple[int, ...]:
    slots = (SLOTS_PER_DAY if name == "cgm" else settings.night_slots for name in INPUTS)
    return tuple(count * SLOT_MIN // settings.step_min for count in slots)


def _network_inputs(series: Arrays, z_scores: Arrays, settings: Bedtime) -> np.ndarray:
    """[nights, steps, inputs], each input at the end of its steps."""
    lengths = _input_lengths(settings)
    inputs = np.zeros((len(series["cgm"]), max(lengths), len(INPUTS)), np.float32)
    for at, name in enumerate(INPUTS):
        centred = _steps(series[name], settings) - z_scores[f"mean.{name}"]
        inputs[:, -lengths[at] :, at] = centred / z_scores[f"sd.{name}"]
    return inputs


def _baseline_features(nights: Nights, baseline: str, settings: Bedtime) -> np.ndarray:
    """Glucose at bedtime; for `logistic` also its trend, the day's statistics and the doses."""
    day = nights.series["cgm"]
    columns = [day[:, -1]]
    if baseline == "logistic":
        columns += [
            day[:, -1] - day[:, -1 - _HALF_HOUR],
            *(day.mean(axis=1), day.min(axis=1), day.std(axis=1) / day.mean(axis=1)),
            day[:, : settings.night_slots].min(axis=1),
            *(
                nights.series[name].mean(axis=1)
                for name in ("ra", "rai")
                if name in settings.inputs
            ),
        ]
    return np.column_stack(columns)


def _fit_baseline(features: np.ndarray, labels: np.ndarray) -> tuple[Arrays, np.ndarray]:
    """A model of the unscaled features, and its risks for them."""
    scaler = StandardScaler().fit(features)
    fitted = fit_logistic(scaler.transform(features), labels, _LOGISTIC_C)
    slopes = fitted["coefficients"] / scaler.scale_
    model = {"coefficients": slopes, "intercept": fitted["intercept"] - slopes @ scaler.mean_}
    return model, predict_logistic(model, features)


def _shape(trial: Trial, settings: Bedtime) -> FourBranchLstm:
    return FourBranchLstm(_input_lengths(settings), trial["units"])


def _fit_network(
    inputs: np.ndarray,
    labels: np.ndarray,
    used: list[str],
    trial: Trial,
    settings: Bedtime,
    seed: int,
) -> Arrays:
    network, rng = _shape(trial, settings), np.random.default_rng(seed)
    is_used = tuple(name in used for name in INPUTS)
    start = network.initial_weights(
        rng, trial["initializer"], trial["dropout"], trial["l2"], is_used
    )
    samples = training.Samples(inputs, labels.astype(np.int32)[:, None], np.ones(len(labels)))
    schedule = training.Schedule(
        trial["learning_rate"], trial["batch_size"], trial["epochs"], loss=penalized_cross_entropy
    )
    return training.fit(network, samples, None, schedule, rng, start)[0]


def _kernels_of_passes(weights: Arrays, trial: Trial, settings: Bedtime, seed: int) -> np.ndarray:
    """The output layer under each pass's dropout, [units, passes]."""
    kernel = weights["output_kernel"][0]
    chances = np.random.default_rng(seed).random((len(kernel), settings.dropout_passes))
    return kernel * (chances >= trial["dropout"]) / (1 - trial["dropout"])


def apply_network(
    weights: Arrays, inputs: np.ndarray, trial: Trial, settings: Bedtime, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """The risk in each dropout pass, [nights, passes], and attention, [nights, inputs, steps].

    Dropout comes after the LSTMs, so they run once. All nights get the same passes, so that a
    night's figures do not depend on which others are scored with it.
    """
    read_out = training.outputs(_shape(trial, settings), weights, inputs, "read_out")
    context = read_out[..., : trial["units"]].reshape(len(inputs), -1).astype(float)
    kernels = _kernels_of_passes(weights, trial, settings, seed)
    # Not a matrix product, whose rounding depends on the number of rows.
    logits = np.einsum("nu,up->np", context, kernels) + weights["output_bias"][0]
    return expit(logits), read_out[..., trial["units"] :]


def _random_search(
    inputs: np.ndarray, labels: np.ndarray, settings: Bedtime, seed: int
) -> list[Trial]:
    """The trials, best first, each with its cross-entropy over stratified folds."""
    space: dict[str, list[Any]] = {
        "units": settings.units,
        "l2": settings.l2_factors,
        "dropout": settings.dropouts,
        "learning_rate": settings.learning_rates,
        "initializer": settings.initializers,
        "epochs": settings.epochs,
        "batch_size": settings.batch_sizes,
    }
    count = min(settings.trials, int(np.prod([len(values) for values in space.values()])))
    folds = min(settings.search_folds, *np.bincount(labels))
    splits = list(StratifiedKFold(folds, shuffle=True, random_state=seed).split(inputs, labels))

    def judge(trial: Trial) -> Trial:
        risk = np.zeros(len(labels))
        for seen, held in splits:
            weights = _fit_network(
                inputs[seen], labels[seen], [*settings.inputs], trial, settings, seed
            )
            risk[held] = apply_network(weights, inputs[held], trial, settings, seed)[0].mean(axis=1)
        return trial | {"loss": log_loss(labels, risk) if np.isfinite(risk).all() else None}

    tried = training.side_by_side(judge, ParameterSampler(space, count, random_state=seed))
    trials = [trial for trial in tried if trial["loss"] is not None]
    if not trials:
        raise GlycoError("every trial of the search diverged; lower bedtime.learning_rates")
    return sorted(trials, key=lambda trial: trial["loss"])


class BedtimeNetworks(Model):
    """The network, its ablations and the two baselines, each with its Youden threshold."""

    extra_tables = ("doses", "physiology")

    def fit(self, cohort: Cohort) -> list[dict[str, Any]]:
        settings, seed, nights = self.settings, self.task.seed, self.task.nights(cohort)
        is_usable = nights.rows["is_earlier"] | (self.purpose != "later_days")
        nights = nights.where(is_usable & nights.rows["has_low"].notna())
        labels, days = nights.rows["has_low"].to_numpy(int), nights.series["cgm"]
        if np.bincount(labels, minlength=2).min() < _LEAST_OF_EACH_KIND:
            log.warning("  too few training nights with a low or without one, so no model")
            return []
        nights = _imputed(nights, days, settings.neighbours)
        z_scores = _fit_z_scores(nights.seen_with(settings.night_basal), settings)
        inputs = {
            basal: _network_inputs(nights.seen_with(basal), z_scores, settings)
            for basal in ("expected", "delivered")
        }
        best, *_ = trials = _random_search(inputs[settings.night_basal], labels, settings, seed)

        def fit_arm(name: str) -> Part:
            if name in BASELINES:
                arrays, risk = _fit_baseline(_baseline_features(nights, name, settings), labels)
            else:
                used, basal = settings.arms[name]
                arrays = _fit_network(inputs[basal], labels, used, best, settings, seed)
                risk = apply_network(arrays, inputs[basal], best, settings, seed)[0].mean(axis=1)
            return Part({"model": name, "threshold": youden_threshold(labels, risk)}, arrays)

        names = [*([NAME] if self.purpose == "production" else settings.arms), *BASELINES]
        for arm in training.side_by_side(fit_arm, names):
            self.parts[arm.info["model"].replace(":", "_").replace("+", "_")] = arm
        shared = {"model": "shared", "trials": trials, **self.provenance(nights.rows["patient_id"])}
        self.parts["shared"] = Part(shared, {"training_days": days, **z_scores})
        log.info(
            "  %d nights, %d with a low; search loss %.3f", len(labels), labels.sum(), best["loss"]
        )
        counts = {"nights": len(labels), "with_a_low": int(labels.sum())}
        return [counts | {"threshold": self.parts[NAME].info["threshold"]} | best]

    def _risk(self, arm: Part, nights: Nights) -> dict[str, np.ndarray]:
        """`probability`, `score`, and for a network its uncertainty and where it looked."""
        name, settings, shared = arm.info["model"], self.settings, self.parts["shared"]
        if name in BASELINES:
            features = _baseline_features(nights, name, settings)
            risk = predict_logistic(arm.arrays, features)
            # Ranked by glucose itself, so that it is the same rule in every fold.
            return {"probability": risk, "score": -features[:, 0] if name == BASELINES[0] else risk}
        inputs = _network_inputs(nights.seen_with(settings.arms[name][1]), shared.arrays, settings)
        best = shared.info["trials"][0]
        passes, attention = apply_network(arm.arrays, inputs, best, settings, self.task.seed)
        lower, upper = np.quantile(passes, [0.05, 0.95], axis=1)
        return {
            **dict.fromkeys(("probability", "score"), passes.mean(axis=1)),
            "probability_sd": passes.std(axis=1),
            "probability_lower": lower,
            "probability_upper": upper,
            **{
                f"attention_{branch}_step_{step + 1}": attention[:, at, step - length]
                for at, (branch, length) in enumerate(
                    zip(INPUTS, _input_lengths(settings), strict=True)
                )
                for step in range(length)
                if branch in settings.inputs and name == NAME
            },
        }

    def predict(self, cohort: Cohort, with_rivals: bool) -> pd.DataFrame:
        settings, nights = self.settings, self.task.nights(cohort)
        endings = pd.Series("", nights.rows.index)
        if self.purpose == "later_days" and not cohort.is_live:
            is_second = nights.rows["patient_id"].map(settings.is_in_second_cohort).astype(bool)
            is_scored = is_second | nights.rows["is_later"]
            endings = is_second[is_scored].map({True: SECOND_COHORT, False: LATER_NIGHTS})
            nights = nights.where(is_scored)
        if nights.rows.empty:
            return pd.DataFrame()
        nights = _imputed(nights, self.parts["shared"].arrays["training_days"], settings.neighbours)
        rivals = [arm for key, arm in self.parts.items() if key not in (NAME, "shared")]
        frames = []
        for arm in [self.parts[NAME], *rivals * with_rivals]:
            risk, threshold = self._risk(arm, nights), arm.info["threshold"]
            columns = {
                **nights.rows[["patient_id", "time"]],
                "model": (arm.info["model"] + endings).to_numpy(),
                "event": "hypo",
                "trained_on": "all",
                "probability": risk["probability"],
                "decision": risk["probability"] >= threshold,
                "score": risk["score"],
                "threshold": threshold,
            }
            frames.append(pd.DataFrame(columns | risk))
        return pd.concat(frames, ignore_index=True)

    def networks(self, person: Cohort) -> list[PortableNetwork]:
        settings, arm, (shared, arrays) = self.settings, self.parts[NAME], self.parts["shared"]
        nights = _imputed(self.task.nights(person), arrays["training_days"], settings.neighbours)
        series = _network_inputs(nights.seen_with(settings.night_basal), arrays, settings)
        best, weights = shared["trials"][0], arm.arrays
        branches = _shape(best, settings).to_keras(weights, series.shape[1])
        passes = keras.layers.Dense(settings.dropout_passes, "sigmoid")
        risks = passes(keras.layers.Flatten()(branches.output[:, :, : best["units"]]))
        is_used = np.repeat(weights["is_used"], best["units"])[:, None]
        kernels = _kernels_of_passes(weights, best, settings, self.task.seed) * is_used
        passes.set_weights([kernels, np.repeat(weights["output_bias"][0], settings.dropout_passes)])
        model = keras.Model(branches.input, keras.ops.mean(risks, axis=1, keepdims=True))
        z_scores = {k: v.tolist() for k, v in arrays.items() if k.startswith(("mean.", "sd."))}
        description = {
            "input": {"units": "z-scores", "series": INPUTS, "z_scores": z_scores},
            "output": {"units": "probability"},
            "limit_mg_dl": self.task.preparation.hypo_mg_dl,
            "thresholds": [arm.info["threshold"]],
        }
        check = series, self._risk(arm, nights)["probability"][:, None], nights.rows["time"]
        return [PortableNetwork(NAME, model, description, *check, ("doses", "bedtime"))]


_COLUMNS = {
    "accuracy": "Accuracy",
    "precision": "Precision",
    "specificity": "Specificity",
    "sensitivity": "Recall",
    "f1": "F1",
}
# The thesis's Table 8, on 77 later nights, and its external test: these columns, then the AUC.
_THESIS = {
    "cgm": (0.8312, 0.5417, 0.8226, 0.8667, 0.6667, 0.9065),
    "cgm+rai": (0.8571, 0.5909, 0.8548, 0.8667, 0.7027, 0.9430),
    "cgm+rai+ra": (0.8312, 0.5385, 0.8065, 0.9333, 0.6829, 0.9355),
    "cgm+rai+ra+glut4": (0.8701, 0.6087, 0.8548, 0.9333, 0.7368, 0.9215),
}
_THESIS_EXTERNAL = {"cgm+rai+ra+glut4": (0.8111, 0.9259, 0.96, 0.625, 0.7463, 0.9145)}


def _ablation(task: BedtimeTask, evidence: Evidence, ending: str) -> Table:
    settings, rows = task.settings, []
    for model, (inputs, basal) in sorted(settings.arms.items(), key=lambda arm: len(arm[1][0])):
        scores = task.scores(evidence, model + ending)
        rows.append(
            {"Inputs": "+".join(inputs), "Night basal": basal if inputs != ["cgm"] else ""}
            | {title: scores.text(metric, ".2f") for metric, title in _COLUMNS.items()}
            | {"AUC": scores.with_interval("roc_auc")}
            | {"Over the study's own": scores.with_interval(f"roc_auc_gain_over_{NAME}", "+.3f")}
        )
    ours = len(rows)
    for named, values in {LATER_NIGHTS: _THESIS, SECOND_COHORT: _THESIS_EXTERNAL}.get(
        ending, {}
    ).items():
        cells = [f"Thesis: {named}", "delivered" if named != "cgm" else ""]
        cells += [*(f"{value:.2f}" for value in values[:-1]), f"{values[-1]:.3f}", ""]
        rows.append(dict(zip(rows[0], cells, strict=True)))
    key = f"ablation{ending.replace(':', '_')}"
    return Table(
        f"{task.splits(evidence)[ending]}.", rows, 2, key, frozenset(range(ours, len(rows)))
    )


def _night_basal(task: BedtimeTask, evidence: Evidence) -> list[Block]:
    settings, splits = task.settings, task.splits(evidence)
    forms = {
        basal: model for model, (used, basal) in settings.arms.items() if used == settings.inputs
    }
    if len(forms) < 2:
        return []
    changes = [
        f"{title.lower()}, "
        + " to ".join(
            task.scores(evidence, forms[basal] + ending).text("roc_auc")
            for basal in ("expected", "delivered")
        )
        for ending, title in splits.items()
    ]
    return [
        Text(
            "The thesis feeds in the basal insulin delivered during the night. A pump that "
            "suspends for a low then gives the answer away, and nobody knows it at bedtime. The "
            "expected basal repeats the night before. From expected to delivered, the AUC goes: "
            f"{'; '.join(changes)}."
        )
    ]


def _examples(task: BedtimeTask, evidence: Evidence, rows: pd.DataFrame) -> Figure:
    settings = task.settings
    is_low, is_on = rows["label"], rows["decision"].astype(bool)
    outcomes = {
        "True positive": is_low & is_on,
        "True negative": ~is_low & ~is_on,
        "False positive": ~is_low & is_on,
        "False negative": is_low & ~is_on,
    }
    cases: dict[str, tuple[pd.DataFrame, dict] | None] = dict.fromkeys(outcomes)
    for title, chosen in outcomes.items():
        if chosen.any():
            row = rows[chosen].sort_values("probability").iloc[[chosen.sum() // 2]]
            nights = task.nights(evidence.cohort.only([*row["patient_id"]]))
            night = nights.where(nights.rows["time"] == row["time"].iloc[0])
            cases[title] = row, night.seen_with(settings.night_basal)
    return Figure(
        "Inputs (line) and attention (shade), on the night of median risk for each outcome.",
        bedtime_figures.examples(cases, settings.inputs, settings.step_min, evidence.unit),
        key="examples",
    )


def _chapter(task: BedtimeTask, evidence: Evidence) -> Chapter:
    settings, splits = task.settings, task.splits(evidence)
    ending, title = next(iter(splits.items()))
    rows = evidence.predictions[evidence.predictions["model"] == NAME + ending]
    rows = with_outcomes(rows, evidence.tables["nights"])
    chosen = [
        {"Fold": fold}
        | {
            k.replace("_", " "): f"{v:.3g}" if isinstance(v, float) else str(v)
            for k, v in trial.items()
        }
        for fold, models in evidence.models.items()
        for trial in models
    ]
    method: list[Block] = [
        Text(
            f"After Tziavaras 2024. At {settings.bedtime} the network sees a day of glucose, and "
            f"the next {settings.night_hours} hours of glucose appearance (Ra), insulin appearance "
            "(Rai) and surface GLUT4, simulated from the meals and insulin so far. A night has a "
            f"low if any value in it is below {evidence.unit.text(task.preparation.hypo_mg_dl)}. "
            f"Each fold tries {settings.trials} random settings on stratified folds of its "
            "training nights, and takes the threshold with the best Youden index on those. The "
            "logistic baseline sees bedtime glucose, its trend, four statistics of the day, and "
            "the mean Ra and Rai."
        ),
        Folded("What the search chose", [Table('Fold "all" is the split in time.', chosen)]),
    ]
    attention = bedtime_figures.attention_maps(rows, settings.inputs, settings.step_min)
    sections: dict[str, list[Block]] = {
        "Inputs, and the night's basal": [
            *_night_basal(task, evidence),
            *(_ablation(task, evidence, ending) for ending in splits),
            Text(
                "The thesis's figures are from 77 nights of OhioT1DM and 90 of SMARTDIAB. The "
                "cohorts differ, so only the baselines are a fair comparison."
            ),
        ],
        "Uncertainty": [
            Text(
                f"The risk is the mean of {settings.dropout_passes} passes with dropout on. Their "
                "spread shows how much the network's units disagree. It is not a confidence "
                "interval for the true risk."
            ),
            Figure(f"{title}.", bedtime_figures.uncertainty(rows), key="uncertainty"),
        ],
        "Attention": [
            Text(
                "Attention is shown as a multiple of an equal share. It weighs the LSTMs' states, "
                "so it shows where the network reads out, not what caused a low."
            ),
            Figure(f"{title}.", attention, key="attention"),
            _examples(task, evidence, rows),
        ],
    }
    return Chapter("A low tonight?", method, sections)


STUDY = Study(
    name=NAME,
    question="At bedtime: will there be a low tonight?",
    task=BedtimeTask,
    model=BedtimeNetworks,
    chapter=_chapter,
    settings=Bedtime,
    published=PUBLISHED,
    training_revision=2,
    scoring_revision=2,
)
