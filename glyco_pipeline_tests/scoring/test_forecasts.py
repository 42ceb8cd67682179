import numpy as np
import pandas as pd
import pytest

from glyco_pipeline.prepare import scale_windows as inputs
from glyco_pipeline.reports.blocks import Scores
from glyco_pipeline.scoring.error_grids import clarke_zones, parkes_zones
from glyco_pipeline.scoring.forecast_errors import delay_min
from glyco_pipeline.scoring.gate import value_of
from glyco_pipeline.settings.loading import parse_settings
from glyco_pipeline.studies import forecast_revision_2
from glyco_pipeline.tasks.forecast import ForecastTask, PersonalForecastTask
from glyco_pipeline_tests.helpers import GAP, at, cohort_of, dose_tables


def forecast_settings(profile="fast", **changes):
    return parse_settings({"profile": profile, "forecast": changes}).for_study("forecast")


@pytest.mark.parametrize(
    ("reading", "forecast", "clarke", "parkes"),
    [
        (100, 120, "A", "A"),
        (100, 121, "B", "A"),
        (100, 79, "B", "A"),
        (100, 130, "B", "B"),
        (45, 65, "A", "A"),
        (50, 90, "D", "C"),
        (50, 130, "D", "D"),
        (30, 200, "E", "E"),
        (60, 200, "E", "D"),
        (100, 215, "C", "C"),
        (170, 50, "C", "C"),
        (300, 170, "D", "B"),
        (300, 120, "D", "C"),
        (300, 50, "E", "D"),
        (600, 470, "B", "B"),
    ],
)
def test_error_grid_zones(reading, forecast, clarke, parkes):
    pair = np.array([reading], float), np.array([forecast], float)
    assert ["ABCDE"[zones(*pair)[0]] for zones in (clarke_zones, parkes_zones)] == [clarke, parkes]


def test_the_intervals_of_versions_stored_before_revision_3():
    arrays = {"spread_slopes": np.array([0, 1, 0, 0, 0, 0]), "spread_intercept": np.log(5)}
    arrays["spread_tails"] = np.array([-1, 3])
    with cohort_of({"p": dose_tables([100] * 20)}) as cohort:
        history = inputs.history_of(
            cohort.table("slots"), cohort.table("doses"), forecast_settings()
        )
    # A forecast 10 above the reading has a spread of 5 * (1 + 10 / 10).
    (found,) = forecast_revision_2.interval(arrays, history, np.array([15]), np.array([110.0]))
    assert list(found) == pytest.approx([100, 140])


def test_the_published_windows_are_those_of_tables_1_and_2():
    paper = forecast_settings("published")
    assert inputs.window_lengths(30, paper) == (7, 24, 24, 24, 7, 16, 16, 16, 7, 8, 8, 8)
    assert inputs.window_lengths(60, paper) == (9, 36, 36, 30, 9, 24, 24, 20, 9, 12, 12, 10)
    events = {"basal": [(-99, 1.2)], "boluses": [(196, 196, 3)], "meals": [(200, 50), (201, 99)]}
    with cohort_of({"p": dose_tables(range(100, 150), **events)}) as cohort:
        history = inputs.history_of(cohort.table("slots"), cohort.table("doses"), paper)
    (found,) = inputs.network_inputs(history, np.array([40]), 30, paper)
    assert found[-7:, 0, 0] == pytest.approx([1.22, 1.25, 1.28, 1.31, 1.34, 1.37, 1.40])
    assert found[-7:, 8, 0] == pytest.approx(np.arange(134, 141) / 100)
    assert found[-1, 9:, 0] == pytest.approx([0.1, 3, 5])
    assert found[-2:, 9, 1] == pytest.approx([1.11, 1.12])  # 09:20 is the day's slot 112


def test_by_default_a_basal_rate_is_shown_an_hour_late():
    with cohort_of({"p": dose_tables([100] * 50, basal=[(-999, 1), (60, 0)])}) as cohort:
        rates = inputs.history_of(
            cohort.table("slots"), cohort.table("doses"), forecast_settings()
        ).streams["basal"]
    assert list(rates[24:26]) == pytest.approx([1, 0])


def test_without_a_testing_file_the_last_days_are_scored():
    with cohort_of({"p": dose_tables(range(100, 500))}) as cohort:
        scored = PersonalForecastTask("forecast", forecast_settings(test_days=1)).scored_readings(
            cohort
        )
    assert list(scored["glucose_mg_dl"]) == list(range(499 - 288 + 12, 500))


def forecasts_of(values, minutes, **more):
    key = {"patient_id": "p", "time": [at(5 * slot) for slot in range(len(values))]}
    rows = key | {"model": "forecast", "horizon_min": minutes, "forecast_mg_dl": values}
    return pd.DataFrame(rows | {"lower_mg_dl": 61, "upper_mg_dl": 90} | more)


def test_ranges_are_of_the_current_reading_and_lows_are_scored_by_hand():
    # From 65, 60, 80, 68, a gap and 100 come 60, 80, 68, nothing, 100 and 95.
    rows = forecasts_of([70, 66, 85, 70, 90, 95], 5, probability_hypo=[0.8, 0.5, 0.4, 1, 0.1, 0])
    task = ForecastTask("forecast", forecast_settings())
    with cohort_of({"p": dose_tables([65, 60, 80, 68, GAP, 100, 95])}) as cohort:
        metrics = task.evaluate(rows, cohort)["metrics"]
        *_, (brier, tallied) = task.tallies(rows, cohort).items()
    assert not metrics.duplicated(["period", "patient_id", "metric"]).any()
    own = Scores(metrics.query("period == 'all'"))
    expected = {
        "readings_from_under_70": 2,
        "rmse_from_under_70": ((10**2 + 14**2) / 2) ** 0.5,
        "mean_error_from_under_70": -2,
        "interval_coverage_from_under_70": 0.5,
        "below_interval_from_under_70": 0.5,
        "above_interval_from_90_to_120": 1,
        "readings_from_a_gap": 1,
        "hypo_readings": 2,
        "hypo_expected": 1.8,
        "hypo_average_precision": (1 + 2 / 3) / 2,
        "forecast_average_precision": (1 / 2 + 2 / 3) / 2,
        "hypo_brier_score": (0.04 + 0.25 + 0.36 + 0.01) / 5,
    }
    assert {name: own.value(name) for name in expected} == pytest.approx(expected)
    assert value_of(brier, tallied) == pytest.approx(expected["hypo_brier_score"])


@pytest.mark.parametrize("slots_ahead", [0, 4, 6])
def test_the_delay_of_a_curve_that_is_only_shifted(slots_ahead):
    glucose = (140 + 50 * np.sin(np.arange(100) / 5)).round()
    readings = dose_tables(glucose)["glucose"].assign(patient_id="p")
    assert delay_min(forecasts_of(glucose[slots_ahead:], 30), readings) == 30 - 5 * slots_ahead


def test_errors_by_hand_on_every_testing_reading_from_the_13th():
    patients = {"a": dose_tables([*[100] * 32, 110, GAP, 130]), "b": dose_tables([100] * 33)}
    for tables in patients.values():
        tables["glucose"]["split"] = np.where(tables["glucose"].index < 20, "training", "testing")
    rows = [
        {"patient_id": patient, "time": at(5 * (slot - 6)), "model": model, "horizon_min": 30}
        | {"forecast_mg_dl": value}
        | ({"lower_mg_dl": 95, "upper_mg_dl": 115} if model == "forecast" else {})
        for patient in patients
        for slot in range(20, 35)
        for model, value in (("forecast", 106), ("persistence", 90), ("ridge", 100))
    ]
    with cohort_of(patients) as cohort:
        task = PersonalForecastTask("forecast", forecast_settings())
        metrics = task.evaluate(pd.DataFrame(rows), cohort)["metrics"]
    own = Scores(metrics.query("model == 'forecast' and period == 'all'"))
    # The errors are -4 and -24 for a, and 6 for b; persistence has -20, -40 and -10.
    mean = (296**0.5 + 6) / 2
    expected = {
        "readings": 3,
        "rmse": (628 / 3) ** 0.5,
        "mae": 34 / 3,
        "rmse_mean_over_patients": mean,
        "rmse_over_persistence": mean / ((1000**0.5 + 10) / 2),
        "interval_coverage": 2 / 3,
        "interval_width_mg_dl": 20,
        "clarke_a": 1,
    }
    assert {name: own.value(name) for name in expected} == pytest.approx(expected)
    assert own.value("rmse", "a") == pytest.approx(296**0.5)
    assert own.interval("rmse") == pytest.approx((6, 296**0.5))
