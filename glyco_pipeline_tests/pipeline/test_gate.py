"""Promotion, for every study. Versions reuse one training, and differ in what they ship."""

import json
import shutil

import pytest

import glyco_pipeline
from glyco_pipeline.settings.project import recall_project
from glyco_pipeline.steps import assessment, production, promotion, versions
from glyco_pipeline.store.home import open_home
from glyco_pipeline.store.registry import Registry
from glyco_pipeline.studies import STUDIES
from glyco_pipeline_tests.helpers import Site
from glyco_pipeline_tests.homes import HOME_OF

SILENT, SOUND, POOR, SOUND_AGAIN, LATE, RARE = range(1, 7)  # as seeds


def shipped(model, rows, cohort):
    """A sound alarm is the trend rule, and a sound risk the truth. A poor one is always on."""
    task, seed, is_own = model.task, model.task.seed, rows["model"] == model.task.name
    own = rows[is_own].reset_index(drop=True)
    if task.kind == "forecast":  # the same point forecast, with an interval that holds nothing
        narrow = dict.fromkeys(["lower_mg_dl", "upper_mg_dl"], own["forecast_mg_dl"])
        changes = narrow if seed == POOR else {}
    elif task.kind == "bedtime":
        truth = own.merge(task.samples(cohort), "left", ["patient_id", "time"])["has_low"] == 1
        is_on = (truth | (seed == POOR)) & (seed != SILENT)
        changes = {"decision": is_on, "probability": (~truth if seed == POOR else is_on) * 1.0}
    else:
        trend = task.baselines(own, cohort).query("model == 'trend'")
        is_on = own[["patient_id", "time", "event"]].merge(trend)["decision"]
        is_on = (is_on | (seed == POOR)) & (seed != SILENT)
        if seed in (LATE, RARE):  # off for half of each day, or for nearly all of it
            is_on &= own["time"].dt.hour >= (12 if seed == LATE else 22)
        changes = dict.fromkeys(own.filter(like="decision").columns, is_on)
    rows = rows.copy()
    for column, values in changes.items():
        rows.loc[is_own, column] = values.to_numpy()
    return rows


@pytest.fixture
def gate(request, tmp_path, monkeypatch, study):
    """A home of the study with an empty registry, and a function that releases a version."""
    finished = request.getfixturevalue(HOME_OF[study])
    site, kind = Site(shutil.copytree(finished.home, tmp_path / "home")), STUDIES[study].model
    shutil.rmtree(site.home / "registry")
    predict = kind.predict

    def fit(model, cohort):
        model.load(finished.home / "registry" / study / "v0001")
        return [{"trained": "before"}]

    def predict_as_seeded(model, cohort, with_rivals):
        return shipped(model, predict(model, cohort, with_rivals), cohort)

    monkeypatch.setattr(kind, "fit", fit)
    monkeypatch.setattr(kind, "predict", predict_as_seeded)
    # The truth is a leak, and here it is meant.
    unchecked = {"passed": True, "note": "", "refusal": None}
    monkeypatch.setattr(assessment, "check_for_leaks", lambda *_: unchecked)

    def release(seed, tolerance=0, **settings):
        rules = {"reserve_fraction": 0.5, "tolerance": tolerance}
        changes = {"seed": seed, "promotion": rules, study: settings}
        project = recall_project(open_home(site.home), changes=changes)
        production.register(project, STUDIES[study], "test")
        return promotion.decide_promotion(project, STUDIES[study])

    return site, release


@pytest.mark.parametrize("study", STUDIES)
def test_only_what_works_is_promoted_and_new_rules_judge_again(gate, study):
    site, release = gate
    registry = Registry(open_home(site.home), study)
    if study != "forecast":
        assert "silent" in release(SILENT)["reason"]
        release(SILENT)
        assert (registry.promoted(), len(registry.history())) == (None, 1)
        with pytest.raises(glyco_pipeline.InputError, match="v0001 was refused: it is silent"):
            glyco_pipeline.predict(site.raw, site.home, study=study)
    sound = release(SOUND)
    assert sound["action"] == "promoted"
    task = STUDIES[study].task
    assert f"Against {task.strong_baseline or task.baseline}, the verdict is" in sound["reason"]

    poor = release(POOR)
    assert poor["action"] == "refused"
    assert all(words in poor["reason"] for words in ("behind on", "glyco promote"))
    assert release(POOR) == poor
    assert release(POOR, tolerance=1000)["action"] == "promoted"
    registry.roll_back("too loud")
    assert release(POOR, tolerance=2000)["action"] == "rolled_back"
    assert registry.promoted() == sound["version"]


@pytest.mark.parametrize("study", ["day_night"])
def test_a_first_version_that_loses_to_the_baseline_says_so_and_an_equal_one_passes(gate, study):
    site, release = gate
    stuck = release(POOR)
    assert (stuck["action"], "it is stuck on" in stuck["reason"]) == ("refused", True)
    assert release(LATE)["action"] == "promoted"
    card = (site.home / "registry/day_night/v0002/model_card.md").read_text()
    assert "loses to its baseline" in card
    assert "the verdict is unclear" in card  # these are three people
    assert "v0002 loses to its baseline" in site.glyco("predict", site.raw).err
    release(SOUND)
    site.glyco("promote", "v0003", "--reason", "it warns of more")
    assert release(SOUND_AGAIN)["action"] == "promoted"
    assert "baseline" not in site.glyco("predict", site.raw).err


@pytest.mark.parametrize("study", ["day_night"])
def test_small_steps_do_not_lead_to_a_stuck_alarm(gate, study, monkeypatch):
    _, release = gate
    release(SOUND)
    monkeypatch.setattr("glyco_pipeline.scoring.gate.objection", lambda *_: None)
    assert "it is stuck on" in release(POOR)["reason"]


@pytest.mark.parametrize("study", ["day_night"])
@pytest.mark.parametrize("seed", [POOR, RARE])
def test_a_useless_version_cannot_hold_its_place_by_winning_one_count(gate, study, seed):
    site, release = gate
    release(seed)
    site.glyco("promote", "v0001", "--reason", "a trial")
    assert release(SOUND)["action"] == "promoted"


@pytest.mark.parametrize(
    ("study", "leak", "caveat"),
    [
        ("forecast", {"basal_delay_min": 0}, "tells it the future"),
        ("bedtime", {"night_basal": "delivered"}, "it is no prediction"),
    ],
)
def test_a_known_leak_never_displaces_a_sound_model_and_keeps_its_caveat(gate, study, leak, caveat):
    site, release = gate
    assert release(SOUND, **leak)["action"] == "promoted"  # as there is no other
    assert caveat in (site.home / "registry" / study / "v0001/model_card.md").read_text()
    recording = site.raw / "sim-01-ws-testing.xml"
    assert caveat in site.glyco("predict", recording, "--study", study).err
    assert (
        caveat
        in json.loads(site.glyco("models", "--study", study, "--json").out)["versions"][0]["caveat"]
    )
    assert release(POOR)["action"] == "promoted"
    refused = release(SOUND_AGAIN, tolerance=1000, **leak)
    assert (refused["action"], caveat in refused["reason"]) == ("refused", True)


def test_only_an_explicit_config_changes_what_a_version_predicts(finished_warning, tmp_path):
    site, study = Site(shutil.copytree(finished_warning.home, tmp_path / "home")), "early_warning"
    recording, config = site.raw / "sim-01-ws-training.xml", tmp_path / "budget.toml"

    def predicted(**options):
        return glyco_pipeline.predict(recording, site.home, study=study, **options)

    before = predicted()
    later = {study: {"false_alarms_per_day": 0.01}, "scoring": {"snooze_slots": 0}, "seed": 5}
    later["reading"] = {"max_file_mb": 1}
    recall_project(open_home(site.home), changes=later).remember()
    after = predicted()
    assert after.predictions.equals(before.predictions)
    assert after.summary.equals(before.summary)

    config.write_text("[early_warning]\nfalse_alarms_per_day = 0.01\nmembers = 9\n")
    quiet = predicted(config=config)
    assert quiet.summary["alarms"].sum() < before.summary["alarms"].sum()
    assert "early_warning.false_alarms_per_day = 0.01 overrides v0001's None" in quiet.warnings
    assert "early_warning.members is ignored: v0001 was trained with 2" in quiet.warnings


def test_a_version_of_an_earlier_release_keeps_the_budget_that_it_had(finished_warning, tmp_path):
    site = Site(shutil.copytree(finished_warning.home, tmp_path / "home"))
    stamp, last_run = (
        site.home / "registry/early_warning/v0001/stamp.json",
        site.home / "last_run.json",
    )
    old = json.loads(stamp.read_text())
    del old["settings"]["early_warning"]["false_alarms_per_day"]
    stamp.write_text(json.dumps(old))
    last_run.write_text(json.dumps({"settings": {"early_warning": {"false_alarms_per_day": 0.3}}}))
    home = open_home(site.home)
    for budget in (2, 3):
        recall_project(home, changes={"early_warning": {"false_alarms_per_day": budget}}).remember()
        version = versions.promoted_version(recall_project(home), "early_warning")
        assert version.task.settings.false_alarms_per_day == 0.3
