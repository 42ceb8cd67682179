"""Counts and scores from a separate implementation, on the real reference cohort."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

from glyco_pipeline.prepare.missingness import days_by_patient
from glyco_pipeline.readers.folders import read_folder
from glyco_pipeline.reports.blocks import Scores
from glyco_pipeline.scoring.alarm_verdicts import (
    COUNT_COLUMNS,
    compare_alarms,
    matched_trend,
    patient_counts,
    trend_by_margin,
)
from glyco_pipeline.scoring.baselines import Rule, rule_scores
from glyco_pipeline.scoring.timeline import timeline_of
from glyco_pipeline.settings.loading import parse_settings
from glyco_pipeline.studies import STUDIES
from glyco_pipeline.tasks.alarm import slots_by_patient
from glyco_pipeline_tests.helpers import DATA, cohort_of, needs_data

pytestmark = needs_data
SETTINGS, STUDY = parse_settings(), STUDIES["day_night"]


@pytest.fixture(scope="module")
def cohort():
    recordings, _ = read_folder(DATA / "reference", SETTINGS.reading)
    with cohort_of({one.patient_id: one.tables for one in recordings}) as found:
        yield found


@pytest.fixture(scope="module")
def scores(cohort):
    slots = cohort.table("windows")[["patient_id", "time"]]
    wanted = pd.concat(slots.assign(event=event) for event in ("hypo", "hyper"))
    task = STUDY.task("day_night", SETTINGS.for_study(STUDY))
    metrics = task.evaluate(task.baselines(wanted, cohort), cohort)["metrics"]
    pooled = metrics.query("period == 'all' and horizon_min == 30")
    return {key: Scores(rows) for key, rows in pooled.groupby(["event", "model"])}


def test_counts(cohort, scores):
    glucose, slots, periods = map(cohort.table, ("glucose", "slots", "periods"))
    found = {
        "readings": glucose,
        "observed_slots": slots.dropna(subset="observed_mg_dl"),
        "periods": periods,
        "periods_dropped": periods.query("not is_kept"),
        "night_slots_kept": slots.query("is_night and is_kept"),
        "prediction_slots": cohort.table("windows"),
    }
    expected = pd.read_csv(DATA / "reference-counts.csv", dtype={"patient_id": str}, index_col=0)
    for column, rows in found.items():
        assert rows["patient_id"].value_counts().to_dict() == expected[column].to_dict(), column
    for event in ("hypo", "hyper"):
        episodes = [scores[event, "trend"].value("episodes", one) for one in expected.index]
        assert episodes == list(expected[f"{event}_episodes"])


@pytest.mark.parametrize(
    ("event", "model", "expected"),
    [
        ("hypo", "threshold", [468, 6, 3, 458, 0, 0, 0]),
        ("hypo", "trend", [269, 631, 202, 458, 284, 809, 0.366]),
        ("hyper", "threshold", [1096, 13, 0, 981, 0, 0, 0]),
        ("hyper", "trend", [792, 774, 304, 981, 470, 759, 0.425]),
    ],
)
def test_baseline_scores(scores, event, model, expected):
    names = "published_tp published_fp published_fn scored_episodes warned_episodes false_alarms"
    found = [scores[event, model].value(name) for name in [*names.split(), "warning_f1"]]
    assert found == pytest.approx(expected, abs=5e-4)


def test_ranking_by_the_reading_alone(scores):
    found = [scores[event, "threshold"].value("average_precision") for event in ("hypo", "hyper")]
    assert found == pytest.approx([0.729, 0.943], abs=5e-4)


def on_the_line(slots, minutes):
    """Where the least-squares line through the last four truth values leads."""
    last = [slots["truth_mg_dl"].shift(lag).to_numpy() for lag in (3, 2, 1, 0)]
    slope = (3 * (last[3] - last[0]) + last[2] - last[1]) / 10
    return sum(last) / 4 + slope * (1.5 + minutes / 5)


def nightscout_ar2(slots):
    before, now = (np.log(slots["truth_mg_dl"].shift(lag).to_numpy() / 140) for lag in (1, 0))
    ahead = []
    for _ in range(6):
        before, now = now, 1.716 * now - 0.723 * before
        ahead.append(np.floor(140 * np.exp(now) + 0.5).clip(36, 400))
    return (sum(np.log10(value / 120) ** 2 for value in ahead) / 5 > 0.05) & (ahead[3] < 80)


def trend(slots, margin=0):
    return rule_scores(slots, "hypo", SETTINGS.preparation, [Rule(3, 3, margin)])[0] > 0


def clairvoyant(slots, for_105=None):
    if for_105 is not None and slots["patient_id"].iloc[0] == "105":
        return np.full(len(slots), for_105)
    return np.append(trend(slots)[1:], False)


def coin(chance):
    rng = np.random.default_rng(0)
    return lambda slots: rng.random(len(slots)) < chance


ALARMS_OF_LOWS = {
    "itself": (trend, "level"),
    "always on": (coin(1), "worse"),
    "silent": (coin(0), "worse"),
    "every 7th slot": (lambda slots: np.arange(len(slots)) % 7 == 0, "worse"),
    **{f"coin at {chance}": (coin(chance), "worse") for chance in (0.45, 0.2, 0.05)},
    **{f"margin {by}": (partial(trend, margin=by), "trade") for by in (-10, -1, 1, 10)},
    "off at night": (lambda slots: trend(slots) & ~slots["is_night"].to_numpy(), "trade"),
    "predictive_alert": (lambda slots: on_the_line(slots, 30) < 70, "trade"),
    "urgent_low_soon": (lambda slots: on_the_line(slots, 20) <= 55, "trade"),
    "nightscout_ar2": (nightscout_ar2, "trade"),
    "level_alert": (lambda slots: slots["observed_mg_dl"].to_numpy() < 80, "unclear"),
    "clairvoyant, stuck for one": (partial(clairvoyant, for_105=True), "unclear"),
    "clairvoyant, silent for one": (partial(clairvoyant, for_105=False), "unclear"),
    "clairvoyant": (clairvoyant, "better"),
}


@pytest.fixture(scope="module")
def counts_of(cohort):
    """From an alarm of lows to its counts; and the trend rule's at each margin."""
    slots_of, periods = slots_by_patient(cohort), cohort.table("periods")
    days = days_by_patient(periods, cohort.table("windows"))
    lines = {
        name: timeline_of(slots, "hypo", SETTINGS.preparation, SETTINGS.scoring)
        for name, slots in slots_of.items()
    }

    def counts(alarm):
        rows = {n: patient_counts(lines[n], alarm(slots_of[n]), days[n]) for n in slots_of}
        return pd.DataFrame.from_dict(rows, "index", columns=COUNT_COLUMNS)

    return counts, {
        name: trend_by_margin(slots_of[name], line, "hypo", SETTINGS.preparation)
        for name, line in lines.items()
    }


@pytest.mark.parametrize("name", ALARMS_OF_LOWS)
def test_verdicts_against_the_trend_rule(counts_of, name):
    (counts, _), (alarm, expected) = counts_of, ALARMS_OF_LOWS[name]
    assert compare_alarms(counts(alarm), counts(trend), "lows", {}).verdict == expected


@pytest.mark.parametrize(
    ("name", "expected"),
    [("margin 10", "level"), ("off at night", "worse"), ("clairvoyant", "better")],
)
def test_the_matched_rule_tells_trades_apart(counts_of, name, expected):
    counts, by_margin = counts_of
    ours = counts(ALARMS_OF_LOWS[name][0])
    assert compare_alarms(ours, matched_trend(ours, by_margin), "lows", {}).verdict == expected


@pytest.mark.slow
def test_the_published_network_trains_on_real_windows(cohort):
    short = {"profile": "published", "day_night": {"max_epochs": 2}}
    task = STUDY.task("day_night", parse_settings(short).for_study(STUDY))
    lows, highs = STUDY.model(task, "production").fit(cohort.only(["2307"]))
    assert lows["parameters"] == highs["parameters"] == 561_932
    assert highs["validation_loss"] < 0.5 * 6 * np.log(2)  # half of what a coin would get
