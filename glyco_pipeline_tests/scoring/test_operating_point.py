import numpy as np
import pandas as pd
import pytest

from glyco_pipeline.scoring.outcomes import judge_decisions
from glyco_pipeline.scoring.timeline import timeline_of
from glyco_pipeline.settings.sections import EVENTS, Preparation, Scoring
from glyco_pipeline.studies.early_warning import samples
from glyco_pipeline.studies.early_warning.ensemble import Chances, assign_parts
from glyco_pipeline.studies.early_warning.operating_point import THRESHOLDS, choose, is_clock_night
from glyco_pipeline.studies.early_warning.settings import EarlyWarning
from glyco_pipeline_tests.helpers import GAP, a_day, prepare

LIMITS, RULES = Preparation(), Scoring()


@pytest.mark.parametrize("seed", range(3))
def test_the_quick_count_agrees_with_the_full_scoring(seed):
    rng = np.random.default_rng(seed)
    glucose = 90 + 35 * np.sin(np.arange(864) / 9) + rng.normal(0, 6, 864)
    slots = prepare(np.where(rng.random(864) < 0.2, GAP, glucose))["slots"]
    is_on = rng.random(len(slots)) < 0.1
    predictions = slots.assign(decision=is_on).query("is_kept").dropna(subset="observed_mg_dl")
    found = judge_decisions(slots, predictions, "hypo", LIMITS, RULES)
    false, *warned = timeline_of(slots, "hypo", LIMITS, RULES).count(is_on)
    assert false == (found["alarms"]["verdict"] == "false").sum() > 0
    assert warned == [(found["episodes"]["lead_min"] >= 5 * n).sum() for n in range(1, 10)]


def test_targets_by_hand():
    slots = prepare(a_day(*[120] * 20, 60, 60, 60))["slots"]
    patient, observed = samples.Patient(slots, {}), slots["observed_mg_dl"]
    grounds = {event: timeline_of(slots, event, LIMITS, RULES) for event in EVENTS}

    def lows(trace):
        targets, is_usable = samples.target_table(patient, trace, grounds, LIMITS, EarlyWarning())
        return [list(np.flatnonzero(targets[:, output] & is_usable)) for output in range(3)]

    assert lows(observed) == [[16, 17], list(range(11, 20)), list(range(14, 22))]
    assert lows(samples.slow_copy(observed))[0] == [15]  # the next reading, at 18, is too late
    assert samples.slow_copy(samples.slow_copy(observed)) is None


def test_the_score_sets_timely_against_false_and_ignores_late():
    # Timely 0.1, false 0.3; the remaining 0.6 is an episode too near or too far.
    assert Chances(np.array([0.1]), np.array([0.7]), np.zeros(1)).score == pytest.approx([0.25])


def surface(day_peak, night_peak):
    """100 episodes. A step down costs 10 false alarms, and warnings stop rising at a peak."""
    step = np.arange(len(THRESHOLDS))
    warned = [np.clip(45 - 9 * (step - peak), 0, 45) for peak in (day_peak, night_peak)]
    false = 10 * (len(step) - 1 - step)
    return np.stack([np.add.outer(false, false), np.add.outer(*warned)], axis=-1).astype(float)


def chosen(counts, **changes):
    thresholds = choose(counts, 100, 288 * 100, EarlyWarning(**changes))
    return [int(THRESHOLDS.searchsorted(one)) for one in thresholds]


def test_best_f1_takes_a_night_threshold_only_where_it_helps():
    day, night = chosen(surface(25, 25))
    assert day == night == pytest.approx(25, abs=1)
    assert chosen(surface(28, 22)) == pytest.approx([28, 22], abs=1)
    assert len(set(chosen(surface(28, 22), night_threshold="never"))) == 1


def test_a_budget_is_kept_or_the_alarm_is_silent():
    # 0.8 a day is 80 false alarms, which is four steps down from 31 for each period.
    assert chosen(surface(25, 25), false_alarms_per_day=0.8, night_threshold="never") == [27, 27]
    noisy = EarlyWarning(false_alarms_per_day=0.01)
    assert choose(surface(25, 25) + 5, 100, 288 * 100, noisy) == (np.inf, np.inf)


def test_night_is_by_the_clock():
    times = pd.Series(
        pd.to_datetime([f"2024-01-01 {at}" for at in ("21:55", "22:00", "05:55", "06:00")])
    )
    assert list(is_clock_night(times, LIMITS)) == [False, True, True, False]


def test_a_member_leaves_out_whole_patients_and_their_twins():
    parts = assign_parts({"a": "a", "b": "b", "twin": "a"}, dict.fromkeys(["a", "b", "twin"], 2), 2)
    assert {name: list(part) for name, part in parts.items()} == {
        "a": [0, 0],
        "b": [1, 1],
        "twin": [0, 0],
    }
    assert list(assign_parts({"a": "a"}, {"a": 4}, 2)["a"]) == [0, 0, 1, 1]
