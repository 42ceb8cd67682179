import hashlib
import json
import os
from collections import Counter

import pytest

from glyco_pipeline.defs.build import build_definitions
from glyco_pipeline.defs.history import open_instance
from glyco_pipeline.store.home import open_home

FOLDS = "studies/day_night/fast"


def lineage(site, *arguments):
    records = json.loads(site.glyco("lineage", "--json", *arguments).out)
    return {record["artifact"]: record for record in records}


def stale(site, *arguments):
    return {name for name, record in lineage(site, *arguments).items() if record["is_stale"]}


def test_a_report_traces_to_its_run_settings_and_files(site):
    (report,) = lineage(site, site.home / "reports/day_night/index.html").values()
    assert {file["file"]: file["sha256"] for file in report["files"]} == {
        path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in site.raw.iterdir()
    }
    assert (report["seed"], report["settings"]["day_night"]["shared_units"]) == (0, 4)
    assert report["code_version"].startswith("0.")
    with open_instance(open_home(site.home)) as instance:
        assert instance.get_run_by_id(report["run_id"]).job_name == "day_night_write_report"
    assert report["files"][0]["sha256"] in site.glyco("lineage", "v0001").out


def test_a_patient_traces_to_everything_that_used_them(finished_site):
    used = set(lineage(finished_site, "--patient", "sim-01"))
    assert {f"{FOLDS}/sim-01/predictions", f"{FOLDS}/sim-02/models", "cohort/warehouse"} <= used
    assert not {f"{FOLDS}/sim-01/models", "patients/sim-02/recording"} & used
    assert set(lineage(finished_site, "sim-01")) == used
    assert finished_site.glyco("lineage", "nobody").status == 2


def test_verify_finds_an_edit_that_keeps_size_and_time(site):
    assert site.glyco("lineage", "--verify").status == 0
    path = site.raw / "sim-02-ws-training.xml"
    status = path.stat()
    path.write_text(path.read_text().replace('value="1', 'value="2', 1))
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    (site.home / FOLDS / "sim-02/models/hypo_all.json").write_text("{}")
    finished = site.glyco("lineage", "--verify")
    assert finished.status == 1
    assert "sim-02-ws-training.xml was altered" in finished.out
    assert lineage(site, "--verify")[f"{FOLDS}/sim-02/models"]["problems"] == [
        "its own file hypo_all.json was altered or removed"
    ]


def test_a_model_of_files_that_have_since_grown_verifies_and_is_not_stale(site):
    path = site.raw / "sim-02-ws-testing.xml"
    reading = '<event ts="11-03-2025 00:30:00" value="120"/>'
    path.write_text(path.read_text().replace("<glucose_level>", f"<glucose_level>{reading}"))
    site.run("--until", "windows")
    verified = site.glyco("lineage", "--verify")
    assert (verified.status, "extended: sim-02-ws-testing.xml" in verified.out) == (0, True)
    assert "stale" not in site.glyco("predict", path).err

    (site.raw / "sim-01-ws-testing.xml").unlink()
    path.write_text(path.read_text().replace('value="1', 'value="2', 2))
    (model,) = lineage(site, "v0001", "--verify").values()
    assert Counter(file["verdict"] for file in model["files"]) == Counter(
        unchanged=4, changed=1, missing=1
    )
    site.remove_patient("sim-02")
    assert site.glyco("purge", "sim-02").status == 0
    assert not list(site.home.glob("used_rows/*"))


def test_the_lineage_and_rollback_jobs(site):
    definitions = build_definitions(site.home)
    with open_instance(open_home(site.home)) as instance:
        audit = definitions.resolve_job_def("audit_lineage").execute_in_process(instance=instance)
        (output,) = (event for event in audit.all_events if event.is_successful_output)
        assert len(output.step_output_data.metadata["artifacts"].records) == 6
        rollback = definitions.resolve_job_def("rollback")
        assert not rollback.execute_in_process(instance=instance, raise_on_error=False).success


@pytest.mark.slow
def test_withdrawal_makes_models_stale_and_purge_leaves_no_trace(site):
    assert "first remove: sim-03-ws-testing.xml" in site.glyco("purge", "sim-03").err
    site.remove_patient("sim-03")
    assert stale(site) == {
        f"{FOLDS}/sim-01/models",
        f"{FOLDS}/sim-02/models",
        "reports/cohort",
        "reports/day_night",
        "registry/day_night/v0001",
    }
    assert "v0001 is stale" in site.glyco("predict", site.raw).err
    site.run("--until", "windows")
    assert site.query("SELECT count(*) FROM slots WHERE patient_id = 'sim-03'") == [(0,)]

    before = site.made_by()
    assert "Would erase patients/sim-03/recording" in site.glyco("purge", "sim-03", "--dry-run").out
    assert site.made_by() == before
    purged = site.glyco("purge", "sim-03")
    assert purged.out.endswith(
        "day_night fold sim-01 (fast), day_night fold sim-02 (fast), day_night v0001 (promoted)\n"
    )
    traces = [
        path
        for path in site.home.rglob("*")
        if "sim-03" in path.name or (path.is_file() and b"sim-03" in path.read_bytes())
    ]
    assert traces == []
    assert "no promoted model" in site.glyco("predict", site.raw).err

    assert "Model v0002 promoted" in site.run().err
    assert not any(name.startswith("patients/") for name in site.remade_since(before))
    assert stale(site, "--verify") == set()
