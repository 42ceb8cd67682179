import pandas as pd
import pytest

from glyco_pipeline.scoring.alarm_breakdown import cadence_of, false_alarm_causes
from glyco_pipeline.settings.sections import Preparation, Scoring
from glyco_pipeline_tests.helpers import a_day, at, prepare


@pytest.mark.parametrize(
    ("event", "values", "treated_at", "cause"),
    [
        ("hypo", [100, 75, 69, 69, 90], [10], "brief"),
        ("hypo", [100, 80], [10], "near"),
        ("hypo", [100, 70], [], "near"),
        ("hypo", [100, 81], [45], "treated"),
        ("hypo", [100, 81], [-5, 50], "unexplained"),
        ("hypo", [100] * 9 + [69], [], "brief"),
        ("hypo", [100] * 10 + [69], [], "unexplained"),
        ("hyper", [150, 181], [], "brief"),
        ("hyper", [150, 170], [], "near"),
        ("hyper", [150, 169], [], "unexplained"),
    ],
)
def test_a_false_alarm_gets_the_first_cause_that_holds(event, values, treated_at, cause):
    slots = prepare(a_day(*values))["slots"]
    treatments = pd.Series(map(at, treated_at), dtype="datetime64[us]")
    causes = false_alarm_causes(
        slots["time"][:1], slots, treatments, event, Preparation(), Scoring()
    )
    assert causes.tolist() == [cause]


def test_each_row_gets_the_cadence_of_its_own_patient_and_period():
    periods = pd.DataFrame(
        {"patient_id": list("aab"), "start_time": map(at, [0, 60, 0]), "cadence_min": [5, 15, 5]}
    )
    rows = pd.DataFrame({"patient_id": list("baa"), "time": map(at, [90, 60, 55])}, [7, 7, 1])
    assert cadence_of(rows, periods).tolist() == [5, 15, 5]
