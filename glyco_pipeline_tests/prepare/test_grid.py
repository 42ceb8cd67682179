import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from glyco_pipeline.prepare.grid import fill_gaps, snap_to_slots
from glyco_pipeline_tests.helpers import GAP


@pytest.mark.parametrize(
    ("taken", "expected"),
    [
        ({"12:02:29": 1}, {"12:00": 1}),
        ({"12:02:30": 1}, {"12:05": 1}),
        ({"11:58:00": 1, "12:01:00": 2}, {"12:00": 2}),
        ({"12:01:00": 2, "11:59:00": 1}, {"12:00": 1}),
        ({"23:58:00": 1}, {"00:00": 1}),
    ],
    ids=["nearest", "half-way-up", "nearest-wins", "then-earliest", "midnight"],
)
def test_snapping(taken, expected):
    times = pd.to_datetime([f"2024-01-01 {time}" for time in taken])
    slots = snap_to_slots(pd.DataFrame({"time": times, "glucose_mg_dl": list(taken.values())}))
    assert {f"{time:%H:%M}": value for time, value in slots.items()} == expected


@pytest.mark.parametrize(
    ("observed", "filled", "bridged"),
    [
        ([100, GAP, 110], [100, 105, 110], [1]),
        ([100, GAP, GAP, 130], [100, 110, 120, 130], [1, 2]),
        ([100, GAP, GAP, GAP, 140], [100, 110, GAP, 130, 140], []),
        ([GAP, 100, 110, GAP], [GAP, 100, 110, GAP], []),
        ([GAP, 100, GAP], [GAP, 100, GAP], []),
    ],
)
def test_filling(observed, filled, bridged):
    values, is_bridged = fill_gaps(np.array(observed, float), reach=1)
    np.testing.assert_array_equal(values, filled)
    assert list(np.flatnonzero(is_bridged)) == bridged


@settings(derandomize=True, database=None, deadline=None)
@given(st.lists(st.none() | st.integers(40, 400), min_size=1, max_size=40), st.integers(1, 3))
def test_filling_agrees_with_pandas(values, reach):
    series = pd.Series(values, dtype=float)
    expected = series.interpolate(limit=reach, limit_direction="both", limit_area="inside")
    np.testing.assert_allclose(fill_gaps(series.to_numpy(), reach)[0], expected)
