"""What is made of the members' outputs: their mean, and a forecast's chance of a low."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

from glyco_pipeline.prepare.windows import is_prediction_slot
from glyco_pipeline.reports.model_card import markdown_table
from glyco_pipeline.store.model_files import Part
from glyco_pipeline.studies import base
from glyco_pipeline_tests.helpers import DATA, cohort_of, needs_data, readings

WAVE = np.round(150 + 50 * np.sin(np.arange(2 * 288) / 12))
# Only "high" passes 180, so the member that leaves them out sees no high.
PEOPLE = {
    "calm": {"glucose": readings(WAVE.clip(max=165))},
    "high": {"glucose": readings(WAVE)},
    "new": {"glucose": readings(WAVE[20:])},
}
NETWORK = """import keras
def build():
    return keras.Sequential([keras.layers.Flatten(), keras.layers.Dense(1, activation="sigmoid")])
m = glyco.Alarm(build, history_min=10, members=2, epochs=1)
"""


def trained(declare, text, folder):
    study, task = declare(text)
    with cohort_of(PEOPLE) as cohort:
        base.train(study, task, "left_out", cohort.only(["calm", "high"]), folder)
    return lambda: base.load(study, task, "left_out", folder)


def highs(model):
    with cohort_of(PEOPLE) as cohort:
        rows = base.predict(model, cohort.only(["new"]))
    return rows[rows["event"] == "hyper"].reset_index(drop=True)


def test_a_member_that_saw_no_high_does_not_silence_the_alarm(declare, tmp_path):
    text = "m = glyco.Alarm(make_pipeline(StandardScaler(), LogisticRegression()), members=2)"
    load = trained(declare, text, tmp_path)
    rows, is_high = highs(load()), WAVE[20:] > 180
    starts = np.flatnonzero(is_high[1:] & ~is_high[:-1]) + 1
    assert len(starts) == 7 and rows["decision"][starts - 3].all()
    assert rows["decision"][~is_high].mean() < 0.15

    # An earlier release stored nothing for that member, and its zeros halved the score.
    for path in tmp_path.glob("hyper_member_1.*"):
        path.unlink()
    np.testing.assert_allclose(
        highs(load())["score"][~is_high], rows["score"][~is_high] / 2, atol=1e-7
    )


def test_the_card_and_the_report_tell_of_that_member(declare, monkeypatch):
    study, task = declare("m = glyco.Alarm(GaussianNB(), members=2)")
    with cohort_of(PEOPLE) as cohort:
        summary = study.model(task).fit(cohort.only(["calm", "high"]))
    titles, _, of_lows, of_highs = markdown_table(summary).splitlines()
    assert titles.count("|") == of_highs.count("|")
    assert "too quiet" in of_highs and "too quiet" not in of_lows

    monkeypatch.setattr("glyco_pipeline.user_models.study.thresholds", lambda _: [])
    evidence = SimpleNamespace(models={"a": summary, "b": []}, settings={"profile": "fast"})
    chapter = study.chapter(task, evidence)
    assert "In 1 of 2 folds, a member had no highs" in str(chapter.method)
    # No fold has stored a check, so the page may claim none.
    on_leaks = str(chapter.sections["The check for leaks"])
    assert "not checked" in on_leaks and "stayed the same" not in on_leaks


@pytest.mark.slow
def test_the_exported_graph_leaves_that_member_out_too(declare, tmp_path):
    model = trained(declare, NETWORK, tmp_path)()
    with cohort_of(PEOPLE) as cohort:
        (network,) = model.networks(cohort.only(["new"]))
    alone = model.learners["hyper_member_0"].predict(network.inputs)
    np.testing.assert_allclose(network.model(network.inputs)[:, 1], alone, atol=1e-5)


@pytest.fixture
def tuned(declare):
    """A forecast that says 40 when only a fifth of the readings will be low, and 150 otherwise."""
    rng, (study, task) = np.random.default_rng(0), declare("m = glyco.Forecast(Ridge())")
    glucose = np.where(rng.random(20_000) < 0.05, 60.0, 150)
    comes = np.roll(glucose, -6) < 70
    is_alarmed = comes | (rng.random(len(glucose)) < 0.2 / 0.95)
    outputs = np.where(is_alarmed, 40.0, 150)[:, None].repeat(2, axis=1)
    slots = readings(glucose).assign(patient_id="p", observed_mg_dl=glucose, is_kept=True)
    model = study.model(task)
    model.tune([(slots, outputs)])
    return model, slots, outputs, is_alarmed


def chances(model, slots, outputs):
    return model.rows(slots, outputs).query("horizon_min == 30")["probability_hypo"].to_numpy()


def test_a_chance_of_a_low_is_as_often_as_it_comes_true(tuned):
    model, slots, outputs, is_alarmed = tuned
    assert chances(model, slots, outputs)[is_alarmed].mean() == pytest.approx(0.2, abs=0.02)


def test_an_earlier_release_keeps_its_share_of_errors(tuned):
    model, slots, outputs, is_alarmed = tuned
    info, arrays = model.parts["30_min"]
    model.parts["30_min"] = Part(info, {"error_quantiles": arrays["error_quantiles"]})
    # Errors of 0 (75%) and of 20 (5%) would leave 40 under the limit; those of 110 would not.
    assert chances(model, slots, outputs)[is_alarmed].mean() == pytest.approx(0.8, abs=0.02)
    assert model.decoding()[0]["calibration"]["probability_hypo"][0] is None


def test_the_recipe_in_model_json_gives_the_same_chances(tuned):
    model, slots, outputs, _ = tuned
    numbers, expected = model.decoding()[0]["calibration"], chances(model, slots, outputs)
    line = numbers["probability_hypo"][0]
    for at, reading in enumerate(slots["observed_mg_dl"][:100]):
        place = sum(reading >= start for start in numbers["ranges_from_mg_dl"])
        errors = numbers["error_quantiles"][0][place]
        share = np.interp(69.5 - outputs[at, 0], errors, np.linspace(0, 1, len(errors)))
        x = logit(np.clip(share, 0.001, 0.999))
        terms = [x, max(x + 1, 0), 5 * np.log(np.clip(reading / 70, 0.5, 2))]
        assert expit(line["intercept"] + np.dot(line["slopes"], terms)) == pytest.approx(
            expected[at]
        )


@pytest.mark.slow
@needs_data
def test_linears_chances_come_true_on_real_people(declare):
    """With `pytest -s`, this prints the table in docs/models.md."""
    from glyco_pipeline.readers.folders import read_folder
    from glyco_pipeline.readers.options import Reading

    study, task = declare("m = glyco.Forecast(Ridge(), history_min=90)")
    people = {
        each.patient_id: each.tables for each in read_folder(DATA / "reference", Reading())[0]
    }
    folds = []
    with cohort_of(people) as cohort:
        for name, held_out in cohort.one_by_one():
            model = study.model(task)
            model.fit(cohort.only(list(set(people) - {name})))
            rows, slots = base.predict(model, held_out), held_out.table("slots")
            due = rows["time"] + pd.to_timedelta(rows["horizon_min"], "min")
            later = slots[is_prediction_slot(slots)].set_index("time")["observed_mg_dl"]
            folds.append(rows.assign(later=due.map(later)).dropna())
    for minutes, rows in pd.concat(folds).groupby("horizon_min"):
        chance, is_low = rows["probability_hypo"], rows["later"] < 70
        is_likely = chance > 0.3
        expected, came_true = chance[is_likely].mean(), is_low[is_likely].mean()
        brier, of_base_rate = ((chance - is_low) ** 2).mean(), is_low.var(ddof=0)
        print(
            f"| {minutes} | {is_likely.sum():,} | {expected:.2f} | {came_true:.2f} | {brier:.4f} "
            f"| {of_base_rate:.4f} | {(chance > 0.5).sum():,} | {is_low[chance > 0.5].mean():.2f} |"
        )
        assert is_likely.sum() >= 100 and abs(expected - came_true) < 0.1


def test_a_budget_counts_a_15_minute_sensors_days_by_the_clock(declare):
    """Two people with two days each: at 3 false alarms a day, the threshold may cause 12."""
    study, task = declare("m = glyco.Alarm(GaussianNB(), members=2, false_alarms_per_day=3)")
    people = {name: {"glucose": readings(WAVE[::3], step_min=15)} for name in "ab"}
    with cohort_of(people) as cohort:
        (model := study.model(task)).fit(cohort)
    assert model.most_false_alarms("hyper") == pytest.approx(12)
