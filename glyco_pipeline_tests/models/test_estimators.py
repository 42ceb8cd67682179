from concurrent.futures import ThreadPoolExecutor
from itertools import combinations

import numpy as np
import pytest
from scipy.optimize import approx_fprime
from scipy.spatial.distance import cdist
from scipy.special import expit
from sklearn.ensemble import RandomForestClassifier

from glyco_pipeline.models import autoregression, estimators, resampling, small_network
from glyco_pipeline.studies.night_features import thin_negatives


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_k_medoids_picks_medians_and_not_means():
    points = np.array([[0.0], [1], [2], [3], [14], [100], [101], [109]])
    assert list(resampling.k_medoids(points, 2, seed=0)) == [2, 6]


@pytest.mark.parametrize("seed", range(3))
def test_k_medoids_finds_the_optimum_of_an_exhaustive_search(seed, rng):
    points = np.repeat([[0, 0], [20, 0], [0, 20]], 7, axis=0) + rng.normal(size=(21, 2))
    distances = cdist(points, points)
    best = min(
        combinations(range(21), 3), key=lambda chosen: distances[:, chosen].min(axis=1).sum()
    )
    assert tuple(resampling.k_medoids(points, 3, seed)) == best


def test_k_medoids_with_fewer_distinct_points_than_clusters():
    assert list(resampling.k_medoids(np.array([[1.0], [1], [2]]), 3, seed=0)) == [0, 2]


def test_resampling_balances_the_classes(rng):
    points, labels = rng.normal(size=(4000, 2)) * [1, 100], np.arange(4000) < 40
    under = resampling.undersample(points, labels, seed=0)
    assert (labels[under].sum(), len(set(under))) == (40, 80)
    source, rows = resampling.oversample(points, labels, 0.05, rng)
    assert (labels[source].sum(), len(rows)) == (3960, 7920)
    np.testing.assert_array_equal(rows[:4000], points)
    np.testing.assert_allclose((rows - points[source])[4000:].std(axis=0), [0.05, 5], rtol=0.05)


def test_thinning_keeps_every_positive_and_every_fourth_negative():
    labels = np.array([0, 0, 1, 1, 0, 0, 0, 0, 0, 0, 0], bool)
    assert list(thin_negatives(labels, 4)) == [0, 2, 3, 6, 10]
    assert len(thin_negatives(labels, 1)) == 11


def test_the_jacobian_matches_finite_differences(rng):
    widths, features = [3, 5, 5, 1], rng.normal(size=(4, 3))
    parameters = rng.normal(size=4 * 5 + 6 * 5 + 6)
    numeric = approx_fprime(parameters, small_network.outputs, 1e-7, widths, features)
    np.testing.assert_allclose(
        small_network.jacobian(parameters, widths, features), numeric, atol=1e-5
    )


def test_levenberg_marquardt_recovers_known_coefficients(rng):
    features = rng.normal(size=(100, 2))
    targets = expit(features @ [2, -1] + 0.5)
    model = small_network.fit_small_network(features, targets, [], 1e-12, 50, rng)
    np.testing.assert_allclose(model["parameters"], [2, -1, 0.5], atol=1e-6)


def test_the_five_five_network_solves_exclusive_or(rng):
    features, targets = np.array([[-1.0, -1], [-1, 1], [1, -1], [1, 1]]), np.array([0.0, 1, 1, 0])
    model = small_network.fit_small_network(features, targets, [5, 5], 1e-6, 100, rng)
    np.testing.assert_allclose(
        small_network.predict_small_network(model, features), targets, atol=0.01
    )


def test_a_stored_forest_predicts_as_scikit_learn_does(rng):
    features, unseen = rng.normal(size=(2, 300, 4))
    labels = features[:, 0] * features[:, 1] > 0.2
    forest = RandomForestClassifier(20, min_samples_leaf=3, random_state=0).fit(features, labels)
    found = estimators.predict_forest(estimators.forest_arrays(forest), unseen)
    np.testing.assert_allclose(found, forest.predict_proba(unseen)[:, 1], atol=1e-6)


def test_the_lasso_zeroes_noise_and_keeps_the_direction(rng):
    features = rng.normal(size=(500, 3))
    model = estimators.fit_logistic(features, features[:, 0] < features[:, 1], 0.02, is_lasso=True)
    assert list(np.sign(model["coefficients"])) == [-1, 1, 0]


def test_the_lasso_is_the_same_beside_other_folds(rng):
    features = rng.normal(size=(3000, 1)) + rng.normal(size=(3000, 8))
    labels = features[:, 0] + rng.normal(size=3000) > 0

    def fit(_):
        return estimators.fit_logistic(features, labels, is_lasso=True)["coefficients"].tobytes()

    alone = fit(None)
    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(fit, range(40))) == {alone}


def test_youden_threshold_and_prior_by_hand():
    labels, scores = np.array([0, 0, 0, 1, 0, 1, 1]), np.array([1, 2, 3, 4, 5, 6, 7]) / 10
    assert estimators.youden_threshold(labels, scores) == pytest.approx(0.35)  # Se 1, Sp 3/4
    assert list(estimators.restore_prior(np.array([0, 0.5, 1]), 1 / 9)) == pytest.approx(
        [0, 0.1, 1]
    )


def test_autoregression_learns_to_extend_a_line(rng):
    lines = rng.uniform(80, 200, (50, 1)) + rng.normal(size=(50, 1)) * np.arange(3)
    coefficients = autoregression.fit_autoregression(lines)
    np.testing.assert_allclose(coefficients, [-1, 2, 0], atol=1e-6)
    path = autoregression.forecast(coefficients, np.array([[100.0, 95, 90]]), 3)
    np.testing.assert_allclose(path, [[85, 80, 75]])
    assert autoregression.without_gaps(np.array([[0.0, 90, 0, 80]])).tolist() == [[90, 90, 80, 80]]
