"""The night studies' alarm, on invented nights."""

from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest

from glyco_pipeline.studies import base
from glyco_pipeline.studies.night_features import STUDY
from glyco_pipeline.studies.night_features_task import NightFeatures, TenFoldNights
from glyco_pipeline.tasks import night_operating_point as point
from glyco_pipeline_tests.helpers import cohort_of, readings

TASK = TenFoldNights("night_features", NightFeatures())
LOW = [*range(115, 55, -5), 60, 60, 60]  # 65 is reached 10 slots in
NEAR_MISS = [110, 98, 86, 80]  # fast enough to set off the trend rule


def trace(*nights):
    """From 06:00, each day at 120 but for these values from 02:00."""
    return [value for night in nights for value in [*[120] * 240, *night, *[120] * 48][:288]]


@contextmanager
def nights_of(traces):
    with cohort_of({name: {"glucose": readings(one)} for name, one in traces.items()}) as cohort:
        people = pd.DataFrame({"patient_id": list(traces), "group_id": list(traces)})
        cohort.connection.register("people", people)
        cohort.connection.execute("CREATE OR REPLACE TABLE patients AS FROM people")
        windows = TASK.samples(cohort)
        own = pd.DataFrame(index=windows.index)
        yield cohort, windows, point.alarm_inputs(windows[TASK.windowing.inputs], own)


def test_the_inputs_by_hand():
    glucose = pd.DataFrame([[50, 160, 120, 80, 40], [50, 100, 0, 0, 200]])
    found = point.alarm_inputs(glucose, pd.DataFrame({"own": [1, 1]}))
    np.testing.assert_allclose(np.exp(found.drop(columns="own")), [[40, 0.5, 0.5], [200, 1, 2]])


def test_it_warns_in_time_with_no_more_false_alarms_than_the_rule():
    with nights_of(dict.fromkeys("abcd", trace(LOW, NEAR_MISS, LOW))) as (cohort, windows, inputs):
        parts, summary = point.fit_alarm(TASK, cohort, windows, inputs)
        paper = TASK.prediction_rows(windows, TASK.name, np.ones((len(windows), 2)), [0.5, 0.5])
        rows = point.with_alarm(paper, parts["alarm"], windows, inputs)
        (counts,) = TASK.summarize(rows, cohort)[:1].itertuples()
    assert (summary["alarm_threshold_from"], summary["alarm_episodes"]) == ("unseen nights", 8)
    assert (counts.warned_in_time, counts.trend_false_alarms) == (2, 1)
    assert counts.false_alarms <= 1
    assert counts.paper_false_alarms > 20  # its decision is always on
    assert rows["decision_30_min"].all()
    assert rows.loc[~windows["is_in_range"], "decision"].all()


def test_an_input_that_gives_away_one_patients_lows_does_not_help_to_set_the_threshold():
    """Only `a` has the column, so the fit that scores `a` cannot have learnt to use it."""
    with nights_of(dict.fromkeys("abcd", trace(LOW, NEAR_MISS))) as (cohort, windows, inputs):
        plain = point.fit_alarm(TASK, cohort, windows, inputs)[1]
        is_unseen = (windows["patient_id"] == "a").to_numpy()
        tell = 1.0 * (is_unseen & windows["is_hypo_within_30_min"].fillna(False))
        parts, told = point.fit_alarm(TASK, cohort, windows, inputs.assign(tell=tell), is_unseen)
        alone = point.fit_alarm(TASK, cohort, windows, inputs, is_unseen)[1]
    assert parts["alarm"].arrays["coefficients"][-1] > 0.1
    assert told == pytest.approx(alone)
    assert (plain["alarm_episodes"], alone["alarm_episodes"]) == (4, 1)


def test_without_an_unseen_low_or_any_low_it_says_what_it_fell_back_on():
    with nights_of({"a": trace(LOW, NEAR_MISS)}) as (cohort, windows, inputs):
        summary = point.fit_alarm(TASK, cohort, windows, inputs)[1]
        assert summary["alarm_threshold_from"] == "training nights"
    with nights_of({"a": trace(NEAR_MISS, NEAR_MISS)}) as (cohort, windows, inputs):
        found = point.fit_alarm(TASK, cohort, windows, inputs)
        assert found == ({}, {"alarm_threshold_from": "nothing"})


def test_the_papers_thresholds_say_when_validation_has_no_low():
    for last, source in ((LOW, "unseen nights"), ([], "training nights")):
        with nights_of({"a": trace(LOW, [], last)}) as (_, windows, _):
            assert TASK.split(windows).source == source


def test_a_row_without_a_threshold_sounds_by_the_papers_decision():
    rows = pd.DataFrame({"decision": [True] * 2, "decision_30_min": [False] * 2})
    assert not TASK.sounding(rows)["decision"].any()  # as versions of training revision 1 do
    assert list(TASK.sounding(rows.assign(threshold=[0.2, np.nan]))["decision"]) == [True, False]


def stored_with(learner, cohort, folder):
    task = TenFoldNights("night_features", NightFeatures(learner=learner, trees=5))
    folder.mkdir()
    base.train(STUDY, task, "production", cohort, folder)
    return base.load(STUDY, task, "production", folder)


def test_the_papers_learner_has_no_say_in_the_alarm_and_a_model_says_whose_it_is(tmp_path):
    with nights_of(dict.fromkeys("ab", trace(LOW, NEAR_MISS, LOW))) as (cohort, _, _):
        models = [stored_with(name, cohort, tmp_path / name) for name in ("forest", "lasso")]
        forest, lasso = (base.predict(model, cohort) for model in models)
    assert forest[["score", "decision"]].equals(lasso[["score", "decision"]])
    assert not forest["probability"].equals(lasso["probability"])
    task = models[1].task
    assert "the paper's lasso has no say" in task.whose
    assert task.sounding(task.paper_rows(lasso))["decision"].tolist() == [*lasso["decision_30_min"]]

    for path in (tmp_path / "lasso").glob("alarm.*"):  # as versions of training revision 1 are
        path.unlink()
    task = base.load(STUDY, task, "production", tmp_path / "lasso").task
    assert task.whose.startswith("This alarm is the paper's lasso")
    assert task.paper_rows(lasso).empty
