import numpy as np
import pandas as pd
import pytest

from glyco_pipeline.prepare import history
from glyco_pipeline.prepare.doses import amounts_on_grid
from glyco_pipeline.prepare.on_board import on_board_features
from glyco_pipeline.settings.sections import Preparation
from glyco_pipeline_tests.helpers import GAP, MORNING, readings

LIMITS = Preparation()


def on_grid(start_min, end_min, amount):
    start, end = (pd.Series([MORNING + pd.Timedelta(minutes=at)]) for at in (start_min, end_min))
    return list(amounts_on_grid(readings([0] * 5)["time"], start, end, pd.Series([amount])))


@pytest.mark.parametrize(
    ("start", "end", "expected"),
    [
        (5, 5, [0, 6, 0, 0, 0]),
        (6, 6, [0, 0, 6, 0, 0]),  # never in a slot before it was given
        (0, 15, [0, 2, 2, 2, 0]),
        (10, 40, [0, 0, 0, 1, 1]),
        (-10, 5, [2, 2, 0, 0, 0]),
        (-60, -60, [0] * 5),
        (600, 600, [0] * 5),
    ],
)
def test_amounts_on_the_grid(start, end, expected):
    assert on_grid(start, end, 6.0) == expected


def test_a_dose_counts_from_the_next_slot_and_then_fades():
    fading = on_board_features("bolus", pd.Series([0, 4.0, 0, 0, 0]))["bolus_fading_10"]
    assert list(np.sinh(fading) / 2) == pytest.approx([0, 0, 1, np.exp(-0.5), np.exp(-1)])


def test_steps_cross_short_gaps_but_not_long_ones():
    def last_step(missing):
        observed = pd.Series([100, *[GAP] * missing, 100 + 5 * (missing + 1)])
        return history.recent_features(observed, LIMITS)["step_0"].iloc[-1]

    assert last_step(0) == last_step(6) == pytest.approx(np.arcsinh(1))
    assert np.isnan(last_step(7))


def test_the_usual_change_is_that_of_earlier_days_at_this_time():
    day = np.where(np.arange(288) < 144, np.arange(288), 0) + 100.0  # 6 mg/dL in 30 min, until noon
    usual = history.personal_features(pd.Series(np.tile(day, 3)), LIMITS)["usual_change"]
    # Shrunk towards zero as if by two more days without a change.
    assert list(8 * np.sinh(usual[[50, 288 + 50, 576 + 50]])) == pytest.approx([0, 6 / 3, 12 / 4])


def test_steps_that_turn_each_time_have_a_memory_of_minus_one():
    sawtooth = pd.Series(np.tile([100.0, 150.0], 50))
    columns, power = history.personal_features(sawtooth, LIMITS), np.arcsinh(10) ** 2
    memory = [columns[f"step_memory_{lag}_day"].iloc[-1] / 4 for lag in (1, 2)]
    share = power / (power + 0.02)
    assert memory == pytest.approx([-share - 0.65, share - 0.5])


def test_what_followed_a_fall_counts_once_its_25_minutes_are_over():
    observed = pd.Series([110.0, 110, 100, 110, 110, 110, 110, 139])
    after = history.personal_features(observed, LIMITS)["after_falling"]
    assert list(after) == pytest.approx([0] * 7 + [(39 + 2) / 41 / 4])
