"""Leaving rows out of a file gains nothing, and a file that is too good gets a warning."""

import numpy as np
import pandas as pd
import pytest

from glyco_pipeline.scoring.baselines import RULES, rule_scores
from glyco_pipeline.settings.sections import Preparation, Scoring
from glyco_pipeline.steps.outside_slots import filled_alarms, filled_forecasts, on_slots, on_stride
from glyco_pipeline.steps.outside_thresholds import decided, threshold_notes
from glyco_pipeline.steps.outside_warnings import warnings_about
from glyco_pipeline.tasks.alarm import AlarmTask
from glyco_pipeline_tests.helpers import a_day, at, cohort_of, prepare, readings

SLOTS = prepare(a_day(*range(100, 130)))["slots"]


def file_of(slot_numbers, **columns):
    times = pd.Series([at(5 * number) for number in slot_numbers], dtype="datetime64[us]")
    return pd.DataFrame({"patient_id": "p", "time": times, **columns})


def test_all_events_share_a_span_which_blank_rows_extend():
    rows = file_of(
        [2, 3, 4, 6],
        event=["hypo", "hyper", "hypo", "hypo"],
        decision=[1, 1, 1, np.nan],
        score=[5, 3, -2, np.nan],
    )
    filled = filled_alarms(on_slots(rows, SLOTS, ["hyper", "hypo"]))
    assert list(filled["time"]) == [at(minutes) for minutes in (10, 15, 20, 25, 30)] * 2
    assert list(filled["decision"]) == [0, 1, 0, 0, 0, 1, 0, 1, 0, 0]
    assert list(filled["is_filled"]) == list(filled["decision"] == 0)
    assert list(filled["score"][5:]) == [5, -2, -2, -2, -2]


def test_a_missing_forecast_is_the_last_reading_with_an_interval_of_no_width():
    rows = file_of(
        [0, 2, 3, 1],
        horizon_min=[30, 30, 30, 60],
        forecast_mg_dl=[150, 160, 170, 180],
        lower_mg_dl=[140, 150, np.nan, np.nan],
        upper_mg_dl=[160, 170, np.nan, np.nan],
    )
    filled = filled_forecasts(on_slots(rows, SLOTS, [30, 60]))
    assert list(filled["forecast_mg_dl"]) == [150, 101, 160, 170, 100, 180, 102, 103]
    assert list(filled["lower_mg_dl"][:4]) == [140, 101, 150, 170]
    assert list(filled["upper_mg_dl"][:4]) == [160, 101, 170, 170]
    assert filled["lower_mg_dl"][4:].isna().all()


WITH_GAPS = np.setdiff1d(np.arange(2000), [*range(100, 107), 500, 901, 902, *range(1500, 1540)])
SLOW_SENSOR = np.r_[0:3000:3, 3001:6000:3]


@pytest.mark.parametrize(
    ("clock", "due"),
    [
        (WITH_GAPS, WITH_GAPS),
        (WITH_GAPS, WITH_GAPS[WITH_GAPS % 6 == 1]),
        (WITH_GAPS, WITH_GAPS[::3]),
        (SLOW_SENSOR, SLOW_SENSOR),
        (SLOW_SENSOR, SLOW_SENSOR[::4]),
    ],
    ids=["all", "by the clock", "every third row", "slow sensor", "slow sensor, hourly"],
)
@pytest.mark.parametrize("dropped", [0, 0.1, 0.6])
def test_a_stride_is_due_whatever_is_dropped_from_it(clock, due, dropped):
    kept = due[np.random.default_rng(0).random(len(due)) >= dropped]
    times = pd.DatetimeIndex([at(5 * number) for number in clock])
    assert list(clock[on_stride(times, np.isin(clock, kept))]) == list(due)


def test_a_few_rows_are_no_stride():
    assert len(on_slots(file_of([0, 10, 20], horizon_min=30, forecast_mg_dl=99), SLOTS, [30])) == 21


@pytest.fixture(scope="module")
def cohort():
    """Six simulated people whose glucose wanders smoothly, and often beyond both limits."""
    random, recordings = np.random.default_rng(1), {}
    for name in "abcdef":
        waves = np.convolve(random.normal(size=1200), np.hanning(25), "valid")
        values = 125 + 45 * waves / waves.std() + random.normal(0, 2, len(waves))
        recordings[name] = {"glucose": readings(values.clip(40, 400).round())}
    with cohort_of(recordings) as cohort:
        yield cohort


def placed(cohort, series, make):
    """A file of everybody, on their slots. `make` gives its columns from a patient's slots."""
    frames = []
    for _, patient in cohort.one_by_one():
        slots = patient.table("slots")
        rows = slots[["patient_id", "time"]].assign(**make(slots))
        frames.append(on_slots(rows, slots, [series]))
    return pd.concat(frames, ignore_index=True)


def trend(slots):
    return pd.Series(rule_scores(slots, "hypo", Preparation(), [RULES["trend"]])[0])


def alarms(cohort, column, make):
    def columns(slots):
        return {"event": "hypo", column: np.asarray(make(slots), float)}

    return filled_alarms(placed(cohort, "hypo", columns))


def test_a_probability_of_0_or_1_is_the_decision(cohort):
    rows = alarms(cohort, "probability", lambda slots: trend(slots) > -30)
    assert rows["decision"].equals(rows["probability"].astype(float))
    assert rows["decision"].any()


def test_coarse_probabilities_sound_at_their_highest_rather_than_never(cohort):
    rows = alarms(cohort, "probability", lambda slots: 0.1 + 0.7 * (trend(slots) > -30))
    rows = decided(rows, ["a"], cohort.only(list("bcdef")), AlarmTask("x", None))
    assert list(rows["decision"]) == list(rows["probability"] > 0.5)
    assert ["takes only 2 values" in note for note in threshold_notes(rows)] == [True]


def test_an_alarm_that_its_threshold_silences_is_told_so(cohort):
    rows = alarms(cohort, "probability", lambda slots: 0.1 + 0.2 * (trend(slots) > 0))
    rows = decided(rows, ["a"], cohort.only([]), AlarmTask("x", None))
    assert ["never sounds" in note for note in threshold_notes(rows)] == [True]


@pytest.mark.parametrize(
    ("make", "warning"),
    [
        (lambda slots: trend(slots) > 0, None),
        (lambda slots: trend(slots) > -10, None),
        (lambda slots: slots.index % 7 == 0, None),
        (lambda slots: trend(slots).shift(-1) > 0, None),  # level with clairvoyant, not better
        (lambda slots: slots["truth_mg_dl"].shift(-4) < 70, "better than clairvoyant"),
        (lambda slots: trend(slots).shift(48) > 0, "far better 240 minutes before"),
    ],
)
def test_warnings_about_alarms(cohort, make, warning):
    warnings = warnings_about(alarms(cohort, "decision", make), cohort, Scoring())
    assert [warning in text for text in warnings] == ([True] if warning else [])


def damped(now):
    return now + 0.5 * now.diff(2).fillna(0)


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda now: now, []),
        (damped, []),
        (lambda now: now.rolling(4).mean(), []),
        (lambda now: 0 * now + 120, []),
        (lambda now: now.shift(-6) + 3, ["Under half is too good"]),
        (lambda now: damped(now).shift(6), ["stamped with the time that they are for"]),
        (lambda now: now.shift(60), ["most often 300 minutes before"]),
        (lambda now: now.shift(-24), ["most often 120 minutes after"]),
    ],
)
def test_warnings_about_forecasts(cohort, make, expected):
    def columns(slots):
        return {"horizon_min": 30, "forecast_mg_dl": make(slots["observed_mg_dl"])}

    warnings = warnings_about(filled_forecasts(placed(cohort, 30, columns)), cohort, Scoring())
    assert len(warnings) == len(expected)
    assert all(part in text for part, text in zip(expected, warnings, strict=True))
