import json

import pytest

from glyco_pipeline.readers.basal import PERCENT_ONLY
from glyco_pipeline_tests.readers.samples import (
    ENTRIES_CSV,
    MIDNIGHT_UTC_MS,
    TREATMENTS,
    cells,
    entries,
    read,
    refusal,
    rejected,
    times,
    values,
)


def test_utc_warns_until_a_zone_is_set():
    unset, known = read(entries(100)), read(entries(100), time_zone="America/New_York")
    assert times(unset) == ["2025-03-14 00:00:00"]
    assert "time_zone" in unset.warnings[0]
    assert (times(known), known.warnings) == (["2025-03-13 20:00:00"], [])


def test_codes_limits_and_text_values():
    recording = read(entries("120", 5, 39, 401, 12, 400))
    assert cells(recording, "glucose", "glucose_mg_dl", "is_clipped") == [
        (120, False),
        (40, True),
        (400, True),
        (400, False),
    ]
    assert list(rejected(recording).values()) == ["a sensor error code"] * 2


def test_38_is_an_error_unless_it_lies_in_a_real_low():
    assert values(read(entries(43, 38, 34, 32, 34, 43))) == [43, 38, 34, 32, 34, 43]
    assert values(read(entries(140, 38, 38, 150))) == [140, 150]


def test_two_uploaders_count_once_but_a_one_minute_sensor_keeps_all():
    assert values(read(entries(100, 100, step_s=4))) == [100]
    assert values(read(entries(100, 100, step_s=60))) == [100, 100]


def test_meter_and_calibration_entries_are_not_readings():
    found = json.loads(entries(100))
    found += [{"type": kind, "date": MIDNIGHT_UTC_MS, kind: 90} for kind in ("mbg", "cal")]
    recording = read(json.dumps(found))
    assert (values(recording), cells(recording, "finger_sticks", "glucose_mg_dl")) == ([100], [90])
    assert list(rejected(recording, "other")) == [3]  # on one line, records are numbered


@pytest.mark.parametrize(
    "shape",
    [
        lambda found: "\n".join(map(json.dumps, found)),
        lambda found: json.dumps({"status": 200, "result": found}),
        lambda found: json.dumps([{**one, "date": {"$numberLong": one["date"]}} for one in found]),
        lambda found: json.dumps(found[:1]) + json.dumps(found[1:]),
    ],
    ids=["lines", "wrapped", "database dump", "pages"],
)
def test_other_shapes_of_json(shape):
    assert values(read(shape(json.loads(entries(100, 110))))) == [100, 110]


def test_a_record_knows_its_line():
    assert cells(read(entries(100, 110)), "glucose", "source_line") == [8, 2]


def test_csv_without_a_header_keeps_its_first_row():
    recording = read(ENTRIES_CSV)
    assert cells(recording, "glucose", "time", "glucose_mg_dl") == [("00:00", 110), ("00:05", 112)]


def test_treatments_are_read_by_amount_whatever_their_type():
    recording = read(TREATMENTS)
    assert cells(recording, "boluses", "start_time", "end_time", "dose_u") == [
        ("10:00", "10:00", 0.3),
        ("12:00", "12:00", 2),
        ("12:00", "14:00", 3),
    ]
    assert list(rejected(recording, "boluses").values()) == ["marked as deleted"]
    assert cells(recording, "meals", "time", "carbs_g") == [("11:00", 25)]
    assert cells(recording, "finger_sticks", "glucose_mg_dl") == [108]


def test_the_next_temp_basal_ends_the_one_before():
    recording = read(TREATMENTS)
    assert cells(recording, "temp_basal", "start_time", "end_time", "rate_u_per_h") == [
        ("02:00", "02:05", 1.8),
        ("02:05", "02:20", 0),
        ("03:00", "03:10", 0),
    ]
    assert PERCENT_ONLY in rejected(recording, "temp_basal").values()


def test_a_treatment_with_an_offset_is_on_the_clock_of_the_entries():
    text = '[{"eventType": "Bolus", "insulin": 1, "created_at": "2025-03-14T08:00:00+02:00"}]'
    assert cells(read(text), "boluses", "start_time") == ["06:00"]


@pytest.mark.parametrize(
    ("name", "patient"),
    [
        ("entries.json", "nightscout"),
        ("treatments.json", "nightscout"),
        ("p1/entries.json", "p1"),
        ("p2/Treatments.json", "p2"),
        ("all/p1_entries.json", "all/p1"),
        ("treatments-p1.json", "p1"),
    ],
)
def test_entries_and_treatments_find_each_other(name, patient):
    assert read(entries(100), name).patient_id == patient


@pytest.mark.parametrize(("cut", "line"), [(-2, 13), (-30, 11)])
def test_truncated_json_is_refused(cut, line):
    assert f"line {line}: broken or truncated JSON" in refusal(entries(100, 110)[:cut])


def test_deep_nesting_is_refused():
    assert "nested too deeply" in refusal('[{"sgv": ' + "[" * 100_000)
