"""The registry, promotion, drift and prediction."""

import json

import pandas as pd
import pytest
from filelock import FileLock

import glyco_pipeline
from glyco_pipeline.physiology.demo_cohort import write_cohort
from glyco_pipeline.settings.project import recall_project
from glyco_pipeline.steps import production, promotion
from glyco_pipeline.steps.versions import promoted_version
from glyco_pipeline.store.artifacts import read_stamp
from glyco_pipeline.store.home import open_home
from glyco_pipeline.studies import STUDIES, base
from glyco_pipeline_tests.helpers import DAYS, GAP, write_xml

STUDY = STUDIES["day_night"]


def project_of(site, changes=None):
    return recall_project(open_home(site.home), changes=changes)


def release(site, changes=None, study=STUDY):
    project = project_of(site, changes)
    production.register(project, study, "test")
    return promotion.decide_promotion(project, study)


def registry(site):
    return json.loads(site.glyco("models", "--json").out)


def test_the_first_version_is_promoted_with_a_card_and_read_only_files(finished_site):
    assert registry(finished_site)["promoted"] == "v0001"
    folder = finished_site.home / "registry/day_night/v0001"
    card = (folder / "model_card.md").read_text()
    assert all(text in card for text in ("not a medical device", "simulated", "trend", "sim-03"))
    assert not (folder / "hypo_all.npz").stat().st_mode & 0o222


def test_a_silent_model_is_refused_and_a_person_can_still_choose_it(site):
    refused = release(site, {"day_night": {"decision_threshold": 0.9999}})
    assert (refused["version"], refused["action"]) == ("v0002", "refused")
    assert "silent" in refused["reason"]
    assert site.glyco("rollback").status == 2
    assert site.glyco("promote", "v0002", "--reason", "a trial").status == 0
    assert "v0002 never warns of lows" in glyco_pipeline.predict(site.raw, site.home).warnings
    assert site.glyco("promote", "../v0001", "--reason", "x").status == 2
    # A silent model has no false alarms, and must not hold its place by that.
    louder = {"day_night": {"decision_threshold": 0.4}}
    assert "v0002 is silent" in release(site, louder)["reason"]
    assert site.glyco("rollback", "--reason", "too many alarms").out == "Promoted: v0002\n"
    assert "too many alarms" in release(site, louder)["reason"]


def test_a_rollback_does_not_wait_for_training_or_judging(site, monkeypatch):
    def while_unlocked(function):
        def checked(*arguments):
            with FileLock(open_home(site.home).lock("registry-day_night"), timeout=0):
                return function(*arguments)

        return checked

    monkeypatch.setattr(base, "train", while_unlocked(base.train))
    monkeypatch.setattr(promotion, "_judge", while_unlocked(promotion._judge))
    assert release(site, {"seed": 1})["version"] == "v0002"


def test_versions_are_compared_only_on_what_neither_has_seen(site, monkeypatch):
    """The newer version reserves more, part of which the older one trained on."""
    trained_until, compared_from = [], []
    fit, tallies = STUDY.model.fit, STUDY.task.tallies

    def spied_fit(model, cohort):
        trained_until.append(cohort.table("windows").groupby("patient_id")["time"].max())
        return fit(model, cohort)

    def spied_tallies(task, predictions, cohort):
        compared_from.append(predictions.groupby("patient_id")["time"].min())
        return tallies(task, predictions, cohort)

    monkeypatch.setattr(STUDY.model, "fit", spied_fit)
    monkeypatch.setattr(STUDY.task, "tallies", spied_tallies)
    release(site, {"promotion": {"reserve_fraction": 0.5}})
    old, new = (
        pd.to_datetime(pd.Series(read_stamp(folder).details["reserved_from"]))
        for folder in sorted(site.home.glob("registry/day_night/v*"))
    )
    assert (trained_until[0] < new - pd.Timedelta(hours=1)).all()
    assert (new < old).all()
    *_, of_new, of_old, _of_the_rule = compared_from
    assert of_new.to_dict() == of_old.to_dict() == old.to_dict()


def test_a_model_of_another_question_is_not_promoted_by_itself(site):
    site.run("--until", "windows", config="[preparation]\nhypo_mg_dl = 54\n")
    assert "cannot be compared" in release(site)["reason"]
    assert registry(site)["promoted"] == "v0001"


def test_drift(site):
    assert production.measure_drift(project_of(site), STUDY)["indices"] == {}
    write_xml(site.raw / "high.xml", "high", [300, 310, 320, 310] * 200)
    assert "Check day_night_drift: " in site.run("--until", "windows").err
    assert production.measure_drift(project_of(site), STUDY)["indices"]["glucose"] > 1
    (site.raw / "high.xml").unlink()
    site.add_patients(6).run("--until", "windows")
    indices = production.measure_drift(project_of(site), STUDY)["indices"]
    assert 0 < max(indices.values()) < 0.25


def test_predict_writes_the_reports_columns_and_ignores_the_33_percent_rule(
    finished_site, tmp_path
):
    write_xml(tmp_path / "new" / "patchy.xml", "new", [120, *[GAP] * 5] * 20)
    (tmp_path / "new" / "empty.xml").touch()
    finished = finished_site.glyco("predict", tmp_path / "new", "--out", tmp_path / "out.parquet")
    assert finished.status == 3
    assert "Set aside: empty.xml" in finished.err
    assert "false_alarms" in finished.out
    written = pd.read_parquet(tmp_path / "out.parquet")
    reported = pd.read_parquet(finished_site.home / "reports/day_night/predictions.parquet")
    assert written.dtypes.equals(reported.dtypes)
    assert written["event"].value_counts().to_dict() == {"hypo": 20, "hyper": 20}


def test_predict_prepares_exactly_as_training_did(finished_site):
    found = glyco_pipeline.predict(finished_site.raw, finished_site.home).predictions
    project = project_of(finished_site)
    with production.open_cohort(project, ["sim-02"]) as cohort:
        expected = base.predict(promoted_version(project, "day_night").load(), cohort)
    joined = expected.merge(found, on=["patient_id", "time", "event"], how="left")
    assert joined["probability_x"].to_numpy() == pytest.approx(joined["probability_y"], abs=1e-6)


def test_a_recording_cut_short_gives_the_same_earlier_predictions(finished_site, tmp_path):
    path = write_cohort(tmp_path / "whole", 1, DAYS, seed=7)[0]
    whole = glyco_pipeline.predict(path, finished_site.home).predictions
    lines = path.read_text().splitlines()
    for kept in (3, 300, 1001):
        (tmp_path / "cut.xml").write_text("\n".join([*lines[:kept], "</glucose_level></patient>"]))
        cut = glyco_pipeline.predict(tmp_path / "cut.xml", finished_site.home).predictions
        assert len(cut) == 2 * (kept - 2)
        earlier = whole[whole["time"] <= cut["time"].max()].reset_index(drop=True)
        pd.testing.assert_frame_equal(cut, earlier, check_exact=True)


def test_predict_refuses_an_altered_model_and_a_home_without_one(site, tmp_path):
    weights = site.home / "registry/day_night/v0001/hypo_all.npz"
    weights.chmod(0o644)
    weights.write_bytes(weights.read_bytes()[::-1])
    with pytest.raises(glyco_pipeline.GlycoError, match="altered after it was registered"):
        glyco_pipeline.predict(site.raw, site.home)
    with pytest.raises(glyco_pipeline.InputError, match="not a glyco home"):
        glyco_pipeline.predict(site.raw, tmp_path)


def test_the_page_of_a_prediction_has_the_summarys_counts(finished_site, tmp_path):
    falls = [110, 100, 90, 80, 72, 65, 60, 60, 75, *[120] * 20, 110, 95, 81, 90]
    write_xml(tmp_path / "new.xml", "&lt;b&gt;", [120] * 12 + falls + [120] * 12)
    page = tmp_path / "page.html"
    scored = glyco_pipeline.predict(tmp_path / "new.xml", finished_site.home, report=page)
    lows = scored.summary.set_index("event").loc["hypo"]
    text = page.read_text()
    # The rule sounds at 90, 15 minutes before the low, and again at 81, which none follows.
    assert (
        f"Lows: of 1, the model warned of {lows['warned_in_time']} in time and of "
        f"{lows['warned_at_all']} at all, with {lows['false_alarms']} false alarm"
    ) in text
    assert "A simple trend rule had 1, 1 and 1." in text
    assert (text.count("<img"), "<b>" in text, "simulated data" in text) == (1, False, True)
    refused = finished_site.glyco("predict", tmp_path, "--report", tmp_path / "new.xml")
    assert (refused.status, "must end in .html" in refused.err) == (2, True)
