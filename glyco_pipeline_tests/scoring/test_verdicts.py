"""The rule for verdicts, on counts made by hand."""

import numpy as np
import pandas as pd
import pytest

from glyco_pipeline.scoring.alarm_verdicts import (
    COUNT_COLUMNS,
    compare_alarms,
    matched_trend,
    verdict_rows,
)
from glyco_pipeline.scoring.forecast_verdicts import compare_forecasts
from glyco_pipeline.scoring.verdicts import Measure, jackknife_half_width
from glyco_pipeline.tasks.alarm import AlarmTask
from glyco_pipeline_tests.helpers import cohort_of, readings

RULE = {"in_time": 60, "at_all": 90, "false": 100, "episodes": 100, "days": 50}


def counts(people=6, **changes):
    """Each person has the rule's counts plus a change: one for all, or one for each."""
    table = pd.DataFrame(RULE, index=[f"p{at}" for at in range(people)], dtype=float)
    for column, change in changes.items():
        table[column] += change
    return table


def compared(people=6, groups=None, **changes):
    return compare_alarms(counts(people, **changes), counts(people), "lows", groups or {})


def test_the_jackknife_of_a_mean_is_students_interval():
    values = np.array([1.0, 2, 3, 4, 5, 9])  # SD 2.828, and t is 2.571 with five degrees of freedom
    without_each = (values.sum() - values) / 5
    assert jackknife_half_width(without_each, 0.95) == pytest.approx(2.571 * 2.828 / 6**0.5, 1e-3)


def test_the_level_is_shared_among_the_three_counts():
    # The gains have a mean of 0.04 and an SD of 0.02828. At 1 - 0.05 / 3, t is 3.534.
    comparison = compared(in_time=[1, 2, 3, 4, 5, 9])
    row = comparison.row("m", "hypo", 30, "trend")
    assert row["warning_recall_difference"] == pytest.approx(0.04)
    assert row["warning_recall_difference_low"] == pytest.approx(0.04 - 0.04081, abs=1e-4)
    assert comparison.verdict == "unclear"  # at 95% it would have been clear


@pytest.mark.parametrize(
    ("changes", "verdict"),
    [
        ({}, "level"),
        ({"in_time": 1, "false": 5}, "level"),  # just what is material, and no more
        ({"in_time": 2}, "better"),
        ({"false": -6}, "better"),
        ({"in_time": 10, "at_all": -1}, "better"),
        ({"in_time": 10, "false": [60, 0, 0, 0, 0, 0]}, "unclear"),  # behind, though not clearly
        ({"in_time": -2}, "worse"),
        ({"in_time": -2, "false": [-60, 0, 0, 0, 0, 0]}, "unclear"),
        ({"in_time": 10, "false": 6}, "trade"),
        ({"in_time": [20, -20, 20, -20, 20, -20]}, "unclear"),  # equal, but measured poorly
        ({"people": 5, "in_time": 30}, "unclear"),
        ({"people": 2, "in_time": 40, "at_all": 10, "false": 501}, "worse"),  # stuck
        ({"people": 2, "in_time": 40, "at_all": 10, "false": 500}, "unclear"),  # 12 a day
        ({"in_time": -60, "at_all": -90, "false": -100}, "worse"),  # silence is no trade
    ],
)
def test_each_step_of_the_rule(changes, verdict):
    assert compared(**changes).verdict == verdict


@pytest.mark.parametrize(("people", "verdict"), [(99, "unclear"), (100, "better")])
def test_an_alarm_that_fails_more_than_one_in_a_hundred_is_not_better(people, verdict):
    ours = counts(people, in_time=20, at_all=5)
    ours.loc["p3", ["in_time", "at_all"]] = 0
    comparison = compare_alarms(ours, counts(people), "lows", {})
    assert (comparison.verdict, comparison.failed) == (verdict, {"p3": "silent"})
    assert f"people it fails: 1 of {people}" in comparison.in_words("trend")
    assert comparison.row("m", "hypo", 30, "trend")["failed"] == "p3 (silent)"


def test_one_false_alarm_in_a_short_recording_is_not_being_stuck():
    ours, rule = counts(7, in_time=10), counts(7)
    ours.loc["p6"], rule.loc["p6"] = [0, 0, 1, 0, 0.06], [0, 0, 0, 0, 0.06]
    assert compare_alarms(ours, rule, "lows", {}).verdict == "better"


def test_two_ids_of_one_person_are_failed_once():
    comparison = compared(2, groups={"p1": "p0"}, false=900)
    assert "people it fails: 1 of 1" in comparison.in_words("trend")


def test_the_sentence_of_a_trade_has_the_matched_rules_verdict():
    by_margin = {f"p{at}": np.array([[60, 90, 100], [65, 90, 150]]) for at in range(6)}
    models = {"m": counts(in_time=10, false=50), "trend": counts()}
    plain, matched = verdict_rows(models, {"m": by_margin}, "hypo", 30, {})
    assert (plain["verdict"], matched["verdict"]) == ("trade", "better")
    assert plain["sentence"].endswith("(trend_matched), the verdict is better.")


def test_copies_of_one_person_are_no_evidence():
    twins = {"p1": "p0", "p2": "p0"}
    assert compared(in_time=10, groups=twins).people == 4
    assert compared(in_time=10, groups=twins).verdict == "unclear"


@pytest.mark.parametrize("with_episodes", [0, 2])
def test_silence_gains_nothing_among_people_without_episodes(with_episodes):
    rule = counts(8).assign(in_time=0, at_all=0, episodes=np.arange(8) < with_episodes)
    assert compare_alarms(rule.assign(false=0), rule, "lows", {}).verdict == "unclear"


def test_two_different_values_never_read_the_same():
    warned = Measure("warned", ".0%", True)
    assert warned.in_words(0.926, 0.934) == "warned (92.6% against 93.4%)"
    assert warned.in_words(0.90, 0.934) == "warned (90% against 93%)"


def test_the_matched_rule_has_the_nearest_false_alarms_of_all_people_together():
    by_margin = {
        "p0": np.array([[5, 9, 10], [7, 9, 150]]),
        "p1": np.array([[1, 2, 100], [3, 4, 110]]),
    }
    matched = matched_trend(counts(2), by_margin)  # 200 lies nearer to 260 than to 110
    assert matched[COUNT_COLUMNS].to_numpy().tolist() == [
        [7, 9, 150, 100, 50],
        [3, 4, 110, 100, 50],
    ]


def forecasts(error, half_width=np.nan):
    times = pd.date_range("2024-01-01", periods=2, freq="5min")
    pairs = pd.DataFrame(
        [(f"p{at}", t) for at in range(6) for t in times], columns=["patient_id", "time"]
    )
    bounds = {"lower_mg_dl": 100 + error - half_width, "upper_mg_dl": 100 + error + half_width}
    return pairs.assign(glucose_mg_dl=100, error=error, **bounds)


@pytest.mark.parametrize(
    ("ours", "theirs", "verdict"),
    [
        ((19.7,), (20,), "better"),
        ((19.9,), (20,), "level"),
        ((20.3,), (20,), "worse"),
        ((19, 500), (20, 30), "trade"),  # intervals that hold everything
        ((19, 500), (20,), "better"),  # the rival has none to compare
    ],
)
def test_forecasts(ours, theirs, verdict):
    assert compare_forecasts(forecasts(*ours), forecasts(*theirs), 0.9, {}).verdict == verdict


@pytest.mark.parametrize("step_min", [5, 15])
def test_a_day_is_24_hours_on_any_sensor(step_min):
    """Three days from 06:00, with one false alarm at each noon."""
    glucose = readings([120] * (3 * 24 * 60 // step_min), step_min=step_min)
    with cohort_of({"p": {"glucose": glucose}}) as cohort:
        slots = cohort.table("windows")[["patient_id", "time"]].assign(event="hypo")
        task = AlarmTask("m", None)
        rules = task.baselines(slots, cohort)
        is_on = slots["time"].dt.strftime("%H:%M") == "12:00"
        own = slots.assign(model="m", trained_on="all", decision=is_on)
        own = own.assign(score=is_on * 1.0, probability=is_on * 1.0)
        metrics = task.evaluate(pd.concat([own, rules], ignore_index=True), cohort)["metrics"]
        summary = task.summarize(own, cohort)
    pooled = metrics.query("model == 'm' and patient_id == 'all' and period == 'all'")
    assert pooled.query("metric == 'false_alarms_per_day'")["value"].item() == pytest.approx(1)
    assert summary["days"].item() == 3
