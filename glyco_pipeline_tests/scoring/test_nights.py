import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

from glyco_pipeline.scoring.night_statistics import autocorrelation, compare_nights, mage
from glyco_pipeline.scoring.window_metrics import resampled_auc
from glyco_pipeline.tasks.night_alarm import episode_accuracy
from glyco_pipeline_tests.helpers import MORNING, readings


def test_episode_accuracy_asks_a_whole_horizon_ahead():
    slots = np.arange(100)
    rows = readings([120] * 100).assign(
        patient_id="p",
        decision=np.isin(slots, [14, 35, 36, 37, 38, 39, 54]),
        is_in_range=slots != 54,
    )
    # Foreseen; on only from 25 minutes ahead; already low back then; before any prediction.
    starts = MORNING + pd.to_timedelta([5 * slot for slot in (20, 40, 60, 2)], "min")
    found = episode_accuracy(rows, pd.DataFrame({"patient_id": "p", "time": starts}), 30)
    assert dict(zip(found["metric"], found["value"], strict=True)) == {
        "episode_accuracy": 0.5,
        "episodes_at_horizon": 2,
    }


def test_resampled_auc_equals_a_weighted_auc():
    rng = np.random.default_rng(0)
    owner, labels = rng.integers(0, 3, 200), rng.random(200) < 0.3
    scores = rng.integers(0, 5, 200) + labels  # with many ties
    windows = pd.DataFrame(
        {"patient_id": np.array(list("abc"))[owner], "label": labels, "score": scores}
    )
    drawn = np.array([[1, 1, 1], [0, 2, 1], [3, 0, 0]])
    expected = [roc_auc_score(labels, scores, sample_weight=weights[owner]) for weights in drawn]
    np.testing.assert_allclose(resampled_auc(windows, list("abc"), drawn), expected)


def test_mage_ignores_wiggles_smaller_than_one_sd():
    assert mage(np.array([100.0, 150, 145, 200, 120, 125, 80, 160, 155])) == (100 + 120 + 80) / 3
    assert np.isnan(mage(np.full(5, 100.0)))


def test_autocorrelation_by_hand():
    # Deviations -2, -1, 0, 1, 2, whose squares sum to 10.
    assert autocorrelation(np.array([1.0, 2, 3, 4, 5]), 1) == pytest.approx(0.4)
    assert autocorrelation(np.array([1.0, 2, np.nan, 4, 5]), 2) == pytest.approx(-0.1)


def test_the_paired_test_pairs_patients():
    rows = [
        ("a", True, 90), ("a", False, 95), ("a", False, 105),
        ("b", True, 100), ("b", False, 120),
        ("c", True, 110), ("c", False, 140),
        ("never low", False, 300),
    ]  # fmt: skip
    nights = pd.DataFrame(rows, columns=["patient_id", "has_low", "mean"]).assign(night=MORNING)
    (test,) = compare_nights(nights).itertuples()
    # Differences -10, -20, -30. With two degrees of freedom, p = 1 - |t| / sqrt(2 + t^2).
    assert (test.patients, test.with_low, test.without_low) == (3, 100, 120)
    assert (test.t, test.p) == pytest.approx((-(12**0.5), 1 - (12 / 14) ** 0.5))
