"""The real webserver and daemon, and a real browser. Run by `make test-service`."""

import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import urllib.request
from contextlib import ExitStack, contextmanager, suppress

import dagster as dg
import pytest
from dagster._core.test_utils import create_run_for_test
from playwright.sync_api import expect, sync_playwright

from glyco_pipeline.defs.history import open_instance, showing_alive
from glyco_pipeline.store.home import create_home, open_home
from glyco_pipeline.store.registry import Registry
from glyco_pipeline.studies import STUDIES
from glyco_pipeline_tests.helpers import PATIENCE_SECONDS, REPOSITORY, TINY, wait_for

pytestmark = pytest.mark.service


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@contextmanager
def serving(arguments, **options):
    port = free_port()
    command = [sys.executable, "-m", *arguments, "--port", str(port)]
    with subprocess.Popen(command, start_new_session=True, **options) as server:
        try:
            wait_for(lambda: urllib.request.urlopen(f"http://127.0.0.1:{port}/server_info").read())
            yield f"http://127.0.0.1:{port}"
            server.send_signal(signal.SIGINT)
            assert server.wait(60) == 0
        finally:
            with suppress(ProcessLookupError):
                os.killpg(server.pid, signal.SIGKILL)


def graphql(url, query):
    body, headers = json.dumps({"query": query}).encode(), {"Content-Type": "application/json"}
    with urllib.request.urlopen(urllib.request.Request(f"{url}/graphql", body, headers)) as reply:
        return json.load(reply)["data"]


@pytest.fixture
def browser():
    """Chromium, allowed to reach loopback only. Trying anything else fails the test."""
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    assert chromium, "these tests need chromium on the PATH"
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
    outside = []

    def refuse(route):
        outside.append(route.request.url)
        route.abort()

    with sync_playwright() as playwright:
        launched = playwright.chromium.launch(executable_path=chromium, args=quiet)
        context = launched.new_context(viewport={"width": 1500, "height": 1000})
        context.route(re.compile(r"^https?://(?!127\.0\.0\.1:)"), refuse)
        context.set_default_timeout(45_000)
        expect.set_options(timeout=60_000)
        yield context
    assert outside == []


def test_from_an_empty_home_to_the_report_by_clicks(empty_site, browser):
    site = empty_site.add_patients(2)
    config = site.home.parent / "config.toml"
    # The sensor is held back, so that all that happens here comes from the clicks.
    config.write_text(f"{TINY}[service]\nsettle_seconds = 9999\nreport_port = {free_port()}\n")
    # As in a home from somebody else. Python and Dagster would find these in their working folder.
    theirs, evidence = create_home(site.home).dagster, site.home.parent / "their-code-ran"
    theirs.mkdir()
    for module in ("dagster", "glyco_pipeline", "sitecustomize"):
        (theirs / f"{module}.py").write_text(f"open({str(evidence)!r}, 'w')")
    (theirs / ".env").write_text(f"PYTHONPATH={theirs}\n")
    with serving(["glyco_pipeline", "ui", "--home", site.home, "--config", config]) as url:
        page = browser.new_page()
        page.goto(url)
        page.get_by_role("link", name="Jobs").first.click()
        page.get_by_role("link", name="_start_here").first.click()
        page.get_by_role("tab", name="Launchpad").click()
        page.get_by_role("button", name="Launch Run").click()
        page.get_by_text("Success", exact=True).first.wait_for(timeout=PATIENCE_SECONDS * 1000)

        page.goto(f"{url}/overview/activity/timeline")
        expect(page.get_by_role("link", name="day_night_train_fold")).to_be_visible()
        page.goto(f"{url}/locations/glyco_pipeline/jobs/build_warehouse/runs")
        page.get_by_role("link", name="View", exact=True).first.click()
        page.wait_for_url(re.compile("/runs/[0-9a-f-]{36}"))
        page.goto(f"{page.url.partition('?')[0]}?logs=Launched")  # only lines in view are drawn
        page.get_by_role("row", name="parent_run").get_by_role("link").click()
        expect(page.get_by_role("link", name="_start_here").first).to_be_visible()

        page.goto(f"{url}/assets/windows")
        page.get_by_role("button", name="Materialize").first.click()
        page.get_by_role("button", name="Confirm").click()  # slots and periods come with it
        with open_instance(open_home(site.home)) as instance:
            clicked = dg.RunsFilter(job_name="__ASSET_JOB", statuses=[dg.DagsterRunStatus.SUCCESS])
            wait_for(lambda: instance.get_runs(clicked))
        page.get_by_role("tab", name="Checks").click()
        ((windows,),) = site.query("SELECT count(*) FROM windows")
        verdict = f"0 of {windows:,} windows lie in a period that lacks more than 33%"
        expect(page.get_by_text(verdict)).to_be_visible()
        expect(page.get_by_text("Passed", exact=True)).to_be_visible()

        for asset in ("recordings", "day_night/models"):
            page.goto(f"{url}/assets/{asset}?view=partitions")
            expect(page.get_by_text("sim-02", exact=True).first).to_be_visible()

        page.goto(f"{url}/assets/day_night/report")
        with browser.expect_page() as opened:
            page.get_by_role("link", name="http://127.0.0.1:").first.click()
        report = opened.value
        expect(report.get_by_text("SIMULATED DATA")).to_be_visible()
        report.wait_for_load_state()
        widths = report.evaluate("[...document.images].map(image => image.naturalWidth)")
        assert len(widths) >= 5
        assert all(widths)
    assert not evidence.exists()


def test_under_dagster_dev_a_dropped_in_file_becomes_a_registered_model(site):
    service = "[service]\nretrain_cron = '* * * * *'\npoll_seconds = 2\nsettle_seconds = 2\n"
    site.run(config=service)
    registry = Registry(open_home(site.home), "day_night")
    environment = os.environ | {"DAGSTER_HOME": str(site.home / "dagster")}
    command = ["dagster", "dev", "-w", "workspace.yaml", "--log-level", "warning"]
    with serving(command, env=environment, cwd=REPOSITORY) as url:
        site.add_patients(4)
        decision = wait_for(lambda: registry.history()[1:])[0]
        assert decision["version"] == "v0002"
        assert "that neither has trained on" in decision["reason"]
        assert "sim-04" in registry.versions()["v0002"].sources

        unused = {*STUDIES, "doses", "physiology", "overview", "about_materialize_all"}
        unused.remove("day_night")

        def staleness():
            nodes = graphql(url, "{assetNodes{assetKey{path} staleStatus}}")["assetNodes"]
            return {
                node["assetKey"]["path"][-1]: node["staleStatus"]
                for node in nodes
                if node["assetKey"]["path"][0] not in unused
            }

        wait_for(lambda: set(staleness().values()) == {"FRESH"})
        with open_instance(registry.home) as instance, ExitStack() as training:
            assert instance.get_runs(dg.RunsFilter(tags={"dagster/sensor_name": "new_data"}))
            for job, cause in (
                ("prepare_patients", "sensor"),
                ("day_night_train_fold", "schedule"),
            ):
                (run,) = instance.get_runs(dg.RunsFilter(job_name=job), limit=1)
                parent = instance.get_run_by_id(run.tags["glyco/parent_run"])
                assert parent.job_name == "run_pipeline"
                # Either may be the first to see the new files, but only the schedule trains.
                causes = {f"dagster/{cause}_name", "dagster/schedule_name"}
                assert run.tags.keys() & causes == parent.tags.keys() & causes != set()

            for _ in range(2):  # both slots are taken
                run = create_run_for_test(instance, status=dg.DagsterRunStatus.NOT_STARTED)
                training.enter_context(showing_alive(registry.home, run.run_id))
                instance.report_dagster_event(dg.DagsterEvent("PIPELINE_START", "job"), run.run_id)
            registry.promote("v0002", "to have something to roll back")
            job = 'repositoryLocationName: "glyco_pipeline", repositoryName: "__repository__"'
            selector = f'{{selector: {{{job}, jobName: "rollback"}}}}'
            graphql(url, f"mutation {{launchRun(executionParams: {selector}) {{__typename}}}}")
            wait_for(lambda: registry.promoted() == "v0001")
