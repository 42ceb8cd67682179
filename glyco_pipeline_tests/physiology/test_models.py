"""Reference values from a separate integration of the same equations, at far tighter tolerances."""

from dataclasses import replace

import numpy as np
import pytest

from glyco_pipeline.physiology.insulin import absorb_insulin
from glyco_pipeline.physiology.meals import Gut, glucose_appearance
from glyco_pipeline.physiology.signalling import signal, surface_glut4

MINUTES = [15, 30, 60, 120, 240, 360, 720]
MIXED_MEAL = Gut(0.054, 0.006, 0.071, 0.69)


def close(expected, decimals=5):
    """Within 0.5%, or within the rounding of a value that is printed as nearly zero."""
    return pytest.approx(expected, rel=0.005, abs=0.5 * 10**-decimals)


def at_start(amount, minutes=5001):
    return np.append(float(amount), np.zeros(minutes - 1))


@pytest.mark.parametrize(
    ("gut", "expected", "peak"),
    [
        (Gut(), [2.3374, 2.2686, 1.5921, 1.0368, 0.4028, 0.1543, 0.00866], (2.5251, 20)),
        (
            Gut(recovers_at=0.01),
            [2.3374, 2.2686, 1.5921, 1.0368, 0.4028, 0.1543, 0.00006],
            (2.5251, 20),
        ),
        (MIXED_MEAL, [2.9131, 3.4275, 1.5667, 0.7145, 0.3318, 0.1611, 0.01857], (3.7084, 23)),
        (
            replace(MIXED_MEAL, recovers_at=0.17),
            [2.9131, 3.4275, 1.5670, 0.7392, 0.3230, 0.00076, 0],
            (3.7084, 23),
        ),
    ],
)
def test_a_meal_of_30_g_appears_in_full(gut, expected, peak):
    appearance = glucose_appearance(at_start(30), 85, gut)
    assert appearance[MINUTES] == close(expected)
    assert (appearance.max(), appearance.argmax()) == close(peak)
    assert np.trapezoid(appearance) == pytest.approx(0.9 * 30_000 / 85, rel=1e-5)


def test_meals_add_up_and_none_appears_before_it_is_eaten():
    carbs = np.zeros(200)
    carbs[[45, 90]] = 60, 30
    appearance = glucose_appearance(carbs, 85)
    assert not appearance[:46].any()
    assert appearance[105] == close(2 * 1.5921 + 2.3374)


def test_a_bolus_of_10_units_appears_in_full():
    insulin = absorb_insulin(np.zeros(5001), at_start(10), 75)
    appearance, plasma = insulin.appearance_pmol_kg_min, insulin.plasma_pmol_l
    assert appearance[[0, *MINUTES]] == close(
        [1.44, 3.8220, 4.9837, 5.2906, 3.3883, 0.7447, 0.1248, 0.00035]
    )
    assert plasma[MINUTES] == close([141.545, 198.432, 219.800, 144.119, 32.071, 5.395, 0.0153])
    assert (appearance.max(), appearance.argmax()) == close((5.3865, 49))
    assert (plasma.max(), plasma.argmax()) == close((221.907, 52))
    assert np.trapezoid(appearance) == pytest.approx(800, rel=1e-4)
    cleared = 0.194 * insulin.states[:, 2] + 0.285 * insulin.states[:, 3]
    assert np.trapezoid(cleared) == pytest.approx(800, rel=1e-3)


def test_a_basal_rate_holds_its_steady_state_and_is_absorbed_in_full():
    steady = absorb_insulin(np.ones(600), np.zeros(600), 75)
    assert steady.states[-1] == close([73.2601, 66.0146, 2.75255, 2.80470])
    assert (steady.appearance_pmol_kg_min[-1], steady.plasma_pmol_l[0]) == close((1.33333, 55.0509))
    one_hour = absorb_insulin(np.repeat([0, 2, 0], [10, 60, 4000]), np.zeros(4070), 75)
    assert not one_hour.states[:11].any()
    assert np.trapezoid(one_hour.appearance_pmol_kg_min) == pytest.approx(2 * 6000 / 75, rel=1e-4)


def test_the_whole_chain_from_a_bolus_to_glut4():
    bolus = np.zeros(24 * 60 + 721)
    bolus[24 * 60] = 10
    plasma = absorb_insulin(np.ones(len(bolus)), bolus, 75).plasma_pmol_l
    glut4 = surface_glut4(plasma)[24 * 60 :]
    assert glut4[[0, *MINUTES]] == close(
        [6.754, 9.379, 12.541, 14.444, 12.782, 8.467, 7.136, 6.854]
    )
    assert (glut4.max(), glut4.argmax()) == close((14.463, 64))


def test_a_pulse_of_insulin_and_the_pools_that_it_conserves():
    during = signal(np.full(16, 1e-7))
    states = np.vstack([during, signal(np.zeros(46), start=during[-1])[1:]])
    x = dict(enumerate(states.T, 2))
    assert x[21][[0, 1, 2, 5, 10, 15, 16, 20, 30, 45, 60]] == close(
        [4, 8.250, 15.803, 29.420, 37.292, 39.283, 39.403, 37.603, 23.691, 7.597, 4.427]
    )
    assert [x[number][15] for number in (2, 4, 5, 10, 12, 13, 17, 19, 20)] == close(
        [22.006, 197.456, 658.200, 736.164, 4.9438, 3.0704, 9.0035, 9.0035, 61.166]
    )
    pools = {(9, 10, 12): 1000, (11, 12): 100, (13, 14, 15): 100, (16, 17): 100, (18, 19): 100}
    for members, total in pools.items():
        np.testing.assert_allclose(sum(x[number] for number in members), total, rtol=1e-7)
    # Receptors are made at 1 fM an hour, and as good as never degraded.
    np.testing.assert_allclose(states[:, :7].sum(axis=1), 1000 + np.arange(61) / 60, rtol=1e-7)


@pytest.mark.parametrize(
    ("insulin_m", "expected"),
    [
        (0, [4, 4, 4]),
        (1e-11, [4.823, 4.848, 4.883]),
        (3e-11, [6.362, 6.448, 6.561]),
        (1e-10, [10.839, 11.199, 11.646]),
        (3e-10, [18.921, 20.147, 21.638]),
        (1e-9, [29.454, 32.525, 36.404]),
        (1e-7, [40.306, 46.089, 54.006]),
    ],
)
def test_glut4_after_1_12_and_36_hours_of_constant_insulin(insulin_m, expected):
    assert signal(np.full(2161, insulin_m))[[60, 720, 2160], -1] == close(expected)
