"""Invented exports of one person each, with the values that they must give by default."""

import json
from pathlib import Path

import pytest

from glyco_pipeline.readers.files import find_files
from glyco_pipeline.readers.folders import read_folder
from glyco_pipeline.readers.options import Reading
from glyco_pipeline.readers.summary import summarize

CASES = Path(__file__).with_name("cases")
EXPECTED = json.loads((CASES / "expected.json").read_text())


@pytest.mark.parametrize("case", EXPECTED)
def test_a_case_gives_its_values_and_no_name_or_serial_number(case):
    (recording,), set_aside = read_folder(CASES / case, Reading())
    summary, expected = summarize(recording), EXPECTED[case]["expect"]
    assert set_aside == []
    assert {name: summary[name] for name in expected} == pytest.approx(expected, abs=0.006)
    shown = [
        summary,
        list(find_files(CASES / case)),
        *(t.to_csv() for t in recording.tables.values()),
    ]
    assert not [word for word in ("Nobody", "Invented", "SERIAL", "_1000000") if word in str(shown)]
