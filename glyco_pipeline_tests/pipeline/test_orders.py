"""A home's standing orders: what changes them, what must not, and who may be read."""

import json
import shlex
import shutil
import tomllib
from datetime import UTC, datetime, timedelta

import dagster as dg
import pytest

import glyco_pipeline
from glyco_pipeline.cli import options
from glyco_pipeline.defs import driver, service
from glyco_pipeline.defs.build import build_definitions
from glyco_pipeline.defs.history import open_instance
from glyco_pipeline.errors import InputError
from glyco_pipeline.physiology.demo_cohort import write_clinical, write_cohort
from glyco_pipeline.settings.orders import read_orders
from glyco_pipeline.settings.project import settings_before_upgrade, standing_project
from glyco_pipeline.steps import prediction
from glyco_pipeline.store.home import create_home, open_home
from glyco_pipeline.store.registry import Registry
from glyco_pipeline.user_models import catalog
from glyco_pipeline_tests.helpers import DAYS, Site, glyco, write_two_models

DAILY = "[service]\nretrain_cron = '0 3 * * *'\n"


@pytest.fixture
def runs(monkeypatch):
    """The projects that the pipeline is given. It does no work, and so always succeeds."""
    projects = []

    def run_pipeline(definitions, instance, project, *_, **__):
        projects.append(project)
        return driver.Outcome()

    monkeypatch.setattr(driver, "run_pipeline", run_pipeline)
    return projects


@pytest.fixture
def no_server(monkeypatch):
    monkeypatch.setattr(service, "require_free_ports", lambda *_: None)
    monkeypatch.setattr(service, "serve", lambda *_: 0)


def launch(site, job="run_pipeline", ops=None, run_config=None, **config):
    run_config = run_config or {"resources": {"glyco": {"config": config}}, "ops": ops or {}}
    with open_instance(open_home(site.home)) as instance:
        resolved = build_definitions(site.home).resolve_job_def(job)
        return resolved.execute_in_process(run_config, instance)


def unattended(site, runs):
    """The project on which the schedule's run would work."""
    launch(site)
    return runs[-1]


def tick(site, name, definitions=None):
    definitions = definitions or build_definitions(site.home)
    with open_instance(open_home(site.home)) as instance:
        if name == "new_data":
            context = dg.build_sensor_context(instance, definitions=definitions)
            return definitions.resolve_sensor_def(name).evaluate_tick(context)
        repository = definitions.get_repository_def()
        with dg.build_schedule_context(instance, repository_def=repository) as context:
            return definitions.resolve_schedule_def(name).evaluate_tick(context)


def status(site):
    finished = site.glyco("status", "--json")
    assert finished.status == 0, finished.err
    return json.loads(finished.out)


def edit_orders(site, old, new):
    path = site.home / "orders.toml"
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))


def as_an_old_home(site, **last_run):
    (site.home / "orders.toml").unlink(missing_ok=True)
    settings = json.loads((site.home / "last_run.json").read_text())["settings"]
    old = {"raw": "raw", "clinical": None, "settings": settings} | last_run
    (site.home / "last_run.json").write_text(json.dumps(old))


def test_a_complete_run_adds_its_studies_and_says_what_else_it_changed(site, runs):
    write_clinical(facts := site.home / "facts.csv", 3)
    limit = "[preparation]\nhypo_mg_dl = 75\n[cluster]\nattempts = 5\n"
    site.run("--study=night_features", "--clinical", facts, config=DAILY + limit)
    edit_orders(site, "[service]", "# Agreed with the clinic.\n[service]")
    finished = site.glyco("run", site.raw, "--study=forecast")
    assert (runs[-1].settings.given(), runs[-1].clinical) == ({"studies": ["forecast"]}, None)

    project = unattended(site, runs)
    assert project.settings.studies == ["day_night", "night_features", "forecast"]
    assert project.settings.service.retrain_cron == "0 3 * * *"
    assert (project.settings.cluster.attempts, project.clinical) == (5, facts)
    assert project.settings.for_study("day_night").shared_units == 4
    assert project.settings.preparation.hypo_mg_dl == 70
    assert "preparation.hypo_mg_dl: 75 -> the default" in finished.err
    assert "studies: added forecast" in finished.err
    assert "facts.csv" in finished.err
    assert "# Agreed with the clinic." in (site.home / "orders.toml").read_text()


@pytest.mark.parametrize("flags", [["--until=cohort"], ["--until=report"], ["--fold=sim-01"]])
def test_a_run_that_is_cut_short_leaves_the_orders_alone(site, runs, flags, tmp_path):
    write_cohort(tmp_path / "others", 1, 1)
    assert site.glyco("run", tmp_path / "others", "--study=forecast", *flags).status == 0
    project = unattended(site, runs)
    assert (project.raw, project.settings.studies) == (site.raw, ["day_night"])
    assert project.settings.scoring.bootstrap_samples == 100


def test_a_run_that_fails_leaves_them_alone_and_the_status_knows_the_way_back(site):
    site.run("--profile=published", "--fold=nobody", status=2)
    assert not tick(site, "retrain").run_requests
    told = status(site)
    assert "profile" not in told["orders"]["settings"]
    assert told["orders"]["studies"][0]["state"] == "current"
    assert told["next_command"] == f"glyco run --home {site.home}"
    assert "--same-settings" in site.glyco("status").out


def test_a_promoted_model_keeps_its_orders_though_no_run_was_complete(site, runs, tmp_path):
    (site.home / "orders.toml").unlink()
    write_cohort(tmp_path / "others", 1, 1)
    site.glyco("run", tmp_path / "others", "--until=windows")
    project = unattended(site, runs)
    assert (project.raw, project.settings.scoring.bootstrap_samples) == (site.raw, 100)


def test_same_settings_undo_no_later_change_of_the_orders(site, runs):
    site.run("--study=forecast", config="seed = 7\n")
    site.glyco("run", site.raw, "--same-settings")
    assert runs[-1].settings.studies == ["forecast"]
    edit_orders(site, "seed = 7", "seed = 8")
    site.glyco("retire", "forecast")
    site.glyco("run", site.raw, "--same-settings")
    project = unattended(site, runs)
    assert (project.settings.seed, project.settings.studies) == (8, ["day_night"])


def test_a_run_that_is_refused_points_no_model_elsewhere(site, runs, tmp_path):
    ordered, trial = (write_two_models(tmp_path / name) for name in ("ordered.py", "trial.py"))
    site.run(f"--model={ordered}:first")
    with driver.exclusive(home := open_home(site.home), wait=False):
        site.run(f"--model={trial}:first", status=1)
    assert str(catalog.sources(home)["first"]) == f"{ordered}:first"


def test_the_status_says_which_model_must_be_named_again(site, runs, tmp_path):
    site.run(f"--model={write_two_models(tmp_path / 'mine.py')}:first")
    moved = Site(shutil.copytree(site.home, tmp_path / "moved"))
    assert "--model" in status(moved)["orders"]["studies"][1]["detail"]
    assert status(site)["orders"]["studies"][1]["detail"] == ""


def test_an_edit_that_breaks_them_during_a_run_does_not_hide_its_outcome(site, monkeypatch):
    def run_pipeline(*_, **__):
        edit_orders(site, "shared_units = 4", "shared_units =")
        return driver.Outcome()

    monkeypatch.setattr(driver, "run_pipeline", run_pipeline)
    assert "was not added to the standing orders" in site.run().err


def test_first_looks_at_the_data_order_nothing(empty_site, runs, tmp_path):
    write_cohort(tmp_path / "wrong", 1, 1)
    site = empty_site.add_patients(1)
    site.glyco("run", tmp_path / "wrong", "--until=cohort")
    site.run("--until=cohort")
    assert status(site)["orders"]["raw"] == str(site.raw)
    site.run("--study=early_warning")
    assert unattended(site, runs).settings.studies == ["early_warning"]


@pytest.mark.parametrize("job", ["run_pipeline", "audit_lineage", "read_clinical_file"])
def test_nothing_that_is_launched_in_the_ui_sticks(site, runs, job):
    launch(site, job, seed=7, studies=["forecast"])
    project = unattended(site, runs)
    assert (project.settings.seed, project.settings.studies) == (0, ["day_night"])


def test_an_old_run_that_is_executed_again_does_not_bring_its_settings_back(site, runs):
    with open_instance(open_home(site.home)) as instance:
        (old,) = instance.get_runs(dg.RunsFilter(job_name="read_clinical_file"))
    site.run(config="seed = 7\n")
    old.run_config["resources"]["glyco"]["config"]["raw"] = str(site.raw)  # the home was copied
    launch(site, old.job_name, run_config=old.run_config)
    assert unattended(site, runs).settings.seed == 7


def test_the_ui_command_gives_orders_and_prints_them(site, runs, no_server, tmp_path):
    site.run("--until=cohort", config="seed = 7\n")
    (config := tmp_path / "ui.toml").write_text(f"studies = ['forecast']\n{DAILY}")
    (others := tmp_path / "others").mkdir()
    said = site.glyco("ui", "--raw", others, "--config", config).err
    assert 'service.retrain_cron: the default -> "0 3 * * *"' in said
    assert f'raw: "raw" -> "{others}"' in said
    assert tick(site, "new_data").skip_message.startswith("Waiting")
    project = unattended(site, runs)
    assert (project.raw, project.settings.seed) == (others, 0)
    assert project.settings.studies == ["day_night", "forecast"]


def test_a_hand_edit_counts_from_the_next_tick(site):
    definitions = build_definitions(site.home)
    assert not tick(site, "retrain", definitions).run_requests
    edit_orders(site, "shared_units = 4", "shared_units = 5")
    assert tick(site, "retrain", definitions).run_requests
    assert status(site)["next_command"] == f"glyco run --home {site.home}"


def test_a_hand_edit_during_a_run_is_kept(site, monkeypatch):
    def run_pipeline(*_, **__):
        edit_orders(site, "shared_units = 4", "shared_units = 5")
        return driver.Outcome()

    monkeypatch.setattr(driver, "run_pipeline", run_pipeline)
    site.run(config="seed = 7\n")
    orders = tomllib.loads((site.home / "orders.toml").read_text())
    assert (orders["seed"], orders["day_night"]["shared_units"]) == (7, 5)
    monkeypatch.setattr(driver, "run_pipeline", lambda *_, **__: driver.Outcome())
    assert "--same-settings" not in site.glyco("status").out
    assert "starts from them" in site.glyco("run", site.raw, "--same-settings").err
    assert "shared_units = 5" in (site.home / "orders.toml").read_text()


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("shared_units = 4", "shared_units = ", r"not valid .*TOML.*line \d+"),
        ("shared_units", "shard_units", "day_night.shard_units: no such setting"),
        ('raw = "raw"', "raw = 3", "raw: "),
        ('raw = "raw"', 'raw = "."', "raw: .*the home"),
        ('["day_night"]', '"day_night"', "studies: "),
    ],
)
def test_a_broken_edit_is_named_and_kept(site, runs, no_server, old, new, cause):
    edit_orders(site, old, new)
    broken = (site.home / "orders.toml").read_text()
    definitions = build_definitions(site.home)
    with pytest.raises(InputError, match=f"orders.toml: {cause}"):
        tick(site, "new_data", definitions)
    with pytest.raises(dg.DagsterError) as failure:
        tick(site, "retrain", definitions)
    assert "orders.toml: " in str(failure.value.__cause__)
    for command in (["run", site.raw], ["ui"], ["retire", "day_night"]):
        refused = site.glyco(*command)
        assert (refused.status, "orders.toml: " in refused.err) == (2, True)
    assert not runs
    assert "orders.toml: " in status(site)["orders"]["error"]
    assert site.glyco("models").status == site.glyco("lineage").status == 0
    assert (site.home / "orders.toml").read_text() == broken


def test_a_retired_study_is_trained_no_more_and_keeps_its_models(site):
    assert "day_night" in site.glyco("retire", "day_nite").err
    assert site.glyco("retire", "day_night").status == 0
    site.add_patients(4)
    assert "no study" in tick(site, "retrain").skip_message
    assert status(site)["orders"]["studies"] == []
    assert "Promoted: v0001" in site.glyco("models").out
    assert "it is not in the orders" in site.glyco("status").out


def test_an_old_home_keeps_every_study_that_has_a_promoted_version(site, runs):
    settings = {"studies": ["forecast"], "service": {"retrain_cron": "0 3 * * *"}}
    as_an_old_home(site, settings=settings)
    site.run("--until=cohort")
    project = unattended(site, runs)
    assert project.settings.studies == ["forecast", "day_night"]
    assert project.settings.service.retrain_cron == "0 3 * * *"
    assert settings_before_upgrade(project.home) == settings


@pytest.mark.slow
def test_the_status_gives_the_next_retraining_and_how_far_a_model_is_behind(site):
    told = status(site)
    due = datetime.fromisoformat(told["orders"]["next_retraining"])
    assert (due.weekday(), due.hour) == (6, 3)
    assert timedelta(0) < due - datetime.now(UTC) <= timedelta(days=7)
    level = {"study": "day_night", "version": "v0001", "days_behind": 0, "new_patients": 0}
    assert told["promoted_models"] == [level | {"has_unread_files": False}]

    write_cohort(site.raw, 4, DAYS + 2)
    assert status(site)["promoted_models"] == [level | {"has_unread_files": True}]
    site.run("--until=windows")
    (model,) = status(site)["promoted_models"]
    assert (round(model["days_behind"]), model["new_patients"]) == (2, 1)
    assert "days and 1 new patient behind the data" in site.glyco("status").out


@pytest.mark.slow
def test_a_look_at_other_people_makes_no_model_stale(site, tmp_path):
    write_cohort(others := tmp_path / "others", 1, 3)  # under the same names
    site.run("--until=windows")
    assert site.glyco("run", others, "--until=windows").status == 0
    assert site.glyco("lineage", "v0001", "--verify").status == 0
    assert site.glyco("lineage", "warehouse.duckdb", "--verify").status == 0
    (record,) = json.loads(site.glyco("lineage", "v0001", "--json").out)
    assert not record["is_stale"]
    assert status(site)["promoted_models"][0]["days_behind"] is None
    assert "still in the raw folder" in site.glyco("purge", "sim-03").err


def test_a_prediction_keeps_the_ordered_clinical_file(site, runs, monkeypatch):
    write_clinical(facts := site.home / "facts.csv", 3)
    site.run("--clinical", facts)
    site.run("--until=cohort")

    def score_recordings(model, version, path, reading, clinical, unit):
        raise InputError(f"weights from {clinical}")

    monkeypatch.setattr(prediction.Version, "load", lambda _: None)
    monkeypatch.setattr(prediction, "score_recordings", score_recordings)
    with pytest.raises(InputError, match=r"weights from .*facts\.csv"):
        glyco_pipeline.predict(site.raw, site.home)


def test_a_purge_erases_drafts_of_the_orders_and_points_out_an_id_in_them(site):
    edit_orders(site, "[bedtime]", '[bedtime]\nsecond_cohort = ["sim-03"]')
    (draft := site.home / ".orders.toml.0.tmp").write_text("sim-03")
    site.remove_patient("sim-03")
    assert "orders.toml still names sim-03" in site.glyco("purge", "sim-03").err
    assert not draft.exists()


@pytest.mark.slow
def test_an_old_home_keeps_the_studies_whose_versions_a_purge_erases(site):
    as_an_old_home(site, settings={"studies": ["forecast"]})
    site.remove_patient("sim-03")
    assert site.glyco("purge", "sim-03").status == 0
    assert read_orders(open_home(site.home)).studies == ["forecast", "day_night"]


def test_a_bug_in_one_study_does_not_hold_up_the_next(site, monkeypatch):
    released = []
    monkeypatch.setattr(
        driver.Driver, "evaluate", lambda _, study, folds: 1 / (study.name == "day_night")
    )
    monkeypatch.setattr(driver.Driver, "release", lambda _, study: released.append(study.name))
    with pytest.raises(ZeroDivisionError):
        site.run("--study=forecast", "--study=day_night")
    assert released == ["day_night"]


@pytest.mark.slow
def test_a_trial_of_another_file_does_not_replace_the_ordered_model(empty_site, tmp_path):
    site, ordered = empty_site.add_patients(2), write_two_models(tmp_path / "ordered.py")
    site.run(f"--model={ordered}:first")
    trial = tmp_path / "trial.py"
    trial.write_text(ordered.read_text().replace("Ridge(1)", "Ridge(9)"))
    site.run(f"--model={trial}:first", "--fold=nobody", status=2)
    with pytest.raises(InputError, match=r"trial\.py"):
        launch(site, "first_release_model")
    assert tick(site, "retrain").run_requests
    assert site.glyco("run").status == 0
    registry = Registry(open_home(site.home), "first")
    assert list(registry.versions()) == ["v0001"]
    assert not tick(site, "retrain").run_requests

    site.run(f"--model={trial}:first", "--fold=sim-01")
    assert registry.promoted() == "v0002"
    assert site.glyco("run").status == 0
    assert registry.promoted() == "v0001"
    registry.promote("v0002", "a person's choice stands")
    assert site.glyco("run").status == 0
    assert registry.promoted() == "v0002"


def test_a_missing_raw_folder_says_what_to_do(empty_site):
    create_home(empty_site.home)
    advice = "no such file or folder. Put the recordings there, or name their folder with `glyco"
    assert advice in tick(empty_site, "new_data").skip_message
    with pytest.raises(InputError, match=advice):
        launch(empty_site)


@pytest.fixture(
    params=[
        "raw",
        *(pytest.param(way, marks=pytest.mark.slow) for way in ("link", "link inside", "clinical")),
    ]
)
def private(request, site, tmp_path):
    """What a copied home would read outside itself, and has to be allowed to."""
    outside = shutil.copytree(site.raw, tmp_path / "private")
    if request.param == "raw":
        as_an_old_home(site, raw="../private")
    elif request.param == "link":
        shutil.rmtree(site.raw)
        site.raw.symlink_to(outside)
    elif request.param == "link inside":
        (site.raw / "more").symlink_to(outside)
        return site.raw
    else:
        write_clinical(outside := outside / "facts.csv", 3)
        as_an_old_home(site, clinical=str(outside))
    return outside


def test_a_copied_home_takes_in_nothing_from_outside_until_it_is_allowed(site, private, no_server):
    allow = shlex.join(["glyco", "allow", str(private), "--home", str(site.home)])
    for name in ("new_data", "retrain"):
        assert allow in tick(site, name).skip_message
    for job in ("run_pipeline", "scan_raw_folder"):
        with pytest.raises(InputError, match="glyco allow"):
            launch(site, job)
    for command, exit_status in (("ui", 0), ("run", 2)):  # an auditor can look without allowing
        finished = site.glyco(command)
        assert (finished.status, allow in finished.err) == (exit_status, True)
    scanned = (site.home / "cohort/manifest/stamp.json").read_bytes()
    write_cohort(private if private.is_dir() else private.parent, 4, DAYS)
    service.list_patients(standing_project(open_home(site.home)))
    assert (site.home / "cohort/manifest/stamp.json").read_bytes() == scanned
    told = status(site)
    assert allow in told["orders"]["error"]
    assert told["next_command"] in (allow, None)
    assert site.glyco("lineage", "v0001", "--verify").status == 0  # it only compares

    assert glyco(*shlex.split(allow)[1:]).status == 0
    assert tick(site, "new_data").skip_message.startswith("Waiting")


def test_consent_is_asked_in_a_terminal_and_is_not_copied(site, no_server, monkeypatch, tmp_path):
    as_an_old_home(site, raw=str(shutil.move(site.raw, tmp_path / "data")))
    with monkeypatch.context() as patch:
        patch.setattr(options, "_is_terminal", lambda: True)
        for answer in (False, True):
            patch.setattr("click.confirm", lambda *_, answer=answer, **__: answer)
            assert ("glyco allow" in site.glyco("ui").err) != answer
    assert "glyco allow" not in site.glyco("ui").err
    assert "glyco allow" in glyco("ui", "--home", shutil.copytree(site.home, tmp_path / "copy")).err


def test_every_place_that_the_raw_folders_links_lead_to_is_named(site, tmp_path):
    for name in ("first", "second"):
        (tmp_path / name).mkdir()
        (site.raw / name).symlink_to(tmp_path / name)
    message = tick(site, "new_data").skip_message
    assert all(str(tmp_path / name) in message for name in ("first", "second"))


def test_a_purge_needs_no_consent_and_notes_nothing_of_the_folder(site, tmp_path):
    site.remove_patient("sim-03")
    (site.raw / "a private name.csv").write_text("private")
    as_an_old_home(site, raw=str(shutil.move(site.raw, tmp_path / "data")))
    assert site.glyco("purge", "sim-03").status == 0
    files = [path.read_bytes() for path in site.home.rglob("*") if path.is_file()]
    assert not any(b"sim-03" in content or b"a private name" in content for content in files)


def test_naming_the_raw_folder_does_not_allow_a_stored_clinical_file(site, runs, tmp_path):
    write_clinical(facts := tmp_path / "facts.csv", 3)
    as_an_old_home(site, clinical=str(facts))
    assert "glyco allow" in site.run("--same-settings", status=2).err
    site.run()
    assert "glyco allow" in tick(site, "retrain").skip_message
