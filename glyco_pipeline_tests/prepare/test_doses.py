import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from glyco_pipeline.errors import InputError
from glyco_pipeline.prepare.clinical_columns import body_weights
from glyco_pipeline.prepare.doses import (
    background_insulin,
    dose_totals,
    doses_on_grid,
    missing_streams,
)
from glyco_pipeline_tests.helpers import MORNING, at, dose_tables

quick = settings(max_examples=40, derandomize=True, deadline=None)


def from_morning(column, slots, **events):
    """The slots from 06:00 on."""
    return list(doses_on_grid(dose_tables(**events)).set_index("time")[column][MORNING:][:slots])


def test_a_temp_basal_replaces_the_rate_for_exactly_its_span():
    found = from_morning("basal_u", 6, basal=[(0, 1.2), (12, 2.4)], temp_basal=[(7.5, 16, 0)])
    # 0.02 U a minute until 06:07:30, nothing until 06:16, then 0.04.
    assert found == pytest.approx([np.nan, 0.1, 0.05, 0, 0.16, 0.2], nan_ok=True)


def test_a_new_temp_basal_ends_the_one_before():
    found = from_morning("basal_u", 5, basal=[(-60, 1.2)], temp_basal=[(0, 60, 6), (5, 10, 0)])
    assert found == pytest.approx([0.1, 0.5, 0, 0.1, 0.1])


def test_without_a_scheduled_rate_only_the_temp_basal_is_known():
    found = from_morning("basal_u", 3, temp_basal=[(0, 5, 1.2)])
    assert found == pytest.approx([np.nan, 0.1, np.nan], nan_ok=True)


def test_a_dual_bolus_is_part_at_once_and_part_spread():
    assert from_morning("bolus_u", 5, boluses=[(0, 0, 2), (0, 15, 3)]) == [2, 1, 1, 1, 0]


def test_a_meal_in_a_mistyped_year_is_accounted_for_and_makes_no_slots():
    tables = dose_tables(meals=[(1, 40), (10**8, 25)])
    doses = doses_on_grid(tables)
    assert len(doses) == 3 * 288
    assert dose_totals(tables, doses)[-1][1:] == (
        True,
        "40 of 65, with 25 recorded outside the grid",
    )
    assert not dose_totals(tables, doses.assign(carbs_g=0.0))[-1][1]


def test_long_acting_insulin_is_released_over_the_next_day():
    doses = doses_on_grid(dose_tables(long_acting=[(0, 28.8)])).set_index("time")
    released = background_insulin(doses)
    assert released[:MORNING].isna().all()
    assert list(released[at(5) : at(1440)]) == pytest.approx([0.1] * 288)


MINUTE = st.floats(0, 600).map(lambda minute: round(minute, 1))
SPANS = st.lists(st.tuples(MINUTE, st.integers(0, 120), st.floats(0, 10)), max_size=5).map(
    lambda rows: [(start, start + length, amount) for start, length, amount in rows]
)


@quick
@given(SPANS)
def test_boluses_are_conserved_and_never_early(boluses):
    doses = doses_on_grid(dose_tables(boluses=boluses))
    minutes = (doses["time"] - MORNING).dt.total_seconds().to_numpy() / 60
    given_by_then = sum(
        dose * (np.interp(minutes, [start, end], [0, 1]) if end > start else minutes >= start)
        for start, end, dose in boluses
    )
    assert (doses["bolus_u"].cumsum() <= given_by_then + 1e-9).all()
    assert doses["bolus_u"].sum() == pytest.approx(sum(dose for *_, dose in boluses))


@quick
@given(st.dictionaries(st.integers(1, 600), st.floats(0, 5), max_size=5), SPANS)
def test_basal_matches_a_pump_stepped_minute_by_minute(rates, temps):
    temps = sorted(
        {round(start): (round(start), round(end), r) for start, end, r in temps}.values()
    )
    rate, temp, delivered = 1.0, (0, 0, 0), []
    for minute in range(800):
        rate = rates.get(minute, rate)
        temp = next((one for one in temps if one[0] == minute), temp)
        delivered.append((temp[2] if minute < temp[1] else rate) / 60)
    found = from_morning("basal_u", 161, basal=[(0, 1.0), *rates.items()], temp_basal=temps)
    assert found[1:] == pytest.approx(np.reshape(delivered, (-1, 5)).sum(axis=1), abs=1e-9)


def test_injections_count_as_basal_and_a_missing_stream_is_named():
    rows = {"basal": 0, "temp_basal": 0, "long_acting": 3, "boluses": 0, "meals": 0}
    assert missing_streams(rows, ["basal"]) is None
    assert missing_streams(rows, ["basal", "boluses", "meals"]).endswith("no boluses and no meals")


@pytest.mark.parametrize(
    ("header", "expected"),
    [("Weight (kg)", 150), ("body_weight", 150), ("weight_lbs", 68.04), ("birth weight", None)],
)
def test_weight_in_the_clinical_file(header, expected):
    rows = pd.DataFrame({"patient_id": ["a", "b"], "name": header, "number": [150, np.nan]})
    found = body_weights(rows, "facts.csv")
    assert found == ({"a": pytest.approx(expected, abs=0.01)} if expected else {})


def test_a_weight_in_grams_is_refused_with_its_line():
    rows = pd.DataFrame([{"patient_id": "a", "name": "weight", "number": 7e4, "source_line": 3}])
    with pytest.raises(InputError, match=r"facts\.csv, line 3: 70000 in column 'weight'"):
        body_weights(rows, "facts.csv")
