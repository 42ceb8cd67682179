"""A home of the first release stays whole and up to date."""

import subprocess
import sys

import pandas as pd
import pytest

import glyco_pipeline
from glyco_pipeline.physiology.demo_cohort import write_cohort
from glyco_pipeline.store.artifacts import read_stamp
from glyco_pipeline_tests.helpers import REPOSITORY, TINY

FIRST_RELEASE = "060b7a6"  # format version 1
ITS_STUDIES = ("day_night", "night_features", "night_attention", "early_warning")


def test_the_same_files_and_settings_get_the_first_releases_versions(finished_site):
    """If one of these changes, every user's home is made again. That must be on purpose."""
    versions = {
        "cohort/manifest": "f6121ae8c842b860391c",
        "patients/sim-01/recording": "f77690b9376a58ce8a93",
        "patients/sim-01/prepared": "048f10db9c8a0d797f2a",
        "studies/day_night/folds": "321b023d1f946486a1f9",
        "studies/day_night/fast/sim-01/models": "2d44cfc61fc6b1e05b3d",
        "registry/day_night/v0001": "62002b57448f7ea0317d",
    }
    assert {name: read_stamp(finished_site.home / name).version for name in versions} == versions


@pytest.mark.upgrade
def test_a_home_made_by_the_first_release(empty_site, tmp_path):
    site, old = empty_site, tmp_path / "old"
    old.mkdir()
    archive = subprocess.run(
        ["git", "archive", FIRST_RELEASE], cwd=REPOSITORY, capture_output=True, check=True
    )
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=old, check=True)
    write_cohort(site.raw, 3, 21)
    config = tmp_path / "old.toml"
    sections = TINY.strip().split("\n\n")
    config.write_text("\n".join(s for s in sections if not s.startswith(("[forecast", "[bedtime"))))
    run = ["run", site.raw, "--config", config, *(f"--study={study}" for study in ITS_STUDIES)]

    def in_the_old_release(*arguments):
        command = [sys.executable, "-m", "glyco_pipeline", *arguments, "--home", site.home]
        subprocess.run(command, cwd=old, check=True)

    in_the_old_release(*run)
    recording, out = site.raw / "sim-01-ws-testing.xml", tmp_path / "old.parquet"
    for study in ITS_STUDIES:
        in_the_old_release("predict", recording, "--study", study, "--out", out)
        again = glyco_pipeline.predict(recording, site.home, study=study).predictions
        pd.testing.assert_frame_equal(again, pd.read_parquet(out), atol=1e-5)
    before = site.made_by()
    assert site.glyco(*run).status == 0
    assert site.remade_since(before) == {"reports/cohort"}
    assert site.glyco("lineage", "--verify").status == 0
    before = site.made_by()
    site.run("--study", "forecast")
    assert site.remade_since(before) & set(before) == {"reports/overview"}
