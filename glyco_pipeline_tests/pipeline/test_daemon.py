"""The standing orders under the real daemon. Run by `make test-service`."""

import json

import pytest

from glyco_pipeline.defs.history import open_instance
from glyco_pipeline.physiology.demo_cohort import write_cohort
from glyco_pipeline.store.home import open_home
from glyco_pipeline.store.registry import Registry
from glyco_pipeline_tests.helpers import wait_for, write_two_models
from glyco_pipeline_tests.pipeline.test_service import free_port, graphql, serving

pytestmark = pytest.mark.service
MODELS = ("first", "second")


def run_beside_the_daemon(site, *arguments):
    def attempt():
        finished = site.glyco("run", *arguments)
        return "another run is using" not in finished.err and finished

    return wait_for(attempt)


def test_two_models_stay_current_through_a_failed_run_a_partial_run_and_new_data(
    empty_site, tmp_path
):
    site, file = empty_site.add_patients(2), write_two_models(tmp_path / "mine.py")
    timing = "retrain_cron = '* * * * *'\npoll_seconds = 2\nsettle_seconds = 2\n"
    site.run(f"--model={file}:first", config=f"[service]\n{timing}report_port = {free_port()}\n")
    site.run(f"--model={file}:second")
    home, path = open_home(site.home), site.home / "orders.toml"
    orders = path.read_text()
    write_cohort(others := tmp_path / "others", 1, 2)

    def are_current():
        told = json.loads(site.glyco("status", "--json").out)
        return [study["state"] for study in told["orders"]["studies"]] == ["current"] * 2

    with serving(["glyco_pipeline", "ui", "--home", site.home]) as url:
        mistake = [f"--model={file}:second", "--profile=published", "--fold=nobody"]
        assert run_beside_the_daemon(site, site.raw, *mistake).status == 2
        assert run_beside_the_daemon(site, others, "--until=windows").status == 0
        site.add_patients(3)
        wait_for(lambda: all(len(Registry(home, name).history()) > 1 for name in MODELS))
        wait_for(are_current)
        assert path.read_text() == orders

        path.write_text(orders.replace("* * * * *", "30 1 * * *"))
        query = "{repositoriesOrError{... on RepositoryConnection{nodes{schedules{cronSchedule}}}}}"
        wait_for(lambda: "30 1 * * *" in str(graphql(url, query)))

    for name in MODELS:
        old, new = Registry(home, name).versions().values()
        assert list(new.sources) == ["sim-01", "sim-02", "sim-03"]
        assert new.settings == old.settings
        with open_instance(home) as instance:
            run = instance.get_run_by_id(new.run_id)
        assert run.tags["dagster/schedule_name"] == "retrain"
