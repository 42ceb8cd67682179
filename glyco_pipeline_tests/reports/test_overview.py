"""A guest joins a table only if it has all of the hosts' slots."""

import numpy as np
import pandas as pd

from glyco_pipeline.reports.overview import AlarmContest, Venue, forecast_contest
from glyco_pipeline.settings.loading import parse_settings
from glyco_pipeline.settings.sections import Scoring
from glyco_pipeline_tests.helpers import a_day, cohort_of, readings


def test_a_15_minute_sensors_day_has_96_slots():
    with cohort_of({"p": {"glucose": readings([120] * 96, step_min=15)}}) as cohort:
        rows = cohort.table("windows")[["time"]].assign(event="hypo")
        twice = rows.assign(decision=rows.index.isin([10, 30]))
        contest = AlarmContest("hypo", "lows", Venue(["ours"]), Scoring())
        contest.add(cohort, {"ours": twice, "trend": rows.assign(decision=False)})
        table = contest.result({}, 0).tables[0]
    assert len(rows) == 96
    assert table.rows[0]["False alarms a day"].startswith("2.00")


def test_a_guest_forecast_changes_no_figure_of_the_host():
    settings = parse_settings({}, {})
    with cohort_of({"p": {"glucose": readings(a_day(*range(200, 120, -2)))}}) as cohort:
        rows = cohort.table("windows")[["patient_id", "time"]]
        rows = rows.assign(horizon_min=30, lower_mg_dl=np.nan, upper_mg_dl=np.nan)
        series = {
            name: rows.assign(model=name, forecast_mg_dl=value)
            for name, value in (("ours", 120), ("persistence", 125), ("easy", 120), ("all", 130))
        }
        series["easy"] = series["easy"][40:]
        series["all"] = series["all"].assign(lower_mg_dl=0, upper_mg_dl=1000)

        def table(names, venue):
            chosen = {name: series[name] for name in names}
            contest = forecast_contest(30, chosen, {}, venue, cohort, settings)
            return pd.DataFrame(contest.tables[0].rows).set_index("Model")

        alone, joined = (table(n, Venue(["ours"])) for n in (["ours", "persistence"], series))
        apart = table(series, Venue(["easy"], "easy"))
    pd.testing.assert_frame_equal(joined.drop("all"), alone)
    assert list(joined.loc["all", ["Interval coverage", "Mean width"]]) == ["100.0%", "1000"]
    assert apart["RMSE"].str[:3].to_dict() == {"persistence": "5.0", "easy": "0.0"}
