"""Leaving rows out of a file gains nothing, and a file that is too good gets a warning."""

import numpy as np
import pandas as pd
import pytest

from glyco_pipeline.scoring.alarm_verdicts import COUNT_COLUMNS
from glyco_pipeline.scoring.baselines import RULES, clairvoyant_scores, rule_scores
from glyco_pipeline.settings.sections import Preparation, Scoring
from glyco_pipeline.steps.outside import on_prediction_slots
from glyco_pipeline.steps.outside_notes import about_rows
from glyco_pipeline.steps.outside_slots import filled_alarms, filled_forecasts, on_slots, on_stride
from glyco_pipeline.steps.outside_thresholds import decided, threshold_notes
from glyco_pipeline.steps.outside_warnings import _beats_clairvoyant, warnings_about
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


# Twelve runs of readings, with four rows in each: a quarter of the steps cross a gap.
RUNS = [np.arange(60) + 63 * run + run**2 // 8 for run in range(12)]
RESTARTING = np.concatenate([run[11::16] for run in RUNS])


@pytest.mark.parametrize(
    "dropped",
    [[], [5], [7], [8], [7, 8, 9]],
    ids=["none", "within a run", "before a gap", "after a gap", "around a gap"],
)
def test_a_stride_that_restarts_after_each_gap_is_due_whatever_is_dropped(dropped):
    clock = np.concatenate(RUNS)
    times = pd.DatetimeIndex([at(5 * number) for number in clock])
    is_due = on_stride(times, np.isin(clock, np.delete(RESTARTING, dropped)))
    assert list(clock[is_due]) == list(RESTARTING)


@pytest.mark.parametrize("stride", [4, 6, 12])
def test_a_stride_that_restarts_after_random_gaps_is_found(stride):
    for seed in range(40):
        rng = np.random.default_rng(seed)
        lengths, gaps = rng.integers(30, 200, 40), rng.integers(2, 30, 40)
        starts = np.cumsum(lengths + gaps) - lengths
        runs = [start + np.arange(length) for start, length in zip(starts, lengths, strict=True)]
        clock, due = np.concatenate(runs), np.concatenate([run[::stride] for run in runs])
        times = pd.DatetimeIndex(at(0) + pd.to_timedelta(5 * clock, "min"))
        assert list(clock[on_stride(times, np.isin(clock, due))]) == list(due), seed


def test_rows_picked_freely_between_many_gaps_are_no_stride():
    clock = np.r_[0:50, [number for number in range(50, 900) if number % 5]]
    picked = np.r_[0:50:10, np.random.default_rng(0).choice(clock[50:], 40, replace=False)]
    times = pd.DatetimeIndex([at(5 * number) for number in clock])
    assert on_stride(times, np.isin(clock, picked)).all()


def test_filled_rows_are_counted_for_each_horizon_and_name_whom_they_mostly_stand_for():
    rows = file_of([0, 1, 2, 3, 0], horizon_min=[30, 30, 30, 30, 60], forecast_mg_dl=99)
    whole = file_of([0, 0], horizon_min=[30, 60], forecast_mg_dl=99).assign(patient_id="q")
    on_both = [on_slots(rows, SLOTS, [30, 60])]
    on_both.append(on_slots(whole, SLOTS.assign(patient_id="q"), [30, 60]))
    placed = pd.concat(on_both, ignore_index=True)
    counts, people = about_rows(pd.concat([rows, whole]), placed, filled_forecasts(placed))
    assert "30 minutes ahead, 0 of 5; 60 minutes ahead, 3 of 5." in counts
    assert people.startswith("Most rows were filled for these patients (60 minutes ahead): p.")


@pytest.mark.parametrize(
    ("kind", "series", "column", "name"),
    [
        ("horizon_min", [30, 60], "forecast_mg_dl", "60 minutes ahead"),
        ("event", ["hypo", "hyper"], "decision", "highs"),
    ],
)
@pytest.mark.parametrize(("slot", "value"), [(1, np.nan), (-9, 1)], ids=["blank", "off the slots"])
def test_a_horizon_or_event_without_a_value_is_dropped_and_named(
    kind, series, column, name, slot, value
):
    rows = file_of([0, 1, slot], **{kind: [series[0], *series], column: [1, 1, value]})
    with cohort_of({"p": {"glucose": readings(a_day())}}) as cohort:
        placed = on_prediction_slots(rows, cohort, "file.csv")
    assert list(placed[kind]) == [series[0]] * 2
    notes = about_rows(rows, placed, placed.assign(lower_mg_dl=np.nan))
    assert next(notes) == f"Not scored (no value at any prediction slot): {name}."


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
        (lambda slots: trend(slots) > -20, None),
        (lambda slots: slots.index % 7 == 0, None),
        (lambda slots: trend(slots).shift(-1) > 0, None),  # level with clairvoyant, not better
        (lambda slots: slots["truth_mg_dl"].shift(-4) < 70, "clairvoyant"),
        (lambda slots: trend(slots).shift(-3) > 5, "clairvoyant"),  # stamped 15 minutes early
        (lambda slots: trend(slots).shift(48) > 0, "far better 240 minutes before"),
    ],
)
def test_warnings_about_alarms(cohort, make, warning):
    warnings = warnings_about(alarms(cohort, "decision", make), cohort, Scoring())
    assert [warning in text for text in warnings] == ([True] if warning else [])


def test_a_blatant_leak_is_warned_of_in_two_people(cohort):
    two = cohort.only(["a", "b"])
    rows = alarms(two, "decision", lambda slots: slots["truth_mg_dl"].shift(-4) < 70)
    assert ["clairvoyant" in text for text in warnings_about(rows, two, Scoring())] == [True]


@pytest.mark.parametrize(
    ("people", "ours", "is_warned"),
    [
        (6, [97, 97, 100], True),  # a trade with clairvoyant, as it misses a few altogether
        (6, [95, 100, 200], True),  # ahead of clairvoyant made as noisy
        (6, [91, 100, 200], False),  # ahead of the plain one only
        (1, [95, 100, 200], False),
        (1, [99, 100, 100], True),
        (1, [80, 97, 10], True),
        (1, [80, 85, 10], False),
    ],
)
def test_what_beats_clairvoyant(people, ours, is_warned):
    names = list("abcdef"[:people])
    counts = pd.DataFrame([[*ours, 100, 50]] * people, names, COUNT_COLUMNS)
    by_margin = dict.fromkeys(names, np.array([[80, 100, 100], [90, 100, 200]]))
    assert _beats_clairvoyant(counts, by_margin, "lows", {}) == is_warned


def test_clairvoyant_sees_five_minutes_ahead_on_a_slow_sensor_too():
    with cohort_of({"p": {"glucose": readings([120] * 30 + [90, 60] * 20, step_min=15)}}) as slow:
        slots = slow.table("slots")
    # At the reading of 90, the next slot is 80 and 30 under that of 15 minutes before: 50 is due.
    (scores,) = clairvoyant_scores(slots, "hypo", Preparation(), [0])
    assert list(scores[[87, 90]] > 0) == [False, True]


def damped(now):
    return now + 0.5 * now.diff(2).fillna(0)


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda now: now, []),
        (damped, []),
        (lambda now: now.rolling(4).mean(), []),
        (lambda now: 0 * now + 120, []),
        (lambda now: now.shift(-6) + 3, ["Under half is too good", "30 minutes after"]),
        (lambda now: now + 2 * now.diff(3).fillna(0), []),
        (lambda now: damped(now).shift(-3), ["Under half is too good", "stamped too early"]),
        (lambda now: now.shift(-2), ["stamped too early"]),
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
