"""Berikov et al. 2022: a night low in 15 or 30 minutes, from eight features."""

import logging
from collections import defaultdict
from collections.abc import Iterator
from itertools import product
from typing import Any, Literal

import numpy as np
import pandas as pd
from pydantic import Field
from sklearn.model_selection import GroupKFold, KFold
from sklearn.preprocessing import StandardScaler

from glyco_pipeline.models import estimators, layers, resampling, small_network
from glyco_pipeline.models.backend import keras
from glyco_pipeline.models.export import PortableNetwork
from glyco_pipeline.prepare.clinical_columns import Encoding, encode, fit_encoding
from glyco_pipeline.prepare.features import glucose_features
from glyco_pipeline.prepare.night_windows import NightWindowing
from glyco_pipeline.prepare.splits import Fold, patient_folds
from glyco_pipeline.reports.blocks import Block, Evidence, Table, Text, number
from glyco_pipeline.scoring.baselines import BASELINES
from glyco_pipeline.scoring.window_metrics import ranking_metrics
from glyco_pipeline.settings.sections import (
    SLOT_MIN,
    Clock,
    Folds,
    Horizons,
    NightSection,
    Preparation,
)
from glyco_pipeline.store.model_files import Arrays, Part
from glyco_pipeline.store.warehouse import Cohort
from glyco_pipeline.studies.base import Study
from glyco_pipeline.tasks.base import Chapter, Model, Tables
from glyco_pipeline.tasks.night_alarm import NightAlarmTask, auc_cells, cohorts_differ

NAME = "night_features"
LEARNERS = ("forest", "lasso", "network")
SAMPLINGS = ("none", "over", "under")
_CGM_FEATURES = 8
_PREDICTORS = {
    "forest": estimators.predict_forest,
    "lasso": estimators.predict_logistic,
    "network": small_network.predict_small_network,
}
log = logging.getLogger(__name__)


class NightFeatures(NightSection):
    """Eight features, three learners. What is left unset follows the profile."""

    night_start: Clock = Field(default="00:00", description="First prediction of a night.")
    night_end: Clock = Field(default="06:00", description="Predictions stop before this.")
    horizons_min: Horizons = Field(default=[15, 30], description="How far labels look ahead.")
    window_slots: int = Field(default=9, ge=3, le=48, description="Slots behind the features.")
    low_slots: int = Field(default=3, ge=1, le=12, description="Consecutive slots that make a low.")
    long_gap_slots: int = Field(
        default=6, ge=3, le=48, description="A night that lacks this many in a row is left out."
    )
    negative_stride: int = Field(default=4, ge=1, description="Train on every nth negative window.")
    learner: Literal["forest", "lasso", "network"] = Field(
        default="forest", description="The learner of the study's own and its production model."
    )
    sampling: Literal["none", "over", "under"] = Field(
        default="none", description="The sampling of that model."
    )
    trees: int = Field(default=100, ge=1, description="Trees in the forest.")
    least_leaf: int = Field(default=5, ge=1, description="Fewest windows in a leaf.")
    lasso_c: float = Field(default=0.1, gt=0, description="Inverse strength of the L1 penalty.")
    hidden_units: int = Field(default=5, ge=1, le=30, description="Width of both hidden layers.")
    network_decay: float = Field(default=0.1, gt=0, description="The network's weight decay.")
    network_steps: int = Field(default=20, ge=1, description="Most Levenberg-Marquardt steps.")
    oversampling_noise: float = Field(
        default=0.05, ge=0, description="Noise on a copied window, as a share of each feature's SD."
    )

    def windowing(self, preparation: Preparation) -> NightWindowing:
        return NightWindowing(
            *(self.night_start, self.night_end, self.window_slots, self.horizons_min),
            *(preparation.hypo_mg_dl, self.low_slots, self.long_gap_slots),
        )

    def model_name(self, learner: str, sampling: str, has_clinical: bool) -> str:
        """The study's own model is chosen beforehand, never by its score."""
        if (learner, sampling, has_clinical) == (self.learner, self.sampling, False):
            return NAME
        return f"{NAME}:{learner}:{sampling}:{'clinical' if has_clinical else 'cgm'}"


PUBLISHED = {"trees": 500, "network_steps": 100}


class TenFoldNights(NightAlarmTask):
    question_settings = (*NightAlarmTask.question_settings, "window_slots")

    def folds(self, group_of: dict[str, str], settings: Folds) -> list[Fold]:
        """The paper's ten, in a cohort of any size that has the patients for them."""
        grouped = Folds(leave_one_out_up_to=settings.count, count=settings.count)
        return patient_folds(group_of, grouped, self.seed)

    def evaluate(self, predictions: pd.DataFrame, cohort: Cohort) -> Tables:
        seen = cohort.table("slots").dropna(subset="observed_mg_dl")
        recorded = self.windowing.night_of(seen["time"]).groupby(seen["patient_id"]).nunique()
        used = self.samples(cohort).groupby("patient_id")["night"].nunique()
        nights = pd.DataFrame({"recorded": recorded, "used": used}).fillna(0).reset_index()
        return super().evaluate(predictions, cohort) | {"nights": nights}


def _feature_table(
    windows: pd.DataFrame, windowing: NightWindowing, clinical: pd.DataFrame, encoding: Encoding
) -> pd.DataFrame:
    """The eight features, then any clinical columns."""
    features = glucose_features(windows[windowing.inputs].to_numpy()).set_axis(windows.index)
    return features.join(encode(clinical, encoding, windows["patient_id"]))


def thin_negatives(labels: np.ndarray, stride: int) -> np.ndarray:
    """Positions of every positive window and every nth negative one, as neighbours are alike."""
    return np.flatnonzero(labels | (np.cumsum(~labels) % stride == 1 % stride))


def _resample(
    features: np.ndarray, labels: np.ndarray, sampling: str, settings: NightFeatures, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Only the CGM features are clustered or jittered: a window keeps its patient's facts."""
    cgm, rows = features[:, :_CGM_FEATURES], np.arange(len(labels))
    if sampling == "over":
        rng = np.random.default_rng(seed)
        rows, cgm = resampling.oversample(cgm, labels, settings.oversampling_noise, rng)
    if sampling == "under":
        rows = resampling.undersample(cgm, labels, seed)
        cgm = cgm[rows]
    return np.hstack([cgm, features[rows, _CGM_FEATURES:]]), labels[rows]


def _fit_learner(
    learner: str, features: np.ndarray, labels: np.ndarray, settings: NightFeatures, seed: int
) -> Arrays:
    if learner == "forest":
        return estimators.fit_forest(features, labels, settings.trees, settings.least_leaf, seed)
    if learner == "lasso":
        return estimators.fit_logistic(features, labels, settings.lasso_c, is_lasso=True)
    return small_network.fit_small_network(
        features,
        labels.astype(float),
        [settings.hidden_units] * 2,
        settings.network_decay,
        settings.network_steps,
        np.random.default_rng(seed),
    )


def _odds(labels: np.ndarray) -> float:
    return float(labels.sum() / (~labels).sum())


def _chances(arm: Part, features: pd.DataFrame) -> np.ndarray:
    info = arm.info
    scaled = (features[info["features"]].to_numpy() - info["mean"]) / info["spread"]
    chances = _PREDICTORS[info["learner"]](arm.arrays, scaled)
    return estimators.restore_prior(chances, info["odds_factor"])


class FeatureLearners(Model):
    """Every arm: horizon x sampling x learner x clinical data or not."""

    uses_clinical = True

    def _fit_horizon(self, features: pd.DataFrame, labels: np.ndarray) -> Iterator[Part]:
        settings, seed, is_production = self.settings, self.task.seed, self.purpose == "production"
        kept = thin_negatives(labels, settings.negative_stride)
        scaler = StandardScaler().fit(features.to_numpy()[kept])
        scaled = scaler.transform(features.to_numpy()[kept])
        learners = [settings.learner] if is_production else LEARNERS
        for sampling in [settings.sampling] if is_production else SAMPLINGS:
            inputs, targets = _resample(scaled, labels[kept], sampling, settings, seed)
            for learner, width in product(learners, sorted({_CGM_FEATURES, features.shape[1]})):
                info = {
                    "learner": learner,
                    "sampling": sampling,
                    "has_clinical": width > _CGM_FEATURES,
                    "training_windows": len(targets),
                    "positive_windows": int(targets.sum()),
                    "features": list(features)[:width],
                    "mean": scaler.mean_[:width].tolist(),
                    "spread": scaler.scale_[:width].tolist(),
                    "odds_factor": _odds(labels) / _odds(targets),
                }
                yield Part(info, _fit_learner(learner, inputs[:, :width], targets, settings, seed))

    def fit(self, cohort: Cohort) -> list[dict[str, Any]]:
        windowing, is_production = self.task.windowing, self.purpose == "production"
        if (split := self.task.split(cohort)) is None:
            return []
        earlier, later = split
        clinical = pd.DataFrame() if is_production else cohort.table("clinical")
        encoding: Encoding = [] if clinical.empty else fit_encoding(clinical)
        if not encoding and not is_production:
            log.warning("  no clinical data that varies (--clinical), so those arms are skipped")
        seen, held = (_feature_table(part, windowing, clinical, encoding) for part in split)
        summaries = []
        for minutes, label in zip(windowing.horizons_min, windowing.labels, strict=True):
            for arm in self._fit_horizon(seen, earlier[label].to_numpy(bool)):
                info = arm.info
                info["horizon_min"] = minutes
                info["threshold"] = self.task.threshold(later, label, _chances(arm, held))
                summaries.append({k: v for k, v in info.items() if not isinstance(v, list)})
                # What Table 4 needs: the forest's importances and the lasso's coefficients.
                weights = arm.arrays.get("importances", arm.arrays.get("coefficients"))
                if weights is not None and info["sampling"] == "none" and not is_production:
                    named = zip(info["features"], weights.tolist(), strict=True)
                    summaries[-1]["predictors"] = dict(named)
                info.update(self.provenance(earlier["patient_id"]), encoding=encoding)
                data = "clinical" if info["has_clinical"] else "cgm"
                self.parts[f"{info['learner']}_{info['sampling']}_{data}_{minutes:03}_min"] = arm
            lows = f"{earlier[label].sum():,} of {len(earlier):,}"
            log.info("  %d min: %s training windows precede a low", minutes, lows)
        return summaries

    def predict(self, cohort: Cohort, with_rivals: bool) -> pd.DataFrame:
        arms = defaultdict(list)
        for arm in self.parts.values():  # by file name, so each arm's horizons ascend
            key = (arm.info[name] for name in ("learner", "sampling", "has_clinical"))
            arms[self.settings.model_name(*key)].append(arm)
        encoding = arm.info["encoding"] if with_rivals else []
        clinical = cohort.table("clinical") if encoding else pd.DataFrame()
        windows = self.task.samples(cohort)
        features = _feature_table(windows, self.task.windowing, clinical, encoding)
        frames = []
        for name in arms if with_rivals else [NAME]:
            chances = np.column_stack([_chances(arm, features) for arm in arms[name]])
            thresholds = [arm.info["threshold"] for arm in arms[name]]
            frames.append(self.task.prediction_rows(windows, name, chances, thresholds))
        return pd.concat(frames, ignore_index=True)

    def networks(self, person: Cohort) -> list[PortableNetwork]:
        if self.settings.learner != "network":
            return []
        arms, windows = list(self.parts.values()), self.task.samples(person)
        features = glucose_features(windows[self.task.windowing.inputs].to_numpy())
        inputs, logits = keras.Input((_CGM_FEATURES,), name="features"), []
        for info, arrays in arms:
            scaled = layers.stock_z_scores(inputs, info["mean"], info["spread"])
            log_prior = float(np.log(info["odds_factor"]))
            logits.append(small_network.small_network_in_keras(arrays, scaled) + log_prior)
        model = keras.Model(inputs, keras.ops.sigmoid(keras.ops.concatenate(logits, axis=1)))
        description = {"input": {"units": "as computed from mg/dL", "columns": list(features)}}
        description |= self.task.output_description([arm.info["threshold"] for arm in arms])
        chances = np.column_stack([_chances(arm, features) for arm in arms])
        check = features.to_numpy(), chances, windows["time"]
        return [PortableNetwork(NAME, model, description, *check, ("night_features", "night"))]


def _compare_grouping(task: NightAlarmTask, cohort: Cohort) -> Tables:
    """AUC at the longest horizon when folds keep patients together, and when they do not.

    The two differ in nothing else: the paper's thinned windows, no resampling, all of the other
    folds as training data. No model from here is stored or used.
    """
    settings, seed, label = task.settings, task.seed, task.windowing.labels[-1]
    windows, clinical = task.samples(cohort).dropna(), cohort.table("clinical")
    kept = thin_negatives(windows[label].to_numpy(bool), settings.negative_stride)
    windows = windows.iloc[kept]
    labels = windows[label].to_numpy(bool)
    groups = windows["patient_id"].map(cohort.table("patients").set_index("patient_id")["group_id"])
    count = min(10, groups.nunique())
    columns = ["folds", "learner", "has_clinical", "roc_auc", "roc_auc_in_range"]
    if count < 2:
        return {"grouping": pd.DataFrame(columns=columns)}
    splits = {
        "grouped": GroupKFold(count).split(windows, groups=groups),
        "ungrouped": KFold(count, shuffle=True, random_state=seed).split(windows),
    }
    scores: dict[tuple[str, str, bool], np.ndarray] = defaultdict(lambda: labels * np.nan)
    for kind, split in splits.items():
        log.info("  cross-validating with %s folds", kind)
        for training, held_out in split:
            if labels[training].all() or not labels[training].any():
                continue
            known = clinical[clinical["patient_id"].isin(windows["patient_id"].iloc[training])]
            table = _feature_table(
                windows, task.windowing, clinical, fit_encoding(known)
            ).to_numpy()
            table = StandardScaler().fit(table[training]).transform(table)
            for has_clinical in {False, not clinical.empty}:
                features = table if has_clinical else table[:, :_CGM_FEATURES]
                for learner in LEARNERS:
                    model = _fit_learner(
                        learner, features[training], labels[training], settings, seed
                    )
                    chances = _PREDICTORS[learner](model, features[held_out])
                    scores[kind, learner, has_clinical][held_out] = chances

    def auc(score: np.ndarray, chosen: np.ndarray | bool) -> float:
        chosen = chosen & ~np.isnan(score)
        return ranking_metrics(labels[chosen], score[chosen])["roc_auc"]

    in_range = windows["is_in_range"].to_numpy()
    rows = [(*key, auc(score, True), auc(score, in_range)) for key, score in scores.items()]
    return {"grouping": pd.DataFrame(rows, columns=columns)}


# The paper's Table 3. (horizon, sampling): sensitivity %, specificity % and AUC of the forest, the
# lasso and the network, each without and then with clinical data.
_TABLE_3 = {
    (15, "over"): "93.6 90.1 .958, 90.9 91.8 .953, 93.6 91.9 .962, 93.0 93.0 .968, "
    "90.5 91.4 .946, 90.8 89.1 .935",
    (15, "none"): "91.8 91.1 .959, 94.5 91.4 .970, 93.6 91.2 .957, 92.4 92.3 .958, "
    "88.6 92.6 .934, 90.3 91.0 .935",
    (15, "under"): "88.2 92.7 .953, 92.3 90.6 .956, 90.5 91.4 .947, 90.8 91.2 .947, "
    "90.0 90.2 .947, 91.9 88.9 .945",
    (30, "over"): "87.6 88.9 .927, 86.6 87.0 .911, 90.4 87.5 .932, 91.0 87.7 .940, "
    "87.6 88.0 .918, 84.6 87.2 .881",
    (30, "none"): "87.1 87.1 .920, 90.4 87.4 .942, 87.1 90.8 .928, 86.9 90.3 .933, "
    "86.6 88.7 .924, 83.3 86.3 .881",
    (30, "under"): "89.5 86.5 .912, 92.4 85.3 .923, 85.1 89.5 .913, 90.3 86.7 .920, "
    "85.1 87.5 .908, 85.2 84.8 .901",
}
_ARMS = [(learner, has) for learner in ("forest", "lasso", "network") for has in (False, True)]
# (horizon, sampling, learner, has clinical data): sensitivity %, specificity %, AUC
_PAPER_SCORES = {
    (*row, *arm): tuple(map(float, cell.split()))
    for row, cells in _TABLE_3.items()
    for arm, cell in zip(_ARMS, cells.split(","), strict=True)
}

# Table 4, as far as it lists CGM features: importance and direction.
_PAPER_PREDICTORS = {
    15: {
        "Minimum": "1.000, -",
        "LBGI": "0.786, +",
        "DLV": "0.723, +",
        "CONGA-1": "0.625, +",
        "LC": "0.542, -",
    },
    30: {"Minimum": "1.000, -", "LBGI": "0.845, +", "DLV": "0.589, +"},
}
_DATA = {False: "CGM", True: "CGM + clinical"}
_PREDICTORS_SHOWN = 12


def _table_3(evidence: Evidence, settings: NightFeatures, minutes: int, clinical: bool) -> Table:
    def row(model: str, labels: tuple[str, str, str], printed: tuple[float, ...]) -> dict[str, str]:
        scores = evidence.scores(model, "hypo", horizon_min=minutes)
        return dict(zip(("Learner", "Sampling", "Data"), labels, strict=True)) | {
            "Se, %": number(100 * scores.value("sensitivity"), ".1f"),
            "Sp, %": number(100 * scores.value("specificity"), ".1f"),
            **auc_cells(scores),
            "Paper: Se, Sp, AUC": "{:.1f}, {:.1f}, {:.3f}".format(*printed) if printed else "",
        }

    rows = [
        row(
            settings.model_name(learner, sampling, has_clinical),
            (learner, sampling, _DATA[has_clinical]),
            _PAPER_SCORES.get((minutes, sampling, learner, has_clinical), ()),
        )
        for learner, sampling, has_clinical in product(
            LEARNERS, SAMPLINGS, sorted({False, clinical})
        )
    ]
    rows += [row(name, (f"{name} rule", "", "CGM"), ()) for name in BASELINES]
    caption = f"Table 3, {minutes} minutes ahead: per window, pooled over held-out patients."
    return Table(caption, rows, label_columns=3, key=f"table_3_{minutes}_min")


def _table_4(models: pd.DataFrame, minutes: int, clinical: bool) -> Table:
    chosen = models[(models["horizon_min"] == minutes) & (models["has_clinical"] == clinical)]
    importances, coefficients = (
        pd.DataFrame(list(chosen.loc[chosen["learner"] == learner, "predictors"].dropna())).fillna(
            0
        )
        for learner in ("forest", "lasso")
    )
    rows = []
    for name, importance in importances.mean().nlargest(_PREDICTORS_SHOWN).items():
        sign = int(np.sign(coefficients[name]).median())
        agreeing = (np.sign(coefficients[name]) == sign).sum()
        rows.append(
            {
                "Predictor": name,
                "Importance": number(importance / importances.mean().max()),
                "Direction": {1: "+", -1: "-", 0: "none"}[sign],
                "Folds that agree": f"{agreeing} of {len(coefficients)}",
                "Paper": _PAPER_PREDICTORS.get(minutes, {}).get(name, ""),
            }
        )
    return Table(f"Table 4, {minutes} minutes ahead.", rows, key=f"table_4_{minutes}_min")


def _grouping(evidence: Evidence, minutes: int) -> list[Block]:
    aucs = evidence.tables["grouping"].set_index(["learner", "has_clinical", "folds"])
    if aucs.empty:
        return [Text("This comparison needs at least two scored patients with usable nights.")]
    rows = []
    for (learner, has_clinical), arm in aucs.groupby(level=[0, 1]):
        cells = {"Learner": learner, "Data": _DATA[has_clinical]}
        for metric, title in (("roc_auc", "AUC"), ("roc_auc_in_range", "Not yet low")):
            grouped, ungrouped = arm[metric].droplevel([0, 1]).reindex(["grouped", "ungrouped"])
            cells[f"{title}: grouped"] = number(grouped)
            cells[f"{title}: ungrouped"] = number(ungrouped)
            cells[f"{title}: flattery"] = number(ungrouped - grouped, "+.3f")
        rows.append(cells)
    return [
        Text(
            "The paper does not say that its folds keep a patient together. If windows are dealt "
            "out at random, a model is tested on near copies of what it trained on, and clinical "
            "columns tell it whose they are. Here the same cross-validation is run both ways. The "
            "ungrouped figures are a leak on purpose, and no result."
        ),
        Table(f"{minutes} minutes ahead, without resampling.", rows, 2, key="ungrouped_folds"),
    ]


def _chapter(task: NightAlarmTask, evidence: Evidence) -> Chapter:
    settings = task.settings
    models = pd.DataFrame(model for fold in evidence.models.values() for model in fold)
    clinical, nights = bool(models["has_clinical"].any()), evidence.tables["nights"]
    table_3: list[Block] = [
        cohorts_differ("406 people in hospital, and means over its folds"),
        *(_table_3(evidence, settings, minutes, clinical) for minutes in settings.horizons_min),
    ]
    if not clinical:
        table_3.insert(
            1,
            Text(
                "The arms with clinical data were skipped: there is none that varies "
                "between training patients. Give it with --clinical."
            ),
        )
    table_4: list[Block] = [
        Text(
            "Importance is the forest's, averaged over folds and scaled to the greatest. Direction "
            "is the sign of the lasso's coefficient in most folds: + means that a higher value "
            "raises the risk when the other predictors stay as they are. Related predictors can "
            "share out an effect, or take opposite signs."
        ),
        *(_table_4(models, minutes, clinical) for minutes in settings.horizons_min),
    ]
    method = (
        f"After Berikov et al. 2022. Eight features of the last {settings.window_slots * SLOT_MIN} "
        f"minutes predict a low of at least {settings.low_slots * SLOT_MIN} minutes, from "
        f"{settings.night_start} to {settings.night_end}. Of {nights['recorded'].sum():,.0f} "
        f"nights, {nights['used'].sum():,.0f} are used; the others lie in dropped periods or have "
        f"a gap of {settings.long_gap_slots * SLOT_MIN} minutes or more. The study's own model was "
        f"fixed beforehand: {settings.learner}, sampling {settings.sampling}, CGM alone. Scaling, "
        "imputation and resampling see training windows only, and every night window of a held-out "
        "patient is scored."
    )
    return Chapter(
        title="Night lows from eight features",
        sections={
            "Learners and sampling": table_3,
            "Predictors": table_4,
            "What ungrouped folds would claim": _grouping(evidence, settings.horizons_min[-1]),
        },
        method=[Text(method)],
    )


STUDY = Study(
    name=NAME,
    question="Will there be a night low in 15 or 30 minutes?",
    task=TenFoldNights,
    model=FeatureLearners,
    experiment=_compare_grouping,
    chapter=_chapter,
    settings=NightFeatures,
    published=PUBLISHED,
    training_revision=1,
    scoring_revision=2,
)
