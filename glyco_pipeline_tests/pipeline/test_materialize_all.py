"""The first button that a Dagster user presses, in a real browser. Run by `make test-service`."""

import re
import time

import dagster as dg
import pytest
from playwright.sync_api import expect

from glyco_pipeline.defs.history import open_instance
from glyco_pipeline.store.artifacts import read_stamp
from glyco_pipeline.store.home import open_home
from glyco_pipeline.store.registry import Registry
from glyco_pipeline.studies import STUDIES
from glyco_pipeline_tests.helpers import TINY, assert_whole, wait_for
from glyco_pipeline_tests.homes import keep_glucose_alone
from glyco_pipeline_tests.pipeline import test_service
from glyco_pipeline_tests.pipeline.test_service import free_port, serving

pytestmark = pytest.mark.service
browser = test_service.browser


def wait_for_the_backfill(instance):
    """However busy the machine, as long as it gets on: each event renews the patience."""

    def state():
        (backfill,) = instance.get_backfills()
        started = instance.get_run_ids(dg.RunsFilter(statuses=[dg.DagsterRunStatus.STARTED]))
        last = (instance.get_records_for_run(run, limit=1, ascending=False) for run in started)
        return backfill.status.value, [records.cursor for records in last]

    while (seen := state())[0] == "REQUESTED":
        time.sleep(2)
        wait_for(lambda: state() != seen)


def test_materialize_all_on_a_fresh_home_with_glucose_alone(empty_site, browser):
    site = keep_glucose_alone(empty_site.add_patients(2))
    config, report_port = site.home.parent / "config.toml", free_port()
    # The sensor for new data is held back, so that all that is made here comes from the click.
    config.write_text(f"{TINY}[service]\nsettle_seconds = 9999\nreport_port = {report_port}\n")
    with (
        serving(["glyco_pipeline", "ui", "--home", site.home, "--config", config]) as url,
        open_instance(home := open_home(site.home)) as instance,
    ):
        wait_for(lambda: instance.get_dynamic_partitions("patients"))
        page = browser.new_page()
        page.goto(url)
        page.get_by_role("link", name="Lineage").click()
        expect(page.get_by_text("all_6_studies_over_1h_CPU").first).to_be_visible()
        page.get_by_role("button", name="Materialize all").click()
        page.get_by_role("dialog").get_by_role("button", name="All", exact=True).click()
        page.get_by_role("button", name="Launch backfill").click()
        (backfill,) = wait_for(instance.get_backfills)
        page.goto("about:blank")  # the graph's polling would take a core from the runs
        wait_for_the_backfill(instance)

        assert not instance.get_runs(dg.RunsFilter(statuses=[dg.DagsterRunStatus.FAILURE]))
        page.goto(f"{url}/runs/b/{backfill.backfill_id}")
        expect(page.get_by_text("Succeeded", exact=True).first).to_be_visible()
        assert instance.get_backfill(backfill.backfill_id).status.value == "COMPLETED_SUCCESS"

        why = re.compile("no patient has all the streams it needs")
        page.goto(f"{url}/assets/forecast/report")
        expect(page.get_by_text(why).first).to_be_visible()
        page.goto(f"http://127.0.0.1:{report_port}/index.html")
        expect(page.get_by_text(why)).to_be_visible()
        # So few days of two people hold no night low to learn from.
        expect(page.get_by_text("bedtime has no report of this data")).to_be_visible()
        page.get_by_role("link", name="The studies side by side").click()
        for study in set(STUDIES) - {"forecast", "bedtime"}:
            expect(page.get_by_role("link", name=study, exact=True)).to_be_visible()
            report = read_stamp(home.report(study)).details
            assert report["folds"] == report["of_folds"] >= 2
            assert Registry(home, study).history()
        # Once the backfill is over, the folds' own partitions are all that is left.
        wait_for(lambda: instance.get_dynamic_partitions("day_night_folds") == ["sim-01", "sim-02"])
    assert_whole(site)

    site.remove_patient("sim-02")  # the backfill lists them too
    assert site.glyco("purge", "sim-02").status == 0
    files = (path for path in site.home.rglob("*") if path.is_file())
    assert [path for path in files if b"sim-02" in path.read_bytes()] == []
