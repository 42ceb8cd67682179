"""`glyco.dataset` hands a home's samples out, and `glyco score` takes predictions back."""

import numpy as np
import pandas as pd
import pytest

import glyco_pipeline
from glyco_pipeline.readers.predictions import read_predictions
from glyco_pipeline.store.artifacts import read_stamp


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


def test_probabilities_get_a_threshold_from_the_other_patients(site, tmp_path):
    labels = glyco_pipeline.dataset(site.home, patients=["sim-01", "sim-02"]).labels
    oracle = np.where(labels["hyper_starts_in_min"] <= 30, 0.02, 0.01)  # nowhere near 0.5
    rows = labels[["patient_id", "time"]].assign(event="high", probability=oracle)
    rows.to_csv(tmp_path / "r.csv", sep=";", decimal=",", date_format="%Y-%m-%dT%H:%M:%SZ")
    out = site.glyco("score", tmp_path / "r.csv", "--name", "oracle").out
    ((windows,),) = site.query("SELECT count(*) FROM windows")
    assert f"covers {len(rows) / windows:.1%}" in out
    scores = pooled(site, "oracle")["oracle", "hyper"]
    assert (scores["false_alarms"], scores["warning_recall_5_min_notice"]) == (0, 1)


def test_an_outside_forecast_that_repeats_the_reading_is_persistence(site, tmp_path):
    samples = glyco_pipeline.dataset(site.home, history_min=5).samples
    rows = samples.rename(columns={"glucose_mg_dl_lag_0_min": "forecast_mg_dl"})
    rows.assign(horizon_min=30).to_parquet(tmp_path / "same.parquet")
    assert site.glyco("score", tmp_path / "same.parquet", "--name", "same").status == 0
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


ALARM = "patient_id,time,event,decision\n"
FORECAST = "patient_id,time,horizon_min,forecast_mg_dl\n"


def test_a_file_as_r_writes_it(tmp_path):
    text = (
        '"","Patient ID","time","event","decision"\r\n"1","007",2024-03-01 08:05:00,"Low",TRUE\r\n'
    )
    (tmp_path / "r.csv").write_text(text + '"2","007",2024-03-01 08:10:00,"Low",NA\r\n', "utf-16")
    rows = read_predictions(tmp_path / "r.csv", "r")
    assert rows.to_numpy().tolist() == [["007", pd.Timestamp("2024-03-01 08:05"), "hypo", 1]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "neither Parquet nor CSV"),
        (ALARM, "needs values in patient_id"),
        ("id,time,event,decision\n1,2024-03-01 08:05,hypo,1\n", "it has: id, time"),
        (ALARM + "\n1,01/03/2024 08:05,hypo,1\n", "line 3: time is '01/03/2024 08:05'"),
        (ALARM + "1,2024-03-01 08:05,hypo,0.7\n", "line 2: decision is '0.7', not true or false"),
        (ALARM + "1,2024-03-01 08:05,both,1\n", "line 2: event is 'both'"),
        (
            ALARM + "1,2024-03-01 08:05,hypo,1\n1,2024-03-01 08:05,hypo,0\n",
            "line 3: an earlier line",
        ),
        (ALARM.replace("decision", "probability") + "1,2024-03-01,hypo,70\n", "from 0 to 1"),
        (FORECAST + "1,2024-03-01 08:05,6,100\n", "horizon_min is '6'"),
        (FORECAST + "1,2024-03-01 08:05,30,5.5\n", "looks like mmol/L"),
        (FORECAST + "1,2024-03-01 08:05,30,inf\n", "forecast_mg_dl is 'inf'"),
        ("model," + ALARM + "a,1,2024-03-01,hypo,1\nb,1,2024-03-01,hypo,1\n", "several models"),
    ],
)
def test_a_bad_file_is_refused_with_its_line(tmp_path, text, message):
    (tmp_path / "bad.csv").write_text(text)
    with pytest.raises(glyco_pipeline.InputError, match=f"bad.csv.*{message}"):
        read_predictions(tmp_path / "bad.csv", "mine")
