"""One door to the three learners, and to the three ways of sampling their training windows."""

import numpy as np
import pandas as pd

from glyco_pipeline.models import estimators, resampling, small_network
from glyco_pipeline.prepare.clinical_columns import Encoding, encode
from glyco_pipeline.prepare.features import glucose_features
from glyco_pipeline.prepare.night_windows import NightTask
from glyco_pipeline.store.model_files import Arrays
from glyco_pipeline.studies.night_features.settings import NightFeatures

CGM_FEATURES = 8
_PREDICTORS = {
    "forest": estimators.predict_forest,
    "lasso": estimators.predict_logistic,
    "network": small_network.predict_small_network,
}


def feature_table(
    windows: pd.DataFrame, task: NightTask, clinical: pd.DataFrame, encoding: Encoding
) -> pd.DataFrame:
    """The eight features, then any clinical columns."""
    features = glucose_features(windows[task.inputs].to_numpy()).set_axis(windows.index)
    return features.join(encode(clinical, encoding, windows["patient_id"]))


def thin_negatives(labels: np.ndarray, stride: int) -> np.ndarray:
    """Positions of every positive window and every nth negative one, as neighbours are alike."""
    return np.flatnonzero(labels | (np.cumsum(~labels) % stride == 1 % stride))


def resample(
    features: np.ndarray, labels: np.ndarray, sampling: str, settings: NightFeatures, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Only the CGM features are clustered or jittered: a window keeps its patient's facts."""
    cgm, rows = features[:, :CGM_FEATURES], np.arange(len(labels))
    if sampling == "over":
        rng = np.random.default_rng(seed)
        rows, cgm = resampling.oversample(cgm, labels, settings.oversampling_noise, rng)
    if sampling == "under":
        rows = resampling.undersample(cgm, labels, seed)
        cgm = cgm[rows]
    return np.hstack([cgm, features[rows, CGM_FEATURES:]]), labels[rows]


def fit(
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


def chance(learner: str, model: Arrays, features: np.ndarray) -> np.ndarray:
    return _PREDICTORS[learner](model, features)
