"""Whose code runs: a file that the user has named, and stored code whose content they trust."""

import json
from pathlib import Path

import click
import pytest
from celery import Celery

from glyco_pipeline.defs.resources import Glyco
from glyco_pipeline.errors import InputError
from glyco_pipeline.settings.project import recall_project
from glyco_pipeline.steps.study_data import task_of
from glyco_pipeline.steps.warehouse import open_cohort
from glyco_pipeline.store.artifacts import fingerprint
from glyco_pipeline.store.home import open_home
from glyco_pipeline.studies import base
from glyco_pipeline.user_models import catalog, trust
from glyco_pipeline.user_models.source import parse_source
from glyco_pipeline.user_models.study import trust_stored_code

TEXT = """import glyco_pipeline as glyco
from sklearn.linear_model import Ridge
m = glyco.Forecast(Ridge(1), features=lambda rows: rows, horizons_min=[30], members=2)
"""


class Trained:
    """A home with a model that needs its own code, stored as a version would be."""

    def __init__(self, site, monkeypatch):
        self.home, self.monkeypatch = open_home(site.home), monkeypatch
        self.file, self.canary = site.home.with_name("mine.py"), site.home.with_name("it ran")
        self.folder = self.home.registry("m") / "v0001"
        self.become("owner")
        self.file.write_text(TEXT)
        self.source = parse_source(f"{self.file}:m")[1]
        self.name_it()
        project = recall_project(self.home)
        self.study = project.study("m")
        self.task = task_of(project, self.study)
        self.folder.mkdir(parents=True)
        with open_cohort(project, ["sim-02", "sim-03"]) as cohort:
            base.train(self.study, self.task, "left_out", cohort, self.folder)

    def become(self, user):
        """In a new process of theirs."""
        self.monkeypatch.setenv("XDG_CONFIG_HOME", str(self.home.root.with_name(user)))
        self.monkeypatch.setattr(trust, "_in_this_process", set())

    def name_it(self):
        catalog.add(self.home, "m", self.source)
        catalog.refresh(self.home, "m")

    def load(self):
        return base.load(self.study, self.task, "left_out", self.folder)

    def plant(self, path):
        path.write_text(f"{TEXT}open({str(self.canary)!r}, 'w').close()\n")

    def assert_refused(self, message="--trust-code"):
        with pytest.raises(InputError, match=message):
            self.load()
        assert not self.canary.exists()


@pytest.fixture
def trained(site, monkeypatch):
    return Trained(site, monkeypatch)


def test_run_config_grants_nothing_except_from_a_driver_to_its_worker(trained):
    config = {"trusted_models": trust.tokens(trained.home)}
    trained.become("auditor")
    Glyco(trained.home, config).project()
    trained.assert_refused()
    assert not trust.is_granted(trained.home, trained.source)

    @Celery(set_as_current=False).task
    def step():
        Glyco(trained.home, config).project()
        trained.file.write_text(TEXT.replace("Ridge(1)", "Ridge(2)"))
        catalog.refresh(trained.home, "m")
        return trained.load()

    assert step.apply(throw=True).result.learners


def test_trust_code_does_not_trust_the_original_path(trained):
    trained.become("auditor")
    trust_stored_code(trained.home, trained.folder)
    assert trained.load().learners
    trained.plant(trained.file)
    with pytest.raises(InputError, match="--model"):
        catalog.refresh(trained.home, "m")
    assert not trained.canary.exists()


@pytest.mark.parametrize("name", ["code/mine.py", "code/beside.py", "30_min_member_0.skops"])
def test_trust_code_ends_when_the_content_changes(trained, name):
    trained.become("auditor")
    trust_stored_code(trained.home, trained.folder)
    trained.plant(trained.folder / name)
    trained.assert_refused()


def test_naming_a_file_does_not_trust_other_code_that_is_stored_under_its_name(trained):
    trained.plant(trained.folder / "code/mine.py")
    trained.load()  # with the user's own file, which declares the same model
    trained.file.write_text(TEXT.replace("Ridge(1)", "Ridge(2)"))
    trained.assert_refused()


@pytest.mark.parametrize("name", ["__pycache__/beside.cpython-311.pyc", "beside.so"])
def test_only_what_the_user_could_read_in_code_is_run(trained, name):
    trained.become("auditor")
    (compiled := trained.folder / "code" / name).parent.mkdir(exist_ok=True)
    compiled.touch()
    with pytest.raises(InputError, match="not Python source"):
        trust_stored_code(trained.home, trained.folder)
    compiled.unlink()

    trained.plant(trained.file)
    info = json.loads((path := trained.folder / "training.json").read_text())
    info["source"]["module"] = str(trained.file)
    path.write_text(json.dumps(info))
    with pytest.raises(InputError, match="no name of a module"):
        trust_stored_code(trained.home, trained.folder)
    trained.assert_refused("no name of a module")


def test_the_owners_edit_is_picked_up_and_the_older_version_still_loads(trained):
    trained.file.write_text(TEXT.replace("Ridge(1)", "Ridge(2)"))
    trained.become("owner")
    catalog.refresh(trained.home, "m")
    assert catalog.notes_of(trained.home)["m"]["declared"]["digest"] != trained.task.settings.digest
    assert trained.load().code.declaration.estimator.alpha == 1


def upgrade_with_an_old_record(trained):
    trained.become("upgraded")
    name = fingerprint([str(trained.home.root), str(trained.source)])
    (old := Path(click.get_app_dir("glyco_pipeline"), "trusted", name)).parent.mkdir(parents=True)
    old.touch()


def test_the_owners_model_is_still_retrained_after_an_upgrade(trained):
    upgrade_with_an_old_record(trained)
    catalog.refresh(trained.home, "m")
    trained.file.write_text(TEXT.replace("Ridge(1)", "Ridge(2)"))
    trained.become("upgraded")
    catalog.refresh(trained.home, "m")
    assert catalog.notes_of(trained.home)["m"]["declared"]["digest"] != trained.task.settings.digest


def test_an_earlier_releases_trust_does_not_follow_a_file_of_somebody_else(trained, monkeypatch):
    upgrade_with_an_old_record(trained)
    monkeypatch.setattr("os.getuid", lambda: trained.file.stat().st_uid + 1)
    assert trained.load().learners
    assert not trust.is_granted(trained.home, trained.source)


def test_an_earlier_releases_trust_covers_no_other_code_than_was_stored(trained):
    trained.plant(trained.file)
    upgrade_with_an_old_record(trained)
    assert trained.load().learners
    with pytest.raises(InputError, match="--model"):  # it may have come from --trust-code
        catalog.refresh(trained.home, "m")
    trained.become("upgraded")
    assert trained.load().learners
    trained.plant(trained.folder / "code/mine.py")
    trained.assert_refused()
