from functools import partial
from unittest.mock import Mock

import pandas as pd
import pytest

from glyco_pipeline.steps.extra_tables import EXTRA_STEPS
from glyco_pipeline.store import contracts, suites, warehouse
from glyco_pipeline.store.audit import recount_patients, total_of
from glyco_pipeline_tests.helpers import (
    GAP,
    REPOSITORY,
    a_day,
    cohort_of,
    dose_tables,
    prepare,
    readings,
)


def failures(table, frame):
    return [str(outcome) for outcome in suites.validate(table, frame) if not outcome.passed]


def glucose(values):
    return contracts.conform("glucose", readings(values).assign(patient_id="p"))


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (glucose([100, 900, 100]), "1 of 3 rows unexpected, such as 900"),
        (glucose([25, 25, 100]), "median to be between"),
        (pd.concat([glucose([100])] * 2, ignore_index=True), "to be unique"),
        (glucose([100]).assign(surname="x"), "columns to match set"),
    ],
)
def test_a_breach_is_reported_with_what_was_observed(frame, message):
    (failure,) = failures("glucose", frame)
    assert message in failure


def test_a_batch_gives_each_patient_the_outcomes_they_would_get_alone():
    sound = [glucose([100, 110, 130]), glucose([90, 95])]  # at the same times as each other
    faulty = [glucose([100, 900]), glucose([25, 25, 100]), pd.concat([glucose([100])] * 2)]
    frames = [*sound, glucose([]), *(frame.reset_index(drop=True) for frame in faulty)]
    alone = [suites.validate("glucose", frame) for frame in frames]
    assert [all(outcome.passed for outcome in own) for own in alone] == [True] * 2 + [False] * 4
    assert suites.validate_each("glucose", frames) == alone
    for fault in range(3, 6):  # each kind must also show when it is the only one
        assert suites.validate_each("glucose", [frames[0], frames[fault]]) == alone[::fault][:2]


def test_a_sound_batch_takes_as_many_runs_of_the_suite_as_two_patients(monkeypatch):
    monkeypatch.setattr(suites, "_results", spy := Mock(wraps=suites._results))
    suites.validate_each("glucose", [glucose([100 + number] * 3) for number in range(20)])
    assert spy.call_count == 2  # the rows, and the statistics


def test_the_warehouse_meets_every_contract(finished_site):
    with warehouse.connect(finished_site.home / "warehouse.duckdb") as connection:
        for path in (REPOSITORY / "data_contracts").glob("*.json"):
            if path.stem in EXTRA_STEPS:  # beside the warehouse
                continue
            rows = connection.table(path.stem).df()
            if "patient_id" in rows:
                rows = rows[rows["patient_id"] == "sim-01"]
            assert failures(path.stem, rows) == []


@pytest.mark.parametrize(
    ("tampering", "offending"),
    [
        ("SELECT 1", 0),
        ("INSERT INTO windows (patient_id, time) VALUES ('p', '2024-01-01 22:00')", 1),
        (
            "INSERT INTO windows (patient_id, time) VALUES ('p', '2030-1-1'), ('q', '2024-1-1')",
            2,
        ),
        # The stored verdict still says kept, and only a recount shows otherwise.
        ("UPDATE slots SET observed_mg_dl = NULL WHERE hour(time) BETWEEN 6 AND 11", 192),
    ],
)
def test_the_audit_finds_windows_of_failed_periods(tampering, offending):
    with warehouse.connect(None) as connection:
        for name, frame in prepare([*a_day(), 120, GAP]).items():
            warehouse.append(connection, name, contracts.to_arrow(name, frame))
        connection.execute(tampering).fetchall()
        audit = total_of(recount_patients(connection, 0.33).values())
    assert (audit["offending_windows"], audit["periods_dropped"]) == (offending, 1)


def test_the_audit_covers_every_batch_of_patients(monkeypatch):
    monkeypatch.setattr("glyco_pipeline.store.audit.batches", partial(warehouse.batches, size=2))
    with cohort_of({name: dose_tables([*a_day(), 120]) for name in "Bacde"}) as cohort:
        cohort.connection.execute(
            "UPDATE periods SET is_kept = false WHERE patient_id IN ('B', 'e')"
        )
        audit = total_of(recount_patients(cohort.connection, 0.33).values())
    assert (audit["windows"], audit["offending_windows"], audit["periods"]) == (
        5 * 192,
        2 * 192,
        10,
    )
