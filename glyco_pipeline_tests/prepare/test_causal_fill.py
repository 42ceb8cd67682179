import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from glyco_pipeline.prepare.causal_fill import adaptive_weight, clip_outliers, fill_causally
from glyco_pipeline_tests.helpers import GAP


def window(values, origin, slots):
    return list(fill_causally(np.array(values, float), 12).windows(np.array([origin]), slots)[0])


def test_a_short_gap_is_extrapolated_and_stays_so_once_it_has_closed():
    values = [100, 112, GAP, GAP, 300]
    # The line gives 124 and 136; the mean so far, 106, gets 1/12 and 2/12 of the weight.
    assert window(values, 3, 3) == pytest.approx([112, 122.5, 131])
    assert window(values, 4, 3) == pytest.approx([122.5, 131, 300])


def test_a_15_minute_sensor_has_a_slope():
    assert window([100, GAP, GAP, 136, GAP], 4, 1) == pytest.approx([148 * 11 / 12 + 118 / 12])


def test_around_a_long_gap_each_method_takes_its_turn():
    values = np.array([100, 100, *[GAP] * 13, 160, 172], float)
    assert list(fill_causally(values, 12).method) == [
        *("remain", *["network"] * 12),
        *("adaptive_weight", "adaptive_weight", "remain", "network"),
    ]
    # Backwards the line gives 148 and 136, and gives way to the 100 before the gap.
    assert window(values, 16, 4) == pytest.approx([130, 144, 160, 172])


def test_adaptive_weight_moves_from_the_last_reading_to_the_day_before():
    values = np.array([*np.arange(300.0), *[GAP] * 100])
    trace, origins = fill_causally(values, 12), np.array([299 + 17, 299 + 68])
    # The targets are slots 322 and 373, and the day before them is 34 and 85.
    expected = [0.8 * 299 + 0.2 * 34, 0.5 * 299 + 0.5 * 85]
    assert adaptive_weight(values, trace, origins, 6, 68) == pytest.approx(expected)


STRETCH = st.one_of(
    st.lists(st.integers(40, 400), min_size=1, max_size=3),
    st.integers(1, 15).map(lambda length: [GAP] * length),
)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(STRETCH, max_size=10))
def test_no_window_or_method_depends_on_anything_after_its_slot(stretches):
    values = np.concatenate([[100.0], *stretches])
    whole = fill_causally(values, 12)
    for origin in range(len(values)):
        cut, at = fill_causally(values[: origin + 1], 12), np.array([origin])
        assert cut.method[-1] == whole.method[origin]
        if cut.method[-1] == "network":
            np.testing.assert_array_equal(cut.windows(at, 25), whole.windows(at, 25))


def test_a_spike_is_clipped_at_some_standard_deviations_and_only_from_the_past():
    noise = np.random.default_rng(0).normal(0, 2, 500)
    smooth = 140 + 40 * np.sin(np.arange(500) / 20) + noise
    spiked = smooth + 80 * np.isin(np.arange(500), [100, 400])
    clipped = clip_outliers(smooth + 80 * (np.arange(500) == 400), 288, 4.5)
    np.testing.assert_array_equal(clipped[:400], smooth[:400])
    assert 4.5 * 2 - 5 < clipped[400] - smooth[400] < 4.5 * 2 * 2  # the variance would give 25+
    np.testing.assert_allclose(clipped[401:], smooth[401:])
    assert clip_outliers(spiked, 288, 4.5)[100] == spiked[100]  # it is still learning then
    jumped = smooth + 50 * (np.arange(500) >= 400)
    np.testing.assert_array_equal(clip_outliers(jumped, 288, 4.5)[406:], jumped[406:])
