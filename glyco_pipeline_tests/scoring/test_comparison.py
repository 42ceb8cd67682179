import numpy as np
import pandas as pd
import pytest

from glyco_pipeline.scoring.baselines import Rule, rule_scores
from glyco_pipeline.scoring.comparison import (
    Measure,
    in_words,
    paired_differences,
    tally,
    verdict_of,
)
from glyco_pipeline.scoring.forecast_errors import interval_score
from glyco_pipeline.scoring.operating_point import choose
from glyco_pipeline.settings.sections import Preparation
from glyco_pipeline.tasks.alarm import AlarmTask
from glyco_pipeline.tasks.cross_fitting import drawing_order, members_of
from glyco_pipeline_tests.helpers import a_day, cohort_of, prepare, readings

WARNED, FALSE = Measure("warned", ".0%", True), Measure("false alarms", ".2f", False)
DAYS = pd.DataFrame({"patient_id": "p", "time": pd.date_range("2024-01-01", periods=20)})


def alarm(missed, false):
    days = np.arange(20)
    return {WARNED: tally(DAYS, days >= missed), FALSE: tally(DAYS, days < false)}


@pytest.mark.parametrize(
    ("ours", "theirs", "tolerance", "verdict"),
    [
        ((3, 0), (0, 0), 0, "level"),  # 3 / sqrt(3) = 1.73
        ((4, 0), (0, 0), 0, "worse"),  # 4 / sqrt(4) = 2
        ((4, 0), (0, 0), 0.01, "level"),  # (4 - 0.2) / 2 = 1.9
        ((0, 0), (0, 4), 0, "better"),
        ((9, 0), (0, 9), 0, "trade"),
        ((0, 0), (0, 0), 0, "level"),
    ],
)
def test_few_episodes_prove_nothing(ours, theirs, tolerance, verdict):
    assert verdict_of(paired_differences(alarm(*ours), alarm(*theirs), tolerance)) == verdict


def test_a_trade_says_what_is_traded():
    assert in_words(paired_differences(alarm(9, 0), alarm(0, 9)), "trend") == (
        "a trade against trend: clearly ahead on false alarms (0.00 against 0.45), but behind on "
        "warned (55% against 100%)"
    )


def test_the_tolerance_of_an_rmse_is_in_its_own_unit():
    rmse = Measure("RMSE", ".1f", False, is_root=True)
    ours, theirs = ({rmse: tally(DAYS, error**2)} for error in (12, 10))
    # Each of 20 days loses 2 mg/dL, of which chance could explain 1.96 x 2 / sqrt(20) = 0.88.
    verdicts = [verdict_of(paired_differences(ours, theirs, allowed)) for allowed in (1.1, 1.2)]
    assert verdicts == ["worse", "level"]


def test_the_interval_score_by_hand():
    pairs = pd.DataFrame({"lower_mg_dl": 90, "upper_mg_dl": 110, "glucose_mg_dl": [100, 85, 111]})
    assert list(interval_score(pairs, 0.9)) == pytest.approx([20, 120, 40])


def test_the_operating_point():
    # In time, at all, false.
    counts = np.array([[40, 80, 10], [66, 89, 45], [60, 92, 50], [70, 95, 51]])
    assert choose(counts, np.array([55, 90, 50])) == (2, True)
    assert choose(counts, np.array([55, 93, 50])) == (1, False)
    assert choose(counts, np.array([55, 90, 50]), most_false=20) == (0, False)
    assert choose(counts, np.array([55, 90, 5])) == (None, False)


def test_a_tuned_rule_by_hand():
    slots = prepare(a_day(110, 104, 100, 90))["slots"]
    rules = [Rule(3, 3), Rule(1, 2, 3), Rule(2, 6, -10)]
    # 90 - 20 = 70; 90 - 2 x 10 - 3 = 67; 90 - 3 x 14 + 10 = 58
    assert [score[3] for score in rule_scores(slots, "hypo", Preparation(), rules)] == [0, 3, 12]


def test_trend_tuned_learns_from_the_training_patients_alone():
    """The plain rule gives 5 minutes' notice of a fall that quickens, so tuning emboldens it."""
    slow, quickening = (
        a_day(*range(120, 60, -1)),
        a_day(*[120] * 20, 110, 104, 98, 92, 75, 60, 60, 60),
    )
    task = AlarmTask("m", None)

    def tuned(training):
        recordings = {"held": {"glucose": readings(slow)}, "other": {"glucose": readings(training)}}
        with cohort_of(recordings) as cohort:
            wanted = cohort.table("windows").assign(event="hypo")
            rows = task.baselines(wanted, cohort.only(["held"]), cohort.only(["other"]))
        return rows.pivot(index="time", columns="model", values="decision")

    bolder, plain = tuned(quickening).sum(), tuned(a_day())
    assert bolder["trend_tuned"] > bolder["trend"]
    assert plain["trend_tuned"].equals(plain["trend"])


def test_a_member_leaves_out_whole_patients_and_their_twins():
    assert members_of({"a": "a", "b": "b", "twin": "a"}, 2) == {"a": 0, "b": 1, "twin": 0}
    assert members_of({"a": "a", "twin": "a"}, 2) == {"a": None, "twin": None}


@pytest.mark.parametrize(("rare", "most", "expected"), [(5, 20, 5), (50, 20, 10), (95, 20, 15)])
def test_rare_rows_go_first_but_leave_room(rare, most, expected):
    is_rare = np.arange(100) < rare
    rows = drawing_order(is_rare, np.random.default_rng(0))[:most]
    assert (len(set(rows)), is_rare[rows].sum()) == (most, expected)
