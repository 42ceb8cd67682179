import html
from xml.sax.saxutils import escape

import numpy as np
import pandas as pd
import pytest

from glyco_pipeline_tests.helpers import GAP, glyco, write_xml


def calm(seed):
    """Three days that never leave the range."""
    return np.random.default_rng(seed).integers(100, 140, 3 * 288)


def test_bad_files_are_set_aside_and_the_rest_go_on(empty_site):
    site = empty_site
    write_xml(site.raw / "deep" / "er" / "good.xml", "good", calm(0))
    write_xml(site.raw / "implausible.xml", "implausible", [25] * 300)
    whole = (site.raw / "implausible.xml").read_text()
    (site.raw / "cut.xml").write_text("\n".join(whole.splitlines()[:7]))
    (site.raw / "empty.xml").touch()
    (site.raw / "page.xml").write_text("<html><body/></html>")

    messages = site.run("--until", "windows", status=3).err
    for place in ("cut.xml, line 7", "empty.xml, line 1", "page.xml, line 1", "implausible.xml"):
        assert f"Set aside: {place}: " in messages
    assert "median to be between" in messages
    assert site.query("SELECT DISTINCT patient_id FROM glucose") == [("good",)]
    assert not list(site.home.glob("patients/implausible/**/*.parquet"))
    assert site.query("SELECT count(*) FROM files WHERE status = 'set_aside'") == [(3,)]
    assert "Everything is up to date" in site.run("--until", "windows", status=3).err


def test_data_that_stops_passing_is_withdrawn_from_the_warehouse(site):
    site.remove_patient("sim-03")
    write_xml(site.raw / "new.xml", "sim-03", [25] * 300)
    site.run("--until", "windows", status=3)
    assert site.query("SELECT count(*) FROM slots WHERE patient_id = 'sim-03'") == [(0,)]


@pytest.mark.slow
def test_hostile_ids_and_patients_without_lows_or_periods(empty_site):
    site = empty_site
    ids = ["../../escape", "=1'); DROP TABLE slots; --<script>alert(1)</script>$\\frac$"]
    for number, patient in enumerate(ids):
        write_xml(site.raw / f"{number}.xml", escape(patient), calm(number))
    write_xml(site.raw / "patchy.xml", "patchy", [120, *[GAP] * 5] * 100)

    messages = site.run().err
    assert "Patient patchy is left out: no usable periods" in messages
    assert "no training window has hypo" in messages
    assert {path.name for path in site.home.parent.iterdir()} == {"home", "config.toml"}
    assert site.query("SELECT DISTINCT patient_id FROM windows ORDER BY 1") == [
        (one,) for one in ids
    ]
    page = (site.home / "reports/day_night/index.html").read_text()
    assert "<script" not in page
    assert ids[1] in html.unescape(page)
    assert "there were no lows to warn of" in page
    assert "<script" not in (
        site.home / "registry/day_night/v0001/model_card.md"
    ).read_text().replace("\\<", "")
    metrics = pd.read_csv(site.home / "reports/day_night/metrics.csv")
    assert f"'{ids[1]}" in set(metrics["patient_id"])
    assert metrics.loc[metrics["metric"].isin(["warning_f1", "roc_auc"]), "value"].isna().all()


def test_one_patient_reaches_windows_but_not_folds(empty_site):
    write_xml(empty_site.raw / "only.xml", "only", calm(0))
    assert "too small for folds" in empty_site.run(status=2).err
    assert empty_site.query("SELECT count(*) FROM windows") == [(864,)]


def test_a_copied_trace_is_reported_and_held_out_with_its_original(site):
    copy = (site.raw / "sim-01-ws-training.xml").read_text().replace("sim-01", "twin")
    (site.raw / "twin.xml").write_text(copy)
    messages = site.run("--fold", "nobody", status=2).err
    assert "100.0% of twin is also in sim-01" in messages
    assert "no fold 'nobody'; the folds are: sim-01, sim-02, sim-03\n" in messages


def test_no_usable_file(empty_site):
    empty_site.raw.mkdir(parents=True)
    assert "holds no files" in empty_site.run(status=2).err
    (empty_site.raw / "empty.xml").touch()
    assert "no usable recording" in empty_site.run(status=2).err
    assert glyco("inspect", empty_site.raw).status == 2


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ("[preparation]\nmax_missing = 0.2", "preparation.max_missing: no such setting"),
        ("[preparation]\nmax_missing_fraction = 33", "less than or equal to 1"),
        ("[preparation]\nhypo_mg_dl = 200", "must be below hyper_mg_dl"),
        ("[service]\nretrain_cron = 'weekly'", "not a cron schedule"),
        ("[service]\ntime_zone = 'Mars'", "not a time zone"),
        ("studies = ['nope']", "name one or more of: day_night"),
        ("seed = = 1", "line 1"),
    ],
)
def test_a_bad_setting_names_the_file_and_makes_no_home(tmp_path, config, message):
    path = tmp_path / "bad.toml"
    path.write_text(config)
    finished = glyco("run", tmp_path, "--home", tmp_path / "home", "--config", path)
    assert finished.status == 2
    assert "bad.toml" in finished.err
    assert message in finished.err
    assert not (tmp_path / "home").exists()


def test_the_demo_will_not_replace_real_results(site):
    assert "holds other data" in site.glyco("demo").err


def test_a_cluster_without_its_address_is_refused_plainly(empty_site, monkeypatch):
    monkeypatch.delenv("GLYCO_POSTGRES_URL", raising=False)
    refused = empty_site.add_patients(1).run(config='[cluster]\nexecutor = "celery"\n', status=2)
    assert "needs the environment variable GLYCO_POSTGRES_URL" in refused.err
