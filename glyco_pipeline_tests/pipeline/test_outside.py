"""`glyco.dataset` hands a home's samples out, and `glyco score` takes predictions back."""

import numpy as np
import pandas as pd
import pytest

import glyco_pipeline
from glyco_pipeline.scoring.baselines import TREND_RULES
from glyco_pipeline.settings.project import recall_project
from glyco_pipeline.steps.overview import overview_step
from glyco_pipeline.store.artifacts import ensure, read_stamp
from glyco_pipeline.store.home import Home


def pooled(site, name):
    metrics = pd.read_csv(site.home / "reports" / name / "metrics.csv")
    rows = metrics.query("patient_id == 'all' and period == 'all' and trained_on == 'all'")
    return rows.query("horizon_min == 30").set_index(["model", "event", "metric"])["value"]


def test_the_dataset_agrees_with_the_warehouse_and_the_folds(finished_site):
    data = glyco_pipeline.dataset(finished_site.home, history_min=15, inputs=["meals", "clock"])
    assert list(data.samples)[2:] == [
        *(f"{name}_lag_{lag}_min" for name in ("glucose_mg_dl", "carbs_g") for lag in (10, 5, 0)),
        *("clock_sin_lag_0_min", "clock_cos_lag_0_min"),
    ]
    assert data.samples.notna().all(axis=None)
    assert data.samples[["patient_id", "time"]].equals(data.labels[["patient_id", "time"]])
    ((windows, readings, lows),) = finished_site.query(
        "SELECT count(*), sum(lag_0_min_mg_dl), sum(is_hypo_within_30_min::INT) FROM windows"
    )
    assert len(data.samples) == windows
    assert data.samples["glucose_mg_dl_lag_0_min"].astype(float).sum() == readings
    assert data.labels["is_hypo_within_30_min"].sum() == lows
    later = data.samples.assign(time=data.samples["time"] - pd.Timedelta(minutes=30)).merge(
        data.labels
    )
    assert (later["glucose_in_30_min_mg_dl"] == later["glucose_mg_dl_lag_0_min"]).all()
    assert data.folds.to_numpy().tolist() == [[f"sim-0{n}"] * 2 for n in (1, 2, 3)]
    with pytest.raises(glyco_pipeline.InputError, match="no patient 'nobody'"):
        glyco_pipeline.dataset(finished_site.home, patients=["nobody"])


def test_a_studys_own_predictions_get_the_same_scores_from_outside(site):
    file = site.home / "reports/day_night/predictions.parquet"
    finished = site.glyco("score", file, "--name", "theirs")
    assert finished.status == 0, finished.err
    ours, theirs = pooled(site, "day_night"), pooled(site, "theirs")
    pd.testing.assert_series_equal(theirs["theirs"], ours["day_night"])
    pd.testing.assert_series_equal(theirs["trend_tuned"], ours["trend_tuned"])
    page = (site.home / "reports/theirs/index.html").read_text()
    assert all(text in page for text in ("leaks cannot be ruled out", "covers 100.0%"))
    rows = read_stamp(site.home / "reports/overview").details["tables"]["highs_head_to_head"]
    assert (rows[0]["Against"], rows[0]["Warned in time"]) == (
        "theirs",
        "+0.000 (+0.000 to +0.000)",
    )
    assert "WARNING" not in finished.out
    verdicts = pd.read_csv(site.home / "reports/theirs/verdicts.csv").query("model == 'theirs'")
    assert {"trend", "trend_tuned", "trend_matched"} == set(verdicts["rival"])


def test_a_file_with_holes_is_filled_and_changes_nobody_else_in_the_overview(site, tmp_path):
    rows = pd.read_parquet(site.home / "reports/day_night/predictions.parquet")
    rows = rows.query("model == 'trend' and event == 'hyper'")
    rows = rows[["patient_id", "time", "event", "decision"]]
    late = rows[rows["time"] > rows["time"].min() + pd.Timedelta(hours=12)]
    late = late.replace({"patient_id": {"sim-03": "sim-3"}}).reset_index(drop=True)
    is_hole = (late["patient_id"] == "sim-01") & ~late["decision"] & late.index.isin(range(9, 300))
    late[~is_hole].to_csv(tmp_path / "late.csv", index=False)
    project = recall_project(Home(site.home))
    before = ensure(project.home, lambda: overview_step(project), "test")[0].details

    out = site.glyco("score", tmp_path / "late.csv", "--name", "late").out
    page = (site.home / "reports/late/index.html").read_text()
    scored = (late["patient_id"] != "sim-3").sum()
    for text in (
        f"{is_hole.sum()} of the {scored:,} rows scored",
        "no patient of this home): sim-3.",
        "not in the file): sim-03.",
    ):
        assert (text in out, text in page) == (True, True)
    scores = pooled(site, "late")
    for metric in ("scored_episodes", "warned_episodes", "false_alarms"):
        assert scores["late", "hyper", metric] == scores["trend", "hyper", metric]
    assert scores["late", "hyper", "prediction_slots"] == scored

    after = read_stamp(site.home / "reports/overview").details
    assert before["tables"].items() <= after["tables"].items()
    assert set(before["verdict"]) < set(after["verdict"])
    assert [row["Alarm"] for row in after["tables"]["highs_of_late"]] == ["late", *TREND_RULES]
    rivals = [row["Against"] for row in after["tables"]["highs_of_late_head_to_head"]]
    assert rivals == ["day_night", *TREND_RULES]


def test_probabilities_get_a_threshold_from_the_other_patients(site, tmp_path):
    labels = glyco_pipeline.dataset(site.home, patients=["sim-01", "sim-02"]).labels
    oracle = np.where(labels["hyper_starts_in_min"] <= 30, 0.02, 0.01)  # nowhere near 0.5
    rows = labels[["patient_id", "time"]].assign(event="high", probability=oracle)
    rows.to_csv(tmp_path / "r.csv", sep=";", decimal=",", date_format="%Y-%m-%dT%H:%M:%SZ")
    out = site.glyco("score", tmp_path / "r.csv", "--name", "oracle").out
    ((windows,),) = site.query("SELECT count(*) FROM windows")
    assert f"covers {len(rows) / windows:.1%}" in out
    assert "the home has no time_zone" in out
    assert "takes only 2 values" in out
    scores = pooled(site, "oracle")["oracle", "hyper"]
    assert (scores["false_alarms"], scores["warning_recall_5_min_notice"]) == (0, 1)


def test_an_outside_forecast_that_repeats_the_reading_is_persistence(site, tmp_path):
    samples = glyco_pipeline.dataset(site.home, history_min=5).samples
    rows = samples.rename(columns={"glucose_mg_dl_lag_0_min": "forecast_mg_dl"})
    wide = rows.assign(horizon_min=30, lower_mg_dl=0, upper_mg_dl=1000)
    wide.to_parquet(tmp_path / "same.parquet")
    out = site.glyco("score", tmp_path / "same.parquet", "--name", "same").out
    assert "held 100.0% of the readings, and were 1000 mg/dL wide" in out
    assert "WARNING" not in out
    scores = pooled(site, "same")
    assert scores["same", "glucose", "rmse_over_persistence"] == 1
    assert scores["ridge", "glucose", "rmse_over_persistence"] < 1

    rows.assign(horizon_min=30, patient_id="x" + rows["patient_id"]).to_parquet(
        tmp_path / "x.parquet"
    )
    for name, message in (
        ("same", "no row is at a prediction slot"),
        ("day_night", "package uses"),
        ("../x", "cannot name"),
    ):
        refused = site.glyco("score", tmp_path / "x.parquet", "--name", name)
        assert (refused.status, message in refused.err) == (2, True)
