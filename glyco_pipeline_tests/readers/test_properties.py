"""Seeded properties. GLYCO_FUZZ_EXAMPLES lengthens the fuzzing run."""

import csv
import gzip
import io
import os
from datetime import datetime, timedelta
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from glyco_pipeline.errors import UnreadableFile
from glyco_pipeline.readers.recording import STREAMS
from glyco_pipeline.readers.summary import summarize
from glyco_pipeline.store import contracts
from glyco_pipeline_tests.readers import exports, samples
from glyco_pipeline_tests.readers.samples import assert_same_data, read, read_all, table


def seeded(examples):
    return settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )


ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
SPELLINGS = ("%Y-%m-%dT%H:%M:%S", "%d.%m.%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d %b %Y %H:%M:%S")
ODD_CELLS = (
    *("", " ", "0", "-1", "38", "1e308", "9" * 30, "nan", "Low", '"', "\x00", "\u0663", "²", "{}"),
    *("null", "[]", "true", "\\ud800", "2204-01-01 00:00", "31/12/2999 24:00", "1900-01-01 00:00Z"),
    *(
        "2025-03-14T08:00+99:99",
        "45000.5",
        "29999999999",
        "999:59:59",
        "Temp Basal",
        "USER_SUSPEND",
    ),
)
FILES = samples.FILES | exports.FILES
FUZZED = {name: text.encode() for name, text in FILES.items()}
FUZZED["sections.csv"] = (
    b"time,glucose,type,unixtime\n2025-03-14 08:00,100,cgm,1741935600\n"
    b"2025-03-14 08:02,131,manual,\n2025-03-14 08:05,104,cgm,1741935900\n"
    b"\nTreatments\ntime,insulin,carbs\n2025-03-14 08:10,4,40\n"
)
FUZZED["with profile.json"] = (
    samples.entries(100, 110, step_s=50_000) + samples.TREATMENTS + exports.NIGHTSCOUT_PROFILE
).encode()
CONTAINERS = {
    "glooko.zip": exports.zipped(exports.GLOOKO),
    "clarity.csv.gz": gzip.compress(samples.CLARITY.encode(), mtime=0),
    "diasend.xlsx": exports.workbook(exports.DIASEND),
    "diasend.xls": Path(__file__).with_name("diasend.xls").read_bytes(),
}
EXAMPLES = int(os.environ.get("GLYCO_FUZZ_EXAMPLES", "4"))
FUZZED["plain.parquet"] = pd.read_csv(io.StringIO(samples.PLAIN)).to_parquet()


def resaved(text, separator, quoting, title):
    own = max(";\t,", key=text.count)
    output = io.StringIO()
    writer = csv.writer(output, delimiter=separator, quoting=quoting, lineterminator="\n")
    writer.writerows([["Données, März"], []] * title)
    for row in csv.reader(io.StringIO(text), delimiter=own):
        writer.writerows([row, []] if title else [row])
    return output.getvalue()


@pytest.mark.parametrize("name", FILES)
@seeded(3)
@given(
    encoding=st.sampled_from(ENCODINGS),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    separator=st.sampled_from(",;\t|"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    title=st.booleans(),
)
def test_a_file_saved_another_way_gives_the_same(
    name, encoding, line_end, separator, quoting, title
):
    text = FILES[name].lstrip("\ufeff")
    if name in samples.TABLES | exports.TABLES:
        text = resaved(text, separator, quoting, title)
    variant = text.replace("\n", line_end).encode(encoding)
    assert_same_data(read_all(variant, name), read_all(FILES[name], name))


@seeded(30)
@given(
    start=st.datetimes(datetime(1950, 1, 1), datetime(2100, 1, 1)),
    readings=st.lists(st.integers(40, 400), min_size=1, max_size=30),
    step_min=st.sampled_from([1, 5, 15, 700]),
    spelling=st.sampled_from(SPELLINGS),
    is_mmol=st.booleans(),
    random=st.randoms(),
)
def test_shuffled_and_repeated_rows_come_back_in_order_and_all_are_accounted_for(
    start, readings, step_min, spelling, is_mmol, random
):
    start = start.replace(microsecond=0)
    stamps = [start + timedelta(minutes=step_min * n) for n in range(len(readings))]
    rows = [
        f"{stamp:{spelling}};"
        + (f"{value / 18.0156:.3f}".replace(".", ",") if is_mmol else f"{value}")
        for stamp, value in zip(stamps, readings, strict=True)
    ]
    rows += random.choices(rows, k=3)
    random.shuffle(rows)
    text = table(*rows, header="time;glucose" + " mmol/L" * is_mmol)
    recording = read(text, date_order="month_first")
    assert (samples.times(recording), samples.values(recording)) == ([*map(str, stamps)], readings)
    lines = [*samples.cells(recording, "glucose", "source_line"), *samples.rejected(recording)]
    assert sorted(lines) == list(range(2, len(rows) + 2))


def damage(content, random):
    """One of the things that happen to files: a changed cell, line or byte, or a lost end."""
    lines = content.split(b"\n")
    line, place = random.randrange(len(lines)), random.randrange(len(content) + 1)
    match random.choice(["cell", "cell", "cell", "lose", "copy", "byte", "cut"]):
        case "cell":
            mark = max([b",", b";", b"\t", b'"'], key=lines[line].count)
            cells = lines[line].split(mark)
            cells[random.randrange(len(cells))] = random.choice(ODD_CELLS).encode()
            lines[line] = mark.join(cells)
        case "lose":
            del lines[line : line + random.randrange(1, 12)]
        case "copy":
            lines.insert(line, random.choice(lines))
        case "byte":
            return content[:place] + random.randbytes(1) + content[place + 1 :]
        case "cut":
            return content[:place]
    return b"\n".join(lines)


def sound_summaries(recordings):
    for recording in recordings:
        assert recording.tables["glucose"]["time"].is_unique
        assert recording.tables["basal"]["time"].is_unique
        for stream in STREAMS:
            rows = recording.tables[stream]
            assert list(rows) == list(contracts.columns(stream))
            assert rows[contracts.required_columns(stream)].notna().all(axis=None)
            for column, (least, most) in contracts.value_ranges(stream).items():
                assert rows[column].dropna().between(least, most).all()
    return str([summarize(recording) for recording in recordings])


@pytest.mark.parametrize("name", FUZZED)
@seeded(EXAMPLES)
@given(random=st.randoms(use_true_random=True), zone=st.sampled_from([None, "Europe/Berlin"]))
def test_a_damaged_file_gives_sound_tables_or_a_refusal(name, random, zone):
    content = FUZZED[name]
    for _ in range(random.randrange(1, 5)):
        content = damage(content, random)
    try:
        recordings = read_all(content, name, time_zone=zone)
    except UnreadableFile as error:
        said = str(error)
        assert said.startswith(name)
    else:
        said = sound_summaries(recordings)
    assert not [field for field in samples.PERSONAL if field in said]


@pytest.mark.parametrize("name", CONTAINERS)
@seeded(EXAMPLES)
@given(random=st.randoms(use_true_random=True))
def test_a_damaged_container_gives_sound_tables_or_a_refusal(tmp_path_factory, name, random):
    content = bytearray(CONTAINERS[name])
    for _ in range(random.randrange(1, 4)):
        content[random.randrange(len(content))] = random.choice([0, 255, random.randrange(256)])
    patients, set_aside = exports.read_files(tmp_path_factory.mktemp("raw"), {name: bytes(content)})
    assert all(said.startswith(name) for said in set_aside)
    said = sound_summaries(patients.values()) + str(set_aside)
    assert not [field for field in samples.PERSONAL if field in said]
