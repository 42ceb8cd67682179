import html
import re

import pandas as pd

from glyco_pipeline.reports import cohort
from glyco_pipeline.reports.blocks import Markdown, Page
from glyco_pipeline.reports.cohort_tables import characteristics_table
from glyco_pipeline.reports.drawings import Flow, range_names, wear_strip
from glyco_pipeline.reports.page import render
from glyco_pipeline.reports.units import GlucoseUnit
from glyco_pipeline.settings.sections import Preparation
from glyco_pipeline.store import contracts
from glyco_pipeline_tests.helpers import GAP, prepare


def described(people):
    prepared = (prepare(values, patient=name) for name, values in people.items())
    return cohort.describe((tables["slots"], tables["periods"]) for tables in prepared)


def pages(people, unit="mg/dL"):
    report = cohort.CohortReport(
        described(people),
        Flow("", {}),
        {},
        contracts.conform("clinical", pd.DataFrame()),
        pd.DataFrame({"patient_id": list(people), "warning": "<b>odd</b>"}),
        Preparation(),
        GlucoseUnit(unit),
    )
    return {name: render(page, "", [], "") for name, page in report.pages()}


def test_one_reading_of_one_person_makes_a_page():
    (page,) = pages({"p": [120]}).values()
    assert "1 person gave 1 reading" in page
    assert "That falls short of the 14 days" in page
    assert not re.search(r"\bnan\b", page)


def test_a_large_cohorts_people_move_to_further_pages_and_ids_stay_text(monkeypatch):
    monkeypatch.setattr(cohort, "PEOPLE_A_PAGE", 2)
    names = ["a", "b", '"><script>c']
    written = pages({name: [100] * 20 for name in names})
    assert list(written) == ["index.html", "people-1.html", "people-2.html"]
    assert re.findall(r'href="(people.*?)"', written["index.html"]) == list(written)[1:]
    profiled = [
        re.findall(r'aria-label="Glucose profile of (.*?)"', page) for page in written.values()
    ]
    assert [list(map(html.unescape, found)) for found in profiled] == [[], names[:2], names[2:]]
    assert not any("<script" in page or "<b>" in page for page in written.values())


def test_in_mmol_l_no_mg_dl_is_left_and_the_ranges_read_as_in_the_consensus():
    (page,) = pages({"p": [180] * 9, "q": [90] * 9}, "mmol/L").values()
    assert "mg/dL" not in page
    assert "The mean was 7.5 mmol/L" in page
    assert list(range_names(GlucoseUnit("mmol/L")).values()) == [
        *("under 3.0", "3.0 to 3.8", "3.9 to 10.0", "10.1 to 13.9", "over 13.9")
    ]


def test_the_opening_table_gives_medians_over_people_and_says_what_is_not_given():
    metrics = described({"p": [100] * 50, "q": [120], "r": [200]}).metrics
    clinical = pd.DataFrame(
        [("p", "age", 20, None), ("q", "age", 40, None), ("r", "age", None, None)]
        + [(name, "sex", None, "female") for name in "pqr"],
        columns=["patient_id", "name", "number", "category"],
    )
    rows = characteristics_table(metrics, {}, clinical, GlucoseUnit()).rows
    cells = dict(row.values() for row in rows)
    assert cells["Mean glucose, mg/dL"] == "120 (110 to 160)"
    assert (cells["age"], cells["age: not given"]) == ("30.0 (25.0 to 35.0)", "1 (33%)")
    assert cells["sex: female"] == "3 (100%)"


def test_the_calendar_tells_kept_from_dropped_and_empty():
    first = [100] * 192 + [100] * 40 + [GAP] * 56
    second = [GAP] * 192 + [100] * 70 + [GAP] * 25 + [100]
    strip = wear_strip(prepare(first + second)["periods"])
    assert (strip.first_date, strip.days) == ("2024-01-01", 2)
    assert strip.paths == {
        "complete": "M0 1h1",
        "dropped": "M0 3h1",
        "empty": "M1 1h1",
        "patchy": "M1 3h1",
    }


def test_markdown_brings_no_html_link_or_image_into_a_page():
    card = Markdown(
        "**bold** <script>x</script> [a](http://a.example) ![b](b.png) <http://c.example>"
    )
    body = render(Page("", "", [], {"": [card]}), "", [], "").partition("<main>")[2]
    assert "<strong>bold</strong>" in body
    assert not re.search("<script|<a |<img", body)
