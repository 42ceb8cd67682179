"""The homes of earlier releases open whole, and their promoted models predict the same."""

import shutil

import pandas as pd
import pytest

import glyco_pipeline
from glyco_pipeline.defs.history import open_instance
from glyco_pipeline.store.artifacts import read_stamp
from glyco_pipeline.store.home import open_home
from glyco_pipeline_tests import old_homes
from glyco_pipeline_tests.helpers import Site, assert_whole


def test_the_same_files_and_settings_keep_their_versions(finished_site):
    """If one of these changes, every user's home is made again. That must be on purpose."""
    versions = {
        "cohort/manifest": "c7b0391131b040371884",
        "patients/sim-01/recording": "3787690f516574bc6a46",
        "patients/sim-01/prepared": "048f10db9c8a0d797f2a",  # as in the first release
        "studies/day_night/folds": "bd07184d7864d217197d",
        "studies/day_night/fast/sim-01/models": "5952058c456dfa251b42",
        "registry/day_night/v0001": "469c063fcd060f91b96a",
    }
    assert {name: read_stamp(finished_site.home / name).version for name in versions} == versions


def test_without_the_history_it_is_skipped_but_not_in_ci(tmp_path, monkeypatch):
    monkeypatch.setenv("GIT_DIR", str(tmp_path))
    monkeypatch.setenv("GLYCO_OLD_HOMES", str(tmp_path))
    for in_ci, outcome in (("", pytest.skip), ("1", pytest.fail)):
        monkeypatch.setenv("CI", in_ci)
        with pytest.raises(outcome.Exception, match="not in the git history"):
            old_homes.made_by_release("060b7a6")


def run_ids(site):
    with open_instance(open_home(site.home)) as instance:
        return set(instance.get_run_ids())


@pytest.mark.upgrade
@pytest.mark.parametrize("release", old_homes.RELEASES)
def test_a_home_made_by_an_earlier_release(release, tmp_path):
    old, studies = old_homes.made_by_release(release), old_homes.RELEASES[release]
    site = Site(shutil.copytree(old / "home", tmp_path / "home"))
    recording = site.home / old_homes.RECORDING
    everything = [*studies, *old_homes.USER_MODELS.get(release, {})]

    def assert_first_versions_predict_as_they_did():
        for study in everything:
            then = pd.read_parquet(old / f"{study}.parquet")
            now = glyco_pipeline.predict(recording, site.home, study=study, trust_code=True)
            assert now.model_version == "v0001"
            assert not [warning for warning in now.warnings if "is stale" in warning]
            pd.testing.assert_frame_equal(now.predictions[then.columns], then, atol=1e-5, obj=study)

    assert_first_versions_predict_as_they_did()
    assert site.glyco("lineage", "--verify").status == 0

    # A file grows, and the old release's recording shows that it has done no more than that.
    grown = site.raw / "sim-02-ws-testing.xml"
    as_it_was, reading = grown.read_text(), '<event ts="24-03-2025 00:30:00" value="120"/>'
    grown.write_text(as_it_was.replace("<glucose_level>", f"<glucose_level>{reading}"))
    verified = site.glyco("lineage", "--verify")
    assert (verified.status, f"extended: {grown.name}" in verified.out) == (0, True)
    grown.write_text(as_it_was)

    before, earlier_runs = site.made_by(), run_ids(site)
    run = ["run", site.raw, "--config", old / "config.toml"]
    run += ["--clinical", site.home / "clinical.csv"]
    if models := old_homes.model_flags(release, old):
        finished = site.glyco(*run, *models, "--fold=sim-01")
        assert finished.status == 0, finished.err
    run += [f"--study={study}" for study in studies]
    finished = site.glyco(*run)
    assert finished.status == 0, finished.err
    kept = {f"registry/{study}/v0001" for study in everything}
    kept |= {f"patients/sim-0{number}/prepared" for number in (1, 2, 3)}
    assert kept <= before.keys() - site.remade_since(before)
    assert earlier_runs < run_ids(site)
    assert not list(site.home.glob("dagster/*.ignored"))
    assert_whole(site)
    assert site.glyco("lineage", "--verify").status == 0
    assert "Everything is up to date" in site.glyco(*run).err

    for study in everything:  # a study that was retrained can return to its old version
        assert site.glyco("promote", "v0001", "--study", study, "--reason", "test").status == 0
    assert_first_versions_predict_as_they_did()


@pytest.mark.upgrade
@pytest.mark.parametrize("study", sorted(set(old_homes.RELEASES["b7e275e"]) - {"night_features"}))
def test_a_version_of_an_earlier_release_exports(study, tmp_path):
    site = Site(shutil.copytree(old_homes.made_by_release("b7e275e") / "home", tmp_path / "home"))
    finished = site.glyco("export", "--study", study, "--out", tmp_path / "out")
    assert finished.status == 0, finished.err
    assert ".tflite: within" in finished.out
    assert "sim-0" not in (tmp_path / "out/model.json").read_text()
