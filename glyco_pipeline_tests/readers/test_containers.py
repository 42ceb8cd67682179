"""Archives and workbooks."""

import gzip
import hashlib
import zipfile
from datetime import datetime

import pytest

from glyco_pipeline.readers import archives
from glyco_pipeline.readers.clinical import read_clinical
from glyco_pipeline.readers.files import file_digest, find_files
from glyco_pipeline.readers.options import Reading
from glyco_pipeline_tests.readers import exports, samples
from glyco_pipeline_tests.readers.exports import read_files, workbook, workbook_parts, zipped
from glyco_pipeline_tests.readers.samples import (
    CLARITY,
    cells,
    raw,
    read,
    read_all,
    refusal,
    times,
    values,
)

SMALL = "time,glucose\n2025-03-14 08:00,100\n"


def readings(*glucose, header="glucose", step_min=5):
    stamps = (datetime(2025, 3, 14, *divmod(480 + step_min * n, 60)) for n in range(len(glucose)))
    return [["time", header], *map(list, zip(stamps, glucose, strict=True))]


def test_every_format_is_read_from_a_gzip_in_a_zip_whatever_they_are_called(tmp_path):
    files = {f"{name}/{name}": text for name, text in (samples.FILES | exports.FILES).items()}
    packed = zipped({name: gzip.compress(text.encode()) for name, text in files.items()})
    inside, set_aside = read_files(tmp_path / "packed", {"download": packed})
    outside, _ = read_files(tmp_path / "unpacked", {f"download/{n}": t for n, t in files.items()})
    assert set_aside == []
    samples.assert_same_data(inside.values(), outside.values())


def test_a_member_has_its_own_name_digest_and_patient(tmp_path):
    files = {"a.csv.gz": gzip.compress(SMALL.encode()), "b.zip": zipped({"b.csv": SMALL})}
    files["p/c.zip"] = zipped({"x/1.csv": SMALL, "__MACOSX/._1.csv": "", "in.zip": files["b.zip"]})
    patients, _ = read_files(tmp_path, files)
    found = find_files(tmp_path)
    assert list(found) == ["a.csv.gz", "b.zip/b.csv", "p/c.zip/in.zip/b.csv", "p/c.zip/x/1.csv"]
    assert {file_digest(*pair) for pair in found.items()} == {
        hashlib.sha256(SMALL.encode()).hexdigest()
    }
    assert list(patients) == ["a", "b", "p/c/in/b", "p/c/x/1"]
    assert list(read_files(tmp_path, {}, ignore=["*.zip"])[0]) == ["a"]


def test_a_persons_zips_are_joined_by_their_folder(tmp_path):
    files = dict.fromkeys(("p/march.zip", "p/april.zip"), zipped({"a.csv": SMALL}))
    assert list(read_files(tmp_path, files, patient_id_from="folder")[0]) == ["p"]


def test_a_members_path_is_only_a_label(tmp_path):
    files = {"a.zip": zipped({"../../up.csv": SMALL, "/up.csv": SMALL, "b\\c\x07.csv": SMALL})}
    read_files(tmp_path / "raw", files)
    assert list(find_files(tmp_path)) == [
        "raw/a.zip/b/c\\x07.csv",
        "raw/a.zip/up.csv",
        "raw/a.zip/up.csv~1",
    ]
    assert [path.name for path in tmp_path.rglob("*")] == ["raw", "a.zip"]


def nested(depth):
    return zipped({"a": nested(depth - 1)}) if depth else SMALL


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: zipped({"a": "0" * 2**25 + "0"}), "more than 200 times its size"),
        (lambda: gzip.compress(b"0" * 2**26), "more than 200 times its size"),
        (lambda: zipped({"a": SMALL * 40_000}), "larger than 1 MB; set max_file_mb"),
        (lambda: zipped(dict.fromkeys(map(str, range(11)), SMALL)), "more than 10 entries"),
        (lambda: nested(4), "nested more than 3 deep"),
        (lambda: zipped({"a": SMALL})[:-30], "broken or truncated archive"),
        (lambda: gzip.compress(SMALL.encode())[:-9], "broken or truncated archive"),
        (lambda: zipped({"a": SMALL}, zipfile.ZIP_BZIP2), "another method than deflate"),
        (lambda: zipped({}), "holds no files"),
    ],
)
def test_an_archive_past_a_limit_is_set_aside_and_the_rest_go_on(
    tmp_path, monkeypatch, build, cause
):
    monkeypatch.setattr(archives, "MAX_ENTRIES", 10)
    patients, (said,) = read_files(tmp_path, {"bad": build(), "good": nested(3)}, max_file_mb=1)
    assert (len(patients), said[:3], cause in said) == (1, "bad", True)


def test_a_damaged_member_costs_only_itself(tmp_path):
    content = zipped({"a.csv": SMALL, "b.csv": CLARITY}, zipfile.ZIP_STORED)
    patients, set_aside = read_files(tmp_path, {"x.zip": content.replace(b",100", b",900")})
    assert list(patients) == ["x/b"]
    assert set_aside == ["x.zip/a.csv: a broken or truncated archive; download it again"]


def test_a_workbooks_times_and_numbers_come_back_as_typed():
    recording = read(
        workbook({"Cover": [["Study", 1]], "Data": readings(100, 105.0, "Low")}), "a.xls"
    )
    assert times(recording) == [f"2025-03-14 08:{minute:02}:00" for minute in (0, 5, 10)]
    assert cells(recording, "glucose", "glucose_mg_dl", "source_line") == [
        (100, 2),
        (105, 3),
        (40, 4),
    ]
    assert recording.warnings == ["a.xls: sheet 1: not a table in a known format, and left out"]


def test_sheets_of_readings_are_kept_apart_until_the_user_joins_them():
    content = workbook({"Givenname": readings(100), "Othername": readings(100, 110)})
    assert [one.patient_id for one in read_all(content, "a.xlsx")] == ["a/sheet-1", "a/sheet-2"]
    assert values(read(content, "a.xlsx", patient_id_by_file={"a.xlsx": "p"})) == [100, 110]


def test_a_sheet_of_finger_sticks_joins_the_sensors_patient():
    recording = read(
        workbook({"CGM": readings(100, 105), "Finger sticks": readings(90, 95, 99, step_min=180)})
    )
    assert values(recording) == [100, 105]
    assert cells(recording, "finger_sticks", "glucose_mg_dl") == [90, 95, 99]


def test_a_workbook_that_would_exhaust_memory_is_refused():
    parts, sheet = workbook_parts({"Data": readings(100)}), "xl/worksheets/sheet1.xml"
    corner = '<row r="1048576"><c r="XFD1048576"><v>1</v></c></row></sheetData>'
    assert "too large" in refusal(
        zipped(parts | {sheet: parts[sheet].replace("</sheetData>", corner)})
    )
    assert "max_file_mb" in refusal(zipped(parts | {sheet: " " * 6 * 2**20}), max_file_mb=1)


def test_the_clinical_file_may_be_a_workbook():
    rows, _ = read_clinical(raw(workbook({"Facts": [["id", "age"], [7, 31]]})), Reading())
    assert rows[["patient_id", "name", "number"]].to_numpy().tolist() == [["7", "age", 31]]
