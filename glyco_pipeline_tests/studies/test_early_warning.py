import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from glyco_pipeline.models import dense_network
from glyco_pipeline.scoring.timeline import Timeline, timeline_of
from glyco_pipeline.settings.sections import EVENTS, Preparation, Scoring
from glyco_pipeline.store.model_files import Part
from glyco_pipeline.studies import early_warning
from glyco_pipeline.studies.early_warning import LEADS, EarlyWarning
from glyco_pipeline.studies.early_warning_revision_1 import THRESHOLDS, day_and_night_thresholds
from glyco_pipeline.tasks.alarm import AlarmTask
from glyco_pipeline_tests.helpers import GAP, a_day, dose_tables, prepare, readings

LIMITS, RULES = Preparation(), Scoring()
ALL_GROUPS = ["hours", "clock", "personal", "on_board"]


class Patient:
    def __init__(self, preparation=LIMITS, **events):
        self.preparation, self.table = preparation, dose_tables(**events).get


def swinging(seed, missing):
    rng = np.random.default_rng(seed)
    glucose = 130 + 80 * np.sin(np.arange(864) / 20) + rng.normal(0, 9, 864)
    return prepare(np.where(rng.random(864) < missing, GAP, glucose.round()))["slots"]


def moved_limits(event, move):
    return Preparation(
        **{"hypo_mg_dl": 70 + move} if event == "hypo" else {"hyper_mg_dl": 180 - move}
    )


def test_hazard_labels_by_hand():
    slots = prepare(a_day(*[120] * 20, 60, 60, 60))["slots"]
    room = early_warning.outlook(slots, LIMITS)[[10, 11, 17, 20], : LEADS + 1]
    assert early_warning.hazard_labels(room, np.zeros(4)).tolist() == [
        [0] * 9,
        [0] * 8 + [1],
        [0, 0, 1] + [-1] * 6,
        [-1] * 9,  # it has begun, so no alarm could sound
    ]


@pytest.mark.parametrize("move", [-10, 0, 25])
@pytest.mark.parametrize("event", EVENTS)
def test_labels_for_a_moved_limit_are_those_that_scoring_finds_with_it(event, move):
    slots, first = swinging(1, missing=0.2), EVENTS.index(event) * (LEADS + 1)
    room = early_warning.outlook(slots, LIMITS)[:, first : first + LEADS + 1]
    at = ~np.isnan(room[:, 0]) & slots["observed_mg_dl"].notna().to_numpy()
    labels = early_warning.hazard_labels(room[at], np.full(at.sum(), move))
    line = timeline_of(slots, event, moved_limits(event, move), RULES)
    assert np.array_equal(labels[:, 0] >= 0, line.is_open[at])
    leads = np.where(line.is_open & line.is_followed, line.lead, 0)[at]
    assert np.array_equal((labels == 1) @ np.arange(1, LEADS + 1), leads)
    assert leads.any()


@pytest.mark.parametrize("event", EVENTS)
def test_moving_a_limit_gives_the_last_hour_as_that_limit_would(event):
    slots = swinging(2, missing=0)[:800]
    table = early_warning.input_table(Patient(), slots, [])
    inputs = table.to_numpy(copy=True)
    early_warning.move_limit(inputs, table.columns, event, np.full(800, 20.0))
    expected = early_warning.input_table(Patient(moved_limits(event, 20)), slots, [])
    np.testing.assert_allclose(inputs, expected.assign(**{f"moved.{event}": 1}), atol=1e-5)


@settings(derandomize=True, database=None, deadline=None, max_examples=8)
@given(st.integers(0, 999), st.integers(0, 899))
def test_no_input_changes_when_the_future_is_cut_off(seed, cut):
    rng = np.random.default_rng(seed)
    glucose = np.where(rng.random(900) < 0.4, GAP, rng.integers(40, 400, 900))
    glucose[cut] = 100
    doses = [(minute, rng.uniform(1, 9)) for minute in np.sort(rng.integers(0, 4500, 40))]

    def inputs(length):
        slots = readings([0] * length).assign(observed_mg_dl=glucose[:length])
        meals = [dose for dose in doses if dose[0] <= 5 * (length - 1)]
        patient = Patient(meals=meals, boluses=[(at, at, units) for at, units in meals])
        table = early_warning.input_table(patient, slots, ALL_GROUPS)
        return table[slots["observed_mg_dl"].notna()]

    short = inputs(cut + 1)
    pd.testing.assert_frame_equal(short, inputs(900)[: len(short)], atol=1e-6)


@pytest.mark.parametrize("missing", [0.02, 0.7])
def test_inputs_at_a_few_slots_are_those_of_the_whole_table(missing):
    slots, patient = swinging(3, missing), Patient(meals=[(300, 40.0)])
    at = np.flatnonzero(slots["observed_mg_dl"].notna())[::11][::-1]
    few, whole = (
        early_warning.input_table(patient, slots, ALL_GROUPS, where) for where in (at, slice(None))
    )
    pd.testing.assert_frame_equal(few, whole.iloc[at], check_exact=True)


def test_a_slow_copy_keeps_every_third_reading_and_has_no_copy_itself():
    slow = early_warning.slow_copy(pd.Series(np.arange(7.0)))
    assert list(slow.dropna()) == [0, 3, 6]
    assert early_warning.slow_copy(slow) is None


def test_the_score_by_hand():
    # Starts in 1, 3, 4 and 5 slots have chances of 1/2, 1/4, 1/8 and 1/16; 1/16 is left for none.
    hazards = np.array([[0.5, 0, 0.5, 0.5, 0.5, 0, 0, 0, 0]])
    gain = 0.35 / 2 + 1 / 4 + 0.5 / 8
    score = early_warning.score_of(hazards, early_warning.lead_worths(EarlyWarning()))
    assert score == pytest.approx([gain / (gain + 1 / 16)])
    other = EarlyWarning(notice_min=10, target_slots=3)
    assert list(early_warning.lead_worths(other)) == [0.35, 1, 0.5, 0.5, 0, 0, 0, 0, 0]


def test_a_false_alarm_moves_the_score_once_it_is_known_and_for_four_weeks():
    size = 29 * 288
    everywhere = np.ones(size, bool)
    line = Timeline(RULES, np.zeros(0, int), everywhere, everywhere, np.full(size, 99))
    score, is_rule_on = np.full(size, 0.2), np.isin(np.arange(size), [50, 60])
    score[5] = 0.9
    adapted = early_warning.adapted(score, line, 0.5, is_rule_on)
    # An episode that starts 9 slots on is seen to be one 2 slots later still.
    odds = (adapted / (1 - adapted))[[15, 16, 61, 71, -1]]
    assert odds == pytest.approx(0.25 * np.array([1, 10 / 11, 1, 12 / 11, 1]))


@pytest.mark.parametrize(
    ("changes", "expected"),
    [({}, 0.36), ({"false_alarm_margin": 0}, 0.35), ({"false_alarms_per_day": 1.05}, 0.4)],
)
def test_the_threshold_lands_on_the_margin_but_a_budget_takes_a_tried_one(changes, expected):
    model = early_warning.HazardAlarm(AlarmTask("early_warning", EarlyWarning(**changes)))
    tried = {
        "thresholds": np.array([0.5, 0.4, 0.3]),
        "counts": np.array([[50, 88, 70], [55, 91, 90], [60, 93, 110]]),
        "trend_counts": np.array([50, 90, 100]),
    }
    model.parts["hypo"] = Part({"episodes": 100, "prediction_slots": 100 * 288}, tried)
    assert model.operating_point("hypo") == (pytest.approx(expected), True)


def test_a_network_predicts_without_keras_as_it_does_in_keras():
    model = dense_network.build([5, 7, 7, 3], dropout=0.5, l2=0.1)
    rng = np.random.default_rng(0)
    model.set_weights([rng.normal(size=values.shape) / 2 for values in model.get_weights()])
    inputs, weights = rng.normal(size=(20, 5)).astype(np.float32), dense_network.weights_of(model)
    of_revision_1 = {name: values[None] for name, values in weights.items()}
    for stored in (weights, of_revision_1):
        np.testing.assert_allclose(dense_network.predict(stored, inputs), model(inputs), atol=1e-6)
        np.testing.assert_allclose(dense_network.as_keras(stored)(inputs), model(inputs))


def surface(day_peak, night_peak):
    """100 episodes. A step down costs 10 false alarms, and warnings stop rising at a peak."""
    step = np.arange(len(THRESHOLDS))
    warned = [np.clip(45 - 9 * (step - peak), 0, 45) for peak in (day_peak, night_peak)]
    false = 10 * (len(step) - 1 - step)
    return np.stack([np.add.outer(false, false), np.add.outer(*warned)], axis=-1).astype(float)


def chosen(counts, **changes):
    info = {"event": "hypo", "episodes": 100, "prediction_slots": 288 * 100}
    thresholds = day_and_night_thresholds(Part(info, {"counts": counts}), EarlyWarning(**changes))
    return [int(THRESHOLDS.searchsorted(threshold)) for threshold in thresholds]


def test_revision_1_takes_a_night_threshold_only_where_it_helps():
    day, night = chosen(surface(25, 25))
    assert day == night == pytest.approx(25, abs=1)
    assert chosen(surface(28, 22)) == pytest.approx([28, 22], abs=1)
    assert len(set(chosen(surface(28, 22), night_threshold="never"))) == 1


def test_revision_1_keeps_to_a_budget_or_is_silent():
    # 0.8 a day is 80 false alarms, which is four steps down from 31 for each period.
    assert chosen(surface(25, 25), false_alarms_per_day=0.8, night_threshold="never") == [27, 27]
    assert chosen(surface(25, 25) + 5, false_alarms_per_day=0.01) == [len(THRESHOLDS)] * 2
