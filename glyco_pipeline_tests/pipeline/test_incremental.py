"""Only what depends on a change is made again, and nothing leaks."""

import json
import re
import shutil

import dagster as dg
import duckdb
import pandas as pd
import pytest

from glyco_pipeline.defs.build import build_definitions
from glyco_pipeline.defs.history import open_instance
from glyco_pipeline.errors import GlycoError
from glyco_pipeline.store.artifacts import read_stamp
from glyco_pipeline.store.home import open_home

FOLDS = "studies/day_night/fast"
RESULTS = {"studies/day_night/metrics", "reports/day_night"}


def files_and_runs(site):
    files = {
        path: (path.stat().st_ino, path.stat().st_mtime_ns)
        for path in site.home.rglob("*")
        if path.is_file()
        and path.relative_to(site.home).parts[0] not in ("dagster", ".locks", "raw")
    }
    with open_instance(open_home(site.home)) as instance:
        return files, instance.get_runs_count()


def test_an_idle_run_rewrites_nothing_and_launches_nothing(site):
    before = files_and_runs(site)
    for path in site.raw.iterdir():
        path.touch()
    assert "Everything is up to date" in site.run().err
    assert files_and_runs(site) == before


def test_changing_a_patients_future_changes_neither_their_model_nor_earlier_predictions(site):
    fold = site.home / FOLDS / "sim-01"
    models = {path.name: path.read_bytes() for path in fold.glob("models/hyp*")}
    predictions = pd.read_parquet(fold / "predictions/predictions.parquet")
    ((change,),) = site.query(
        "SELECT min(time) FROM glucose WHERE patient_id = 'sim-01' AND split = 'testing'"
    )
    path = site.raw / "sim-01-ws-testing.xml"
    path.write_text(re.sub(r'value="1(\d\d)"', r'value="3\1"', path.read_text()))
    before = site.made_by()
    site.run("--until", "windows")
    assert site.remade_since(before) == {
        "cohort/manifest",
        "patients/sim-01/recording",
        "patients/sim-01/prepared",
        "cohort/warehouse",
    }

    shutil.rmtree(fold / "models")  # so that it really is trained again
    site.run("--fold", "sim-01", "--until", "report")
    assert {path.name: path.read_bytes() for path in fold.glob("models/hyp*")} == models
    again = pd.read_parquet(fold / "predictions/predictions.parquet")
    is_earlier = again["time"] < change - pd.Timedelta(minutes=5)
    pd.testing.assert_frame_equal(again[is_earlier], predictions[is_earlier])
    assert not again["probability"].equals(predictions["probability"])
    # The other folds trained on the old file, so they are left out, not passed off as current.
    assert "1 of 3 folds are finished" in (site.home / "reports/day_night/index.html").read_text()


@pytest.mark.slow
def test_a_scoring_setting_retrains_nothing(site):
    before = site.made_by()
    site.run(config="[promotion]\ntolerance = 0.1\n[reading]\nmax_file_mb = 50\n")
    assert not any("models" in name or "prepared" in name for name in site.remade_since(before))
    before = site.made_by()
    config = site.home.parent / "config.toml"
    config.write_text(config.read_text() + "snooze_slots = 3\n")
    site.glyco("run", site.raw, "--config", config)
    assert site.remade_since(before) == RESULTS


def test_a_model_setting_prepares_nothing_again(site):
    before = site.made_by()
    site.run("--fold", "sim-02", "--until", "report", config="seed = 1\n")
    fold = {f"{FOLDS}/sim-02/{part}" for part in ("models", "predictions")}
    assert site.remade_since(before) == {"studies/day_night/folds", *fold, *RESULTS}


def test_moving_a_file_prepares_and_retrains_nothing(site):
    before = site.made_by()
    (site.raw / "moved").mkdir()
    (site.raw / "sim-01-ws-testing.xml").rename(site.raw / "moved" / "sim-01-ws-testing.xml")
    site.run()
    assert not any("models" in name or "prepared" in name for name in site.remade_since(before))
    assert "registry/day_night/v0002" not in site.made_by()
    assert site.glyco("lineage", "--verify").status == 0


def materialize(site, job, partition=None, **config):
    with open_instance(open_home(site.home)) as instance:
        return (
            build_definitions(site.home)
            .resolve_job_def(job)
            .execute_in_process(
                {"resources": {"glyco": {"config": config}}}, instance, partition_key=partition
            )
        )


def test_run_config_is_typed_and_downstream_assets_refuse_stale_input(site):
    with pytest.raises(dg.DagsterInvalidConfigError):
        materialize(site, "build_warehouse", preparation={"max_missing_fraction": "a third"})
    materialize(site, "prepare_patient", "sim-01", preparation={"max_missing_fraction": 0.1})
    with pytest.raises(GlycoError, match="patient sim-02: missing or out of date"):
        materialize(site, "build_warehouse", preparation={"max_missing_fraction": 0.1})


def test_a_window_from_a_dropped_period_fails_the_check_and_stops_later_training(site, monkeypatch):
    with duckdb.connect(site.home / "cohort/warehouse/warehouse.duckdb") as connection:
        connection.execute(
            "INSERT INTO windows BY NAME "
            "SELECT patient_id, time, is_night FROM slots WHERE NOT is_kept LIMIT 1"
        )
    # As if the pipeline had written it: the stamp would otherwise give the change away.
    monkeypatch.setattr("glyco_pipeline.store.artifacts.is_whole", lambda *_: True)
    with open_instance(open_home(site.home)) as instance:
        job = build_definitions(site.home).resolve_job_def("build_warehouse")
        result = job.execute_in_process(instance=instance, raise_on_error=False)
    checks = {check.check_name: check for check in result.get_asset_check_evaluations()}
    assert not result.success
    assert checks["missingness_rule"].metadata["offending_windows"].value == 1

    shutil.rmtree(site.home / FOLDS / "sim-01")
    with pytest.raises(GlycoError, match="1 windows lie in periods that fail"):
        materialize(site, "day_night_train_fold", "sim-01")
    assert not (site.home / FOLDS / "sim-01").exists()


def test_above_the_budget_a_model_is_trained_on_a_share_of_everybody(site):
    site.run("--fold", "sim-01", config="[training]\nmax_windows = 1500\n")
    stamp = read_stamp(site.home / "registry/day_night/v0002")
    model = json.loads((site.home / "registry/day_night/v0002/hypo_all.json").read_text())
    assert list(stamp.sources) == model["training_patients"] == ["sim-01", "sim-02", "sim-03"]
    assert model["training_windows"] + model["validation_windows"] == 1500


def test_mmol_l_redraws_the_pages_and_changes_no_number(site):
    def numbers():
        return {path: path.read_bytes() for path in site.home.glob("reports/*/metrics.csv")}

    before, stored = site.made_by(), numbers()
    site.run(config='[reports]\nglucose_unit = "mmol/L"\n')
    assert site.remade_since(before) == {"reports/cohort", "reports/day_night"}
    assert numbers() == stored
    for page in ("index.html", "cohort/index.html", "day_night/index.html"):
        text = (site.home / "reports" / page).read_text()
        assert "3.9 mmol/L" in text
        assert "mg/dL" not in text
