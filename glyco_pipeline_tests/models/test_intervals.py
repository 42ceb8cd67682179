"""On invented people whose next reading has a known distribution."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.stats import norm

from glyco_pipeline.models import intervals
from glyco_pipeline.settings.sections import Preparation

LIMITS = Preparation()
MEMORY, USUAL = 0.9, np.log(115)


def person(slots, seed, noise=0.15):
    """Log glucose is autoregressive, and the forecast for the next slot is its true median."""
    logs = lfilter([1], [1, -MEMORY], np.random.default_rng(seed).normal(0, noise, slots))
    readings = pd.Series(
        np.exp(USUAL + logs), pd.date_range("2025-01-01", periods=slots, freq="5min")
    )
    return intervals.Forecasts(readings, np.arange(slots), np.exp(USUAL + MEMORY * logs), 5)


def fit(people, level=0.9):
    later = [np.arange(len(each.at)) >= 0.7 * len(each.at) for each in people]
    return intervals.fit_distribution(people, later, LIMITS, level, 0)


def described(model, forecasts):
    rows = pd.DataFrame(intervals.describe(model, forecasts, LIMITS, 0.9))
    return rows.assign(outcome=forecasts.outcomes, range=forecasts.ranges)


def is_held(rows):
    return rows["outcome"].between(rows["lower_mg_dl"], rows["upper_mg_dl"])


@pytest.fixture(scope="module")
def model():
    return fit([person(6000, seed) for seed in (1, 2)])


def test_conformal_tails_leave_out_five_percent_on_each_side():
    assert list(intervals.tails(np.arange(1.0, 100), 0.9)) == [5, 95]


def test_a_range_begins_at_its_edge():
    assert list(intervals.range_of(np.array([69, 70, 249, 250, np.nan]))) == [0, 1, 5, 6, 7]


def test_a_stranger_gets_the_true_quantiles_and_chances(model):
    stranger = person(12_000, 3)
    rows = described(model, stranger)
    assert list(is_held(rows).groupby(rows["range"]).mean()[:6]) == pytest.approx(
        [0.9] * 6, abs=0.03
    )
    # exp(1.645 * 0.15) is 1.28, so the interval reaches further up than down.
    ratios = rows[["lower_mg_dl", "upper_mg_dl"]].div(stranger.mg_dl, axis=0).median()
    assert list(ratios) == pytest.approx([1 / 1.28, 1.28], abs=0.02)
    true_chance = norm.cdf(np.log(69.5 / stranger.mg_dl) / 0.15)
    assert np.abs(rows["probability_hypo"] - true_chance).mean() < 0.025
    assert ((rows["lower_mg_dl"] <= 69.5) | (rows["probability_hypo"] <= 0.05)).all()


def test_a_forecast_that_is_worse_than_in_training_widens_its_own_intervals(model):
    stranger = person(8000, 4)
    blur = np.exp(np.random.default_rng(0).normal(0, 0.2, 8000))
    worse = replace(stranger, mg_dl=stranger.mg_dl * blur)
    # Forecasts that are weeks apart tell each other nothing, as at the start of a recording.
    unaided = described(model, worse.only(np.arange(0, 8000, 200)))
    rows = described(model, worse)
    widths = rows["upper_mg_dl"] - rows["lower_mg_dl"]
    assert widths[::200].mean() > 1.1 * (unaided["upper_mg_dl"] - unaided["lower_mg_dl"]).mean()
    assert is_held(rows[2000:]).mean() == pytest.approx(0.9, abs=0.03)


def test_errors_that_the_point_model_was_fitted_to_do_not_size_the_intervals():
    honest = person(4000, 5)
    is_fitted = honest.at < 0.7 * 4000
    halfway = np.sqrt(honest.mg_dl * np.nan_to_num(honest.outcomes, nan=100))
    overfitted = replace(honest, mg_dl=np.where(is_fitted, halfway, honest.mg_dl))
    told, untold = (
        intervals.fit_distribution([overfitted], [flags], LIMITS, 0.9, 0)["bound_log_odds"]
        for flags in (~is_fitted, is_fitted)
    )
    assert (np.diff(told) > 1.5 * np.diff(untold)).all()


@pytest.mark.parametrize("last", [0, 700, 703, 1000])
def test_nothing_later_changes_a_forecasts_interval_or_chance(model, last):
    whole = replace(person(1200, 6), horizon_min=30)
    whole.readings.iloc[701:705] = np.nan
    cut = replace(whole.only(whole.at <= last), readings=whole.readings[: last + 1])
    expected, found = (described(model, each).drop(columns="outcome") for each in (whole, cut))
    pd.testing.assert_frame_equal(found, expected[: last + 1], rtol=1e-9)


def test_a_flat_trace_and_a_senseless_forecast_still_get_numbers():
    flat = person(300, 0, noise=0)
    model = fit([flat])
    for forecasts in (flat, replace(flat, mg_dl=np.full(300, -5.0))):
        rows = described(model, forecasts)
        assert np.isfinite(rows.drop(columns="outcome")).all(axis=None)
        assert rows["probability_hypo"].between(0, 1).all()
        assert (rows["lower_mg_dl"] <= forecasts.mg_dl).all()
    assert described(model, flat.only(flat.at[:0])).empty
