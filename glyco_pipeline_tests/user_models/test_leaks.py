"""Every leak is refused, and nothing honest is."""

import itertools
import re
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest

from glyco_pipeline.errors import ModelError
from glyco_pipeline.prepare.channels import INPUTS, channels
from glyco_pipeline.settings.sections import Preparation
from glyco_pipeline.steps import leak_check
from glyco_pipeline.steps.live_cohort import live_cohort
from glyco_pipeline.user_models import leaks
from glyco_pipeline.user_models.changes import Change
from glyco_pipeline.user_models.leak_probes import plan_probes
from glyco_pipeline_tests.helpers import DATA, cohort_of, needs_data
from glyco_pipeline_tests.user_models.features import HONEST, LEAKS, g, on_board


def person_of(name, tables):
    with cohort_of({name: tables}) as cohort:
        slots = cohort.table("slots")
        frame = channels(slots, cohort.table("doses"), INPUTS)
    return leaks.Person(name, frame, slots["observed_mg_dl"].set_axis(frame.index))


@pytest.fixture(scope="module")
def person(recordings):
    return person_of("sim-03", recordings["sim-03"])


@pytest.fixture
def few_probes(monkeypatch):
    """The slow test has them all."""
    monkeypatch.setattr(leaks, "_affordable_probes", lambda *_: 20)


def check(feature, *people):
    def function(frame):
        times = frame.index
        return pd.DataFrame(feature(frame)).astype(float).set_axis(times)

    return leaks.check_features(function, lambda: function, people, len(people), Preparation())


@pytest.mark.parametrize("name", LEAKS)
def test_a_leak_is_refused(person, name):
    assert check(LEAKS[name], person)["refusal"].startswith("it reads the future")


@pytest.mark.parametrize("name", HONEST)
def test_an_honest_feature_passes(person, name, few_probes):
    result = check(HONEST[name], person)
    assert (result["passed"], result["refusal"]) == (True, None)
    assert not any("date" in warning or "failed" in warning for warning in result["warnings"])


@pytest.mark.slow
@needs_data
def test_on_a_real_recording():
    from glyco_pipeline.readers.folders import read_folder
    from glyco_pipeline.readers.options import Reading

    found = {each.patient_id: each for each in read_folder(DATA / "reference", Reading())[0]}
    person = person_of("2307", found["2307"].tables)
    assert [name for name, leak in LEAKS.items() if check(leak, person)["passed"]] == []
    assert [name for name, honest in HONEST.items() if not check(honest, person)["passed"]] == []


def test_a_refusal_names_the_column_person_time_and_probe(person, few_probes):
    """The leak lies in one slot of the second person alone."""
    at = person.readings[1000:].first_valid_index()
    other = person._replace(name="first", frame=person.frame[:900], readings=person.readings[:900])

    def feature(rows):
        return (1000 * g(rows).shift(-1)).where(rows.index == at, 0).rename("once")

    assert re.fullmatch(
        rf"it reads the future: the input 'once' at {at} goes from \d+ to nan when patient "
        rf"sim-03's data after {at} is cut away \(probe: its own jumps and extremes\)\. If .*",
        check(feature, other, person)["refusal"],
    )


def test_a_table_keyed_by_time_gets_a_warning(person, few_probes):
    table = g(person.frame).shift(-4)
    result = check(lambda rows: table.reindex(rows.index), person)
    assert result["passed"] and "28 years" in result["warnings"][0]


def test_a_function_that_cannot_be_probed_is_not_checked(person, few_probes):
    def fussy(rows):
        if not rows.equals(person.frame):
            raise ValueError
        return g(rows)

    result = check(fussy, person)
    assert (result["passed"], result["refusal"]) == (False, None)
    assert result["note"].startswith("not checked")
    assert any("not checked" in warning for warning in result["warnings"])


def test_only_those_who_were_probed_are_counted(person, few_probes):
    other = person._replace(name="other", frame=person.frame + 1000)

    def fussy(rows):
        assert g(rows).iloc[0] < 1000 or rows.equals(other.frame)
        return g(rows)

    result = check(fussy, person, other)
    assert result["note"].endswith("of 1 person")
    assert any("not checked for leaks on 1 person" in each for each in result["warnings"])


def test_rounding_gets_a_hint(person, few_probes):
    with np.errstate(invalid="ignore"):
        assert "rounding" in check(lambda rows: np.sqrt(on_board(rows, float)), person)["refusal"]
    assert "rounding" not in check(LEAKS["a coming high"], person)["refusal"]


@pytest.fixture(scope="module")
def restless():
    """70 days of waves, with larger steps than their one spike, and one fall from 55 to 53."""
    values = np.round(150 + 95 * np.sin(np.arange(20_000) / 9))
    values[[1003, 1004]] = values[1002]
    values[1003] += 21
    values[np.flatnonzero(values == 55)[5] + 1] = 53
    values[2000:] += 60 * (np.arange(18_000) // 300 % 2)
    times = pd.date_range("2024-01-01", periods=len(values), freq="5min")
    readings = pd.Series(values, times)
    return leaks.Person("restless", readings.to_frame("glucose_mg_dl"), readings)


def cuts_of(person):
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=len(person.frame)))
    probes = plan_probes(person.frame, noise, person.readings, Preparation(), 10_000)
    return np.array([probe.last for probe in probes if probe.future == "cut"])


def test_a_cut_falls_on_a_spike(restless):
    assert 1003 in cuts_of(restless)


def test_the_cuts_cover_every_level_rising_and_falling(person):
    readings = person.readings.dropna()
    steps = pd.DataFrame({"now": readings, "then": readings.shift(-1)})
    cut = steps.loc[person.frame.index[cuts_of(person)]]

    def passed_levels(steps):
        return {
            (level, now < then)
            for now, then in steps.dropna().round().astype(int).to_numpy()
            for level in range(min(now, then), max(now, then))
        }

    assert passed_levels(cut) == passed_levels(steps)


def test_a_cut_falls_just_before_54(restless):
    assert {restless.readings.argmin() - slots for slots in (1, 3)} <= set(cuts_of(restless))


def test_a_busy_machine_takes_no_probe_away(person, monkeypatch):
    """Each call seems to take 0.2 s by the clock, and there are 100 people to probe."""
    planned = []
    monkeypatch.setattr(leaks, "perf_counter", itertools.count(step=0.2).__next__)
    monkeypatch.setattr(leaks, "plan_probes", lambda *given: planned.append(given[-1]) or [])
    leaks.check_features(pd.DataFrame.diff, lambda: pd.DataFrame.diff, [person], 100, Preparation())
    monkeypatch.setattr(leaks, "perf_counter", itertools.count(step=2).__next__)
    leaks.check_features(pd.DataFrame.diff, lambda: pd.DataFrame.diff, [person], 100, Preparation())
    assert planned[0] > 2000 and planned[1] == 30  # a function that waits is still limited


STATEFUL = """
seen, drawn = {{}}, np.random.default_rng().random()
def feature(rows):
    glucose = rows["glucose_mg_dl"]
    return {}
m = glyco.Alarm(Ridge(), features=feature)
"""


@pytest.mark.parametrize(
    ("expression", "outcome"),
    [
        ("seen.setdefault(0, glucose).shift(-4).reindex(rows.index)", "it reads the future"),
        ("glucose - seen.setdefault(rows.index[0], glucose.mean())", "it reads the future"),
        ("seen.setdefault((rows.index[0], len(rows)), glucose.diff())", "its features stayed"),
        ("np.random.default_rng().random(len(rows))", "it is not repeatable"),
        ("glucose * drawn", "it is not repeatable"),
    ],
)
def test_a_function_with_a_memory(declare, recordings, few_probes, expression, outcome):
    study, task = declare(STATEFUL.format(expression))
    with cohort_of({"sim-03": recordings["sim-03"]}) as cohort:
        assert study.model(task).check_features(cohort)["note"].startswith(outcome)


def from_file_to_prediction(declare, recordings, text, tables=None):
    study, task = declare(text)
    model = study.model(task)
    with cohort_of({"sim-02": recordings["sim-02"]}) as cohort:
        model.fit(cohort)
    with live_cohort({"sim-03": tables or recordings["sim-03"]}, task, {}) as cohort:
        return leak_check.check_for_leaks(model, cohort)["note"]


IN_A_PIPELINE = """
def step(x):
    return {}
m = glyco.Forecast(make_pipeline(FunctionTransformer(step), Ridge()), horizons_min=[30], members=2)
"""


@pytest.mark.parametrize(
    ("expression", "outcome"),
    [
        pytest.param("np.roll(x, -1, axis=0)", "it reads the future", marks=pytest.mark.slow),
        ("x - x.mean(axis=0)", "it reads the future"),
        (
            "x + (np.abs(x[:, -1:] - 120) < 3) * 0.01 * np.roll(x, -1, axis=0)",
            "it reads the future: the estimator's output '30_min'",
        ),
        ("x + np.random.default_rng().random(x.shape)", "it is not repeatable"),
        pytest.param("np.vstack([x[:1], x[:-1]])", "nothing changed", marks=pytest.mark.slow),
    ],
)
def test_an_estimator_that_looks_at_other_rows(declare, recordings, expression, outcome):
    note = from_file_to_prediction(declare, recordings, IN_A_PIPELINE.format(expression))
    assert note.startswith(outcome)


def test_renamed_inputs_are_compared_from_file_to_prediction():
    times = pd.date_range("2024-01-01", periods=2, freq="5min")
    whole = pd.DataFrame({"time": times, "over 100": [0.0, 1.0]})
    cut = pd.DataFrame({"time": times[:1], "over 90": [1.0]})
    assert "goes from 0 to 1" in leak_check._changes({"input": whole}, {"input": cut}, times[0])


@pytest.mark.parametrize("cut_gives", [ModelError("too short"), {}])
def test_a_model_that_survives_no_cut_is_not_checked(recordings, monkeypatch, caplog, cut_gives):
    times = recordings["sim-03"]["glucose"]["time"].dt.round("5min")
    whole = {"prediction": pd.DataFrame({"time": times, "forecast_mg_dl": 100.0})}
    monkeypatch.setattr(leak_check, "_outputs", Mock(side_effect=[whole, *[cut_gives] * 5]))
    cohort = Mock(patients=["sim-03"], **{"only.return_value.table": recordings["sim-03"].get})
    result = leak_check.check_for_leaks(Mock(**{"task.preparation": Preparation()}), cohort)
    assert (result["passed"], result["refusal"]) == (False, None)
    assert result["note"].startswith("not checked") and "not checked" in caplog.text


def test_the_next_patient_is_tried_when_one_survives_no_cut(recordings, monkeypatch):
    times = recordings["sim-03"]["glucose"]["time"].dt.round("5min")
    whole = {"prediction": pd.DataFrame({"time": times, "forecast_mg_dl": 100.0})}
    seen = []

    def outputs(model, patient, tables):
        seen.append(patient)
        return {} if seen.count("a") > 1 and patient == "a" else whole

    monkeypatch.setattr(leak_check, "_outputs", outputs)
    cohort = Mock(patients=["a", "b"], **{"only.return_value.table": recordings["sim-03"].get})
    result = leak_check.check_for_leaks(Mock(**{"task.preparation": Preparation()}), cohort)
    assert result["note"].startswith("nothing changed when patient b's")


@pytest.mark.parametrize(
    ("before", "after", "has_hint"), [(0, 1e-4, True), (5000, 5000.1, True), (5000, 5010, False)]
)
def test_a_small_share_of_a_large_value_may_be_rounding(before, after, has_hint):
    assert ("float64" in Change("x", pd.Timestamp(0), before, after).hint) == has_hint


def test_no_cut_moves_the_start_of_the_grid(declare, recordings):
    """The recording begins and ends within one night, whose row every cut would take away."""
    tables = recordings["sim-03"]
    start = tables["glucose"]["time"].min().normalize() + pd.Timedelta(hours=47)
    end = start + pd.Timedelta(hours=7)
    night = tables["sleep"][:1].assign(start_time=start - pd.Timedelta(minutes=20), end_time=end)
    glucose = tables["glucose"][tables["glucose"]["time"].between(start, end)]
    text = "m = glyco.Forecast(Ridge(), features=lambda rows: rows - rows.expanding().mean())"
    note = from_file_to_prediction(
        declare, recordings, text, tables | {"glucose": glucose, "sleep": night}
    )
    assert re.fullmatch("nothing changed .* at [1-5] moments", note)


@pytest.mark.slow
def test_a_feature_may_need_more_than_the_last_days(declare, recordings):
    text = """
def feature(rows):
    assert len(rows) > 5 * 288
    return rows.diff().fillna(0)
m = glyco.Forecast(Ridge(), features=feature)
"""
    assert from_file_to_prediction(declare, recordings, text).startswith("nothing changed")


@pytest.mark.parametrize("beyond", [pytest.param("< 70", marks=pytest.mark.slow), "> 180"])
def test_the_cuts_aim_at_both_limits(declare, recordings, beyond):
    feature = f"lambda rows: (rows.shift(-1) {beyond}) & ~(rows {beyond})"
    tables = recordings["sim-03"]
    wave = np.round(130 + 70 * np.sin(np.arange(len(tables["glucose"])) / 50))
    tables = tables | {"glucose": tables["glucose"].assign(glucose_mg_dl=wave)}
    text = f"m = glyco.Alarm(Ridge(1e12), features={feature})"
    assert "the input 'feature" in from_file_to_prediction(declare, recordings, text, tables)
