import re
import shutil

import pandas as pd
import pytest

import glyco_pipeline
from glyco_pipeline.store.artifacts import read_stamp
from glyco_pipeline_tests.helpers import Site, write_xml

NAME = "early_warning"
STUDY = ("--study", NAME)


@pytest.fixture
def warning(finished_warning, tmp_path):
    return Site(shutil.copytree(finished_warning.home, tmp_path / "home"))


def pooled(site, study, event):
    metrics = pd.read_csv(site.home / "reports" / study / "metrics.csv").query(
        "patient_id == 'all' and period == 'all' and horizon_min == 30"
    )
    return metrics[metrics["event"] == event].set_index(["model", "metric"])["value"]


def test_the_report_and_its_extra_scores(finished_warning):
    lows = pooled(finished_warning, NAME, "hypo")
    gain = lows[NAME, "warning_f1"] - lows["trend", "warning_f1"]
    assert lows[NAME, "warning_f1_gain_over_trend"] == pytest.approx(gain)
    assert lows[NAME, "severe_episodes"] == lows["trend", "severe_episodes"]
    curve = pd.read_parquet(finished_warning.home / "studies" / NAME / "metrics/trade_off.parquet")
    (rule,) = curve.query(
        "model == 'trend' and event == 'hypo' and cut == 0 and notice_min == 15"
    ).itertuples()
    assert rule.recall == pytest.approx(lows["trend", "warning_recall"])
    assert rule.false_alarms_per_day == pytest.approx(lows["trend", "false_alarms_per_day"])
    page = (finished_warning.home / "reports" / NAME / "index.html").read_text()
    assert all(text in page for text in ("Reliability", "below 54", "SIMULATED DATA"))


def test_the_overview_compares_the_studies_and_links_their_reports(finished_warning):
    folder = finished_warning.home / "reports/overview"
    rows = {row["Alarm"]: row for row in read_stamp(folder).details["tables"]["highs"]}
    for study in ("day_night", NAME):
        assert rows[study]["F1"].startswith(
            f"{pooled(finished_warning, study, 'hyper')[study, 'warning_f1']:.3f}"
        )
    page = (folder / "index.html").read_text()
    links = re.findall(r'href="(\.\./.*?)"', page)
    assert len(links) == 2
    assert all((folder / link).is_file() for link in links)
    assert "SIMULATED DATA" in page


def test_a_budget_changes_the_alarm_and_retrains_nothing(warning):
    before, usual = warning.made_by(), pooled(warning, NAME, "hyper")[NAME, "false_alarms"]
    config = warning.run_arguments()[-1]
    config.write_text(config.read_text().replace("members", "false_alarms_per_day = 0.05\nmembers"))
    assert warning.glyco("run", warning.raw, *STUDY, "--config", config).status == 0
    assert not any("models" in name for name in warning.remade_since(before))
    old, new = sorted(warning.home.glob(f"registry/{NAME}/v*/member_00.npz"))
    assert old.read_bytes() == new.read_bytes()
    assert pooled(warning, NAME, "hyper")[NAME, "false_alarms"] < usual


def test_a_held_out_patients_future_changes_no_model_threshold_or_earlier_prediction(warning):
    fold = warning.home / "studies" / NAME / "fast/sim-02"

    def stored():
        models = {path.name: path.read_bytes() for path in fold.glob("models/[hm]*")}
        return models, pd.read_parquet(fold / "predictions/predictions.parquet")

    models, predictions = stored()
    path = warning.raw / "sim-02-ws-testing.xml"
    path.write_text(re.sub(r'(value|dose|carbs)="1?(\d)', r'\1="4', path.read_text()))
    shutil.rmtree(fold)
    warning.run(*STUDY, "--fold", "sim-02", "--until", "report")
    models_again, again = stored()
    assert models_again == models
    is_earlier = again["time"] < pd.Timestamp("2025-03-09 23:55")
    pd.testing.assert_frame_equal(again[is_earlier], predictions[is_earlier], check_exact=True)
    assert not again["score"].equals(predictions["score"])
    assert "day_night is left out" in (warning.home / "reports/overview/index.html").read_text()


@pytest.mark.parametrize("step", [1, 3], ids=["5-minute", "15-minute"])
def test_predict_from_cgm_alone(finished_warning, tmp_path, step):
    values = [value if at % step == 0 else None for at, value in enumerate(range(200, 50, -2))]
    write_xml(tmp_path / "whole.xml", "new", values)
    write_xml(tmp_path / "cut.xml", "new", values[:40])
    whole, cut = (
        glyco_pipeline.predict(tmp_path / name, finished_warning.home, study=NAME).predictions
        for name in ("whole.xml", "cut.xml")
    )
    assert len(whole) == 2 * 75 // step
    assert whole["probability"].between(0, 1).all()
    assert whole.query("event == 'hypo'")["decision"].iloc[-1]  # 52 mg/dL by then
    earlier = whole[whole["time"] <= cut["time"].max()].reset_index(drop=True)
    pd.testing.assert_frame_equal(cut, earlier, atol=1e-6)
