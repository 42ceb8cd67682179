import json
import re
import shutil
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import glyco_pipeline
from glyco_pipeline.steps.overview import _whose_alarm
from glyco_pipeline.store.artifacts import read_stamp
from glyco_pipeline.store.predictions import Predictions
from glyco_pipeline_tests.helpers import Site, write_xml
from glyco_pipeline_tests.homes import edit

STUDIES = ("night_features", "night_attention")
BOTH = ("--study", STUDIES[0], "--study", STUDIES[1])


@pytest.fixture
def nights(finished_nights, tmp_path):
    return Site(shutil.copytree(finished_nights.home, tmp_path / "home"))


def results(site, study):
    folder = site.home / "reports" / study
    metrics = pd.read_csv(folder / "metrics.csv").query("patient_id == 'all'")
    page = (folder / "index.html").read_text()
    return pd.read_parquet(folder / "predictions.parquet"), metrics, page


def test_night_features_has_every_arm_on_the_same_slots(finished_nights):
    predictions, metrics, page = results(finished_nights, "night_features")
    sizes = predictions.groupby("model").size()
    assert (len(sizes), sizes.nunique()) == (3 * 3 * 2 + 3, 1)
    assert {"night_features", "night_features:lasso:under:clinical", "trend"} <= set(sizes.index)
    assert set(predictions["time"].dt.hour) == set(range(6))
    auc = metrics[metrics["metric"].isin(["roc_auc", "roc_auc_in_range"])]
    assert len(auc.dropna()) == len(sizes) * 2 * 2
    assert all(text in page for text in ("Table 3", "Table 4", "ungrouped", "SIMULATED DATA"))
    assert "ANOVA" in page
    # Here a fold is a patient, whose own AUC is in metrics.csv.
    rows = pd.read_csv(finished_nights.home / "reports/night_features/metrics.csv").query(
        "model == 'night_features' and metric == 'roc_auc' and horizon_min == 30"
    )
    aucs = rows.loc[rows["patient_id"] != "all", "value"]
    assert f"{aucs.mean():.3f} ({aucs.std():.3f})" in page


@pytest.mark.parametrize("study", STUDIES)
def test_the_alarm_is_the_decision_and_is_scored_beside_the_papers(finished_nights, study):
    predictions, metrics, page = results(finished_nights, study)
    own = predictions[predictions["model"] == study]
    assert own["decision"].equals((own["score"] > own["threshold"]) | (own["score"] == 1))
    false = metrics.query("metric == 'false_alarms'").set_index("model")["value"]
    assert false[study] < false[f"{study}:paper_threshold"]
    assert "The alarm is ours" in page


@pytest.mark.parametrize(("study", "papers"), [(STUDIES[0], "forest"), (STUDIES[1], "network")])
def test_the_opening_names_our_alarm_and_gives_the_papers(finished_nights, study, papers):
    ours, theirs, whose, _ = read_stamp(finished_nights.home / "reports" / study).details["verdict"]
    assert f"our logistic regression ({study}) warned of" in ours
    assert f"the paper's {papers} ({study}:paper_threshold) warned of" in theirs
    assert ("has no say" in whose) == (study == "night_features")


def test_the_overview_judges_the_same_alarm(finished_nights):
    metrics = results(finished_nights, STUDIES[0])[1].query("metric == 'false_alarms_per_day'")
    page = (finished_nights.home / "reports/overview/index.html").read_text()
    for model in ("night_features", "night_features:paper_threshold"):
        rate = metrics.set_index("model").loc[model, "value"]
        assert f"{rate:.2f} (" in re.search(f">{model}</t[dh]>.*?</tr>", page, re.DOTALL)[0]
    assert page.count("night_features is our own logistic regression, not the paper") == 2


@pytest.mark.parametrize(
    ("columns", "is_ours"),
    [({}, False), ({"threshold": np.nan}, False), ({"threshold": [np.nan, 0.2]}, True)],
)
def test_the_overview_calls_an_alarm_ours_only_if_some_fold_fitted_it(columns, is_ours):
    rows = pd.DataFrame({"patient_id": ["a", "b"], "model": "night", **columns})
    task = SimpleNamespace(name="night", paper_alarm="night:paper_threshold")
    assert ("our own logistic regression" in _whose_alarm(task, Predictions(rows))) == is_ours


def test_night_attention_outputs(finished_nights):
    predictions, metrics, page = results(finished_nights, "night_attention")
    own = predictions[predictions["model"] == "night_attention"]
    assert set(own["time"].dt.hour) == {22, 23, *range(6)}
    np.testing.assert_allclose(own.filter(like="attention_30_min").sum(axis=1), 1, atol=1e-5)
    assert own["probability"].equals(own["probability_120_min"])
    auc = metrics.query("metric == 'roc_auc' and horizon_min == 120").set_index("model")["value"]
    assert {"logistic", "autoregressive", "trend", "threshold"} <= set(auc.index)
    gain = metrics.query("metric == 'roc_auc_gain_over_population' and horizon_min == 120")["value"]
    expected = auc["night_attention:fine_tuned"] - auc["night_attention:later_nights"]
    assert gain.item() == pytest.approx(expected, abs=1e-8)
    tuned = predictions[predictions["model"] == "night_attention:fine_tuned"]
    assert tuned["time"].min() > own["time"].quantile(0.4)
    assert all(text in page for text in ("GVI", "MAGE", "Episode accuracy", "not a medical device"))
    assert all(text in page for text in ("partial autocorrelation", "MAPE", "no CGM input"))


@pytest.mark.slow
@pytest.mark.parametrize("study", STUDIES)
def test_a_held_out_patients_future_and_facts_change_no_model_or_earlier_prediction(nights, study):
    fold = nights.home / "studies" / study / "fast" / "sim-02"

    def stored():
        models = {
            path.name: path.read_bytes() for path in fold.glob("models/*") if path.stem != "stamp"
        }
        rows = pd.read_parquet(fold / "predictions/predictions.parquet")
        # The patient's own facts are an input of the clinical arms.
        return models, rows[~rows["model"].str.endswith(":clinical")]

    models, predictions = stored()
    path, clinical = nights.raw / "sim-02-ws-testing.xml", nights.raw / "clinical.csv"
    path.write_text(re.sub(r'value="1\d(\d)"', r'value="5\1"', path.read_text()))
    clinical.write_text(re.sub(r"sim-02,\d+,.*", "sim-02,99,x,15", clinical.read_text()))
    shutil.rmtree(fold)
    nights.run("--study", study, "--clinical", clinical, "--fold", "sim-02", "--until", "report")
    models_again, again = stored()
    assert models_again == models
    is_earlier = again["time"] < pd.Timestamp("2025-03-19 23:55")
    pd.testing.assert_frame_equal(again[is_earlier], predictions[is_earlier], check_exact=True)
    assert not again["probability"].equals(predictions["probability"])


@pytest.mark.parametrize("study", STUDIES)
def test_predict_on_a_night_in_progress(finished_nights, study, tmp_path):
    falling = list(range(160, 60, -2))
    write_xml(tmp_path / "whole.xml", "new", falling, "2024-01-01 23:00")
    write_xml(tmp_path / "cut.xml", "new", falling[:30], "2024-01-01 23:00")
    write_xml(tmp_path / "noon.xml", "new", falling, "2024-01-01 12:00")
    whole, cut = (
        glyco_pipeline.predict(tmp_path / name, finished_nights.home, study=study)
        for name in ("whole.xml", "cut.xml")
    )
    assert set(whole.predictions["model"]) == {study}
    assert cut.summary["last_time"].item() == pd.Timestamp("2024-01-02 01:25")
    pd.testing.assert_frame_equal(cut.predictions, whole.predictions[: len(cut.predictions)])
    by_day = finished_nights.glyco("predict", tmp_path / "noon.xml", "--study", study)
    assert (by_day.status, f"no reading at which {study} predicts" in by_day.err) == (2, True)


def test_the_clinical_file_is_in_the_lineage_of_what_used_it(nights):
    with (nights.raw / "clinical.csv").open("a") as file:
        file.write("stranger,50,f,7\n")
    assert not any(one["is_stale"] for one in json.loads(nights.glyco("lineage", "--json").out))
    edit(nights.raw / "clinical.csv", r"(sim-0\d),\d+", r"\1,99")
    records = json.loads(nights.glyco("lineage", "--json").out)
    assert {one["artifact"] for one in records if one["is_stale"]} == {
        "reports/cohort",
        "reports/night_features",
        *(f"studies/night_features/fast/sim-0{number}/models" for number in (1, 2, 3)),
    }
    nights.run("--until", "windows", "--clinical", nights.raw / "clinical.csv")
    assert nights.query("SELECT count(DISTINCT patient_id) FROM clinical") == [(3,)]


def test_without_the_clinical_file_that_arm_is_skipped_with_a_message(nights):
    (nights.raw / "clinical.csv").unlink()
    assert "those arms are skipped" in nights.run("--study", STUDIES[0], "--fold", "sim-01").err
    predictions, _, page = results(nights, STUDIES[0])
    assert predictions["model"].nunique() == 3 * 3 + 3
    assert "arms with clinical data were skipped" in page


def test_a_bad_clinical_file_stops_the_run_with_its_line(site, tmp_path):
    path = tmp_path / "facts.csv"
    path.write_text("patient_id,age\nsim-01,30\nsim-01,31\n")
    assert "facts.csv, line 3" in site.run("--clinical", path, status=2).err
    path.write_text("patient_id,age\n1,30\n2,31\n")
    assert "no id in it is in the cohort" in site.run("--clinical", path, status=2).err
    path.write_text("patient_id,age\nsim-01,3e12\n")
    assert "failed its contract" in site.run("--clinical", path, status=2).err


def test_a_cohort_without_night_lows_gets_a_message_from_each_study(empty_site):
    for seed in range(2):
        values = np.random.default_rng(seed).integers(100, 140, 3 * 288)
        write_xml(empty_site.raw / f"{seed}.xml", f"p{seed}", values)
    messages = empty_site.run(*BOTH, status=2).err
    assert all(f"{study}: nothing to score" in messages for study in STUDIES)


@pytest.mark.slow
def test_a_patient_without_nights_is_left_unscored_and_the_rest_go_on(nights):
    write_xml(nights.raw / "day.xml", "day-only", np.random.default_rng(0).integers(90, 150, 190))
    clinical = ("--clinical", nights.raw / "clinical.csv")
    messages = nights.run(
        *BOTH, *clinical, "--fold", "day-only", "--fold", "sim-01", "--until", "report"
    ).err
    assert "has no row for day-only" in messages
    for study in STUDIES:
        predictions, _, page = results(nights, study)
        assert set(predictions["patient_id"]) == {"sim-01"}
        assert "day-only" in page
    assert "night lows" in (nights.home / "reports/overview/index.html").read_text()
