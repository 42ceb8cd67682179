import numpy as np
import pytest

from glyco_pipeline.scoring.operating_point import choose
from glyco_pipeline.scoring.outcomes import judge_decisions
from glyco_pipeline.scoring.timeline import timeline_of
from glyco_pipeline.settings.sections import Preparation, Scoring
from glyco_pipeline.studies.early_warning import EarlyWarning
from glyco_pipeline.tasks.alarm import AlarmTask
from glyco_pipeline_tests.helpers import GAP, prepare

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


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"false_alarm_margin": 0}, (2, True)),
        ({}, (1, True)),  # 98 false alarms
        ({"false_alarm_margin": 0.1}, (0, False)),  # the false alarms come first
        ({"false_alarm_margin": 0.5}, (None, False)),
        ({"false_alarm_margin": 0.5, "false_alarms_per_day": 1.2}, (3, True)),
    ],
)
def test_a_threshold_keeps_to_the_budget_or_a_margin_below_the_rule(changes, expected):
    trend = np.array([50, 90, 100])  # in time, at all and false, in 100 days
    counts = np.array([[52, 89, 85], [58, 90, 97], [60, 91, 100], [66, 93, 120]])
    task = AlarmTask("early_warning", EarlyWarning(**changes))
    assert choose(counts, trend, task.most_false_alarms(100, trend)) == expected
