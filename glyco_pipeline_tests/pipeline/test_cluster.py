"""The demo on Redis, PostgreSQL and two Celery workers. Run by `make test-cluster`."""

import os
import re
import signal
import subprocess

import dagster as dg
import pandas as pd
import pytest

from glyco_pipeline.defs.cluster import celery_app
from glyco_pipeline.defs.history import open_instance
from glyco_pipeline.errors import InputError
from glyco_pipeline.store.home import create_home, open_home
from glyco_pipeline_tests.helpers import REPOSITORY, TINY, Site, assert_whole, wait_for

pytestmark = pytest.mark.cluster
CLUSTER = '[cluster]\nexecutor = "celery"\nworker_timeout_seconds = 15\n'


def start(folder, *arguments, config):
    """The installed command, outside the checkout."""
    folder.mkdir(exist_ok=True)
    (folder / "config.toml").write_text(config + TINY)
    command = ["glyco", *arguments, "--home", "home", "--config", "config.toml"]
    return subprocess.Popen(command, cwd=folder, stderr=subprocess.PIPE, text=True)


def finish(process, status=0):
    try:
        log = process.communicate(timeout=400)[1]
    finally:
        process.kill()
    assert process.returncode == status, log
    return log


def trainings(instance):
    """For each run whose training has started: its worker, and whether the training has ended."""
    found = {}
    for run in instance.get_runs(dg.RunsFilter(job_name="day_night_train_fold")):
        events = [entry.dagster_event for entry in instance.all_logs(run.run_id)]
        own = [event for event in events if event and event.step_key == "day_night__models"]
        if any(event.is_step_start for event in own):
            notes = (event.engine_event_data.metadata for event in own if event.is_engine_event)
            (worker,) = (note["Celery worker"].value for note in notes if "Celery worker" in note)
            found[run.run_id] = worker, any(event.is_step_success for event in own)
    return found


def test_the_demo_outlives_a_worker_and_gives_the_local_result(tmp_path):
    local, site = (Site(tmp_path / name / "home") for name in ("local", "cluster"))
    demos = [
        start(local.home.parent, "demo", config=""),
        start(site.home.parent, "demo", config=CLUSTER),
    ]
    wait_for(lambda: (site.home / "cohort/manifest").exists() or demos[1].poll())
    with open_instance(open_home(site.home), on_cluster=True) as instance:

        def training_while_both_have_folds():
            begun = trainings(instance)
            if len({worker for worker, _ in begun.values()}) == 2:
                return [(run, worker) for run, (worker, is_over) in begun.items() if not is_over]
            return None

        interrupted, victim = wait_for(training_while_both_have_folds)[0]
        # This is how the driver tells a step whose worker is lost from one that still waits.
        backend = celery_app().backend
        tasks = map(backend.client.get, backend.client.keys("celery-task-meta-*"))
        assert "STARTED" in {backend.decode_result(task)["status"] for task in tasks}
        # With its pool, as when a host dies: nobody is left to report the loss.
        os.killpg(int(re.match(r"glyco-(\d+)@", victim)[1]), signal.SIGKILL)
        before = site.made_by()
        assert "A worker was lost in day_night_train_fold" in finish(demos[1])
        finish(demos[0])
        unsuccessful = [run.run_id for run in instance.get_runs() if not run.is_success]
        assert unsuccessful == [interrupted]

    assert_whole(site)
    assert not site.remade_since(before) & set(before)
    assert site.made_by().keys() == local.made_by().keys()
    assert not (site.home / "dagster/history").exists()
    for name, read in (("metrics.csv", pd.read_csv), ("predictions.parquet", pd.read_parquet)):
        ours, theirs = (read(one.home / "reports/day_night" / name) for one in (site, local))
        pd.testing.assert_frame_equal(ours, theirs, check_exact=True)
    secret = os.environ["GLYCO_REDIS_URL"].split(":")[2].partition("@")[0].encode()
    assert not any(secret in path.read_bytes() for path in site.home.rglob("*") if path.is_file())

    # The workers learn of a user's model, and that it may run, from the run alone.
    model = f"--model={REPOSITORY}/examples/mine.py:linear"
    finish(start(site.home.parent, "run", "home/simulated", model, "--fold=sim-01", config=CLUSTER))
    assert (site.home / "registry/linear/v0001/code/mine.py").exists()

    with pytest.raises(InputError, match="belongs to another home"):
        open_instance(create_home(tmp_path / "other"), on_cluster=True)

    withdrawn = ["sim-02", "sim-03", "sim-04"]
    for patient in withdrawn:
        for path in (site.home / "simulated").glob(f"{patient}-*"):
            path.unlink()
    assert site.glyco("purge", *withdrawn).status == 0
    with open_instance(open_home(site.home), on_cluster=True) as instance:
        assert not instance.get_runs()  # the one who stays was prepared in a batch with them
        assert instance.get_dynamic_partitions("patients") == ["sim-01"]
    # A step's error on a worker is the command's error, with its status.
    log = finish(start(site.home.parent, "run", "home/simulated", config=CLUSTER), status=2)
    assert "Error: day_night: the cohort is too small for folds" in log
