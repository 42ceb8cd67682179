"""The quick paths for plain input give what the general ones give."""

import re

import numpy as np
import pandas as pd
import pytest

from glyco_pipeline.readers import times, xml_events
from glyco_pipeline.readers.options import Reading
from glyco_pipeline.readers.source import Source
from glyco_pipeline.readers.values import numbers
from glyco_pipeline_tests.readers.exports import read_files

ODD_LINES = [
    "<!--", "-->", "", "</glucose_level><finger_stick>", '<event ts="" value=""/>',
    '<EVENT VALUE="Low" TS="02-03-2024 00:01:00"/>', '<event ts="31-02-2024 00:00:00" value="99"/>',
    '<event glyco-run="0"/>', "<a><![CDATA[", "]]></a>",
]  # fmt: skip


@pytest.mark.parametrize("seed", range(24))
def test_runs_of_xml_events_are_read_as_the_parser_reads_them(tmp_path, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    stamps = pd.date_range("2024-03-01 22:00", periods=150, freq="5min")
    lines = [f'\t<event ts="{at:%d-%m-%Y %H:%M:%S}" value="{rng.integers(700)}"/>' for at in stamps]
    first = seed % len(ODD_LINES)  # with the next, which closes what it opens
    for place, odd in zip(sorted(rng.integers(150, size=2)), ODD_LINES[first:], strict=False):
        lines.insert(place, odd)
    section = "finger_stick" if any("finger" in line for line in lines) else "glucose_level"
    lines = ["", '<patient id="p">', "<glucose_level>", *lines, f"</{section}>", "</patient>"]
    files = {"p.xml": ["\n", "\r\n", "\r"][seed % 3].join(lines)}
    quick, refused = read_files(tmp_path, files)
    monkeypatch.setattr(xml_events, "_RUN", re.compile(b"(?!)"))
    general, also_refused = read_files(tmp_path, files)
    assert (list(quick), refused) == (list(general), also_refused)
    for name, table in general["p"].tables.items() if general else ():
        pd.testing.assert_frame_equal(quick["p"].tables[name], table)


@pytest.mark.parametrize("spelling", ["%d-%m-%Y %H:%M:%S", "%Y-%m-%dT%H:%M", "%Y-%m-%d %H:%M:%S"])
def test_plain_times_are_read_as_any_others(spelling):
    seconds = np.random.default_rng(0).integers(-2e9, 4e9, 300)
    stamps = pd.Series(pd.to_datetime(seconds, unit="s")).dt.strftime(spelling).astype("str")
    rows = pd.DataFrame({"time": stamps, "source_line": 1, "fault": ""})[7:]
    source = Source("a", b"", Reading())
    quick = times._plain_times(source, rows["time"], "day_first")
    padded = rows.assign(time=" " + rows["time"])  # which is not plain
    assert (quick == times.with_times(source, padded, usual_order="day_first")["time"]).all()


def test_plain_numbers_are_read_as_any_others():
    text = pd.Series(["0", "007", "", "1.25", "123456789012345.5"], dtype="str")
    pd.testing.assert_series_equal(numbers(text), numbers(" " + text))
