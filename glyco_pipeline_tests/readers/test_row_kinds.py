"""The plain table takes for a sensor's only what it can tell is a sensor's."""

import pandas as pd
import pytest

from glyco_pipeline.readers.summary import summarize
from glyco_pipeline_tests.readers import samples
from glyco_pipeline_tests.readers.samples import (
    assert_same_data,
    cells,
    read,
    read_all,
    refusal,
    table,
    times,
    values,
)

SENSOR = [f"{at},100" for at in pd.date_range("2025-03-14 08:00", periods=48, freq="5min")]
STICKS = [f"2025-03-14 {hour:02}:02:00,200" for hour in (8, 9, 11)]


def mixed(header, sensor, other):
    rows = [f"{row},{sensor}" for row in SENSOR] + [f"{row},{other}" for row in STICKS]
    return table(*sorted(rows), header=f"time,glucose,{header}")


def sticks(recording):
    return cells(recording, "finger_sticks", "glucose_mg_dl")


@pytest.mark.parametrize(
    ("header", "sensor", "other", "is_meter"),
    [
        ("Event Type", "EGV", "Calibration", True),
        ("source", "", "fingerstick", True),
        ("Messart", "Sensor", "Blut", True),
        ("is_calibration", "0", "1", True),
        ("kind", "historic", "scan", False),
        ("type", "cgm", "xyz", False),
    ],
)
def test_a_column_that_tells_kinds_of_row(header, sensor, other, is_meter):
    text = mixed(header, sensor, other)
    recording = read(text)
    assert (values(recording), sticks(recording)) == ([100] * 48, [200] * 3 * is_meter)
    assert "column 3 marks 3 row(s)" in recording.warnings[0]
    assert len(values(read(text, columns={header: "ignore"}))) == 51


def test_kinds_in_unknown_words_are_refused_with_advice_that_works():
    text = mixed("type", "1", "2")
    assert "line 3: column 3 tells kinds of row" in refusal(text)
    assert len(values(read(text, columns={"type": "ignore"}))) == 51
    assert values(read(mixed("type", "cgm", "manual"))) == [100] * 48


@pytest.mark.parametrize("labels", [["T1D"], ["BG"], ["", "", "", "bolus"], ["day", "night"]])
def test_labels_on_a_sensors_rows_change_nothing(labels):
    rows = (f"{row},{labels[n % len(labels)]}" for n, row in enumerate(SENSOR))
    recording = read(table(*rows, header="time,glucose,type"))
    assert (len(values(recording)), recording.warnings) == (48, [])


def test_a_second_sensor_of_another_cadence_is_no_other_kind_of_row():
    earlier = [f"{at},100,A" for at in pd.date_range("2025-03-13", periods=90, freq="15min")]
    text = table(*earlier, *(f"{row},B" for row in SENSOR), header="time,glucose,device")
    assert len(values(read(text))) == 90 + 48


@pytest.mark.parametrize(
    ("heading", "is_meter"),
    [
        (["time,BG"], True),
        (["", "Calibrations", "time,glucose"], True),
        (["time,ketones"], False),
        (["Lisätiedot", "aika,verensokeri"], False),
    ],
)
def test_a_second_section_stays_out_of_the_series(heading, is_meter):
    recording = read(table(*SENSOR, *heading, *STICKS))
    assert (values(recording), sticks(recording)) == ([100] * 48, [200] * 3 * is_meter)
    assert len(recording.warnings) == 1


def test_the_sensors_section_may_come_second_and_have_its_own_unit():
    later = [row.replace(",100", ",5.5") for row in SENSOR]
    recording = read(table(*STICKS, "", "time,CGM (mmol/L)", *later, header="time,BG (mg/dL)"))
    assert (values(recording), sticks(recording)) == ([99] * 48, [200] * 3)


def test_a_section_of_treatments():
    treatments = ["2025-03-14 08:10,Meal Bolus,4,40", "2025-03-14 22:00,Long-Acting,18,"]
    recording = read(table(*SENSOR, "Time,Event Type,Insulin (U),Carbs (g)", *treatments))
    doses = [cells(recording, stream, "dose_u") for stream in ("boluses", "long_acting")]
    assert (doses, cells(recording, "meals", "carbs_g"), recording.warnings) == (
        [[4], [18]],
        [40],
        [],
    )


def test_remarks_among_the_readings_lose_none():
    recording = read(
        table(*SENSOR[:9], "New sensor", "warming,up", *SENSOR[9:47], "time,glucose", SENSOR[47])
    )
    assert len(values(recording)) == 48


def test_a_sparse_series_is_finger_sticks_if_its_header_allows_and_else_warned_of():
    text = table(*STICKS, header="time,BG")
    assert (values(read(text)), sticks(read(text))) == ([], [200] * 3)
    assert values(read(text, columns={"BG": "glucose"})) == [200] * 3
    assert "too sparse for a sensor" in summarize(read(table(*STICKS)))["warnings"][0]
    assert len(values(read(table(*SENSOR, header="time,BG")))) == 48


def test_an_id_given_once_holds_for_the_rows_below():
    ids = ["S1", "03/14/2025 08:00", *[""] * 22, "S2", *[""] * 23]
    text = table(*map(",".join, zip(ids, SENSOR, strict=True)), header="subjectid,time,glucose")
    assert {one.patient_id: len(values(one)) for one in read_all(text)} == {"S1": 24, "S2": 24}


@pytest.mark.parametrize(
    ("text", "header"),
    [
        *(
            (samples.CLARITY, name)
            for name in ("Event Type", "Glucose Value (mg/dL)", "Carb Value")
        ),
        *((samples.LIBREVIEW, name) for name in ("Device Timestamp", "Historic Glucose mg/dL")),
    ],
    ids=lambda text: text[:12],
)
def test_a_vendors_file_with_one_header_renamed(text, header):
    assert_same_data(read_all(text.replace(header, "glucose")), read_all(text))


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        ("timestamp_utc,time", "2025-03-14 07:00,2025-03-14 08:00"),
        ("timestamp,dateString", "1741935600,2025-03-14T08:00:00+01:00"),
        ("timestamp,timezoneOffSet", "2025-03-14T07:00:00Z,60"),
        ("epoch,TZ", "1741953600,-4"),
    ],
)
def test_local_time_is_preferred_to_utc(header, cell):
    recording = read(table(f"{cell},100", header=f"{header},glucose"))
    assert (times(recording), recording.warnings) == (["2025-03-14 08:00:00"], [])


@pytest.mark.parametrize("spelling", ["%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M", "%y-%m-%d %H:%M"])
def test_a_trace_that_runs_across_midnight_tells_the_date_order(spelling):
    stamps = pd.date_range("2025-03-04 23:00", periods=9, freq="15min")
    assert times(read(table(*(f"{at:{spelling}},100" for at in stamps)))) == list(map(str, stamps))


def test_a_trace_that_breaks_off_at_night_tells_nothing():
    assert "date_order" in refusal(table("04/03/2025 22:00,100", "05/03/2025 06:00,100"))
