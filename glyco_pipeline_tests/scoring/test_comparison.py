import numpy as np
import pandas as pd
import pytest

from glyco_pipeline.scoring.baselines import Rule, rule_scores
from glyco_pipeline.scoring.event_metrics import three_measures
from glyco_pipeline.scoring.forecast_errors import interval_score
from glyco_pipeline.scoring.forecast_verdicts import RMSE
from glyco_pipeline.scoring.gate import Contenders, fair_bar, objection, tally
from glyco_pipeline.scoring.operating_point import choose
from glyco_pipeline.settings.sections import Preparation
from glyco_pipeline.tasks.alarm import AlarmTask
from glyco_pipeline.tasks.cross_fitting import drawing_order, members_of
from glyco_pipeline_tests.helpers import a_day, cohort_of, prepare, readings

IN_TIME, AT_ALL, FALSE = three_measures("lows").values()


def days(count):
    return pd.DataFrame({"patient_id": "p", "time": pd.date_range("2024-01-01", periods=count)})


def alarm(episodes, missed=0, false=0, noun="lows"):
    """One episode a day. It misses the first few, and sounds falsely once a day, or twice."""
    day = np.arange(episodes)
    warned = tally(days(episodes), day >= missed)
    tallies = warned, warned, tally(days(episodes), 1 + (day < false))
    return dict(zip(three_measures(noun).values(), tallies, strict=True))


def against_a_sound_one(unseen, whole, tolerance=0):
    """Each is the new alarm's episodes, missed ones and further false alarms."""
    sides = (Contenders(alarm(*counts), alarm(counts[0])) for counts in (unseen, whole))
    return objection(*sides, tolerance) or "none"


@pytest.mark.parametrize(
    ("unseen", "whole", "expected"),
    [
        # With three counts, z is 2.13: the root of 4 is less, and that of 5 more.
        ((40, 4), (200, 4), "none"),
        ((40, 5), (200, 5), "clearly behind on lows warned in time (88% against 100%)"),
        ((40, 0, 5), (200, 0, 5), "clearly behind on false alarms of lows a day"),
        ((1000, 9), (5000, 9), "none"),  # clear, but too small to matter
        ((40, 0), (200, 90), "none"),  # an ample reserve decides alone
        ((5, 1), (20, 4), "on all the data it is ahead on nothing, and behind on lows warned in"),
        ((5, 0), (20, 0, 3), "none"),  # behind on one count of three, as luck may have it
        ((5, 1), (40, 5), "on all the data it is clearly behind on lows warned in time (88%"),
        ((5, 1), (18, 4), "on all the data it is far behind on lows warned in time (78% against"),
        ((4, 0, 2), (20, 0, 11), "on all the data it is far behind on false alarms"),
        # These learned their training data by heart.
        ((4, 3), (20, 3), "it is far behind on lows warned at all (25% against 100%)"),
        ((3, 1), (20, 1), "it is far behind on lows warned at all (67% against 100%)"),
        ((1, 0), (4, 0), "all the data hold only 4 episodes"),
        ((0, 0), (20, 0), "no event to score"),
    ],
)
def test_the_gates_objections(unseen, whole, expected):
    assert expected in against_a_sound_one(unseen, whole)


@pytest.mark.parametrize(
    ("new_lows", "old_lows", "expected"),
    [
        ((4, 4), (4,), "lows warned at all (0% against 100%)"),
        ((0,), (0,), "no episode for lows"),
        ((2, 2), (2, 2), "it has no lows warned at all"),
    ],
)
def test_sound_highs_do_not_hide_lows_that_were_learned_by_heart(new_lows, old_lows, expected):
    highs, perfect = alarm(19, noun="highs"), alarm(40) | alarm(90, noun="highs")
    unseen = Contenders(alarm(*new_lows) | highs, alarm(*old_lows) | highs)
    assert expected in objection(unseen, Contenders(perfect, perfect), 0)


def with_false_alarms(a_day, missed=0):
    return alarm(20, missed) | {FALSE: tally(days(20), a_day)}


RULE = with_false_alarms(4, missed=5)
LATE = alarm(20) | {IN_TIME: alarm(20, missed=17)[IN_TIME]}


@pytest.mark.parametrize(
    ("new", "old", "budget", "expected"),
    [
        (RULE, with_false_alarms(13), None, "none"),  # stuck: over 12, and over 3 x 4
        (RULE, with_false_alarms(12), None, "lows warned in time (75% against 100%)"),
        (RULE, alarm(20, missed=17), None, "none"),  # 3 warnings are under 15 / 4
        (RULE, alarm(20, missed=16), 1, "a day (4.00 against 1.00)"),
        # With no budget, both aim at the rule's false alarms.
        (with_false_alarms(4), alarm(20, missed=2), None, "none"),
        (with_false_alarms(4), alarm(20), None, "a day (4.00 against 1.00)"),  # for no gain
        (with_false_alarms(6), alarm(20, missed=2), None, "the trend rule sets the bar at 4.00"),
        (RULE, LATE | {AT_ALL: RULE[AT_ALL]}, None, "none"),
        (RULE, alarm(20, missed=17), 2, "the budget sets the bar at 2.00"),
        (LATE | {FALSE: RULE[FALSE]}, LATE, None, "a day (4.00 against 1.00)"),  # as late as it
        (  # one more in time, and three fewer at all
            with_false_alarms(4) | {AT_ALL: alarm(20, missed=3)[AT_ALL]},
            alarm(20) | {IN_TIME: alarm(20, missed=1)[IN_TIME]},
            None,
            "a day (4.00 against 1.00)",
        ),
        (with_false_alarms(3), alarm(20, missed=2), 3, "none"),
        (with_false_alarms(3), alarm(20), 3, "a day (3.00 against 1.00)"),  # for no gain
        (
            with_false_alarms(5),
            alarm(20, missed=2),
            3,
            "a day (5.00 against 1.00; the budget sets the bar at 3.00)",
        ),
        # The rule's 4 false alarms are no bar where the promoted version has more.
        (with_false_alarms(8), with_false_alarms(8, missed=17), None, "none"),
        # Nothing makes way for an alarm that is stuck.
        (with_false_alarms(30), alarm(20, missed=2), 40, "a day (30.00 against 1.00)"),
        (with_false_alarms(13, missed=5), with_false_alarms(13), None, "(75% against 100%)"),
    ],
)
def test_a_promoted_alarm_sets_no_bar_that_a_working_one_need_not_meet(new, old, budget, expected):
    both = Contenders(new, old)
    both = both._replace(stand_ins=fair_bar(both, both, RULE, budget, budget))
    assert expected in (objection(both, both, 0) or "none")


@pytest.mark.parametrize(("new_budget", "old_budget"), [(4, 1), (None, 1), (4, None)])
def test_a_change_of_budget_sets_no_bar(new_budget, old_budget):
    both = Contenders(with_false_alarms(4), alarm(20, missed=2))
    assert fair_bar(both, both, RULE, new_budget, old_budget) == {}


@pytest.mark.parametrize(("missed", "is_allowed"), [(5, True), (17, False)])
def test_a_useless_alarm_on_a_tight_budget_makes_way_for_a_useful_one_only(missed, is_allowed):
    new = with_false_alarms(4) | {IN_TIME: alarm(20, missed)[IN_TIME]}
    both = Contenders(new, alarm(20, missed=18))
    assert bool(fair_bar(both, both, RULE, None, 1)) == is_allowed


def test_learning_by_heart_shows_beside_an_alarm_that_warns_of_few():
    whole = Contenders(alarm(100, missed=20), alarm(100, missed=75))
    unseen = Contenders(alarm(20, missed=19), alarm(20, missed=15))
    assert "far behind on lows warned at all (5% against 25%)" in objection(unseen, whole, 0)


def test_a_tolerance_is_forgiven_first():
    # 5 of 40 is 0.125, of which chance could explain 2.13 x sqrt(5) / 40 = 0.119.
    assert "clearly behind" in against_a_sound_one((40, 5), (200, 5), tolerance=0.005)
    assert against_a_sound_one((40, 5), (200, 5), tolerance=0.007) == "none"


def test_the_tolerance_of_an_rmse_is_in_its_own_unit():
    versions = Contenders(*({RMSE: tally(days(20), error**2)} for error in (12, 10)))
    # Each of 20 days loses 2 mg/dL, of which chance could explain 1.645 x 2 / sqrt(20) = 0.74.
    assert "clearly behind" in objection(versions, versions, 1.2)
    assert objection(versions, versions, 1.3) is None


def test_a_large_loss_in_one_stretch_is_not_put_down_to_chance():
    old, new = np.full(20, 100), np.append(np.full(19, 100), 1000)
    versions = Contenders({RMSE: tally(days(20), new)}, {RMSE: tally(days(20), old)})
    assert "far behind" in objection(versions, versions, 0)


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
