import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from glyco_pipeline.prepare import history
from glyco_pipeline.prepare.doses import amounts_on_grid
from glyco_pipeline.prepare.on_board import on_board_features
from glyco_pipeline.settings.sections import Preparation
from glyco_pipeline.studies.early_warning import samples
from glyco_pipeline.studies.early_warning.settings import EarlyWarning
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


@settings(derandomize=True, database=None, deadline=None, max_examples=8)
@given(st.integers(0, 999), st.integers(0, 899))
def test_no_input_changes_when_the_future_is_cut_off(seed, cut):
    rng = np.random.default_rng(seed)
    glucose = np.where(rng.random(900) < 0.4, GAP, rng.integers(40, 400, 900))
    glucose[cut] = 100
    doses = {
        name: pd.Series(rng.random(900) * (rng.random(900) < 0.05)) for name in ("bolus", "meal")
    }

    def inputs(length):
        slots = readings([0] * length).assign(observed_mg_dl=glucose[:length])
        patient = samples.Patient(slots, {name: values[:length] for name, values in doses.items()})
        table = samples.input_table(patient, slots["observed_mg_dl"], LIMITS, EarlyWarning())
        return table[slots["observed_mg_dl"].notna()]

    short = inputs(cut + 1)
    pd.testing.assert_frame_equal(short, inputs(900)[: len(short)], atol=1e-6)
