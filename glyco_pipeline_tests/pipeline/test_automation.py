import ast
import json
import os
import shutil
from graphlib import TopologicalSorter
from pathlib import Path

import dagster as dg
import pytest
from dagster._core.definitions.data_version import CachingStaleStatusResolver
from dagster._core.loader import LoadingContextForTest

from glyco_pipeline.defs import automation
from glyco_pipeline.defs.build import build_definitions
from glyco_pipeline.defs.history import open_instance
from glyco_pipeline.settings.project import recall_project
from glyco_pipeline.steps import manifest, watching
from glyco_pipeline.store.home import open_home


@pytest.fixture
def instance(site):
    with open_instance(open_home(site.home)) as opened:
        yield opened


def test_the_sensor_waits_for_a_growing_file_and_fires_once(site, instance, monkeypatch):
    definitions, cursor = build_definitions(site.home), None

    def tick(seconds):
        nonlocal cursor
        monkeypatch.setattr(automation, "time", lambda: seconds)
        context = dg.build_sensor_context(instance, cursor, definitions=definitions)
        result = definitions.resolve_sensor_def("new_data").evaluate_tick(context)
        cursor = result.cursor
        return result.run_requests

    tick(0), tick(60)  # it takes note of what is there
    assert not tick(500)
    (site.raw / "sim-04-ws-training.xml").write_text("<patient")
    assert not tick(1000)
    site.add_patients(4)
    assert not tick(1060)
    assert not tick(1119)
    (request,) = tick(1120)
    assert not tick(2000)

    before = site.made_by()
    definitions.resolve_job_def("run_pipeline").execute_in_process(request.run_config, instance)
    assert site.remade_since(before) == {
        "cohort/manifest",
        "patients/sim-04/recording",
        "patients/sim-04/prepared",
        "cohort/warehouse",
        "reports/cohort",
    }
    runs = instance.get_runs(dg.RunsFilter(job_name="prepare_patients"), ascending=True)
    prepared = [run.run_config["ops"]["patients"]["config"]["patients"] for run in runs]
    assert prepared == [["sim-01", "sim-02", "sim-03"], ["sim-04"]]

    site.remove_patient("sim-01")
    assert [len(tick(seconds)) for seconds in (3000, 3060)] == [0, 1]
    shutil.rmtree(site.raw)  # as when a disk is unmounted
    assert [len(tick(seconds)) for seconds in (4000, 4060)] == [0, 0]


def test_the_schedule_is_weekly_and_fires_only_on_changed_data(site, instance):
    definitions = build_definitions(site.home)
    schedule = definitions.resolve_schedule_def("retrain")

    def fires():
        repository = definitions.get_repository_def()
        with dg.build_schedule_context(instance, repository_def=repository) as context:
            return bool(schedule.evaluate_tick(context).run_requests)

    assert schedule.cron_schedule == "0 3 * * 0"
    (site.raw / "sim-01-ws-testing.xml").touch()
    assert not fires()
    site.add_patients(4)
    assert fires()
    site.run("--until", "windows", config="[service]\nretrain_cron = '30 1 * * *'\n")
    assert fires()  # prepared, as by the sensor, but not yet trained on
    assert build_definitions(site.home).resolve_schedule_def("retrain").cron_schedule == "0 3 * * 0"


def test_the_schedule_hashes_no_file_of_a_large_raw_folder(site, monkeypatch):
    monkeypatch.setattr(watching, "_MOST_BYTES_TO_HASH", 1000)
    project = recall_project(open_home(site.home))

    def is_up_to_date():
        with monkeypatch.context() as patches:
            patches.setattr(manifest, "file_digest", lambda name, *_: pytest.fail(f"hashed {name}"))
            return watching.is_up_to_date(project)

    assert not is_up_to_date()  # the files were copied, and only their contents could tell
    assert "Everything is up to date" in site.run("--until", "windows").err
    assert is_up_to_date()
    path = site.raw / "sim-02-ws-training.xml"
    status = path.stat()
    path.write_text(path.read_text().replace('value="1', 'value="2', 1))
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert not is_up_to_date()


@pytest.mark.parametrize("cron", ["0 3 30 2 *", "0 3 31 4 *", "0 3 * * * *", "weekly", ""])
def test_a_schedule_that_never_comes_is_refused_before_it_is_saved(site, cron):
    remembered = (site.home / "last_run.json").read_text()
    refusal = site.run(config=f"[service]\nretrain_cron = '{cron}'\n", status=2)
    assert "service.retrain_cron" in refusal.err
    assert (site.home / "last_run.json").read_text() == remembered


def test_a_home_in_which_such_a_schedule_was_saved_opens_again(site):
    last = json.loads((site.home / "last_run.json").read_text())
    last["settings"]["service"] = {"retrain_cron": "0 3 30 2 *"}
    (site.home / "last_run.json").write_text(json.dumps(last))
    assert "Ignoring retrain_cron" in site.glyco("lineage").err
    assert build_definitions(site.home).resolve_schedule_def("retrain").cron_schedule == "0 3 * * 0"


def test_each_run_is_listed_under_its_job_and_names_its_cause_and_parent(site, instance):
    by_hand = instance.get_runs()
    assert {run.tags["user"] for run in by_hand} == {"glyco run"}

    site.add_patients(4)
    job = build_definitions(site.home).resolve_job_def("run_pipeline")
    parent = job.execute_in_process(
        {"ops": {"pipeline": {"config": {"until": "windows"}}}},
        instance,
        tags={"dagster/schedule_name": "retrain"},
    )
    children = instance.get_runs(dg.RunsFilter(tags={"glyco/parent_run": parent.run_id}))
    assert len(children) == instance.get_runs_count() - len(by_hand) - 1 == 4
    for run in children:
        assert run.tags["dagster/schedule_name"] == "retrain"
        assert "user" not in run.tags  # the UI would show that instead
        events = instance.all_logs(run.run_id, dg.DagsterEventType.ENGINE_EVENT)
        link = events[0].dagster_event.engine_event_data.metadata["parent_run"]
        assert link == dg.MetadataValue.dagster_run(parent.run_id)

    # The Jobs page asks by this tag, and the Overview drops runs without an origin.
    listed = dg.RunsFilter(tags={".dagster/repository": "__repository__@glyco_pipeline"})
    assert instance.get_runs(listed) == children + by_hand
    assert all(run.remote_job_origin.job_name == run.job_name for run in children + by_hand)


def test_the_modules_of_defs_import_each_other_in_no_circle():
    imports = {
        path.stem: {
            name
            for node in ast.walk(ast.parse(path.read_text()))
            if isinstance(node, ast.ImportFrom) and node.module.startswith("glyco_pipeline.defs")
            for name in node.module.split(".")[2:] or [alias.name for alias in node.names]
        }
        for path in Path(automation.__file__).parent.glob("*.py")
    }
    order = list(TopologicalSorter(imports).static_order())  # raises on a circle
    assert order.index("celery_runs") < order.index("driver") < order.index("build")


def test_an_unattended_run_waits_while_a_file_grows(site, monkeypatch):
    chunks, waits = ["a", "ab"], []

    def sleep(seconds):
        waits.append(seconds)
        if chunks:
            (site.raw / "file.csv").write_text(chunks.pop(0))

    monkeypatch.setattr(watching, "sleep", sleep)
    watching.wait_until_settled(recall_project(open_home(site.home)))
    assert waits == [60, 60, 60]


def test_past_100_partitions_a_changed_file_is_still_noticed(site, instance):
    """Dagster stops looking at a dependency's partitions there, so the manifest must do."""
    (site.raw / "many.csv").write_text(
        "patient_id,time,glucose\n" + "".join(f"p{n},2024-01-01 06:00,120\n" for n in range(101))
    )
    definitions, cursor = build_definitions(site.home), None

    def staleness():
        graph, loading = definitions.resolve_asset_graph(), LoadingContextForTest(instance)
        return CachingStaleStatusResolver(instance, graph, loading).get_status(
            dg.AssetKey("windows")
        )

    assert staleness().value == "FRESH"
    with (site.home / "orders.toml").open("a") as orders:
        orders.write("[service]\nsettle_seconds = 0\n")
    definitions.resolve_job_def("scan_raw_folder").execute_in_process(instance=instance)
    assert len(instance.get_dynamic_partitions("patients")) == 104
    assert staleness().value == "STALE"
    fired = []
    for tick in range(5):
        if tick == 3:
            site.remove_patient("sim-01")
        context = dg.build_sensor_context(instance, cursor, definitions=definitions)
        result = definitions.resolve_sensor_def("new_data").evaluate_tick(context)
        cursor = result.cursor
        fired.append(len(result.run_requests))
    assert fired == [0, 1, 0, 0, 1]
