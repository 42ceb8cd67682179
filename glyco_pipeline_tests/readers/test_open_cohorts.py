import pytest

from glyco_pipeline.readers.folders import read_folder
from glyco_pipeline.readers.options import Reading
from glyco_pipeline_tests.readers import samples
from glyco_pipeline_tests.readers.samples import AZT1D, cells, read, rejected, table, times, values


@pytest.fixture(scope="module")
def subject():
    return read(AZT1D, "CGM Records/Subject 3/Subject 3.csv")


@pytest.fixture(scope="module")
def participant(tmp_path_factory):
    folder = tmp_path_factory.mktemp("uom")
    for name, text in samples.TABLES.items():
        if name.startswith("UoM"):
            (folder / name).write_text(text, encoding="utf-8")
    (folder / "UoMActivity9001.csv").write_text("activity_ts,step_count\n01/03/2025 08:00,9\n")
    (folder / "UoMsleep9001.csv").write_text("sleep_ts,heart_rate\n01/03/2025 08:00,60\n")
    (recording,), set_aside = read_folder(folder, Reading())
    assert set_aside == []
    return recording


def test_azt1d_repeats_count_once_and_the_first_wins_a_conflict(subject):
    assert (subject.patient_id, subject.format) == ("Subject 3", "azt1d")
    assert values(subject) == [120, 118, 115, 111, 110]
    assert rejected(subject) == {
        6: "repeats another row",
        8: "conflicts with a row at the same time",
    }


def test_azt1d_basal_tells_blank_from_zero_and_restores_a_lost_decimal_point(subject):
    assert cells(subject, "basal", "time", "rate_u_per_h") == [
        ("05:55", 0.825),
        ("06:00", 0),
        ("06:05", 1.25),
        ("06:10", 0.825),
    ]
    assert "2 basal rates had lost their decimal point" in subject.warnings[0]


def test_azt1d_whole_rates_of_a_sound_file_stay():
    assert cells(read(AZT1D.replace(",825,", ",3,")), "basal", "rate_u_per_h")[-1] == 3


def test_azt1d_carbs_are_carb_size_and_zeros_are_no_events(subject):
    assert cells(subject, "boluses", "start_time", "dose_u") == [("06:05", 4.5)]
    assert cells(subject, "meals", "time", "carbs_g") == [("06:05", 40)]


def test_azt1d_sleep_mode_is_reported_sleep(subject):
    assert cells(subject, "sleep", "start_time", "end_time", "source") == [
        ("05:50", "06:00", "reported")
    ]


def test_azt1d_sleep_does_not_span_a_long_silence():
    clocks = ("01:00", "01:05", "22:00", "22:05")
    text = table(
        *(f"99,sleep,2025-03-14 {clock}" for clock in clocks),
        header="Readings (CGM / BGM),DeviceMode,EventDateTime",
    )
    assert cells(read(text), "sleep", "start_time", "end_time") == [clocks[:2], clocks[2:]]


def test_uom_is_day_first_in_mmol_and_named_by_its_files(participant):
    assert (participant.patient_id, participant.format) == ("9001", "t1d_uom")
    assert times(participant) == ["2025-03-01 08:00:00", "2025-03-01 08:15:00"]
    assert values(participant) == [99, 180]  # 10 mmol/L must not count as above 180
    assert rejected(participant) == {4: "glucose_mg_dl is outside 20 to 600"}


def test_uom_insulin(participant):
    assert cells(participant, "basal", "rate_u_per_h") == [0.7, 0]
    assert cells(participant, "long_acting", "time", "dose_u") == [("22:00", 56)]
    assert cells(participant, "boluses", "dose_u") == [2.25]
    assert rejected(participant, "boluses") == {3: "dose_u is blank or unreadable"}


def test_uom_meals_without_a_time_or_in_2204_are_rejected(participant):
    assert cells(participant, "meals", "kind", "carbs_g") == [("Breakfast", 35)]
    reasons = rejected(participant, "meals")
    assert reasons[3] == "a date without a time of day"
    assert reasons[4].startswith("far from the rest")


def test_uom_sleep_adds_the_offset_and_the_time_awake(participant):
    assert cells(participant, "sleep", "start_time", "end_time", "source") == [
        ("22:30", "06:30", "sensed")
    ]


def test_uom_sleep_with_grouped_thousands():
    text = samples.UOM_SLEEP.replace("27000", '"27,000"').replace("3600", "3.600")
    assert cells(read(text), "sleep", "start_time", "end_time") == [("22:30", "06:30")]
