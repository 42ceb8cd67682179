"""The run queue, dead runs, and a history that somebody else has set up."""

from unittest.mock import Mock

import dagster as dg
import pytest
import yaml
from dagster._core.test_utils import create_run_for_test
from filelock import FileLock

from glyco_pipeline.defs import history
from glyco_pipeline.settings.project import recall_project
from glyco_pipeline.steps import production, promotion
from glyco_pipeline.store.home import create_home
from glyco_pipeline.store.registry import Registry
from glyco_pipeline.studies import STUDIES

Status = dg.DagsterRunStatus


@pytest.fixture
def home(tmp_path):
    return create_home(tmp_path / "home")


@pytest.fixture
def instance(home):
    with history.open_instance(home) as opened:
        yield opened


def add_run(instance, status, job="run_pipeline", **options):
    origin = dg._core.remote_origin
    repository = origin.RemoteRepositoryOrigin(origin.RegisteredCodeLocationOrigin("here"), "repo")
    return create_run_for_test(
        instance, job, status=status, remote_job_origin=repository.get_job_origin(job), **options
    )


def submit(instance, job):
    run = add_run(instance, Status.NOT_STARTED, job)
    return instance.run_coordinator.submit_run(dg.SubmitRunContext(run, None)).status


def status_of(instance, run):
    return instance.get_run_by_id(run.run_id).status


def test_rollback_and_predict_pass_the_queue_and_training_does_not(instance, monkeypatch):
    monkeypatch.setattr(instance.run_launcher, "launch_run", launch := Mock())
    statuses = [submit(instance, job) for job in ("run_pipeline", "rollback", "predict")]
    assert statuses == [Status.QUEUED, Status.STARTING, Status.STARTING]
    assert launch.call_count == 2
    assert instance.get_concurrency_config().run_queue_config.max_concurrent_runs == 2


def test_a_rollback_waits_neither_for_training_nor_for_the_gate(home, monkeypatch):
    registry, study, restored = Registry(home, "day_night"), STUDIES["day_night"], []
    for version in ("v0001", "v0002", "v0003"):
        registry.record("promoted", version, "test")

    def roll_back_meanwhile(*_):
        with FileLock(home.lock("registry-day_night"), timeout=0):  # as another process would
            pass
        if registry.promoted() != "v0001":
            restored.append(registry.roll_back("test"))
        return False, "worse"

    step = Mock(folder=registry.folder("v0004"))
    monkeypatch.setattr(production, "ensure", roll_back_meanwhile)
    monkeypatch.setattr(promotion, "_judge", roll_back_meanwhile)
    for module in (production, promotion):
        monkeypatch.setattr(module, "production_step", lambda *_: step)
    production.register(recall_project(home), study, "run")
    promotion.decide_promotion(recall_project(home), study)
    assert restored == ["v0002", "v0001"]


def test_a_run_killed_while_canceling_frees_its_slot(home, instance):
    killed, living = (add_run(instance, Status.CANCELING) for _ in range(2))
    home.lock(f"alive-{killed.run_id}").touch()  # a kill leaves the file, and frees its lock
    with history.showing_alive(home, living.run_id):
        submit(instance, "run_pipeline")
    assert status_of(instance, killed) == Status.CANCELED
    assert status_of(instance, living) == Status.CANCELING


def test_a_run_killed_before_it_started_is_closed_if_it_was_the_drivers(home, instance):
    run_id = "0" * 8 + "-0000" * 3 + "-" + "0" * 12
    tags = {history.LAUNCH_TAG: run_id}
    drivers = add_run(instance, Status.NOT_STARTED, run_id=run_id, tags=tags)
    repeated_in_the_ui = add_run(instance, Status.NOT_STARTED, tags=tags)
    history.close_dead_runs(instance, home)
    assert status_of(instance, drivers) == Status.FAILURE
    assert status_of(instance, repeated_in_the_ui) == Status.NOT_STARTED


@pytest.mark.parametrize(
    "section",
    [
        {"instance_class": {"module": "their_module", "class": "Theirs"}},
        {"compute_logs": {"module": "their_module", "class": "Theirs"}},
        {"storage": {"custom": {"module": "their_module", "class": "Theirs"}}},
        {"python_logs": {"dagster_handler_config": {"handlers": {"h": {"class": "their_module"}}}}},
        {"telemetry": {"enabled": True}},
    ],
)
def test_a_homes_dagster_yaml_can_set_limits_but_name_no_code(home, section, tmp_path, monkeypatch):
    (tmp_path / "their_module.py").write_text("raise AssertionError('their code ran')")
    monkeypatch.syspath_prepend(tmp_path)
    theirs = yaml.safe_dump(section | {"concurrency": {"runs": {"max_concurrent_runs": 5}}})
    home.dagster.mkdir()
    (home.dagster / "dagster.yaml").write_text(theirs)
    for _ in range(2):
        with history.open_instance(home) as instance:
            assert "their_module" not in repr(instance.get_ref())
            assert not instance.telemetry_enabled
            assert instance.get_concurrency_config().run_queue_config.max_concurrent_runs == 5
    assert [path.read_text() for path in home.dagster.glob("*.ignored")] == [theirs]
