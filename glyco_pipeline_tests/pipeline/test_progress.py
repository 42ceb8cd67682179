"""What a run shows, `glyco status` and the front page."""

import io
import json
import logging
import re
import shlex
import shutil
import signal

import pytest
from rich.console import Console

from glyco_pipeline.cli import display
from glyco_pipeline.defs.build import build_definitions
from glyco_pipeline.defs.progress import news
from glyco_pipeline.studies import STUDIES
from glyco_pipeline_tests.helpers import glyco


def status(site):
    told = json.loads(site.glyco("status", "--json").out)
    return {part["name"]: (part["state"], part["detail"]) for part in told["parts"]}, told[
        "next_command"
    ]


def not_current(site):
    return {name: state for name, (state, _) in status(site)[0].items() if state != "current"}


@pytest.mark.parametrize("is_verbose", [False, True])
def test_detail_needs_verbose_and_news_and_warnings_do_not(capsys, caplog, is_verbose):
    caplog.set_level(logging.INFO, "glyco_pipeline")
    with display.showing_progress(is_verbose) as progress, progress.stage("Training", 3) as working:
        for fold in "ab":
            with working(fold):
                logging.getLogger("glyco_pipeline.models.training").info("epoch")
        with working("c"):
            logging.getLogger("glyco_pipeline.studies").warning("  no lows")
        news.info("done")
    epochs = ["epoch"] * 2 * is_verbose
    assert capsys.readouterr().err.splitlines() == ["Training", *epochs, "  c: no lows", "done"]


def test_a_terminal_gets_the_count_and_the_time_left_and_an_id_is_no_markup():
    screen = io.StringIO()
    console = Console(
        file=screen, force_terminal=True, force_interactive=True, width=100, _environ={}
    )
    with display.TerminalProgress(console).stage("Training", 3) as working, working("[/bold]"):
        pass
    assert re.search(r"1/3  00:\d\d, about \d\d:\d\d left.*\[/bold\]", screen.getvalue())
    # Two of five took 200 s, and the third has run for 30 s, or is overdue.
    assert [display.seconds_left(now, 200, 2, 5) for now in (230, 900)] == [270, 200]


def test_a_pipe_gets_a_line_a_stage_then_the_verdict_and_the_paths(site, monkeypatch):
    opened = []
    monkeypatch.setattr(display.webbrowser, "open", lambda address: not opened.append(address))
    shutil.rmtree(site.home / "reports/cohort")
    shutil.rmtree(site.home / "studies/day_night/fast/sim-02/models")
    assert not_current(site) == {
        "cohort report": "missing",
        "day_night folds": "stale",
        "day_night report": "stale",
    }
    finished = site.run("--open")
    assert finished.err.splitlines() == [
        "Describing the cohort",
        f"Cohort report: {site.home}/reports/cohort/index.html",
        "Training day_night (fast), 1 fold",
        "Writing the day_night report",
    ]
    assert "SIMULATED DATA" in finished.out
    assert finished.out.endswith(f"Report: {site.home}/reports/day_night/index.html\n")
    assert opened == [(site.home / "reports/index.html").as_uri()]


def test_ctrl_c_and_a_failure_show_in_the_status_whose_command_then_finishes(site, monkeypatch):
    assert (not_current(site), status(site)[1]) == ({}, None)
    shutil.rmtree(site.home / "reports/cohort")
    with monkeypatch.context() as patch:
        describe = "glyco_pipeline.reports.cohort.describe"
        patch.setattr(describe, lambda _: signal.raise_signal(signal.SIGINT))
        assert "Finished work is kept" in site.run(status=1).err
        assert status(site)[0]["cohort report"] == ("failed", "it was interrupted")
        patch.setattr(describe, lambda _: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            site.run()
    parts, command = status(site)
    assert parts["cohort report"] == ("failed", "division by zero")
    before = site.made_by()
    assert glyco(*shlex.split(command)[1:]).status == 0
    assert site.remade_since(before) == {"reports/cohort"}


def test_the_status_sees_a_changed_file_before_any_scan(site):
    site.remove_patient("sim-03")
    (site.raw / "new.csv").touch()
    assert status(site)[0]["raw files"] == ("stale", "1 added, 2 removed")
    assert set(not_current(site)) == set(status(site)[0])


def test_the_front_page_leads_to_everything_and_marks_what_is_out_of_date(site):
    front_page = site.home / "reports/index.html"
    links = re.findall(r'<a href="(.*?)"', front_page.read_text())
    assert links == [
        "cohort/index.html",
        "day_night/index.html",
        "../registry/day_night/v0001/model_card.md",
    ]
    assert all((front_page.parent / link).is_file() for link in links)
    assert "Out of date" not in front_page.read_text()
    assert "<h1>day_night v0001</h1>" in front_page.read_text()  # the promoted model's card
    site.remove_patient("sim-03")
    site.run("--until", "cohort")
    cohort, study = front_page.read_text().split("<article>")[1:]
    assert ("Out of date" in cohort, "Out of date" in study) == (False, True)
    site.glyco("purge", "sim-03")
    assert re.findall(r'<a href="(.*?)"', front_page.read_text()) == ["cohort/index.html"]


def test_a_job_for_people_heads_the_list_and_the_stages_are_called_internal(tmp_path):
    jobs = {job.name: job for job in build_definitions(tmp_path).resolve_all_job_defs()}
    del jobs["__ASSET_JOB"]
    for_people = {name for name, job in jobs.items() if not job.description.startswith("Internal")}
    general = {"_start_here", "run_pipeline", "predict", "rollback", "audit_lineage"}
    assert for_people == general | {f"_study_{name}" for name in STUDIES}
    assert min(jobs) == "_start_here"
