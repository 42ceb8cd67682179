"""Berikov et al. 2022: a night low in 15 or 30 minutes, from eight features."""

import logging
from collections import defaultdict
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from sklearn.model_selection import GroupKFold, KFold
from sklearn.preprocessing import StandardScaler

from glyco_pipeline.models import estimators, layers, resampling, small_network
from glyco_pipeline.models.backend import keras
from glyco_pipeline.models.export import PortableNetwork
from glyco_pipeline.prepare.clinical_columns import Encoding, encode, fit_encoding
from glyco_pipeline.prepare.features import glucose_features
from glyco_pipeline.prepare.night_windows import NightWindowing
from glyco_pipeline.scoring.window_metrics import ranking_metrics
from glyco_pipeline.store.model_files import Arrays, Part
from glyco_pipeline.store.warehouse import Cohort
from glyco_pipeline.studies.base import Study
from glyco_pipeline.studies.night_features_chapter import chapter
from glyco_pipeline.studies.night_features_task import (
    LEARNERS,
    NAME,
    PUBLISHED,
    SAMPLINGS,
    NightFeatures,
    TenFoldNights,
)
from glyco_pipeline.tasks.base import Tables
from glyco_pipeline.tasks.night_alarm import NightAlarmTask, NightModel
from glyco_pipeline.tasks.night_operating_point import (
    ALARM,
    alarm_description,
    alarm_inputs,
    fit_alarm,
    with_alarm,
)

_CGM_FEATURES = 8
_PREDICTORS = {
    "forest": estimators.predict_forest,
    "lasso": estimators.predict_logistic,
    "network": small_network.predict_small_network,
}
log = logging.getLogger(__name__)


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


class FeatureLearners(NightModel):
    """Every arm: horizon x sampling x learner x clinical data or not. And the alarm."""

    uses_clinical = True

    @property
    def _arms(self) -> list[Part]:
        """By file name, so each arm's horizons ascend."""
        return [part for name, part in self.parts.items() if name != ALARM]

    def _alarm_inputs(self, windows: pd.DataFrame) -> pd.DataFrame:
        glucose = windows[self.task.windowing.inputs]
        return alarm_inputs(glucose, glucose_features(glucose.to_numpy()))

    def _name(self, arm: Part) -> str:
        key = (arm.info[name] for name in ("learner", "sampling", "has_clinical"))
        return self.settings.model_name(*key)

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
        if (split := self.task.split(windows := self.task.samples(cohort))) is None:
            return []
        earlier, later, source = split
        self.parts, tuning = fit_alarm(self.task, cohort, windows, self._alarm_inputs(windows))
        tuning = {"paper_thresholds_from": source, **tuning}
        clinical = pd.DataFrame() if is_production else cohort.table("clinical")
        encoding: Encoding = [] if clinical.empty else fit_encoding(clinical)
        if not encoding and not is_production:
            log.warning("  no clinical data that varies (--clinical), so those arms are skipped")
        seen, held = (_feature_table(part, windowing, clinical, encoding) for part in split[:2])
        summaries = []
        for minutes, label in zip(windowing.horizons_min, windowing.labels, strict=True):
            for arm in self._fit_horizon(seen, earlier[label].to_numpy(bool)):
                info = arm.info
                info["horizon_min"] = minutes
                info["threshold"] = self.task.threshold(later, label, _chances(arm, held))
                summaries.append({k: v for k, v in info.items() if not isinstance(v, list)})
                if self._name(arm) == NAME:
                    summaries[-1] |= tuning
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
        for arm in self._arms:
            arms[self._name(arm)].append(arm)
        encoding = arm.info["encoding"] if with_rivals else []
        clinical = cohort.table("clinical") if encoding else pd.DataFrame()
        windows = self.task.samples(cohort)
        features = _feature_table(windows, self.task.windowing, clinical, encoding)
        frames = []
        for name in arms if with_rivals else [NAME]:
            chances = np.column_stack([_chances(arm, features) for arm in arms[name]])
            thresholds = [arm.info["threshold"] for arm in arms[name]]
            rows = self.task.prediction_rows(windows, name, chances, thresholds)
            if name == NAME and ALARM in self.parts:
                rows = with_alarm(rows, self.parts[ALARM], windows, self._alarm_inputs(windows))
            frames.append(rows)
        return pd.concat(frames, ignore_index=True)

    def networks(self, person: Cohort) -> list[PortableNetwork]:
        if self.settings.learner != "network":
            return []
        arms, windows = self._arms, self.task.samples(person)
        features = glucose_features(windows[self.task.windowing.inputs].to_numpy())
        inputs, logits = keras.Input((_CGM_FEATURES,), name="features"), []
        for info, arrays in arms:
            scaled = layers.stock_z_scores(inputs, info["mean"], info["spread"])
            log_prior = float(np.log(info["odds_factor"]))
            logits.append(small_network.small_network_in_keras(arrays, scaled) + log_prior)
        model = keras.Model(inputs, keras.ops.sigmoid(keras.ops.concatenate(logits, axis=1)))
        description = {"input": {"units": "as computed from mg/dL", "columns": list(features)}}
        description |= self.task.output_description([arm.info["threshold"] for arm in arms])
        description |= alarm_description(self.parts)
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


STUDY = Study(
    name=NAME,
    question="Will there be a night low in 15 or 30 minutes?",
    task=TenFoldNights,
    model=FeatureLearners,
    experiment=_compare_grouping,
    chapter=chapter,
    settings=NightFeatures,
    published=PUBLISHED,
    training_revision=2,
    scoring_revision=4,
)
