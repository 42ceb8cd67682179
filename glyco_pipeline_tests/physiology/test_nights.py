import numpy as np
import pandas as pd
import pytest

from glyco_pipeline.physiology.nights import simulate_nights
from glyco_pipeline.prepare.doses import doses_on_grid
from glyco_pipeline.prepare.evenings import describe_evenings
from glyco_pipeline.settings.sections import Preparation, Simulation
from glyco_pipeline_tests.helpers import GAP, at, dose_tables, prepare, readings

BEDTIME = 14 * 60  # minutes from 06:00
KNOWN = ["ra_mg_kg_min", "rai_pmol_kg_min", "glut4_percent"]


def night(weight_kg=75, **events):
    nights = simulate_nights(doses_on_grid(dose_tables(**events)), weight_kg, Simulation())
    return nights[nights["time"] == at(BEDTIME)].set_index("minutes_ahead")


def test_a_steady_basal_and_a_dose_at_bedtime():
    found = night(basal=[(-2000, 1)], boluses=[(BEDTIME, BEDTIME, 10)], meals=[(BEDTIME, 30)])
    assert len(found) == 144
    assert 5 * found["rai_pmol_kg_min"].sum() == pytest.approx((12 + 10) * 6000 / 75, rel=1e-3)
    assert 5 * found["ra_mg_kg_min"].sum() == pytest.approx(0.9 * 30_000 / 75, rel=0.01)
    assert found.loc[60:65, "rai_pmol_kg_min"].mean() == pytest.approx(5.2906 + 4 / 3, rel=0.005)
    assert not found["is_basal_assumed"].any()


def test_only_the_delivered_columns_know_what_came_after_bedtime():
    basal, after = [(-2000, 1)], BEDTIME + 0.1
    quiet = night(basal=basal)
    eventful = night(
        basal=basal, temp_basal=[(after, 9999, 0)], boluses=[(after, after, 9)], meals=[(after, 90)]
    )
    pd.testing.assert_frame_equal(quiet[KNOWN], eventful[KNOWN], check_exact=True)
    assert eventful.loc[720, "delivered_rai_pmol_kg_min"] < 0.001
    assert eventful.loc[720, "delivered_glut4_percent"] == pytest.approx(4, abs=0.05)


def test_the_expected_basal_is_that_of_the_night_before():
    last_night = BEDTIME - 1440
    found = night(basal=[(-2000, 1), (last_night + 120, 2), (last_night + 720, 1)])
    assert list(found.loc[[120, 720], "rai_pmol_kg_min"]) == pytest.approx([4 / 3, 8 / 3], rel=1e-3)


def test_before_any_basal_is_recorded_it_is_assumed_from_the_weight():
    found = night(weight_kg=50, basal=[(BEDTIME + 60, 3)])
    assert found["is_basal_assumed"].all()
    np.testing.assert_allclose(found["rai_pmol_kg_min"], 0.01 * 100)


def evening(changes=(), offset_min=0):
    """Two days of 120 from 06:00. Bedtime on the second is slot 456, and its night ends at 600."""
    values = np.full(800, 120.0)
    for slots, value in changes:
        values[slots] = value
    start = at(offset_min)
    bedtimes = pd.Series([at(1440 + BEDTIME)])
    slots = prepare(values, start)["slots"]
    return describe_evenings(bedtimes, slots, readings(values, start), 144, 24, Preparation())


@pytest.mark.parametrize(("slot", "has_low"), [(456, 0), (457, 1), (600, 1), (601, 0)])
def test_one_low_value_between_bedtime_and_morning_is_a_low(slot, has_low):
    assert evening([(slot, 69)]).has_low == [has_low]


def test_gaps_of_more_than_two_hours_spoil_the_day_or_the_label():
    assert evening([(slice(300, 324), GAP)]).is_usable == [True]
    assert evening([(slice(300, 325), GAP)]).is_usable == [False]
    assert evening([(slice(500, 524), GAP)]).has_low == [0]
    unjudged = evening([(slice(500, 525), GAP)])
    assert unjudged.is_usable == [True]
    assert np.isnan(unjudged.has_low).all()


def test_a_night_that_fails_the_33_percent_rule_has_no_label():
    assert np.isnan(evening([(slice(485, 505), GAP), (slice(520, 540), GAP)]).has_low).all()


def test_a_reading_two_minutes_after_bedtime_is_not_seen_nor_used_to_bridge():
    day = evening([(454, 90), (455, GAP), (456, 300)], offset_min=2).glucose[0]
    assert list(day[-3:]) == [90, 90, 90]
