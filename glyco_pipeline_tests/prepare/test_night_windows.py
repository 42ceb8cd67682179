import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from glyco_pipeline.prepare.night_windows import night_windows
from glyco_pipeline.settings.sections import Preparation
from glyco_pipeline.studies.night_attention import NightAttention
from glyco_pipeline.studies.night_features import NightFeatures
from glyco_pipeline_tests.helpers import GAP, prepare

FEATURES, ATTENTION = (one().windowing(Preparation()) for one in (NightFeatures, NightAttention))
MIDNIGHT = 18 * 12  # slots from 06:00


def windows(task, *after_midnight, is_live=False):
    values = [120] * MIDNIGHT + list(after_midnight)
    slots = prepare(values + [120] * (480 - len(values)))["slots"]
    rows = night_windows(slots, task, is_live)
    return rows.set_index(rows["time"].dt.strftime("%H:%M"))


def test_each_study_has_its_own_night():
    assert list(windows(FEATURES).index[[0, -1]]) == ["00:00", "05:55"]
    assert list(windows(ATTENTION).index[[0, -1]]) == ["22:00", "05:55"]
    assert windows(ATTENTION)["night"].nunique() == 1


def test_a_low_needs_15_minutes_for_features_and_one_reading_for_attention():
    dip = [120] * 6 + [69, 69]
    assert not windows(FEATURES, *dip)[FEATURES.labels].any(axis=None)
    assert list(windows(FEATURES, *dip, 69).loc["00:00", FEATURES.labels]) == [False, True]
    lows = windows(ATTENTION, *dip)
    assert list(lows.loc["23:50", ATTENTION.labels]) == [False] + [True] * 9
    assert lows.loc["22:30", "is_hypo_within_120_min"]
    assert not lows.loc["22:25", "is_hypo_within_120_min"]
    assert list(lows.loc[["00:25", "00:30"], "is_in_range"]) == [True, False]


@pytest.mark.parametrize(("missing", "count"), [(5, 67), (6, 0)])
def test_a_gap_of_30_minutes_leaves_the_night_out(missing, count):
    assert len(windows(FEATURES, 120, *[GAP] * missing)) == count


def test_a_shorter_gap_is_interpolated_in_the_input_but_is_never_a_low():
    rows = windows(FEATURES, 72, *[GAP] * 5, 60, 120)
    assert list(rows.loc["00:30", FEATURES.inputs]) == [120, 120, 72, 70, 68, 66, 64, 62, 60]
    assert rows.loc["00:00", FEATURES.labels].isna().all()


def test_a_live_alarm_keeps_the_night_but_skips_windows_with_a_long_gap():
    rows = windows(FEATURES, 120, *[GAP] * 6, is_live=True)
    assert list(rows.index[:2]) == ["00:00", "01:15"]


_TRACE = st.lists(st.none() | st.integers(40, 400), max_size=30)


@settings(derandomize=True, database=None, deadline=None, max_examples=30)
@given(_TRACE, _TRACE, st.sampled_from([FEATURES, ATTENTION]))
def test_the_future_never_reaches_a_live_input(past, future, task):
    def inputs(values):
        slots = prepare(values, "2024-01-01 23:20", max_missing_fraction=1)["slots"]
        return night_windows(slots, task, is_live=True)[["time", *task.inputs]]

    alone = inputs([120] * 9 + past)
    pd.testing.assert_frame_equal(alone, inputs([120] * 9 + past + future)[: len(alone)])
