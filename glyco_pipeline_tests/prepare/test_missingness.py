import pandas as pd
import pytest

from glyco_pipeline.prepare.patient import prepare_patient
from glyco_pipeline.settings.sections import Preparation
from glyco_pipeline_tests.helpers import GAP, MORNING, a_day, prepare, readings, sleep


@pytest.mark.parametrize(("missing", "is_kept"), [(33, True), (34, False)])
def test_exactly_33_percent_is_kept(missing, is_kept):
    onset = "2024-01-01 22:00"
    night_of_100_slots = sleep(reported=[(onset, "2024-01-02 06:20")])
    glucose = readings([120] + [GAP] * missing + [120] * (99 - missing), onset)
    tables = prepare_patient("p", glucose, night_of_100_slots, Preparation())
    (night,) = tables["periods"].itertuples()
    assert (night.slots, night.missing_fraction, night.is_kept) == (100, missing / 100, is_kept)
    assert len(tables["windows"]) == (67 if is_kept else 0)


def test_slots_are_counted_before_filling():
    tables = prepare([120, 120, GAP] * 63 + [120] * 2 + [GAP])  # every gap can be bridged
    (day,) = tables["periods"].itertuples()
    assert (day.is_kept, day.drop_reason) == (False, "33.3% of slots missing, over 33%")
    assert tables["slots"]["truth_mg_dl"].isna().all()
    assert tables["slots"]["observed_mg_dl"].count() == 128  # it stays visible


def test_the_whole_span_counts_though_the_recording_starts_late():
    (day,) = prepare([120] * 96, start="2024-01-01 14:00")["periods"].itertuples()
    assert (day.start_time, day.missing_fraction, day.is_kept) == (MORNING, 0.5, False)


def test_a_15_minute_sensor_is_judged_by_its_own_cadence():
    values = [120] * 64 + [120] * 16 + [GAP] * 16 + [120] * 64
    periods = prepare_patient("p", readings(values, step_min=15), sleep(), Preparation())["periods"]
    assert list(periods["cadence_min"]) == [15, 15, 15]
    assert list(periods["missing_fraction"]) == [0, 0.5, 0]


def test_a_patchy_night_of_a_5_minute_sensor_is_not_taken_for_a_slower_one():
    periods = prepare(a_day() + [120, GAP, GAP] * 32 + a_day())["periods"]
    assert list(periods["is_kept"]) == [True, False, True]


def test_a_change_of_sensor_loses_at_most_the_period_of_the_change():
    slow = readings([120] * 96 * 5, MORNING + pd.Timedelta(days=5), step_min=15)
    glucose = pd.concat([readings([120] * 288 * 5), slow])
    periods = prepare_patient("p", glucose, sleep(), Preparation())["periods"]
    assert list(periods["cadence_min"].iloc[[0, -1]]) == [5, 15]
    assert (~periods["is_kept"]).sum() <= 1
