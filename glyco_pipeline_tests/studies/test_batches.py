"""However patients are batched, threaded or remembered, the result is the same."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import average_precision_score, roc_auc_score

from glyco_pipeline.settings.sections import Scoring, Training
from glyco_pipeline.store.predictions import FILE, Predictions
from glyco_pipeline.store.warehouse import Memo
from glyco_pipeline.studies import base
from glyco_pipeline.tasks.alarm import CalibratedAlarmTask
from glyco_pipeline.tasks.cross_fitting import ScoredAlarm
from glyco_pipeline.threads import in_threads
from glyco_pipeline_tests.helpers import GAP, at, cohort_of, readings

TASK = CalibratedAlarmTask(
    "own",
    SimpleNamespace(members=2, model_dump=lambda **_: {}),
    scoring=Scoring(bootstrap_samples=100),
    training=Training(max_windows=600),
)


class Level(ScoredAlarm):
    """Goes by the reading alone, and keeps the rows that it was given."""

    is_reentrant = True

    def slot_inputs(self, patient, slots):
        owner, minutes = ord(patient.patients[0]), (slots["time"] - at(0)).dt.total_seconds() / 60
        return np.column_stack([slots["observed_mg_dl"], np.full(len(slots), owner), minutes])

    def fit_members(self, inputs, targets, owners):
        self.given = inputs

    def fit_member(self, member, inputs, targets): ...

    def apply_member(self, member, inputs):
        return np.column_stack([1 - inputs[:, 0] / 400, inputs[:, 0] / 400])


@pytest.fixture(scope="module")
def cohort():
    rng, recordings = np.random.default_rng(0), {}
    for name in "cadb":  # stored out of order
        glucose = 135 + 85 * np.sin(np.arange(600) / rng.uniform(9, 20)) + rng.normal(0, 6, 600)
        glucose = np.where(rng.random(600) < 0.03, GAP, glucose.round().clip(40))
        recordings[name] = {"glucose": readings(list(glucose))}
    with cohort_of(recordings) as cohort:
        yield cohort


def fitted(cohort):
    model = Level(TASK)
    model.fit(cohort)
    return model


@pytest.mark.parametrize("table", ["slots", "windows", "periods"])
@pytest.mark.parametrize("before", [{}, {"a": at(900), "b": at(300), "c": at(0)}])
def test_a_patient_alone_has_the_rows_that_they_have_among_all(cohort, table, before):
    view = replace(cohort, before=before)
    alone = pd.concat([each.table(table) for _, each in view.one_by_one()], ignore_index=True)
    pd.testing.assert_frame_equal(alone, view.table(table), check_dtype=not before)


def test_rows_remembered_from_another_fold_are_those_drawn_afresh(cohort):
    shared = replace(cohort, memo=Memo())
    for patients in ("abc", "bcd", "bd", "abcd"):
        given = fitted(shared.only(list(patients))).given
        afresh = fitted(replace(cohort, memo=Memo()).only(list(patients))).given
        np.testing.assert_array_equal(given, afresh)
        owners, counts = np.unique(given[:, 1], return_counts=True)
        assert (list(owners), set(counts)) == (list(map(ord, patients)), {600 // len(patients)})
    assert given[:, 2].max() > 1500
    assert fitted(replace(shared, before=dict.fromkeys("abcd", at(1500)))).given[:, 2].max() < 1500


def test_one_patient_at_a_time_scores_as_all_at_once(cohort, tmp_path, monkeypatch):
    model = fitted(cohort)
    whole = base.predict_with_baselines(model, cohort, cohort)
    monkeypatch.setattr(CalibratedAlarmTask, "batch_patients", 1)
    for fold in ("db", "ac"):
        (tmp_path / fold).mkdir()
        base.store_predictions(model, cohort.only(list(fold)), cohort, tmp_path / fold)
    stored = Predictions([tmp_path / fold / FILE for fold in ("db", "ac")])
    pd.testing.assert_frame_equal(
        stored.frame_of("abcd"), whole.sort_values("patient_id", kind="stable", ignore_index=True)
    )
    tables = TASK.evaluate_stored(stored, cohort)
    for name, expected in TASK.evaluate(whole, cohort).items():
        pd.testing.assert_frame_equal(tables[name], expected, rtol=1e-12)

    metrics = tables["metrics"].set_index(["model", "event", "period", "patient_id", "metric"])
    rows = whole.query("model == 'trend' and event == 'hypo'").merge(cohort.table("windows"))
    rows = rows.dropna(subset="is_hypo_within_30_min")
    for key, some in {
        ("all", "all"): rows,
        ("night", "all"): rows[rows["is_night"]],
        ("day", "b"): rows[~rows["is_night"] & (rows["patient_id"] == "b")],
    }.items():
        found = metrics["value"].sort_index().loc["trend", "hypo", *key]
        labels = some["is_hypo_within_30_min"].astype(bool)
        assert found["roc_auc"] == pytest.approx(roc_auc_score(labels, some["score"]))
        assert found["sensitivity"] == pytest.approx(some["decision"][labels].mean())
        in_range = some["lag_0_min_mg_dl"] >= 70
        assert found["average_precision_in_range"] == pytest.approx(
            average_precision_score(labels[in_range], some["score"][in_range])
        )


def test_threads_keep_the_order_and_do_not_run_far_ahead():
    jobs = iter(range(100))
    results = in_threads(lambda job: 2 * job, jobs)
    assert [next(results) for _ in range(3)] == [0, 2, 4]
    assert next(jobs) < 10
    results.close()
