"""`forecast` and `bedtime`, from raw files to reports and predictions."""

import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import f1_score, roc_auc_score

import glyco_pipeline
from glyco_pipeline.models import intervals
from glyco_pipeline.settings.project import recall_project
from glyco_pipeline.steps.export import portable_networks
from glyco_pipeline.steps.versions import promoted_version
from glyco_pipeline.store.artifacts import read_stamp
from glyco_pipeline.store.home import open_home
from glyco_pipeline_tests.helpers import Site, write_xml
from glyco_pipeline_tests.homes import run_multivariate as run

BEDTIME = pd.Timestamp("2025-03-14 20:00")  # in the testing files, which begin that day


@pytest.fixture
def finished(finished_multivariate):
    return finished_multivariate


def results(site, study):
    folder = site.home / "reports" / study
    page = (folder / "index.html").read_text()
    return (
        pd.read_parquet(folder / "predictions.parquet"),
        pd.read_csv(folder / "metrics.csv"),
        page,
    )


def test_forecast_scores_every_testing_reading_but_the_first_twelve(finished):
    predictions, metrics, page = results(finished, "forecast")
    readings = pd.DataFrame(
        finished.query(
            "SELECT time_bucket(INTERVAL '5 min', time + INTERVAL '150 s') - INTERVAL '30 min',"
            " glucose_mg_dl FROM glucose WHERE patient_id = 'sim-02' AND split = 'testing'"
            " ORDER BY time OFFSET 12"
        ),
        columns=["time", "reading"],
    )
    value = metrics.query("patient_id == 'sim-02' and period == 'all'").set_index(
        ["model", "metric"]
    )
    for model in ("forecast", "forecast:run_2", "persistence", "ridge"):
        rows = predictions.query("patient_id == 'sim-02' and model == @model").merge(readings)
        assert len(rows) == len(readings) == value.loc[(model, "readings"), "value"]
        rmse = np.sqrt(np.mean((rows["forecast_mg_dl"] - rows["reading"]) ** 2))
        assert value.loc[(model, "rmse"), "value"] == pytest.approx(rmse)
    own = predictions[predictions["model"] == "forecast"]
    assert own["forecast_mg_dl"].between(own["lower_mg_dl"], own["upper_mg_dl"]).all()
    assert own.filter(like="mg_dl").stack().between(40, 400).all()
    assert own["probability_hypo"].between(0, 1).all()
    shown = ("Table 5", "19.048 ± 0.061", "Tables 1 to 4", "Figures 3 and 6", "AP of the chance")
    assert all(text in page for text in (*shown, "Parkes A", "SIMULATED DATA"))


def test_a_patient_without_meals_is_left_out_of_the_folds_and_served_in_production(finished):
    predictions, _, page = results(finished, "forecast")
    assert set(predictions["patient_id"]) == {"sim-01", "sim-02", "sim-03"}
    assert re.search(r"sim-04</td><td[^>]*>the recording has no meals", page)
    path = finished.raw / "sim-04-ws-testing.xml"
    scored = glyco_pipeline.predict(path, finished.home, study="forecast")
    assert "sim-04: the recording has no meals, so forecast predicts without" in scored.warnings
    assert scored.predictions["probability_hypo"].between(0, 1).all()
    (summary,) = scored.summary.to_dict("records")
    assert summary["past_coverage"] == pytest.approx(0.9, abs=0.04)
    assert summary["probability_hypo"] == round(scored.predictions["probability_hypo"].iloc[-1], 3)


def test_an_export_holds_what_its_intervals_and_chances_are_made_from(finished, tmp_path):
    version = promoted_version(recall_project(open_home(finished.home)), "forecast")
    (network,), recording = portable_networks(version.load())
    glucose, start = np.array(recording["glucose_mg_dl"], float), recording["first_slot"]
    write_xml(tmp_path / "new.xml", "new", glucose, pd.Timestamp(start))  # without any insulin
    rows = glyco_pipeline.predict(tmp_path / "new.xml", finished.home, study="forecast").predictions
    rows = rows[rows["method"] == "network"]

    described = json.loads(json.dumps(network.description))
    assert "def describe(" in str(described["reference_code"])
    model = {name: np.array(values) for name, values in described["calibration"].items()}
    readings = pd.Series(glucose, pd.date_range(start, periods=len(glucose), freq="5min"))
    readings = readings[readings.first_valid_index() :]
    at = readings.index.get_indexer(rows["time"])
    forecasts = intervals.Forecasts(readings, at, rows["forecast_mg_dl"].to_numpy(), 30)
    found = pd.DataFrame(intervals.describe(model, forecasts, version.task.preparation, 0.9))
    np.testing.assert_allclose(found["probability_hypo"], rows["probability_hypo"], atol=1e-6)
    bounds = ["lower_mg_dl", "upper_mg_dl"]
    np.testing.assert_allclose(found[bounds].clip(40, 400), rows[bounds], atol=1e-4)


def test_bedtime_has_three_splits_that_keep_their_nights_apart(finished):
    predictions, metrics, page = results(finished, "bedtime")
    arms = ["", ":thesis", ":cgm", ":cgm+rai", ":cgm+rai+ra", ":delivered_basal", "_glucose"]
    assert set(predictions["model"]) == {
        model + ending
        for model in ["logistic", "recent_nights", *(f"bedtime{arm}" for arm in arms)]
        for ending in ("", ":later_nights", ":second_cohort")
    }
    assert set(predictions["time"].dt.strftime("%H:%M")) == {"20:00"}
    by_model = dict(iter(predictions.groupby("model")))
    assert set(by_model["bedtime:second_cohort"]["patient_id"]) == {"sim-03"}
    assert by_model["bedtime:later_nights"]["time"].min() == BEDTIME
    trained = {
        path.parent.parent.name: list(read_stamp(path.parent).sources)
        for path in finished.home.glob("studies/bedtime/fast/*/models/shared.json")
    }
    people = ["sim-01", "sim-02", "sim-04"]
    assert trained == {fold: [p for p in people if p != fold] for fold in [*people, "all"]}

    nights = pd.read_parquet(finished.home / "studies/bedtime/metrics/nights.parquet")
    nights = nights.dropna(subset="has_low")
    *_, earlier = read_stamp(finished.home / "studies/bedtime/fast/all/models").details["models"]
    assert earlier["nights"] == len(nights.query("patient_id < 'sim-03' and time < '2025-03-13'"))
    rows = by_model["bedtime"].merge(nights)
    value = metrics.query("model == 'bedtime' and patient_id == 'all'").set_index("metric")["value"]
    assert value["roc_auc"] == pytest.approx(roc_auc_score(rows["has_low"], rows["probability"]))
    assert value["f1"] == pytest.approx(f1_score(rows["has_low"], rows["decision"]))
    attention = by_model["bedtime:thesis"].filter(like="attention_rai_")
    np.testing.assert_allclose(attention.sum(axis=1), 1, atol=1e-5)
    assert all(text in page for text in ("Second cohort", "Thesis: cgm+rai", "SIMULATED DATA"))


def test_weight_comes_from_the_recording_then_the_clinical_file_then_the_default(finished):
    folders = [finished.home / f"patients/sim-0{number}/physiology" for number in (1, 2, 3)]
    own = int(re.search(r'weight="(\d+)"', (finished.raw / "sim-03-ws-testing.xml").read_text())[1])
    weights = [pd.read_parquet(folder / "physiology.parquet")["weight_kg"][0] for folder in folders]
    assert weights == [61, 75, own]
    assert ["facts.csv" in str(read_stamp(folder).sources) for folder in folders] == [1, 0, 0]


def test_the_overview_links_studies_that_are_not_alarms(finished):
    verdict = read_stamp(finished.home / "reports/overview").details["verdict"]
    assert [sentence.partition(":")[0] for sentence in verdict] == ["forecast", "bedtime"]


def rewrite_after(text, moment, erase=False):
    """Every reading, rate, dose and meal after the moment gets another value, or goes."""

    def change(event):
        began = pd.to_datetime(event[1], dayfirst=True)
        if began <= moment:
            return event[0]
        return "" if erase else re.sub(r'(value|dose|carbs)="[\d.]+"', r'\1="31"', event[0])

    return re.sub(r'<event \w+="([^"]+)"[^>]*>', change, text)


@pytest.mark.slow
def test_nothing_after_a_predictions_time_changes_it_or_its_model(finished, tmp_path):
    site = Site(shutil.copytree(finished.home, tmp_path / "home"))
    folds = [site.home / "studies" / one for one in ("forecast/fast/sim-01", "bedtime/fast/all")]

    def stored(fold):
        arrays = {path.name: path.read_bytes() for path in fold.glob("models/*.npz")}
        return arrays, pd.read_parquet(fold / "predictions/predictions.parquet")

    before, made_by = [stored(fold) for fold in folds], site.made_by()
    path = site.raw / "sim-01-ws-testing.xml"
    # A forecast's slot takes the reading nearest to it, which can be up to 150 s later.
    path.write_text(rewrite_after(path.read_text(), BEDTIME + pd.Timedelta(seconds=150)))
    run(site, "--study", "forecast", "--fold", "sim-01", "--until", "report")
    after = [stored(folds[0])]
    path.write_text(rewrite_after(path.read_text(), BEDTIME))
    run(site, "--study", "bedtime", "--fold", "all", "--until", "report")
    after.append(stored(folds[1]))

    remade = site.remade_since(made_by)
    assert {"studies/forecast/fast/sim-01/models", "studies/bedtime/fast/all/models"} <= remade
    assert not any("sim-02" in name for name in remade)
    for (models, rows), (models_again, again) in zip(before, after, strict=True):
        assert models_again == models
        is_known = (rows["time"] <= BEDTIME) & ~rows["model"].str.contains("delivered")
        assert (rows.loc[is_known, "patient_id"] == "sim-01").any()
        pd.testing.assert_frame_equal(again[is_known], rows[is_known], check_exact=True)
        assert not again.equals(rows)
    labelled = "model == 'bedtime:delivered_basal:later_nights' and time == @BEDTIME"
    assert rows.query(labelled)["score"].iloc[0] != again.query(labelled)["score"].iloc[0]


@pytest.mark.parametrize("study", ["forecast", "bedtime"])
def test_a_strangers_recording_that_ends_at_bedtime_gets_the_same_predictions(
    finished, tmp_path, study
):
    text = (finished.raw / "sim-03-ws-training.xml").read_text().replace("sim-03", "new")
    moment = pd.Timestamp("2025-03-06 20:00")
    (tmp_path / "whole.xml").write_text(text)
    (tmp_path / "cut.xml").write_text(rewrite_after(text, moment, erase=True))
    whole, cut = (
        glyco_pipeline.predict(tmp_path / name, finished.home, study=study)
        for name in ("whole.xml", "cut.xml")
    )
    pd.testing.assert_frame_equal(cut.predictions, whole.predictions[: len(cut.predictions)])
    last, (summary,) = cut.predictions.iloc[-1], cut.summary.to_dict("records")
    if study == "bedtime":
        assert summary["bedtime"] == moment
        assert summary["risk"] == pytest.approx(last["probability"], abs=1e-3)
        assert summary["risk_lower"] < summary["risk"] < summary["risk_upper"]
        assert summary["risk_sd"] > 0
    else:
        assert summary["last_time"] == moment - pd.Timedelta(minutes=5)
        assert summary["forecast_mg_dl"] == round(last["forecast_mg_dl"])
        assert 5 < summary["past_rmse"] < 2 * summary["persistence_rmse"]


def test_the_production_forecast_has_a_model_for_each_patient_and_one_for_strangers(finished):
    models = (finished.home / "registry/forecast/v0001").glob("30_min_*.json")
    owners = {json.loads(path.read_text())["patient_id"] for path in models}
    assert owners == {None, "sim-01", "sim-02", "sim-03"}


def test_a_recording_of_minutes_gets_forecasts_but_no_nights_risk(finished, tmp_path):
    text = (finished.raw / "sim-03-ws-training.xml").read_text()
    (tmp_path / "short.xml").write_text(
        re.sub(r'<event ts="(?!03-03-2025 06:0)[^"]*" value="\d+" />', "", text)
    )
    found = glyco_pipeline.predict(tmp_path / "short.xml", finished.home, study="forecast")
    assert list(found.predictions["method"]) == ["remain", "network"]
    refused = finished.glyco("predict", tmp_path / "short.xml", "--study", "bedtime")
    assert (refused.status, "has no reading at which bedtime predicts" in refused.err) == (2, True)
