import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from glyco_pipeline.prepare.bedtime_features import HISTORY, bedtime_features


def features(days):
    return bedtime_features(np.array(days, float), 144, 70)


def test_by_hand_after_two_nights_one_of_them_at_the_limit():
    days = np.full((2, 288), 150.0)
    days[0, 30], days[1, 200:208], days[1, -4:] = 70, 60, [120, 110, 105, 100]
    found = features(days).iloc[1]
    assert np.exp(found[["glucose", "heading", "change", "lowest", "recent_peak"]]).tolist() == (
        pytest.approx([100, 80, 100 / 150, 60, 150])
    )
    # The day's low is no night's, and three nights of the typical 0.3 and 85 are added.
    assert expit(found["low_nights"]) == pytest.approx((0.5 + 0 + 3 * 0.3) / 5, abs=1e-4)
    assert np.exp(found["usual_nadir"]) == pytest.approx((70 * 150 * 85**3) ** (1 / 5))
    assert found["time_below"] ** 2 == pytest.approx((0 + 8 / 288 + 0.025) / 3)
    assert found["known_nights"] == 2


def test_later_days_change_nothing():
    days = np.random.default_rng(0).uniform(50, 250, (100, 288))
    pd.testing.assert_frame_equal(features(days[:40]), features(days)[:40], check_exact=True)


def test_a_night_is_forgotten_after_28_and_after_90_days():
    days = np.full((100, 288), 150.0)
    quiet = features(days)
    days[0, 30] = 50
    is_remembered = (features(days) - quiet).abs() > 1e-9
    assert is_remembered[["time_below", "low_nights", "low_nights_long"]].sum().tolist() == [
        14,
        28,
        90,
    ]


def test_unrecorded_nights_are_unknown_rather_than_quiet():
    days = np.full((30, 288), np.nan)
    days[-1, 100:] = 150  # under half of the night
    found = features(days).iloc[-1]
    assert (found["known_nights"], expit(found["low_nights"])) == (0, pytest.approx(0.3))
    assert np.isfinite(found[list(HISTORY)]).all()


def test_a_15_minute_sensor_gives_about_the_same():
    days = np.tile(130 + 70 * np.sin(np.arange(288) / 20), (10, 1))
    slow = np.where(np.arange(288) % 3 == 2, days, np.nan)
    np.testing.assert_allclose(features(slow), features(days), atol=0.02)
