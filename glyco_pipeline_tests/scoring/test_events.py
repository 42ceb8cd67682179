"""In these pictures a character is a slot: # is beyond the limit, ! is the decision on."""

import numpy as np
import pandas as pd
import pytest

from glyco_pipeline.scoring.baselines import rule_predictions
from glyco_pipeline.scoring.events import find_episodes, match_published
from glyco_pipeline.scoring.outcomes import judge_decisions
from glyco_pipeline.settings.sections import Preparation, Scoring
from glyco_pipeline_tests.helpers import GAP, MORNING, a_day, prepare


def flags(picture):
    return np.array([char in "#!" for char in picture.ljust(192)])


def judge(glucose, decisions):
    """A space in the glucose picture is a missing reading."""
    slots = prepare(a_day(*({"#": 60, ".": 120, " ": GAP}[char] for char in glucose)))["slots"]
    predictions = slots.assign(decision=flags(decisions)).dropna(subset="observed_mg_dl")
    found = judge_decisions(slots, predictions, "hypo", Preparation(), Scoring())
    for table in found.values():
        table["slot"] = (table["time"] - MORNING) // pd.Timedelta(minutes=5)
    return found


@pytest.mark.parametrize(
    ("picture", "episodes"),
    [
        ("..##...", []),
        ("..###...", [(2, 5)]),
        ("###..###...", [(0, 8)]),
        ("###..#...", [(0, 6)]),
        ("###...###", [(0, 3), (6, 9)]),
    ],
)
def test_episodes(picture, episodes):
    assert list(zip(*find_episodes(flags(picture), 3), strict=True)) == episodes


@pytest.mark.parametrize(("distance", "is_match"), [(-3, False), (-2, True), (5, True), (6, False)])
def test_published_tolerance(distance, is_match):
    found = match_published(
        flags("." * 10 + "###"), flags("." * (10 + distance) + "!!!"), Scoring()
    )
    assert list(found.distances) == [distance] * is_match
    assert len(found.false_positives) == len(found.false_negatives) == 1 - is_match


def test_published_matching_takes_the_nearest_unused_event():
    found = match_published(flags("###.###"), flags("...!!!.!!!.!!"), Scoring())
    assert (list(found.matched_actual), list(found.distances)) == ([4], [-1])
    assert (list(found.false_positives), list(found.false_negatives)) == ([7], [0])


@pytest.mark.parametrize(
    ("lead", "minutes", "verdict"), [(1, 5, "true"), (9, 45, "true"), (10, 0, "false")]
)
def test_lead(lead, minutes, verdict):
    found = judge("." * 12 + "###", "." * (12 - lead) + "!")
    assert list(found["episodes"]["lead_min"]) == [minutes]
    assert list(found["alarms"]["verdict"]) == [verdict]


def test_an_alarm_snoozes_six_slots_and_the_earliest_gives_the_lead():
    found = judge("." * 9 + "###", "!" * 9)
    assert list(found["alarms"]["slot"]) == [0, 7]
    assert list(found["episodes"]["lead_min"]) == [45]


def test_no_alarm_sounds_inside_an_episode_or_on_a_low_reading():
    assert judge("###..###......#", "!!!!!!!!......!")["alarms"].empty


def test_an_episode_straight_after_a_gap_is_not_scored():
    assert list(judge("." + " " * 9 + "###", "")["episodes"]["is_scored"]) == [False]
    assert list(judge("." + " " * 8 + "###", "")["episodes"]["is_scored"]) == [True]


@pytest.mark.parametrize(("truth", "verdict"), [(5, "false"), (4, "unknown")])
def test_an_alarm_is_false_only_with_five_truth_slots_after_it(truth, verdict):
    assert list(judge("." + "." * truth + " " * 9, "!")["alarms"]["verdict"]) == [verdict]


def test_a_gap_of_zeros_is_no_episode():
    assert judge("..." + " " * 12, "")["episodes"].empty


@pytest.mark.parametrize(
    ("values", "event", "threshold", "trend"),
    [
        ([101, 95, 90, 85], "hypo", False, True),  # 85 - 16
        ([100, 95, 90, 85], "hypo", False, False),  # 85 - 15 is not below 70
        ([40, 50, 60, 69], "hypo", True, True),
        ([139, 150, 155, 160], "hyper", False, True),
        ([120, GAP, GAP, GAP, GAP, GAP, 120], "hyper", False, False),  # a zero is no rise
    ],
)
def test_baselines(values, event, threshold, trend):
    rows = rule_predictions(prepare(a_day(*values))["slots"], event, Preparation())
    time = MORNING + pd.Timedelta(minutes=5 * (len(values) - 1))
    chosen = rows[(rows["time"] == time) & (rows["event"] == event)]
    assert dict(zip(chosen["model"], chosen["decision"], strict=True)) == {
        "threshold": threshold,
        "trend": trend,
    }
