"""Classifiers of feature rows. Fitting gives plain arrays, and predicting needs only those."""

import threading
from contextlib import nullcontext

import numpy as np
from scipy.special import expit
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_curve

from glyco_pipeline.store.model_files import Arrays

_LEAF = -1
_LIBLINEAR_LOCK = threading.Lock()  # it has one random generator for all threads


def fit_logistic(
    features: np.ndarray, labels: np.ndarray, strength: float = 1.0, is_lasso: bool = False
) -> Arrays:
    """`strength` is scikit-learn's C: the smaller, the more is shrunk."""
    lasso = {"l1_ratio": 1, "solver": "liblinear", "intercept_scaling": 10} if is_lasso else {}
    fitted = LogisticRegression(C=strength, max_iter=1000, random_state=0, **lasso)
    with _LIBLINEAR_LOCK if is_lasso else nullcontext():
        fitted.fit(features, labels)
    return {"coefficients": fitted.coef_[0], "intercept": fitted.intercept_}


def predict_logistic(model: Arrays, features: np.ndarray) -> np.ndarray:
    return expit(features @ model["coefficients"] + model["intercept"])


def forest_arrays(forest: RandomForestClassifier) -> Arrays:
    """All trees' nodes end to end. A pickled forest would not survive a scikit-learn upgrade."""
    trees = [estimator.tree_ for estimator in forest.estimators_]
    return {
        "roots": np.cumsum([0, *(tree.node_count for tree in trees[:-1])]),
        "left": np.concatenate([tree.children_left for tree in trees]).astype(np.int32),
        "right": np.concatenate([tree.children_right for tree in trees]).astype(np.int32),
        "feature": np.concatenate([tree.feature for tree in trees]).astype(np.int16),
        "threshold": np.concatenate([tree.threshold for tree in trees]),
        "chance": np.concatenate([tree.value[:, 0, 1] for tree in trees]).astype(np.float32),
        "importances": forest.feature_importances_,
    }


def fit_forest(
    features: np.ndarray, labels: np.ndarray, trees: int, least_leaf: int, seed: int
) -> Arrays:
    forest = RandomForestClassifier(
        trees, min_samples_leaf=least_leaf, random_state=seed, n_jobs=-1
    )
    return forest_arrays(forest.fit(features, labels))


def predict_forest(model: Arrays, features: np.ndarray) -> np.ndarray:
    features = features.astype(np.float32)  # as scikit-learn compares them
    total = np.zeros(len(features))
    for root in model["roots"]:
        node = np.full(len(features), root)
        rows = np.arange(len(features))
        while len(rows := rows[model["left"][node[rows]] != _LEAF]):
            at = node[rows]
            goes_left = features[rows, model["feature"][at]] <= model["threshold"][at]
            node[rows] = root + np.where(goes_left, model["left"][at], model["right"][at])
        total += model["chance"][node]
    return total / len(model["roots"])


def youden_threshold(labels: np.ndarray, scores: np.ndarray) -> float:
    """The cut with most sensitivity plus specificity, halfway down to the next lower score."""
    false_rate, true_rate, cuts = roc_curve(labels, scores, drop_intermediate=False)
    best = 1 + int(np.argmax((true_rate - false_rate)[1:]))
    return float(cuts[best : best + 2].mean())


def restore_prior(chance: np.ndarray, odds_factor: float) -> np.ndarray:
    """Undo the change that resampling made to the odds of the event."""
    return chance * odds_factor / (chance * odds_factor + 1 - chance)
