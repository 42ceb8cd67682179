"""Kills, a full disk, a second run and an open DuckDB session."""

import os
import resource
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import dagster as dg
import pytest
from filelock import FileLock

from glyco_pipeline.defs.driver import exclusive
from glyco_pipeline.defs.history import open_instance
from glyco_pipeline.store.home import open_home
from glyco_pipeline.store.registry import Registry
from glyco_pipeline_tests.helpers import assert_whole
from glyco_pipeline_tests.soak.checks import assert_no_trace

# A real SIGKILL, sent at a known moment: when a file has just been written for the nth time.
KILLED_RUN = """
import importlib, os, signal, sys
from glyco_pipeline.cli import main

module_name, function, count, *arguments = sys.argv[1:]
module, calls = importlib.import_module(module_name), []
original = getattr(module, function)

def write_then_die(*args, **kwargs):
    original(*args, **kwargs)
    calls.append(1)
    if len(calls) == int(count):
        os.kill(os.getpid(), signal.SIGKILL)

setattr(module, function, write_then_die)
main(arguments)
"""


def run_until_killed(site, module, function, count):
    command = [
        sys.executable,
        "-c",
        KILLED_RUN,
        module,
        function,
        str(count),
        *site.run_arguments(),
    ]
    in_order = os.environ | {"LOKY_MAX_CPU_COUNT": "1"}  # one fold after another
    run = subprocess.run(
        command, capture_output=True, text=True, timeout=300, check=False, env=in_order
    )
    assert run.returncode == -signal.SIGKILL, run.stderr


@pytest.mark.slow
def test_killed_in_preparation_and_in_training_it_resumes_to_the_same_result(
    empty_site, finished_site
):
    site = empty_site.add_patients(3)
    run_until_killed(site, "glyco_pipeline.steps.validation", "write_table", 22)
    assert_whole(site)
    assert {name for name in site.made_by() if "sim" in name} == {
        "patients/sim-01/recording",
        "patients/sim-02/recording",
    }

    run_until_killed(site, "numpy", "savez_compressed", 8)
    assert_whole(site)
    before = site.made_by()
    assert [name for name in before if name.endswith("models")] == [
        "studies/day_night/fast/sim-01/models"
    ]

    site.run()
    assert not site.remade_since(before) & set(before)
    assert not list((site.home / ".staging").iterdir())
    metrics = "reports/day_night/metrics.csv"
    assert (site.home / metrics).read_text() == (finished_site.home / metrics).read_text()
    with open_instance(open_home(site.home)) as instance:
        statuses = [run.status for run in instance.get_runs()]
    assert [status for status in statuses if status != dg.DagsterRunStatus.SUCCESS] == [
        dg.DagsterRunStatus.FAILURE
    ] * 2


class Killed(BaseException):
    pass


def test_an_interrupted_purge_can_be_run_again_and_leaves_no_trace(site, monkeypatch):
    def purge_until(function, is_the_moment):
        original = getattr(Path, function)

        def die_or_go_on(path, *args, **options):
            if is_the_moment(path):
                raise Killed
            return original(path, *args, **options)

        with monkeypatch.context() as patches, pytest.raises(Killed):
            patches.setattr(Path, function, die_or_go_on)
            site.glyco("purge", "sim-03")

    site.remove_patient("sim-03")
    shutil.rmtree(site.home / "cohort/warehouse")  # a run was killed while it replaced this
    purge_until("unlink", lambda path: path.match("history/runs/*.db"))
    purge_until("rename", lambda path: path.name == "v0001")
    purge_until("rmdir", lambda path: True)  # all their artifacts are gone by now
    assert site.glyco("purge", "sim-03").status == 0
    assert_no_trace(site, "sim-03")
    assert not (site.home / "warehouse.duckdb").exists()
    history = Registry(open_home(site.home), "day_night").history()
    assert [entry["action"] for entry in history] == ["promoted", "purged"]
    assert site.glyco("purge", "sim-03").status == 2


def test_a_run_clears_the_drafts_of_killed_runs_and_tells_of_an_interrupted_purge(site):
    home = open_home(site.home)
    for name in ("abandoned", "abandoned.old", "under-way"):
        (home.staging / name).mkdir(parents=True)
    home.unfinished_purges.mkdir()
    (home.unfinished_purges / "sim-09").touch()
    with FileLock(home.lock("under-way")):
        assert "purge of sim-09 was interrupted" in site.run("--until", "windows").err
    assert [path.name for path in home.staging.iterdir()] == ["under-way"]


def test_a_disk_that_takes_no_more_gives_a_plain_error_and_keeps_the_old_warehouse(site):
    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (2**21, 2**21))

    site.add_patients(4)
    run = subprocess.run(
        [sys.executable, "-m", "glyco_pipeline", *site.run_arguments("--until", "windows")],
        preexec_fn=limit_file_size, capture_output=True, text=True, timeout=300, check=False,
    )  # fmt: skip
    assert run.returncode == 1
    assert "could not read or write" in run.stderr
    assert "Traceback" not in run.stderr
    assert_whole(site)
    assert site.query("SELECT count(*) FROM patients") == [(3,)]
    site.run("--until", "windows")
    assert site.query("SELECT count(*) FROM patients") == [(4,)]


def test_a_second_run_is_turned_away_and_changes_nothing(site):
    remembered = (site.home / "last_run.json").read_text()
    with exclusive(open_home(site.home), wait=False):
        assert "another run is using" in site.run(config="seed = 1\n", status=1).err
    assert (site.home / "last_run.json").read_text() == remembered


@pytest.mark.parametrize("is_killed", [False, True])
def test_a_writable_duckdb_session_neither_blocks_nor_corrupts_a_run(site, is_killed):
    session = (
        "import duckdb, sys; c = duckdb.connect(sys.argv[1]); c.execute('DELETE FROM periods');"
        "print(flush=True); input(); c.close()"
    )
    command = [sys.executable, "-c", session, site.home / "warehouse.duckdb"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as user:
        user.stdout.readline()
        site.add_patients(4).run("--until", "windows")
        if is_killed:
            user.kill()
        user.communicate(b"\n")
    assert site.query("SELECT count(DISTINCT patient_id) FROM periods") == [(4,)]
