import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from glyco_pipeline.prepare.sleep import split_periods
from glyco_pipeline.settings.sections import Preparation
from glyco_pipeline_tests.helpers import sleep

FIRST, LAST = pd.Timestamp("2024-01-01 12:00"), pd.Timestamp("2024-01-02 19:00")
DEFAULT = ("01 22:00", "02 06:00", "default")


def spans(*pairs):
    return [tuple(f"2024-01-{time}" for time in pair.split(" to ")) for pair in pairs]


def the_night(reported=(), sensed=(), **changes):
    rows = sleep(spans(*reported), spans(*sensed))
    periods = split_periods(rows, FIRST, LAST, Preparation(**changes))
    (night,) = periods[periods["is_night"]].itertuples()
    return f"{night.start_time:%d %H:%M}", f"{night.end_time:%d %H:%M}", night.night_rule


@pytest.mark.parametrize(
    ("reported", "sensed", "expected"),
    [
        ([], [], DEFAULT),
        (["01 23:00 to 02 07:00"], [], ("01 23:00", "02 07:00", "reported")),
        ([], ["02 00:30 to 02 08:00"], ("02 00:30", "02 08:00", "sensed")),
        (["02 07:00 to 01 23:00"], [], ("01 23:00", "02 07:00", "reported")),
        (
            ["01 22:30 to 02 06:30"],
            ["01 23:10 to 02 07:15"],
            ("01 23:10", "02 06:30", "intersection"),
        ),
        (
            ["01 20:00 to 02 00:00"],
            ["02 00:00 to 02 08:00"],
            ("01 20:00", "02 00:00", "reported_disjoint"),
        ),
    ],
    ids=["neither", "reported", "sensed", "reversed", "both", "empty-intersection"],
)
def test_sources(reported, sensed, expected):
    assert the_night(reported, sensed) == expected


def test_a_pause_of_60_minutes_is_joined_and_61_is_not():
    assert the_night(["01 23:00 to 02 02:00", "02 03:00 to 02 07:00"])[0] == "01 23:00"
    assert the_night(["01 23:00 to 02 02:00", "02 03:01 to 02 07:00"])[0] == "02 03:01"


def test_an_interval_inside_another_does_not_shorten_it():
    assert the_night(["01 23:00 to 02 07:00", "02 01:00 to 02 02:00"])[1] == "02 07:00"


def test_sources_are_not_joined_to_each_other():
    assert the_night(["01 23:00 to 02 01:00"], ["02 01:00 to 02 03:00"]) == DEFAULT


@pytest.mark.parametrize(
    ("block", "is_a_night"),
    [
        ("02 01:00 to 02 04:00", True),
        ("02 01:00 to 02 03:59", False),
        ("01 19:00 to 02 11:00", True),
        ("01 19:00 to 02 11:01", False),
        ("01 18:00 to 01 22:00", True),  # midpoint 20:00
        ("01 17:58 to 01 22:00", False),
        ("02 07:58 to 02 12:00", True),
        ("02 08:00 to 02 12:00", False),  # midpoint 10:00
    ],
)
def test_length_and_midpoint_limits(block, is_a_night):
    assert the_night([block])[2] == ("reported" if is_a_night else "default")


def test_a_default_night_may_start_after_midnight():
    assert the_night(default_night_start="00:30")[:2] == ("02 00:30", "02 06:00")


def test_a_reading_at_waking_belongs_to_the_day_and_one_at_onset_to_the_night():
    first, last = pd.Timestamp("2024-01-01 06:00"), pd.Timestamp("2024-01-01 22:00")
    assert list(split_periods(sleep(), first, last, Preparation())["is_night"]) == [False, True]


_INTERVALS = st.lists(st.tuples(st.integers(0, 5 * 1440), st.integers(-1000, 1000)), max_size=10)


@settings(derandomize=True, database=None, deadline=None)
@given(_INTERVALS, _INTERVALS)
def test_periods_always_tile_the_recording(reported, sensed):
    def as_spans(intervals):
        minute = pd.Timedelta(minutes=1)
        return [(FIRST + at * minute, FIRST + (at + length) * minute) for at, length in intervals]

    last = FIRST + pd.Timedelta(days=5)
    periods = split_periods(sleep(as_spans(reported), as_spans(sensed)), FIRST, last, Preparation())
    starts, ends = list(periods["start_time"]), list(periods["end_time"])
    assert starts[1:] == ends[:-1]
    assert all(start < end for start, end in zip(starts, ends, strict=True))
    assert starts[0] <= FIRST < ends[0]
    assert starts[-1] <= last < ends[-1]
