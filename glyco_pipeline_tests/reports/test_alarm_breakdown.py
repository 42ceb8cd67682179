import pandas as pd

from glyco_pipeline.reports.alarm_breakdown import sensor_table, spread_table
from glyco_pipeline.reports.alarm_sections import per_patient
from glyco_pipeline.reports.blocks import Evidence, number
from glyco_pipeline.settings.sections import Scoring
from glyco_pipeline_tests.helpers import at, cohort_of, readings

SERIES = {"event": "hypo", "trained_on": "all", "period": "all", "horizon_min": 30}


def evidence_of(cohort, patients, predictions, **tables):
    return Evidence("own", cohort, patients, predictions, tables, Scoring(), {}, [], "")


def metrics(**values):
    """For each metric and model, the values of the patients a, b and c."""
    rows = [
        {"metric": metric, "model": model, "patient_id": patient, "value": value, **SERIES}
        for metric, by_model in ({"warning_f1": {"own": [0], "trend": [0]}} | values).items()
        for model, of_model in by_model.items()
        for patient, value in zip("abc", of_model, strict=False)
    ]
    return pd.DataFrame(rows)


def test_fewer_false_alarms_are_ahead_and_somebody_without_episodes_is_not_counted():
    scores = metrics(
        warning_recall={"own": [0.8, 0.4, None], "trend": [0.5, 0.4, None]},
        false_alarms_per_day={"own": [1, 2, 6], "trend": [2, 3, 4]},
    )
    in_time, _, false = spread_table(evidence_of(None, list("abc"), None, metrics=scores)).rows
    assert list(in_time.values())[-3:] == ["1", "1", "0"]
    assert list(false.values())[2:] == [
        *("2.00 (1.50 to 4.00)", "1.00 to 6.00", "3.00 (2.50 to 3.50)", "2", "0", "1")
    ]


def test_a_15_minute_sensor_gets_its_own_counts_by_the_clock():
    recordings = {"a": readings([120] * 288), "b": readings([120] * 96, step_min=15)}
    with cohort_of({name: {"glucose": rows} for name, rows in recordings.items()}) as cohort:
        series = {"model": "trend", "time": at(60), **SERIES}
        evidence = evidence_of(
            cohort,
            list(recordings),
            cohort.table("windows").assign(model="trend", event="hypo"),
            metrics=metrics(),
            episodes=pd.DataFrame(
                {"patient_id": list("abb"), "lead_min": [15, 5, 0], "is_scored": True, **series}
            ),
            alarms=pd.DataFrame({"patient_id": list("ab"), "verdict": "false", **series}),
        )
        fast, slow = (list(row.values())[3:] for row in sensor_table(evidence, ["trend"]).rows)
    assert fast == ["1", "1", "1.00", "1.00", "1.00"]
    assert slow == ["1", "2", "0.00", "0.50", "1.00"]


def test_a_large_cohort_shows_percentiles_and_those_furthest_behind():
    patients = [f"p{at:03}" for at in range(101)]
    warned = {"own": range(101), "trend": [3] * 101}
    scores = pd.DataFrame(
        {"metric": metric, "model": model, "patient_id": patient, "value": value, **SERIES}
        for metric in ("warned_episodes", "warning_f1")
        for model, values in warned.items()
        for patient, value in zip(patients, values, strict=True)
    )
    spread, behind, _ = per_patient(evidence_of(None, patients, None, metrics=scores))
    assert [row["Warned in time"] for row in spread.rows] == ["5", "25", "50", "75", "95"]
    assert [row["Patient"] for row in behind.rows] == patients[:3]


def test_what_rounds_to_zero_has_no_minus_sign():
    shown = [number(-0.001, style) for style in ("+.2f", ".2f", ".0%", ".3f")]
    assert shown == ["0.00", "0.00", "0%", "-0.001"]
