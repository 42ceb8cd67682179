import pytest

from glyco_pipeline.readers import carelink, libreview
from glyco_pipeline.readers.clock_changes import SET_BACK
from glyco_pipeline_tests.readers.samples import (
    CARELINK,
    CLARITY,
    CLARITY_HEADER,
    LIBRE_DESKTOP,
    LIBREVIEW,
    LIBREVIEW_HEADER,
    assert_same_data,
    cells,
    read,
    read_all,
    refusal,
    rejected,
    table,
    times,
    values,
)

GERMAN_CLARITY = (
    '"Index";"Zeitstempel (JJJJ-MM-TTThh:mm:ss)";"Ereignisart";"Ereignis-Unterart";'
    '"Patienten-Info";"Geräteinfo";"Quellengerät-ID";"Glukosewert (mmol/L)";"Insulinwert (E)";'
    '"Kohlenh.-Wert (Gramm)";"Dauer (hh:mm:ss)";"Glukose-Änderungsgeschwindigkeit (mmol/L/min)";'
    '"Transmitterzeit (Lange Ganzzahl)";"Transmitter-ID"'
)
GERMAN_LIBREVIEW = (
    "Gerät,Seriennummer,Gerätezeitstempel,Aufzeichnungstyp,Glukosewert-Verlauf mg/dL,"
    "Glukose-Scan mg/dL,a,Schnellwirkendes Insulin (Einheiten),b,Kohlenhydrate (Gramm),c,d,"
    "Depotinsulin (Einheiten),Notizen,Glukose-Teststreifen mg/dL,Keton mmol/L,e,f,g"
)


def test_clarity_keeps_low_and_high_but_not_alert_thresholds():
    recording = read(CLARITY)
    assert recording.format == "clarity"
    assert cells(recording, "glucose", "glucose_mg_dl", "is_clipped") == [
        (104, False),
        (40, True),
        (400, True),
    ]
    assert cells(recording, "finger_sticks", "glucose_mg_dl") == [131]
    assert cells(recording, "boluses", "dose_u") == [4.5]
    assert cells(recording, "long_acting", "dose_u") == [22]
    assert cells(recording, "meals", "carbs_g") == [30]
    assert sorted(rejected(recording, "other")) == [2, 3, 4, 5]


def test_clarity_with_a_garbled_double_mark():
    garbled = CLARITY.replace("Index", '\ufeff"ï»¿""""Index"""""', 1)
    assert_same_data(read_all(garbled), read_all(CLARITY))


def test_clarity_in_german_with_mmol_and_decimal_commas():
    text = table(
        "1;2025-03-14T08:00:00;EGV;;;;Phone;7,2;;;;;300;x",
        "2;2025-03-14T08:05:00;EGV;Niedrig;;;Phone;Niedrig;;;;;600;x",
        "3;2025-03-14T08:06:00;Insulin;Langwirksam;;;Phone;;12,5;;;;;",
        "4;2025-03-14T08:07:00;Insulin;unbekannt;;;Phone;;12,5;;;;;",
        header=GERMAN_CLARITY,
    )
    recording = read(text.encode("cp1252"))
    assert values(recording) == [130, 40]
    assert cells(recording, "long_acting", "dose_u") == [12.5]
    assert rejected(recording, "boluses") == {5: "neither fast- nor long-acting"}


def test_clarity_untangles_a_clock_change_by_transmitter_time():
    # Sorted by the clock, so that the second pass through 01:00 lies among the first.
    rows = [("01:00:05", 100, 0), ("01:00:09", 200, 3600), ("01:30:01", 210, 5400)]
    rows += [("01:30:05", 110, 1800), ("02:00:05", 220, 7200)]
    text = table(
        *(f"1,2025-11-02T{clock},EGV,,,,,{value},,,,,{count},x" for clock, value, count in rows),
        header=CLARITY_HEADER,
    )
    recording = read(text)
    assert values(recording) == [100, 110, 220]
    assert rejected(recording) == {3: SET_BACK, 4: SET_BACK}


@pytest.mark.parametrize("second_id", ["x", "y"])
def test_clarity_counter_starting_again_is_no_clock_change(second_id):
    rows = [("08:00", 9000, "x"), ("08:05", 9300, "x")]
    rows += [("10:00", 300, second_id), ("10:05", 600, second_id)]
    text = table(
        *(f"1,2025-03-14T{clock},EGV,,,,,99,,,,,{count},{name}" for clock, count, name in rows),
        header=CLARITY_HEADER,
    )
    assert len(values(read(text))) == 4


def test_libreview_sorts_a_12_hour_clock_and_keeps_scans_out():
    recording = read(LIBREVIEW)
    assert recording.format == "libreview"
    assert cells(recording, "glucose", "time", "glucose_mg_dl") == [
        ("00:05", 90),
        ("12:05", 130),
        ("13:20", 480),
    ]
    assert rejected(recording) == {8: libreview.SCAN}
    assert cells(recording, "finger_sticks", "glucose_mg_dl") == [128]
    assert cells(recording, "boluses", "dose_u", "source_line") == [(3.5, 10), (5, 15)]
    assert cells(recording, "long_acting", "dose_u") == [18]
    assert cells(recording, "meals", "carbs_g") == [60]


def test_libreview_in_translation():
    assert_same_data(
        read_all(LIBREVIEW.replace(LIBREVIEW_HEADER, GERMAN_LIBREVIEW)), read_all(LIBREVIEW)
    )


def test_libreview_in_early_march_needs_the_date_order():
    text = LIBREVIEW.replace("03-14-2025", "03-04-2025")
    assert 'date_order = "day_first" or "month_first"' in refusal(text)
    assert times(read(text, date_order="month_first"))[0] == "2025-03-04 00:05:00"


def test_libre_desktop_export():
    recording = read(LIBRE_DESKTOP, "reader.txt")
    assert recording.patient_id == "reader"  # its ID column numbers the rows
    assert times(recording) == ["2025-03-04 08:00:00", "2025-03-04 08:15:00"]
    assert values(recording) == [90, 110]


@pytest.fixture(scope="module")
def pump():
    return read(CARELINK)


def test_carelink_sections_have_their_own_columns(pump):
    assert pump.format == "carelink"
    assert cells(pump, "glucose", "time", "glucose_mg_dl") == [("08:00", 121), ("08:05", 126)]
    assert rejected(pump) == {28: "a sensor error code"}
    assert cells(pump, "finger_sticks", "glucose_mg_dl") == [142]
    assert cells(pump, "meals", "time", "carbs_g") == [("08:15", 30), ("11:59", 50)]


def test_carelink_counts_what_was_delivered_and_not_the_daily_total(pump):
    assert cells(pump, "boluses", "start_time", "end_time", "dose_u") == [
        ("08:14", "08:14", 3),
        ("12:00", "12:00", 5),
        ("18:00", "20:00", 2.5),
    ]
    assert rejected(pump, "boluses")[21] == carelink.DAILY_TOTAL


def test_carelink_suspension_and_a_percentage_that_follows_the_basal_rate(pump):
    assert cells(pump, "basal", "time", "rate_u_per_h") == [("00:00", 0.8), ("06:00", 1.2)]
    assert cells(pump, "temp_basal", "start_time", "end_time", "rate_u_per_h") == [
        ("02:00", "02:20", 0),
        ("05:30", "06:00", 0.4),
        ("06:00", "06:30", 0.6),
    ]


def test_carelink_with_commas_and_decimal_points():
    assert_same_data(read_all(CARELINK.replace(",", ".").replace(";", ",")), read_all(CARELINK))


def test_carelink_exchanges_are_not_taken_for_grams():
    recording = read(CARELINK.replace("Input (grams)", "Input (exchanges)"))
    assert cells(recording, "meals", "carbs_g") == [30]
    assert "exchanges" in rejected(recording, "meals")[11]


def test_carelink_legacy_table_in_dutch():
    text = table(
        "1;14-03-15;08:00:00;14-03-15 08:00:00;6,0;21,3;GlucoseSensorData",
        "2;15-03-15;08:00:00;15-03-15 08:00:00;7,0;22,3;GlucoseSensorData",
        header="Index;Datum;Tijd;Tijdstempel;Sensorglucose (mmol/l);ISIG-waarde;Onbewerkt: type",
    )
    recording = read(text)
    assert (times(recording)[0], values(recording)) == ("2015-03-14 08:00:00", [108, 126])
