"""Glooko, Tandem, Tidepool, Apple Health and the smaller exports. Totals are summed by hand."""

import gzip
import json
from pathlib import Path

import pandas as pd
import pytest

from glyco_pipeline.readers.summary import summarize
from glyco_pipeline_tests.readers import exports
from glyco_pipeline_tests.readers.exports import (
    APPLE_HEALTH,
    DIASEND,
    GLOOKO,
    TIDEPOOL_RECORDS,
    health_record,
    read_files,
    workbook,
    zipped,
)
from glyco_pipeline_tests.readers.samples import (
    assert_same_data,
    cells,
    read,
    read_all,
    refusal,
    rejected,
    times,
    values,
)


def boluses(recording):
    return cells(recording, "boluses", "start_time", "end_time", "dose_u")


def rates(recording):
    rows = cells(recording, "basal", "time", "rate_u_per_h")
    return [(time, None if pd.isna(rate) else round(rate, 6)) for time, rate in rows]


def test_glooko_is_one_person_with_basal_only_where_a_row_gives_it(tmp_path):
    patients, set_aside = read_files(tmp_path, {"p1.zip": zipped(GLOOKO)})
    assert (list(patients), set_aside) == (["p1"], [])
    recording = patients["p1"]
    assert values(recording) == [118, 120, 40, 400]
    assert cells(recording, "finger_sticks", "glucose_mg_dl") == [131]
    assert rates(recording) == [("08:00", 1), ("10:00", None), ("11:00", 1.5), ("12:00", None)]
    assert cells(recording, "long_acting", "dose_u") == [18]
    assert list(rejected(recording, "boluses").values()) == ["neither fast- nor long-acting"]
    summary = summarize(recording)
    assert [summary[total] for total in ("bolus_u", "basal_u", "carbs_g")] == [11, 3, 40]
    assert "basal is known for only 73% of the time" in str(summary["warnings"])


def test_glooko_in_a_language_that_is_not_known(tmp_path):
    words = {"Name": "Nimi", "Date Range": "Aikaväli", "Timestamp": "Aikaleima"}
    words |= {"Serial Number": "Sarjanumero", "Glucose Value": "arvo", "Rate": "Nopeus"}
    words |= {"Delivered": "annettu", "Carbs": "HH", "Insulin data": "Insuliinitiedot"}
    text = json.dumps(GLOOKO)
    for english, finnish in words.items():
        text = text.replace(english, finnish)
    translated, set_aside = read_files(tmp_path / "fi", json.loads(text))
    original, _ = read_files(tmp_path / "en", GLOOKO)
    assert (list(translated), set_aside) == (["glooko"], [])
    for stream in ("glucose", "basal", "boluses", "meals", "finger_sticks"):
        tables = (one["glooko"].tables[stream] for one in (translated, original))
        pd.testing.assert_frame_equal(*(table.drop(columns="source_file") for table in tables))


@pytest.mark.parametrize("change", [lambda row: [*row, "x"], lambda row: row[::-1]])
def test_glookos_sensor_table_with_other_columns(change):
    title, *rows = GLOOKO["cgm_data_1.csv"].splitlines()
    text = "\n".join([title, *(",".join(change(row.split(","))) for row in rows)])
    assert values(read(text)) == [118, 120, 40, 400]


def test_glookos_title_tells_the_date_order_of_a_file_with_few_rows():
    text = GLOOKO["Insulin data/bolus_data_1.csv"].replace(
        "2025-03-14 - 2025-03-14", "01/03/2025 - 14/03/2025"
    )
    recording = read(text.replace("2025-03-14", "02/03/2025"))
    assert str(recording.tables["meals"]["time"][0]) == "2025-03-02 08:10:00"


def test_tandem_sections_with_doses_of_basal_and_extended_boluses():
    recording = read(exports.TANDEM)
    assert (recording.format, values(recording)) == ("tandem", [120, 126])
    assert cells(recording, "finger_sticks", "glucose_mg_dl") == [131]
    assert rates(recording) == [("08:00", 1.2), ("08:05", 0.6), ("08:10", None)]
    assert boluses(recording) == [
        ("08:10", "08:10", 2),
        ("08:11", "09:11", 1.5),
        ("10:00", "10:30", 1),
    ]
    assert recording.warnings == []


@pytest.fixture(scope="module")
def tidepool():
    return read(exports.TIDEPOOL)


def test_tidepool_is_on_the_local_clock_and_counts_what_was_delivered(tidepool):
    assert cells(tidepool, "glucose", "time", "glucose_mg_dl", "is_clipped") == [
        ("08:00", 99, False),
        ("08:05", 108, False),
        ("08:10", 40, True),
    ]
    assert cells(tidepool, "finger_sticks", "time", "glucose_mg_dl") == [("08:02", 126)]
    assert boluses(tidepool) == [("09:00", "09:00", 1), ("09:00", "10:00", 2)]
    assert cells(tidepool, "meals", "carbs_g") == [30, 12]
    assert cells(tidepool, "long_acting", "dose_u") == [20]
    assert (summarize(tidepool)["basal_u"], tidepool.warnings) == (0.1, [])


@pytest.mark.parametrize("shape", ["csv", "csv with objects", "xlsx", "web xlsx", "web json"])
def test_tidepool_in_its_other_shapes(tidepool, shape):
    records = TIDEPOOL_RECORDS
    if "web" in shape:
        records = [one | {"duration": one.get("duration", 0) / 60_000} for one in records]
    flat = pd.DataFrame(records) if "objects" in shape else pd.json_normalize(records)
    titles = {"time": "Zulu Time", "duration": "Duration (mins)", "carbInput": "Carb Input"}
    sheets = {}
    for kind, rows in flat.groupby("type"):
        rows = (
            rows.dropna(axis=1, how="all")
            .drop(columns="type")
            .astype(object)
            .fillna("")
            .astype(str)
        )
        rows = rows.rename(columns=titles if "web" in shape else {})
        sheets[kind] = [list(rows), *rows.to_numpy().tolist()]
    content = {"csv": flat.to_csv(), "xlsx": workbook(sheets), "json": json.dumps(records)}
    (kind,) = (kind for kind in content if kind in shape)
    assert_same_data(read_all(content[kind]), [tidepool])


def test_tidepools_milliseconds_grouped_by_a_spreadsheet(tidepool):
    flat = pd.json_normalize(TIDEPOOL_RECORDS)
    flat["duration"] = flat["duration"].map("{:,.0f}".format)
    assert_same_data(read_all(flat.to_csv()), [tidepool])


def test_apple_health_tells_sensor_from_meter_and_basal_from_bolus():
    recording = read(APPLE_HEALTH)
    assert cells(recording, "glucose", "time", "glucose_mg_dl", "source_line") == [
        ("08:00", 120, 7),
        ("08:05", 108, 8),
        ("08:10", 110, 9),
    ]
    assert cells(recording, "finger_sticks", "glucose_mg_dl") == [131, 150]
    assert rates(recording) == [("08:00", 1), ("08:30", None)]
    assert boluses(recording) == [("08:10", "08:10", 4)]
    assert cells(recording, "long_acting", "dose_u") == [18]
    assert rejected(recording, "boluses") == {16: "marked as neither basal nor bolus"}


@pytest.mark.parametrize("name", ["export.xml", "export.xml.gz", "export.zip"])
def test_apple_health_is_streamed_past_the_size_limit(tmp_path, name):
    filler = health_record("HeartRate", "08:00", 64, "count/min") * 12_000
    text = APPLE_HEALTH.replace("<Record", filler + "<Record", 1)
    members = {
        "apple_health_export/export.xml": text,
        "apple_health_export/export_cda.xml": f"<ClinicalDocument><patient/>{filler}",
        "apple_health_export/workout-routes/route.gpx": "<gpx/>",
    }
    packed = {"xml": text, "gz": gzip.compress(text.encode()), "zip": zipped(members)}
    patients, set_aside = read_files(tmp_path, {name: packed[name.split(".")[-1]]}, max_file_mb=1)
    assert ([values(one) for one in patients.values()], set_aside) == ([[120, 108, 110]], [])


def test_apple_healths_declarations_take_no_effect():
    declared = '<!ATTLIST Record value CDATA "99"> >'
    assert values(read(APPLE_HEALTH.replace("]>", declared + "]>"))) == [120, 108, 110]
    entity = APPLE_HEALTH.replace("]>", '<!ENTITY a "aaaa">]>')
    assert "line 4: entity declarations are not accepted" in refusal(entity)
    assert "broken or truncated XML" in refusal(APPLE_HEALTH[:-20])


def test_xdrips_remarks_disturb_nothing():
    recording = read(exports.XDRIP.replace("Givenname ate", '"pizza; cold'))
    assert (recording.format, values(recording)) == ("xdrip", [120, 124])
    assert cells(recording, "finger_sticks", "glucose_mg_dl") == [131]
    assert (cells(recording, "boluses", "dose_u"), cells(recording, "long_acting", "dose_u")) == (
        [4],
        [18],
    )
    assert values(read("DAY;TIME;UDT_CGMS\n14.03.2025;08:00;120\n")) == [120]


def test_eversense_as_a_workbook():
    rows = [line.split(",") for line in exports.EVERSENSE.splitlines()]
    recording = read(workbook({"Glucose": rows}))
    assert (recording.format, times(recording)[0], values(recording)) == (
        "eversense",
        "2025-03-14 12:00:00",
        [99, 108],
    )


def test_jugglucos_local_time_is_never_moved():
    assert times(read(exports.JUGGLUCO, time_zone="Asia/Tokyo"))[0] == "2025-03-14 08:00:00"


def test_diasend_as_a_binary_workbook():
    recording = read(Path(__file__).with_name("diasend.xls").read_bytes())
    assert (recording.format, values(recording)) == ("diasend", [99, 108])
    assert cells(recording, "finger_sticks", "glucose_mg_dl") == [126]
    assert boluses(recording) == [("08:10", "08:10", 2), ("08:10", "09:40", 3)]
    assert (rates(recording), cells(recording, "meals", "carbs_g")) == ([("00:00", 1.2)], [40])
    swedish = json.dumps(DIASEND).replace("Time", "Tid").replace("Volume (U)", "mängd (E)")
    swedish = swedish.replace("Amount (U/h)", "mängd (E/h)").replace("Name and", "Namn och")
    assert_same_data(read_all(workbook(json.loads(swedish))), [recording])


@pytest.mark.parametrize(
    ("name", "header"),
    [
        *(("tandem.csv", header) for header in ("EventDateTime,R", "Readings (CGM / BGM)")),
        *(("xdrip.csv", header) for header in ("DAY", "UDT_CGMS", "BG_LEVEL", "BOLUS")),
        *(("eversense.csv", header) for header in ("EventTimeStr", "Value")),
        *(("bolus_data_1.csv", header) for header in ("Timestamp", "Blood Glucose Input (mg/dl)")),
    ],
)
def test_one_renamed_header_changes_nothing(name, header):
    text = exports.FILES[name]
    renamed = text.replace(header, "renamed" + header[-2:] * ("," in header), 1)
    assert_same_data(read_all(renamed, name), read_all(text, name))
