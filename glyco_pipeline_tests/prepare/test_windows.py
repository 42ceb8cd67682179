import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from glyco_pipeline.prepare.windows import input_columns, label_columns
from glyco_pipeline.settings.sections import Preparation
from glyco_pipeline_tests.helpers import GAP, MORNING, a_day, prepare

INPUTS = input_columns(Preparation())
HYPO, HYPER = (label_columns(event, Preparation()) for event in ("hypo", "hyper"))


def window_at(tables, slot):
    return tables["windows"].set_index("time").loc[MORNING + pd.Timedelta(minutes=5 * slot)]


def test_inputs_and_labels_by_hand():
    tables = prepare(a_day(100, 101, GAP, 105, 106, 107, 70, 180, 69, 120, 181))
    window = window_at(tables, 5)
    assert list(window[INPUTS]) == [100, 101, 103, 105, 106, 107]
    assert list(window[HYPO]) == [False, False, True, True, True, True]
    assert list(window[HYPER]) == [False, False, False, False, True, True]


def test_the_reading_itself_is_not_part_of_its_label():
    assert not window_at(prepare(a_day(50)), 0)[HYPO].any()


def test_filled_zeros_reach_the_input_but_never_become_lows():
    tables = prepare(a_day(*[120] * 10, *[GAP] * 5))
    assert list(window_at(tables, 15)[INPUTS]) == [120, 0, 0, 0, 120, 120]
    assert not tables["windows"][HYPO].any(axis=None)
    assert tables["slots"]["truth_mg_dl"].min() == 120


def test_the_half_filled_edge_of_a_gap_is_not_a_low():
    tables = prepare(a_day(*[72] * 8, GAP, GAP, GAP, 40))
    edge = tables["slots"].iloc[8]
    assert edge["input_mg_dl"] == 64
    assert pd.isna(edge["truth_mg_dl"])
    assert not window_at(tables, 1)[HYPO].any()
    assert window_at(tables, 2)[HYPO].isna().all()  # its horizon reaches the edge


def test_a_bridged_low_is_truth_but_no_prediction_is_made_there():
    tables = prepare(a_day(74, GAP, 60))
    assert window_at(tables, 0)[HYPO].iloc[0]
    assert len(tables["windows"]) == 191


def test_a_low_in_a_dropped_period_makes_no_label():
    tables = prepare([*a_day(), 50, 50, 50])
    assert tables["windows"]["time"].max() == pd.Timestamp("2024-01-01 21:55")
    assert window_at(tables, 191)[HYPO].isna().all()


def test_a_window_belongs_to_the_period_of_its_last_slot():
    tables = prepare([120] * 288)
    assert [window_at(tables, slot)["is_night"] for slot in (191, 192)] == [False, True]


_TRACE = st.lists(st.none() | st.integers(40, 400), max_size=40)


@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(_TRACE, _TRACE)
def test_the_future_never_reaches_an_input(past, future):
    alone = prepare([120, *past], max_missing_fraction=1)["windows"]
    continued = prepare([120, *past, *future], max_missing_fraction=1)["windows"]
    pd.testing.assert_frame_equal(
        alone[["time", *INPUTS]], continued[["time", *INPUTS]][: len(alone)]
    )
