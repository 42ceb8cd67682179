import pandas as pd
import pytest

from glyco_pipeline.reports.forecast_sections import in_unit
from glyco_pipeline.reports.plotting import glucose_ticks, new_figure
from glyco_pipeline.reports.units import GlucoseUnit

MOLAR = GlucoseUnit("mmol/L")


def test_an_axis_in_mg_dl_gets_round_numbers_of_mmol_l_at_their_true_places():
    axis = new_figure(3).subplots()
    axis.set_ylim(0, 400)
    glucose_ticks(axis.yaxis, MOLAR)
    places = {label.get_text(): label.get_position()[1] for label in axis.get_yticklabels()}
    assert places["10"] == pytest.approx(180.156)


def test_errors_and_their_intervals_are_converted_and_ratios_are_not():
    rows = pd.DataFrame(
        {"metric": ["rmse", "rmse_over_ridge"], "value": 18.0, "ci_low": 9.0, "ci_high": 36.0},
        index=[0, 0],
    )
    scores = in_unit(rows.assign(patient_id="all"), MOLAR)
    assert scores.with_interval("rmse", MOLAR.style(1)) == "1.00 (0.50 to 2.00)"
    assert scores.value("rmse_over_ridge") == 18
