"""`glyco export`. Converting a long LSTM is slow, so test_upgrade.py does that for every study."""

import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import glyco_pipeline
from glyco_pipeline.models.backend import keras
from glyco_pipeline.models.export import run_litert, write_export
from glyco_pipeline.settings.project import recall_project
from glyco_pipeline.steps.export import portable_networks
from glyco_pipeline.steps.study_data import task_of
from glyco_pipeline.steps.versions import promoted_version
from glyco_pipeline.steps.warehouse import open_cohort
from glyco_pipeline.store.home import open_home
from glyco_pipeline_tests.helpers import Site, write_xml
from glyco_pipeline_tests.homes import HOME_OF
from glyco_pipeline_tests.pipeline.test_user_models import fitted


def exported(site, study, folder):
    finished = site.glyco("export", "--study", study, "--out", folder, "--trust-code")
    assert finished.status == 0, finished.err
    text = (folder / "model.json").read_text()
    assert not re.search(rf"sim-0|\.xml|{re.escape(str(site.home))}", text)
    return json.loads(text)


def predicted_from_test_recording(manifest, site, tmp_path):
    recording = manifest["test_recording"]
    glucose = np.array(recording["glucose_mg_dl"], float)
    write_xml(tmp_path / "new.xml", "new", glucose, pd.Timestamp(recording["first_slot"]))
    found = glyco_pipeline.predict(tmp_path / "new.xml", site.home, study=manifest["study"])
    return found.predictions.set_index(["event", "time"]).sort_index()


def test_day_night_takes_mg_dl_and_gives_what_predict_gives(finished_site, tmp_path):
    manifest = exported(finished_site, "day_night", out := tmp_path / "out")
    files = {"hypo.keras", "hypo.tflite", "hyper.keras", "hyper.tflite", "model.json"}
    assert {path.name for path in out.iterdir()} == files
    assert (manifest["lineage"]["version"], manifest["lineage"]["patients"]) == ("v0001", 3)
    assert "v0001 was trained on simulated data" in manifest["caveats"]

    write_xml(tmp_path / "new.xml", "new", [130, 120, np.nan, np.nan, np.nan, 80, 70])
    rows = glyco_pipeline.predict(tmp_path / "new.xml", finished_site.home).predictions
    window = np.float32([[120, 110, 0, 90, 80, 70]])
    for event in ("hypo", "hyper"):
        expected = rows[rows["event"] == event].filter(regex="^probability_")[-1:]
        stock = keras.saving.load_model(out / f"{event}.keras")
        assert stock.input_shape == stock.output_shape == (None, 6)
        np.testing.assert_allclose(stock(window), expected, atol=1e-5)
        np.testing.assert_allclose(run_litert(out / f"{event}.tflite", window), expected, atol=1e-5)


@pytest.mark.parametrize("study", ["night_attention", "forecast", "bedtime", "early_warning"])
def test_a_studys_graph_equals_its_predictions(request, study):
    project = recall_project(open_home(request.getfixturevalue(HOME_OF[study]).home))
    (network,), _ = portable_networks(promoted_version(project, study).load())
    assert np.ptp(network.expected, axis=0).min() > 10 * network.tolerance
    outputs = network.model(network.inputs.astype(np.float32))
    np.testing.assert_allclose(outputs, network.expected, atol=network.tolerance / 10, rtol=1e-6)
    assert network.description["how_to_use_output"]


def test_model_json_is_enough_to_turn_a_users_scores_into_predictions(finished_examples, tmp_path):
    site = Site(shutil.copytree(finished_examples.home, tmp_path / "home"))
    site.glyco("promote", "v0001", "--study", "gru", "--reason", "whatever its score")
    manifest = exported(site, "gru", tmp_path / "out")
    entry, rows = (
        manifest["networks"]["gru"],
        predicted_from_test_recording(manifest, site, tmp_path),
    )
    assert entry["input"]["channels"] == ["glucose_mg_dl", "feature glucose_mg_dl"]
    vectors = {key: np.array(values) for key, values in entry["test_vectors"].items()}
    scores, now = vectors["output"], vectors["input"][:, -1, 0]
    for at, (event, is_beyond) in enumerate({"hypo": now < 70, "hyper": now > 180}.items()):
        expected = rows.loc[event].loc[pd.to_datetime(vectors["time"])]
        line = entry["calibration"][event]["episode"]
        chance = expit(line["slope"] * logit(scores[:, line["output"]]) + line["intercept"])
        np.testing.assert_allclose(np.where(is_beyond, 1, chance), expected["probability"], 1e-4)
        is_on = is_beyond | (scores[:, at] > (entry["thresholds"][event] or np.inf))
        assert is_on.tolist() == expected["decision"].tolist()


def test_a_users_forecast_with_a_feature_that_is_unknown_at_first(finished_site, tmp_path):
    text = """import keras
def build():
    return keras.Sequential([keras.layers.Flatten(), keras.layers.Dense(1)], name="same")
def change(rows):
    return rows["glucose_mg_dl"].diff(100)
m = glyco.Forecast(build, history_min=10, inputs=["clock"], features=change, members=2, epochs=1)
"""
    (network,), _ = portable_networks(fitted(finished_site, tmp_path, text)[0])
    assert np.isnan(network.inputs).any()
    entry = write_export([network], {}, tmp_path / "out")["networks"]["m"]
    assert (entry["input"]["shape"], entry["output"]["shape"]) == ([None, 2, 4], [None, 2])


def test_night_features_has_a_network_only_if_that_is_its_learner(finished_nights, tmp_path):
    refused = finished_nights.glyco(
        "export", "--study", "night_features", "--out", tmp_path / "out"
    )
    assert (refused.status, "has no network to export" in refused.err) == (2, True)
    assert not (tmp_path / "out").exists()

    changes = {"night_features": {"learner": "network", "sampling": "over"}}
    project = recall_project(open_home(finished_nights.home), changes=changes)
    study = project.study("night_features")
    model = study.model(task_of(project, study), "production")
    with open_cohort(project, ["sim-01", "sim-02"]) as cohort:
        model.fit(cohort)
    entry = write_export(portable_networks(model)[0], {}, tmp_path)["networks"]["night_features"]
    assert entry["output"]["horizons_min"] == [15, 30] and len(entry["thresholds"]) == 2
    assert "def glucose_features" in str(entry["reference_code"])


def test_the_registry_is_no_place_for_an_export(finished_site):
    refused = finished_site.glyco(
        "export", "--out", finished_site.home / "registry/day_night/v0001"
    )
    assert (refused.status, "lies in the home's registry" in refused.err) == (2, True)
