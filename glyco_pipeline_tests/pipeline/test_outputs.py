"""What a finished run leaves for users: the names here are public."""

import json
import re
import subprocess
import sys
import threading
from contextlib import closing
from http.client import HTTPConnection

import dagster as dg
import pandas as pd
import pytest

from glyco_pipeline.defs.build import build_definitions
from glyco_pipeline.defs.history import open_instance
from glyco_pipeline.defs.report_server import report_server
from glyco_pipeline.store.artifacts import read_stamp
from glyco_pipeline.store.home import open_home
from glyco_pipeline_tests.helpers import glyco


def test_the_asset_graph(tmp_path):
    definitions = build_definitions(tmp_path / "home")
    dg.Definitions.validate_loadable(definitions)
    specs = definitions.resolve_all_asset_specs()
    graph = {
        spec.key.to_user_string(): " ".join(sorted(dep.asset_key.path[-1] for dep in spec.deps))
        for spec in specs
    }
    in_each_study = {
        "folds": "periods slots windows",
        "models": "folds prepared windows",
        "predictions": "models",
        "metrics": "predictions",
        "report": "metrics",
        "production_model": "windows",
        "promotion": "production_model",
    }
    studies = ["day_night", "night_features", "night_attention", "early_warning"]
    studies += ["forecast", "bedtime"]
    assert graph == {
        "about_materialize_all": "",
        "cohort_manifest": "",
        "clinical": "cohort_manifest",
        "cohort": "periods slots windows",
        "overview": " ".join(["report"] * len(studies)),
        "raw_files": "cohort_manifest",
        "recordings": "raw_files",
        "prepared": "recordings",
        "doses": "recordings",
        "physiology": "clinical doses",
        **dict.fromkeys(["slots", "periods", "windows"], "clinical cohort_manifest prepared"),
        **{
            f"{study}/{name}": upstream
            for study in studies
            for name, upstream in in_each_study.items()
        },
        "forecast/models": "doses folds prepared windows",
        "forecast/production_model": "doses windows",
        "bedtime/models": "doses folds physiology prepared windows",
        "bedtime/production_model": "doses physiology windows",
    }
    assert all(spec.description and spec.group_name != "default" for spec in specs)
    assert not (tmp_path / "home").exists()


def test_public_tables_and_columns(finished_site):
    for table, columns in {
        "slots": "patient_id, time, observed_mg_dl, is_night, is_kept",
        "periods": "patient_id, start_time, end_time, is_night, missing_fraction, is_kept",
        "windows": "patient_id, time, is_night, lag_25_min_mg_dl, is_hypo_within_30_min",
    }.items():
        assert finished_site.query(f"SELECT {columns} FROM {table} LIMIT 1")[0][0] == "sim-01"
    metrics = pd.read_csv(finished_site.home / "reports/day_night/metrics.csv")
    keys = ["model", "event", "trained_on", "period", "horizon_min", "patient_id", "metric"]
    assert list(metrics.columns) == [*keys, "value", "ci_low", "ci_high"]
    assert not metrics.duplicated(keys).any()
    assert set(metrics["model"]) == {"day_night", "threshold", "trend", "trend_tuned"}
    assert set(metrics["patient_id"]) == {"all", "sim-01", "sim-02", "sim-03"}


def test_every_prediction_slot_is_scored_by_every_model(finished_site):
    rows = pd.read_parquet(finished_site.home / "reports/day_night/predictions.parquet")
    ((windows, nights),) = finished_site.query("SELECT count(*), sum(is_night::INT) FROM windows")
    assert rows[rows["event"] == "hypo"].groupby(["model", "trained_on"]).size().to_dict() == {
        ("day_night", "all"): windows,
        ("day_night", "day"): windows - nights,
        ("day_night", "night"): nights,
        ("threshold", "all"): windows,
        ("trend", "all"): windows,
        ("trend_tuned", "all"): windows,
    }
    own = rows[rows["model"] == "day_night"]
    assert own["decision"].equals((own.filter(like="probability_") > 0.5).any(axis=1))
    assert own["probability"].equals(own["probability_30_min"])


def test_a_fold_keeps_six_models_with_all_that_made_them(finished_site):
    folder = finished_site.home / "studies/day_night/fast/sim-02/models"
    assert len(list(folder.glob("*.npz"))) == 6
    model = json.loads((folder / "hypo_night.json").read_text())
    assert model["training_patients"] == ["sim-01", "sim-03"]
    assert (model["seed"], model["settings"]["head_units"]) == (0, 2)
    assert [epoch["epoch"] for epoch in model["learning_curve"]] == [1, 2]
    assert model["scaler"]["limit_mg_dl"] == 70


def test_the_report_is_offline_labelled_and_agrees_with_the_metrics(finished_site):
    folder = finished_site.home / "reports/day_night"
    page = (folder / "index.html").read_text()
    assert all(
        link.startswith(("#", "data:")) for link in re.findall(r'(?:src|href)="(.*?)"', page)
    )
    for phrase in ("not a medical device", "SIMULATED DATA", "profile fast", "cohorts differ"):
        assert phrase in page
    metrics = pd.read_csv(folder / "metrics.csv").query(
        "model == 'day_night' and event == 'hyper' and period == 'all' and patient_id == 'all'"
    )
    value = metrics.set_index("metric")["value"]
    assert (
        f"warned of {value['warned_episodes']:.0f} of {value['scored_episodes']:.0f} highs" in page
    )
    ((start,),) = finished_site.query("SELECT min(start_time) FROM periods WHERE NOT is_kept")
    assert f"{start:%Y-%m-%d %H:%M}" in page


def test_every_false_alarm_has_one_cause(finished_site):
    folder = finished_site.home / "reports/day_night"
    counted = pd.read_csv(folder / "metrics.csv").query(
        "metric == 'false_alarms' and period == 'all' and patient_id == 'all'"
    )
    expected = counted.set_index(["event", "model"])["value"]
    rows = read_stamp(folder).details["tables"]["false_alarm_causes"]
    assert len(rows) == 6
    for noun, model, _, *causes in (row.values() for row in rows):
        event = "hypo" if noun == "lows" else "hyper"
        assert sum(int(cell.split()[0]) for cell in causes) == expected[event, model]


def test_dagster_holds_checks_partitions_and_highlights(site):
    with open_instance(open_home(site.home)) as instance:

        def check(asset, name):
            key = dg.AssetCheckKey(dg.AssetKey(asset), name)
            return instance.get_latest_asset_check_evaluation_record(key).evaluation

        rule, contract = (
            check("windows", "missingness_rule"),
            check("recordings", "glucose_contract"),
        )
        assert (rule.passed, rule.blocking, rule.metadata["offending_windows"].value) == (
            True,
            True,
            0,
        )
        ((count,),) = site.query("SELECT count(*) FROM glucose WHERE patient_id = 'sim-03'")
        observed = contract.metadata["expectations"].value
        assert f"table row count to be between (min_value=1): {count}\n" in observed
        for partitions in ("patients", "day_night_folds"):
            assert instance.get_dynamic_partitions(partitions) == ["sim-01", "sim-02", "sim-03"]
        event = instance.get_latest_materialization_event(dg.AssetKey(["day_night", "report"]))
        shown = event.asset_materialization.metadata
        assert {"verdict", "early_warning_score", "table_2", "precision_recall"} <= set(shown)
        assert event.run_id == read_stamp(site.home / "reports/day_night").run_id
        assert not instance.telemetry_enabled


def test_inspect(finished_site):
    first, *others = json.loads(glyco("inspect", finished_site.raw, "--json").out)
    ((count, mean),) = finished_site.query(
        "SELECT count(*), avg(glucose_mg_dl) FROM glucose WHERE patient_id = 'sim-01'"
    )
    assert list(first) == [
        "patient_id",
        "format",
        "readings",
        "first",
        "last",
        "mean_mg_dl",
        "bolus_u",
        "basal_u",
        "carbs_g",
        "warnings",
    ]
    assert (first["readings"], len(others)) == (count, 2)
    assert first["mean_mg_dl"] == pytest.approx(mean, abs=0.01)


@pytest.mark.parametrize("command", ["--help", "inspect"])
def test_quick_commands_import_no_framework(finished_site, command):
    arguments = ["-X", "importtime", "-m", "glyco_pipeline", command, finished_site.raw]
    run = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, check=True)
    imported = set(re.findall(r"\|\s+(\w+)", run.stderr))
    assert "click" in imported
    assert not imported & {"tensorflow", "dagster", "great_expectations", "matplotlib"}


def test_the_report_server_gives_out_reports_and_nothing_else(finished_site):
    with report_server(open_home(finished_site.home), 0) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()

        def status(path, host="localhost"):
            with closing(HTTPConnection(*server.server_address)) as connection:
                connection.request("GET", path, headers={"Host": host})
                return connection.getresponse().status

        assert server.server_address[0] == "127.0.0.1"
        for served in (
            "/",
            "/day_night",
            "/cohort/index.html",
            "/registry/day_night/v0001/model_card.md",
        ):
            assert status(served) == 200
        assert status("/registry/day_night/v0001/stamp.json") == 404
        assert status("/day_night/metrics.csv") == status("/../warehouse.duckdb") == 404
        assert status("/day_night", host="elsewhere.example") == 403
        server.shutdown()
