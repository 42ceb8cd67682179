import pandas as pd
import pytest

from glyco_pipeline.readers.clock_changes import SET_BACK
from glyco_pipeline_tests.readers.samples import read, refusal, rejected, table, times, values


def stamped(*stamps, header="time;glucose"):
    return table(*(f"{stamp};{100 + n % 200}" for n, stamp in enumerate(stamps)), header=header)


def series(start, count, spelling, step="5min"):
    return list(pd.date_range(start, periods=count, freq=step).strftime(spelling))


@pytest.mark.parametrize(
    "stamp",
    [
        "2025-03-14T20:05:00",
        "2025-03-14 20:05:00.250",
        "2025/3/14 20:05",
        "14/03/2025 20:05",
        "3/14/25 8:05 PM",
        "03-14-2025 08:05:00\u202fp.m.",
        "14.03.2025, 20.05",
        "14-Mar-2025 20:05",
        "14. März 2025 20:05",
        "Friday, March 14th, 2025 at 8:05pm",
        "14MAR2025:20:05:00",
        "20250314T200500",
        "202503142005",
        "2025年3月14日 20:05",
        "2025-03-14 20:05 CET",
        "2025-03-14T20:05:00-05:00",
        "2025-03-14T20:05+0530",
        "45730.836806",
    ],
)
def test_spellings_of_one_local_time(stamp):
    recording = read(stamped(stamp))
    assert (times(recording), recording.warnings) == (["2025-03-14 20:05:00"], [])


@pytest.mark.parametrize(
    "stamp", ["1741982700", "1741982700000", "2025-03-14T20:05Z", "2025-03-14 20:05:00+00:00"]
)
def test_utc_is_moved_to_the_zone_or_warned_of(stamp):
    assert "times are in UTC" in read(stamped(stamp)).warnings[0]
    assert times(read(stamped(stamp), time_zone="Asia/Kolkata")) == ["2025-03-15 01:35:00"]


def test_the_zone_moves_only_times_that_name_their_instant():
    stamp, zone = "2025-03-14 20:05:00", {"time_zone_by_file": {"fi*": "Europe/Berlin"}}
    assert times(read(stamped(stamp), **zone)) == [stamp]
    assert times(read(stamped(stamp, header="time_utc;gl"), **zone)) == ["2025-03-14 21:05:00"]


@pytest.mark.parametrize(
    "stamp", ["2025-02-29 08:00", "2025-03-14 25:00", "2025-03-14 08:60", "0001-01-01 00:00", "x"]
)
def test_impossible_times_are_rejected(stamp):
    assert rejected(read(stamped("2025-03-14 08:00", stamp))) == {3: "time is blank or unreadable"}


def test_minutes_since_the_start_are_not_spreadsheet_days():
    assert "time is blank or unreadable" in refusal(stamped(0.5, 20_000.5, 45_000.5))


def test_a_bare_date_is_midnight_only_among_its_neighbours():
    recording = read(stamped("2025-03-14 23:55", "2025-03-15", "2025-03-15 00:05", "2025-03-16"))
    assert times(recording)[1] == "2025-03-15 00:00:00"
    assert rejected(recording) == {5: "a date without a time of day"}


def test_the_first_ten_days_of_march_are_never_guessed():
    text = stamped(*series("2025-03-01", 10, "%d/%m/%Y %H:%M", "1D"))
    assert "file, line 2: the dates do not tell" in refusal(text)
    assert times(read(text, date_order="day_first"))[-1] == "2025-03-10 00:00:00"
    by_file = {"*": "day_first", "us/*": "month_first"}
    assert times(read(text, "us/a.csv", date_order_by_file=by_file))[-1] == "2025-10-03 00:00:00"


def test_one_day_past_the_twelfth_decides_even_against_the_option():
    text = stamped(*series("2025-03-11", 2 * 288 + 1, "%m/%d/%Y %H:%M"))
    assert times(read(text, date_order="day_first"))[0] == "2025-03-11 00:00:00"


def test_one_mistyped_date_does_not_decide():
    text = stamped(*series("2025-03-01", 10, "%d/%m/%Y %H:%M", "1D"), "03/31/2025 00:00")
    assert "date_order" in refusal(text)


def test_both_orders_in_one_file_are_refused():
    stamps = ("13/03/2025 08:00", "14/03/2025 08:00", "03/15/2025 08:00", "03/16/2025 08:00")
    assert "line 4: some dates have the day first and others the month" in refusal(stamped(*stamps))


def test_a_short_year_in_front_is_not_taken_for_the_day():
    text = stamped(*series("2025-03-14", 3, "%y-%m-%d %H:%M", "1D"))
    assert '"year_first"' in refusal(text)
    assert times(read(text, date_order="year_first"))[0] == "2025-03-14 00:00:00"


def test_a_12_hour_clock_that_lost_am_and_pm_is_refused():
    assert "lack AM and PM" in refusal(stamped(*series("2025-03-14", 400, "%Y-%m-%d %I:%M")))


def test_summer_time_ending_in_a_utc_source_keeps_the_first_pass():
    text = stamped(*series("2025-10-26 00:00", 10, "%Y-%m-%dT%H:%M:%SZ", "901s"))
    recording = read(text, time_zone="Europe/Berlin")
    assert values(recording) == [100, 101, 102, 103, 108, 109]
    assert rejected(recording) == dict.fromkeys([6, 7, 8, 9], SET_BACK)


@pytest.mark.parametrize("direction", [1, -1])
def test_summer_time_ending_in_a_local_file_keeps_the_first_pass(direction):
    first = series("2025-11-02 01:00:10", 12, "%F %T,100")
    second = series("2025-11-02 01:00:02", 14, "%F %T,200")
    assert values(read(table(*(first + second)[::direction]))) == [100] * 12 + [200] * 2


def test_a_reading_that_arrives_late_is_no_clock_change():
    stamps = series("2025-11-02 01:00", 14, "%F %T")
    assert len(values(read(stamped(stamps[0], *stamps[2:12], stamps[1], *stamps[12:])))) == 14


def test_the_option_for_all_files_leaves_a_formats_own_order_alone():
    for text in (stamped("01.03.2025 08:00"), "bg_ts,value\n01/03/2025 08:00,5\n"):
        assert times(read(text, date_order="month_first")) == ["2025-03-01 08:00:00"]
        for_file = read(text, date_order_by_file={"file": "month_first"})
        assert times(for_file) == ["2025-01-03 08:00:00"]
