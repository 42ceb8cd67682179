"""Every leak is refused, and nothing honest is."""

import re

import numpy as np
import pandas as pd
import pytest

from glyco_pipeline.prepare.channels import INPUTS, channels
from glyco_pipeline.settings.sections import Preparation
from glyco_pipeline.steps.leak_check import check_for_leaks
from glyco_pipeline.steps.live_cohort import live_cohort
from glyco_pipeline.user_models import leaks
from glyco_pipeline_tests.helpers import DATA, cohort_of, needs_data
from glyco_pipeline_tests.user_models.features import HONEST, LEAKS, g


def person_of(name, tables):
    with cohort_of({name: tables}) as cohort:
        slots = cohort.table("slots")
        frame = channels(slots, cohort.table("doses"), INPUTS)
    return leaks.Person(name, frame, slots["observed_mg_dl"].set_axis(frame.index))


@pytest.fixture(scope="module")
def person(recordings):
    return person_of("sim-03", recordings["sim-03"])


def check(feature, *people):
    def function(frame):
        times = frame.index
        return pd.DataFrame(feature(frame)).astype(float).set_axis(times)

    return leaks.check_features(function, lambda: function, people, len(people), Preparation())


@pytest.mark.parametrize("name", LEAKS)
def test_a_leak_is_refused(person, name):
    assert check(LEAKS[name], person)["refusal"].startswith("it reads the future")


@pytest.mark.parametrize("name", HONEST)
def test_an_honest_feature_passes(person, name, monkeypatch):
    monkeypatch.setattr(leaks, "_MOST_SECONDS_A_PERSON", 0.1)  # the slow test has all the probes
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


def test_a_refusal_names_the_column_person_time_and_probe(person):
    """The leak lies in one slot of the second person alone."""
    at = person.readings[1000:].first_valid_index()
    other = person._replace(name="first", frame=person.frame[:900], readings=person.readings[:900])

    def feature(rows):
        return (1000 * g(rows).shift(-1)).where(rows.index == at, 0).rename("once")

    assert re.fullmatch(
        rf"it reads the future: the input 'once' at {at} goes from \d+ to nan when patient "
        rf"sim-03's data after {at} is cut away \(probe: its own jumps and extremes\)",
        check(feature, other, person)["refusal"],
    )


def test_a_table_keyed_by_time_gets_a_warning(person):
    table = g(person.frame).shift(-4)
    result = check(lambda rows: table.reindex(rows.index), person)
    (warning,) = result["warnings"]
    assert result["passed"] and "28 years" in warning


def test_a_function_that_cannot_be_probed_gets_a_warning(person):
    def fussy(rows):
        if not rows.equals(person.frame):
            raise ValueError
        return g(rows)

    assert any("failed on most probes" in warning for warning in check(fussy, person)["warnings"])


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
def test_a_function_with_a_memory(declare, recordings, monkeypatch, expression, outcome):
    monkeypatch.setattr(leaks, "_MOST_SECONDS_A_PERSON", 0.1)
    study, task = declare(STATEFUL.format(expression))
    with cohort_of({"sim-03": recordings["sim-03"]}) as cohort:
        assert study.model(task).check_features(cohort)["note"].startswith(outcome)


def from_file_to_prediction(declare, recordings, text, tables=None):
    study, task = declare(text)
    model = study.model(task)
    with cohort_of({"sim-02": recordings["sim-02"]}) as cohort:
        model.fit(cohort)
    with live_cohort({"sim-03": tables or recordings["sim-03"]}, task, {}) as cohort:
        return check_for_leaks(model, cohort)["note"]


IN_A_PIPELINE = """
def step(x):
    return {}
m = glyco.Forecast(make_pipeline(FunctionTransformer(step), Ridge()), horizons_min=[30], members=2)
"""


@pytest.mark.parametrize(
    ("expression", "outcome"),
    [
        ("np.roll(x, -1, axis=0)", "it reads the future"),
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
