import math

import numpy as np
import pandas as pd
import pytest

from glyco_pipeline.reports.blocks import Scores
from glyco_pipeline.scoring.drift import stability_index
from glyco_pipeline.scoring.window_metrics import window_metrics
from glyco_pipeline.tasks.alarm import AlarmTask
from glyco_pipeline_tests.helpers import cohort_of, prepare, readings


def evaluate(patients, switched=False):
    """`patients` maps an id to the slots where lows start and the slots with the decision on."""
    recordings, predictions = {}, []
    for patient, (lows, decisions) in patients.items():
        glucose = np.full(288, 120)
        for start in lows:
            glucose[start : start + 3] = 60
        tables = prepare(glucose, patient=patient)
        is_on = np.isin(np.arange(288), decisions)
        period = tables["windows"]["is_night"].map({True: "night", False: "day"})
        recordings[patient] = {"glucose": readings(glucose)}
        predictions.append(
            tables["windows"][["patient_id", "time"]].assign(
                model="m", event="hypo", trained_on=period if switched else "all",
                decision=is_on, probability=is_on * 1.0, score=is_on * 1.0,
            )
        )  # fmt: skip
    with cohort_of(recordings) as cohort:
        metrics = AlarmTask("another", None).evaluate(pd.concat(predictions), cohort)["metrics"]
    groups = metrics[metrics["horizon_min"] == 30].groupby("period")
    return {period: Scores(rows) for period, rows in groups}


# a: warned 20 and 30 minutes ahead, 10 minutes' notice of a night low, and a false alarm.
# b: no lows, and a false alarm at night.
COHORT = {"a": ([20, 60, 220], [16, 54, 100, 218]), "b": ([], [250])}


def test_pooled_scores_by_hand():
    scores = evaluate(COHORT)["all"]
    expected = {
        "scored_episodes": 3,
        "warned_episodes": 2,
        "false_alarms": 2,
        "warning_recall": 2 / 3,
        "warning_precision": 2 / 4,
        "warning_f1": 4 / 7,
        "false_alarms_per_day": 1,
        "median_lead_min": 25,
        "warning_recall_5_min_notice": 1,
        "median_lead_min_5_min_notice": 20,
    }
    assert {metric: scores.value(metric) for metric in expected} == pytest.approx(expected)


def test_day_and_night_split_the_same_outcomes():
    day, night = (evaluate(COHORT)[period] for period in ("day", "night"))
    assert (day.value("warning_recall"), night.value("warning_recall")) == (1, 0)
    assert day.value("false_alarms_per_day") == pytest.approx(1 / (2 * 192 / 288))
    assert night.value("false_alarms_per_day") == pytest.approx(1 / (2 * 96 / 288))


def test_a_day_alarm_warns_of_a_low_just_after_bedtime():
    scores = evaluate({"a": ([194], [190])}, switched=True)
    assert set(scores) == {"day", "night"}
    assert scores["night"].value("warned_episodes") == 1
    assert scores["day"].value("false_alarms") == 0


def test_what_is_undefined_is_empty_and_not_zero():
    scores = evaluate(COHORT)["all"]
    for metric in ("warning_recall", "warning_f1", "published_f1", "roc_auc", "median_lead_min"):
        assert math.isnan(scores.value(metric, "b")), metric
    assert scores.value("warning_precision", "b") == 0


def test_intervals_resample_whole_patients():
    # Two patients can only be drawn as a+a, a+b or b+b.
    scores = evaluate({"a": ([20], [16]), "b": ([20], [])})["all"]
    assert scores.interval("warning_recall") == (0, 1)
    assert np.isnan(evaluate({"a": ([20], [16])})["all"].interval("warning_recall")).all()


def test_window_metrics_by_hand():
    chance = np.array([0.9, 0.6, 0.4, 0.1])
    windows = pd.DataFrame(
        {
            "label": [True, False, True, False],
            "score": chance,
            "probability": chance,
            "decision": chance > 0.5,
            "is_in_range": [False, True, True, True],
        }
    )
    assert window_metrics(windows) == pytest.approx(
        {
            "roc_auc": 3 / 4,
            "average_precision": (1 + 2 / 3) / 2,
            "roc_auc_in_range": 1 / 2,
            "average_precision_in_range": 1 / 2,
            "brier_score": (0.01 + 0.36 + 0.36 + 0.01) / 4,
            **dict.fromkeys(["sensitivity", "specificity", "window_precision", "window_f1"], 1 / 2),
        }
    )


def test_stability_index_by_hand():
    assert stability_index([50, 50], [1, 1]) == 0
    assert stability_index([50, 50], [75, 25]) == pytest.approx(0.25 * math.log(3))
