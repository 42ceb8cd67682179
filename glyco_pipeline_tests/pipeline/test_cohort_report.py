import html
import re

import pandas as pd
import pytest

from glyco_pipeline_tests.helpers import GAP, write_xml


def test_a_whole_run_includes_it_and_its_figures_equal_the_warehouses(finished_site):
    folder = finished_site.home / "reports/cohort"
    metrics = pd.read_csv(folder / "metrics.csv")
    assert list(metrics) == ["patient_id", "period", "metric", "value"]
    values = metrics.set_index(["patient_id", "period", "metric"])["value"].sort_index()
    assert values.index.is_unique
    for patient, period, *expected in finished_site.query(
        "SELECT coalesce(patient_id, 'all'), coalesce(period, 'all'), "
        "100 * avg((mg BETWEEN 70 AND 180)::INT), 100 * stddev_samp(mg) / avg(mg) "
        "FROM (SELECT patient_id, if(is_night, 'night', 'day') AS period, observed_mg_dl AS mg "
        "FROM slots) GROUP BY CUBE (patient_id, period)"
    ):
        reported = values[patient, period][["time_in_range_percent", "cv_percent"]]
        assert reported.tolist() == pytest.approx(expected)
    page = (folder / "index.html").read_text()
    assert "SIMULATED DATA" in page
    assert all(
        link.startswith(("#", "data:")) for link in re.findall(r'(?:src|href)="(.*?)"', page)
    )


def test_it_accounts_for_every_loss_even_when_nobody_can_be_trained_on(empty_site):
    site = empty_site
    write_xml(site.raw / "patchy.xml", "patchy", [120, *[GAP] * 5] * 48)
    meal = '<meal><event ts="01-01-2024 08:00:00" type="Lunch" carbs="40"/></meal>'
    (site.raw / "silent.xml").write_text(f'<patient id="silent"><glucose_level/>{meal}</patient>')
    (site.raw / "empty.xml").touch()
    finished = site.run("--until", "cohort", status=3)
    path = site.home / "reports/cohort/index.html"
    assert str(path) in finished.out
    text = " ".join(html.unescape(re.sub("<.*?>", " ", path.read_text())).split())
    for chain in (
        "3 found -1 set aside 2 read",
        "2 in those files -1 without CGM readings 1 described here -1 without a kept day",
        "48 glucose rows none lost 48 readings on the 5-minute grid -48 in dropped days",
        "Set aside: empty.xml, line 1",
        "silent Left out: no CGM readings",
    ):
        assert chain.replace(" -", " \N{MINUS SIGN}") in text

    (site.raw / "silent.xml").unlink()
    assert "Erased reports/cohort" in site.glyco("purge", "silent").out
