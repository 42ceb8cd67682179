import subprocess
import sys

import pandas as pd
import pytest
from pydantic import ValidationError

from glyco_pipeline.errors import InputError
from glyco_pipeline.prepare.patient import prepare_patient
from glyco_pipeline.readers.files import HOME_MARKER, find_files, stored_name
from glyco_pipeline.readers.folders import read_folder
from glyco_pipeline.readers.options import Reading
from glyco_pipeline.readers.recording import RECORDING_TABLES
from glyco_pipeline.readers.summary import summarize
from glyco_pipeline.settings.sections import Preparation
from glyco_pipeline.store import contracts
from glyco_pipeline_tests.readers import samples
from glyco_pipeline_tests.readers.samples import (
    CLARITY,
    PERSONAL,
    entries,
    raw,
    read,
    read_all,
    refusal,
    rejected,
    table,
    values,
)


@pytest.fixture
def folder(tmp_path):
    """Write these files and read the folder."""

    def read_files(files, **options):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text, encoding="utf-8")
        recordings, set_aside = read_folder(tmp_path, Reading(**options))
        return {one.patient_id: one for one in recordings}, [str(error) for error in set_aside]

    return read_files


def trace(start, count, value, step="5min"):
    stamps = pd.date_range(start, periods=count, freq=step)
    return table(*(f"{stamp},{value}" for stamp in stamps))


def test_a_mixed_folder_goes_on_past_bad_files(folder):
    patients, set_aside = folder({**samples.FILES, "empty.csv": " \n", "notes.txt": "a,b\n1,2\n"})
    assert list(patients) == [
        *("9001", "901", "Subject 3", "a", "b", "carelink", "clarity", "desktop", "libreview"),
        "nightscout",
    ]
    assert set_aside[0] == "empty.csv, line 1: the file is empty"
    assert set_aside[1].startswith("notes.txt, line 1: not in a known CGM format")
    for recording in patients.values():
        for name in RECORDING_TABLES:
            assert list(recording.tables[name]) == list(contracts.columns(name))
        stored = str(summarize(recording)) + "".join(t.to_csv() for t in recording.tables.values())
        assert not [field for field in PERSONAL if field in stored]


@pytest.mark.parametrize("name", ["README.md", "x.json", "figure.png"])
def test_content_decides_and_not_the_name(name):
    assert read(CLARITY, name).format == "clarity"


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("README.md", "<h1>Cohort</h1>"),
        ("x/LICENSE", ""),
        ("plot.PNG", b"\x89PNG\r\n\x1a\n\x00"),
        ("AZT1D 2025/Visual Statistics/Subject 1/summary.pdf", b"%PDF-1.4"),
        ("Demographics/UoMBMI.csv", "participant_id,weight_kg\n1,70\n"),
    ],
)
def test_companions_of_a_download_are_ignored(name, content):
    assert read_all(content, name) == []


@pytest.mark.parametrize(
    ("content", "advice"),
    [(b"%PDF-1.4", "a PDF"), (b"PK\x03\x04", "unpack it"), (b"\x89PNG\r\n", "list it in ignore")],
)
def test_foreign_files_get_advice(content, advice):
    assert advice in refusal(content, "export.csv")


def test_a_file_past_the_size_limit_is_set_aside_unless_ignored(folder):
    files = {"big.csv": "x" * (2**20 + 1)}
    assert "big.csv: larger than 1 MB; set max_file_mb" in folder(files, max_file_mb=1)[1][0]
    assert folder(files, max_file_mb=1, ignore=["big.*"]) == ({}, [])


def test_hidden_files_homes_and_link_loops_are_passed_over(folder, tmp_path):
    folder(dict.fromkeys(("a/x.csv", ".git/x", "a/._x.csv", f"h/{HOME_MARKER}", "h/x"), ""))
    (tmp_path / "a" / "loop").symlink_to(tmp_path)
    assert list(find_files(tmp_path)) == ["a/x.csv"]
    with pytest.raises(InputError, match="no such file or folder"):
        find_files(tmp_path / "missing")


def test_files_without_an_id_are_never_merged_unasked(folder):
    names = ("p1/entries.json", "p2/entries.json", "p3/a.json", "p3/b.json")
    patients, _ = folder(dict.fromkeys(names, entries(100)))
    assert list(patients) == ["p1", "p2", "p3/a", "p3/b"]


@pytest.mark.parametrize(
    "options", [{"patient_id_from": "folder"}, {"patient_id_by_file": {"p1/*": "p1"}}]
)
def test_overlapping_exports_of_one_person_merge(folder, options):
    files = {
        "p1/a.csv": trace("2025-03-14 08:00", 6, 100),
        "p1/b.csv": trace("2025-03-14 08:20", 6, 100),
    }
    (recording,) = folder(files, **options)[0].values()
    assert (recording.patient_id, len(values(recording))) == ("p1", 10)
    assert summarize(recording)["warnings"] == [
        "2 glucose row(s) left out: repeats another row (first: p1/b.csv, line 2)"
    ]


def test_two_people_merged_by_mistake_are_warned_of(folder):
    files = {"p/a.csv": trace("2025-03-14", 50, 100), "p/b.csv": trace("2025-03-14 00:01", 50, 200)}
    (warning,) = folder(files, patient_id_from="folder")[0]["p"].warnings
    assert warning.startswith("p/a.csv and p/b.csv: two different traces")


def test_one_id_in_two_studies_is_warned_of_and_can_be_kept_apart(folder):
    files = {"x/all.csv": samples.PLAIN, "y/all.csv": samples.PLAIN.replace("-03-", "-04-")}
    assert "have one patient id and were merged" in folder(files)[0]["a"].warnings[0]
    assert list(folder(files, patient_id_by_file={"y/*": "y"})[0]) == ["a", "b", "y/a", "y/b"]


def test_renaming_files_changes_no_value(folder):
    one, other = trace("2025-03-14", 1, 100), trace("2025-03-14", 1, 200)
    results = [
        values(folder({"p/a.csv": a, "p/b.csv": b}, patient_id_from="folder")[0]["p"])
        for a, b in ((one, other), (other, one))
    ]
    assert results == [[100], [100]]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("Clarity_Export_Familyname_Givenname_2025-03-14_101500.csv", CLARITY),
        ("Clarity_Export_Familyname_Givenname_2025-03-14_101500.csv", "broken"),
        ("familyname march.csv", CLARITY),
        ("GivennameFamilyname_glucose_14-3-2025.csv", samples.LIBREVIEW),
        ("Givenname.txt", samples.LIBRE_DESKTOP),
        ("Givenname Familyname 14-03-2025.csv", samples.CARELINK),
    ],
)
def test_a_persons_name_in_a_file_name_is_not_stored(folder, tmp_path, name, text):
    patients, set_aside = folder({f"p1/{name}": text})
    (stored,) = find_files(tmp_path)
    assert stored.startswith("p1/export-")
    assert stored_name(raw(text, stored)) == stored
    shown = str(set_aside) + "".join(str(summarize(one)) for one in patients.values())
    assert stored in shown
    assert not [field for field in PERSONAL if field.lower() in shown.lower()]


def test_other_file_names_stay():
    coded = CLARITY.replace("Familyname", "Subject 12")
    assert stored_name(raw(coded, "Subject 12.csv")) == "Subject 12.csv"
    assert stored_name(raw(samples.LIBREVIEW, "patient glucose.csv")) == "patient glucose.csv"


def test_ids_that_cannot_be_used():
    assert read(CLARITY, "all.csv").patient_id == "all_"
    assert "more than 200 characters" in refusal(samples.OHIO.replace("901", "9" * 201))


@pytest.mark.parametrize("year", ["2204", "1925"])
def test_one_mistyped_year_builds_no_long_grid(year):
    recording = read(trace("2025-03-14 08:00", 12, 100) + f"{year}-03-14 09:00,100\n")
    assert rejected(recording)[14].startswith("far from the rest")
    tables = recording.tables
    assert (
        len(prepare_patient("p", tables["glucose"], tables["sleep"], Preparation())["slots"]) == 192
    )


def test_the_span_limit_keeps_the_latest_readings():
    recording = read(trace("2025-03-14", 5, 100, "1D"), max_span_days=2)
    assert sorted(rejected(recording)) == [2, 3]


@pytest.mark.parametrize(("minutes", "observed_slots"), [(1, 192), (5, 192), (15, 64)])
def test_every_cadence_keeps_its_day(minutes, observed_slots):
    tables = read(trace("2025-03-14", 1440 // minutes, 100, f"{minutes}min")).tables
    periods = prepare_patient("p", tables["glucose"], tables["sleep"], Preparation())["periods"]
    day = periods[~periods["is_night"]].iloc[0]
    assert (day["observed_slots"], day["is_kept"]) == (observed_slots, True)


@pytest.mark.parametrize(
    "options",
    [
        {"time_zone": "Mars/Olympus"},
        {"time_zone_by_file": {"*": "../x"}},
        {"unit_by_file": {"*": "g/L"}},
        {"date_order_by_file": {"*": "dmy"}},
        {"columns": {"glucose": "Sugar"}},
        {"patient_id_by_file": {"*": " "}},
        {"encoding": "zip"},
    ],
)
def test_wrong_options_are_errors(options):
    with pytest.raises(ValidationError):
        Reading(**options)


def test_readers_import_no_heavy_framework():
    code = "import sys, glyco_pipeline.readers.files; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"tensorflow", "dagster", "great_expectations"} & set(loaded.stdout.split())
