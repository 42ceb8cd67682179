"""Counts and scores from a separate implementation, on the real reference cohort."""

import numpy as np
import pandas as pd
import pytest

from glyco_pipeline.readers.folders import read_folder
from glyco_pipeline.reports.blocks import Scores
from glyco_pipeline.settings.loading import parse_settings
from glyco_pipeline.studies import STUDIES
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


@pytest.mark.slow
def test_the_published_network_trains_on_real_windows(cohort):
    short = {"profile": "published", "day_night": {"max_epochs": 2}}
    task = STUDY.task("day_night", parse_settings(short).for_study(STUDY))
    lows, highs = STUDY.model(task, "production").fit(cohort.only(["2307"]))
    assert lows["parameters"] == highs["parameters"] == 561_932
    assert highs["validation_loss"] < 0.5 * 6 * np.log(2)  # half of what a coin would get
