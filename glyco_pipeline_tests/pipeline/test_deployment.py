"""As one code location of a team's own Dagster deployment."""

import os
import shutil
import urllib.parse

import dagster as dg
import pytest
import yaml
from dagster._core.test_utils import create_run_for_test

from glyco_pipeline.defs import deployment, history
from glyco_pipeline.defs.build import build_definitions
from glyco_pipeline.errors import InputError
from glyco_pipeline.store.home import create_home, open_home
from glyco_pipeline_tests.helpers import Site, wait_for
from glyco_pipeline_tests.pipeline.test_service import graphql, serving

Status = dg.DagsterRunStatus
UNTIL_WINDOWS = {"ops": {"pipeline": {"config": {"until": "windows"}}}}
THEIR_CODE = """
import dagster as dg

@dg.asset(partitions_def=dg.DynamicPartitionsDefinition(name="wards"))
def beds(): ...

defs = dg.Definitions(assets=[beds])
"""


def open_deployment(folder, **settings):
    folder.mkdir(exist_ok=True)
    settings["telemetry"] = {"enabled": False}
    (folder / "dagster.yaml").write_text(yaml.safe_dump(settings))
    return dg.DagsterInstance.from_config(str(folder))


def new_database(name):
    """In the cluster's PostgreSQL, and in the form that most deployments use."""
    import psycopg2

    url = os.environ["GLYCO_POSTGRES_URL"].replace("+psycopg2", "")
    connection, address = psycopg2.connect(url), urllib.parse.urlsplit(url)
    connection.autocommit = True
    connection.cursor().execute(f"CREATE DATABASE {name}")
    connection.close()
    parts = {part: getattr(address, part) for part in ("username", "password", "hostname", "port")}
    return {"postgres": {"postgres_db": parts | {"db_name": name}}}


def add_their_work(instance):
    """A finished run whose partition has a patient's name, and a run that has long been silent."""
    code = {}
    exec(THEIR_CODE, code)
    instance.add_dynamic_partitions("wards", ["sim-03"])
    finished = dg.materialize([code["beds"]], instance=instance, partition_key="sim-03")
    return {finished.run_id, create_run_for_test(instance, status=Status.STARTED).run_id}


def assert_left_alone(instance, theirs):
    statuses = {instance.get_run_by_id(run_id).status for run_id in theirs}
    assert statuses == {Status.SUCCESS, Status.STARTED}
    assert instance.get_dynamic_partitions("wards") == ["sim-03"]
    assert instance.get_latest_materialization_event(dg.AssetKey("beds"))


def execute(site, job, instance, config=None):
    return build_definitions(site.home).resolve_job_def(job).execute_in_process(config, instance)


def refusal_of_a_scan(site, instance):
    with pytest.raises(dg.DagsterResourceFunctionError) as failure:
        execute(site, "scan_raw_folder", instance)
    return str(failure.value.__cause__)


def test_only_our_dead_runs_are_closed_in_a_deployment(site, tmp_path):
    home = open_home(site.home)
    with open_deployment(tmp_path / "team") as instance:
        theirs = add_their_work(instance)
        execute(site, "scan_raw_folder", instance)
        killed = create_run_for_test(instance, status=Status.STARTED)
        home.lock(f"alive-{killed.run_id}").touch()  # as a kill leaves it
        history.close_dead_runs(instance, home)
        assert instance.get_run_by_id(killed.run_id).status == Status.FAILURE
        assert_left_alone(instance, theirs)


@pytest.mark.slow
def test_a_deployment_serves_one_home_which_may_move(site, tmp_path):
    with open_deployment(tmp_path / "team") as instance:
        execute(site, "scan_raw_folder", instance)
        copy = Site(shutil.copytree(site.home, tmp_path / "copy"))
        assert "already serves" in refusal_of_a_scan(copy, instance)
        shutil.rmtree(site.home)
        assert execute(copy, "scan_raw_folder", instance).success


@pytest.mark.slow
def test_a_purge_clears_our_share_of_a_deployment_and_no_other(site, tmp_path, monkeypatch):
    folder = tmp_path / "team"
    with open_deployment(folder) as instance:
        theirs = add_their_work(instance)
        for job in ("scan_raw_folder", "audit_lineage"):
            execute(site, job, instance)
        site.remove_patient("sim-03")

        monkeypatch.delenv("DAGSTER_HOME", raising=False)
        refused = site.glyco("purge", "sim-03")
        assert (refused.status, str(folder) in refused.err) == (2, True)
        monkeypatch.setenv("DAGSTER_HOME", str(folder))
        copy = Site(shutil.copytree(site.home, tmp_path / "copy"))
        assert copy.glyco("purge", "sim-03").status == 2  # that history is not the copy's

        assert site.glyco("purge", "sim-03").status == 0
        assert {run.run_id for run in instance.get_runs()} == theirs
        assert instance.get_dynamic_partitions("patients") == ["sim-01", "sim-02"]
        assert_left_alone(instance, theirs)
    assert not any(b"sim-03-ws" in path.read_bytes() for path in folder.rglob("*.db*"))


def test_a_home_has_one_deployment_so_that_a_purge_finds_all(site, tmp_path):
    with open_deployment(tmp_path / "team") as instance:
        execute(site, "scan_raw_folder", instance)
    with open_deployment(tmp_path / "other") as instance:
        assert str(tmp_path / "team") in refusal_of_a_scan(site, instance)


@pytest.mark.parametrize("name", ["clinical", "forecast_folds"])
def test_a_deployments_own_names_are_not_taken(site, tmp_path, name):
    with open_deployment(tmp_path / "team") as instance:
        if name == "clinical":
            instance.report_runless_asset_event(dg.AssetMaterialization(name))
        else:
            instance.add_dynamic_partitions(name, ["q1"])
        with pytest.raises(InputError, match=name):
            deployment.require_room(instance, open_home(site.home))


def test_a_deployments_own_patients_are_not_replaced(site, tmp_path):
    with open_deployment(tmp_path / "team") as instance:
        instance.add_dynamic_partitions("patients", ["theirs"])
        assert 'partitions named "patients"' in refusal_of_a_scan(site, instance)
        assert instance.get_dynamic_partitions("patients") == ["theirs"]


@pytest.mark.cluster
def test_postgresql_in_the_homes_own_dagster_yaml(empty_site):
    site = empty_site.add_patients(2)
    create_home(site.home)
    with open_deployment(site.home / "dagster", storage=new_database("in_home")) as instance:
        theirs = add_their_work(instance)
        assert execute(site, "run_pipeline", instance, UNTIL_WINDOWS).success
        assert not (site.home / "dagster/history").exists()
        assert instance.get_latest_materialization_event(dg.AssetKey("windows"))
        assert_left_alone(instance, theirs)


@pytest.mark.cluster
def test_run_pipeline_in_a_deployment_on_postgresql(empty_site, tmp_path, monkeypatch):
    site, folder = empty_site.add_patients(2), tmp_path / "team"
    settings = {"storage": new_database("team"), "run_retries": {"enabled": True, "max_retries": 1}}
    with open_deployment(folder, **settings) as instance:
        theirs, their_settings = add_their_work(instance), (folder / "dagster.yaml").read_text()
        (folder / "theirs.py").write_text(THEIR_CODE)
        ours = {"module_name": "glyco_pipeline.definitions", "location_name": "cgm"}
        locations = [{"python_file": "theirs.py"}, {"python_module": ours}]
        (folder / "workspace.yaml").write_text(yaml.safe_dump({"load_from": locations}))
        monkeypatch.setenv("DAGSTER_HOME", str(folder))
        command = ["dagster", "dev", "-w", "workspace.yaml", "--log-level", "warning"]
        with serving(command, env=os.environ | {"GLYCO_HOME": str(site.home)}, cwd=folder) as url:
            wait_for(lambda: instance.get_dynamic_partitions("patients"))  # with no click
            assert instance.get_dynamic_partitions("day_night_folds") == ["all.folds"]
            job = 'repositoryLocationName: "cgm", repositoryName: "__repository__"'
            config = "{ops: {pipeline: {config: {until: cohort}}}}"
            launch = f'selector: {{{job}, jobName: "run_pipeline"}}, runConfigData: "{config}"'
            reply = graphql(
                url,
                f"mutation {{launchRun(executionParams: {{{launch}}}) "
                "{... on LaunchRunSuccess {run {id}}}}",
            )
            parent = reply["launchRun"]["run"]["id"]
            wait_for(lambda: instance.get_run_by_id(parent).is_finished)
        assert instance.get_run_by_id(parent).is_success
        assert (site.home / "reports/cohort/index.html").exists()
        # On a slow machine, the sensor's run_pipeline has launched them first.
        stages = [run for run in instance.get_runs() if "glyco/parent_run" in run.tags]
        assert {run.remote_job_origin.location_name for run in stages} == {"cgm"}
        assert {run.tags["dagster/max_retries"] for run in stages} == {"0"}

        site.remove_patient("sim-02")
        assert site.glyco("purge", "sim-02").status == 0
        assert {run.run_id for run in instance.get_runs()} == theirs
        assert_left_alone(instance, theirs)
    assert (folder / "dagster.yaml").read_text() == their_settings
