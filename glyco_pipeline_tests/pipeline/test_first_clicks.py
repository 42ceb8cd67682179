"""What "Materialize all" rests on, and the jobs beside it, without a browser."""

import shutil

import dagster as dg
import pytest

from glyco_pipeline.defs.build import build_definitions, warn_of_no_home
from glyco_pipeline.defs.history import open_instance
from glyco_pipeline.defs.listing import listing_sensor
from glyco_pipeline.settings.project import recall_project
from glyco_pipeline.steps.skips import record_skip
from glyco_pipeline.store.artifacts import OutOfDate
from glyco_pipeline.store.home import open_home
from glyco_pipeline_tests.helpers import assert_whole
from glyco_pipeline_tests.homes import keep_glucose_alone


def first_look(root, instance):
    return listing_sensor(root)(dg.build_sensor_context(instance=instance))


def test_without_a_home_the_terminal_and_the_sensor_say_what_to_do(empty_site, caplog):
    warn_of_no_home(empty_site.home)
    assert str(empty_site.raw) in caplog.text
    assert "make ui" in caplog.text
    with dg.DagsterInstance.ephemeral() as instance:
        assert str(empty_site.raw) in first_look(empty_site.home, instance).skip_message
        assert not empty_site.home.exists()

        caplog.clear()
        warn_of_no_home(empty_site.add_patients(1).home)
        assert not caplog.text
        assert isinstance(first_look(empty_site.home, instance), dg.RunRequest)


@pytest.mark.slow
def test_a_studys_job_goes_to_its_report_and_no_further(site):
    shutil.rmtree(site.home / "reports/day_night")
    shutil.rmtree(site.home / "registry")
    before = site.made_by()
    job = build_definitions(site.home).resolve_job_def("_study_day_night")
    with open_instance(open_home(site.home)) as instance:
        assert job.execute_in_process(instance=instance).success
    assert site.remade_since(before) == {"reports/day_night"}


def test_an_asset_whose_upstream_is_merely_missing_fails_and_is_not_skipped(site):
    job = build_definitions(site.home).resolve_job_def("night_features_write_report")
    with pytest.raises(OutOfDate):
        job.execute_in_process()


@pytest.mark.slow
def test_a_study_is_skipped_with_its_reason_until_the_data_suits_it(empty_site):
    site = keep_glucose_alone(empty_site.add_patients(2))
    site.run("--until", "cohort")
    definitions, why = build_definitions(site.home), "no patient has all the streams it needs"
    for stage in ("make_folds", "train_fold", "write_report", "release_model"):
        job = definitions.resolve_job_def(f"forecast_{stage}")
        with open_instance(open_home(site.home)) as instance:
            partition = "all.folds" if stage == "train_fold" else None
            result = job.execute_in_process(instance=instance, partition_key=partition)
        events = result.get_asset_materialization_events()
        assert events
        assert all(why in event.materialization.metadata["skipped"].text for event in events)
    front_page = site.home / "reports/index.html"
    assert (
        f"forecast has no report or production model of this data: {why}" in front_page.read_text()
    )
    assert_whole(site)

    site.add_patients(2).run("--until", "cohort")
    assert why not in front_page.read_text()

    keep_glucose_alone(site).run("--study", "forecast", status=2)  # asked for by name
    assert why in front_page.read_text()
    assert why in site.glyco("status").out


@pytest.mark.slow
def test_the_front_page_denies_no_report_that_it_links(site):
    project = recall_project(open_home(site.home))
    for product in ("report", "production_model"):
        record_skip(project, project.study("day_night"), product, "with other settings", "test")
    front_page = site.home / "reports/index.html"
    assert "day_night has no production model of" in front_page.read_text()
    site.run()
    assert "with other settings" not in front_page.read_text()
