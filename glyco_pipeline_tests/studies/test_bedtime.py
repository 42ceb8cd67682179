"""How `bedtime` chooses its model, whom that serves, and what its report says."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.metrics import confusion_matrix, roc_auc_score

import glyco_pipeline
from glyco_pipeline.prepare.bedtime_features import HISTORY
from glyco_pipeline.scoring.bedtime_metrics import CONFUSION
from glyco_pipeline.settings.project import recall_project
from glyco_pipeline.steps.export import portable_networks
from glyco_pipeline.steps.live_cohort import live_cohort
from glyco_pipeline.steps.study_data import task_of
from glyco_pipeline.steps.warehouse import open_cohort
from glyco_pipeline.store.artifacts import read_stamp
from glyco_pipeline.store.home import open_home
from glyco_pipeline.studies import base
from glyco_pipeline.studies.bedtime import STUDY
from glyco_pipeline.studies.bedtime_candidates import choose, validation_folds
from glyco_pipeline.studies.bedtime_materials import count_days
from glyco_pipeline.studies.bedtime_settings import Bedtime
from glyco_pipeline.tasks.bedtime import BedtimeTask, Nights
from glyco_pipeline_tests.helpers import GAP, cohort_of, dose_tables, readings, sleep, write_xml
from glyco_pipeline_tests.pipeline.test_multivariate_studies import results

TASK = BedtimeTask("bedtime", Bedtime(candidates=["glucose", "day", "history"]))
PEOPLE = ["sim-01", "sim-02", "sim-04"]  # the last has no meals


def chosen_when_lows_follow(feature):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.normal(size=(600, len(HISTORY))), columns=HISTORY)
    rows["has_low"] = rng.random(600) < expit(2 * rows[feature])
    rows["patient_id"] = np.arange(600) // 100
    return choose(Nights(rows, {}), rows["patient_id"], TASK).info


@pytest.mark.parametrize(
    ("feature", "candidate"), [("glucose", "glucose"), ("lowest", "day"), ("low_nights", "history")]
)
def test_validation_chooses_the_smallest_model_that_has_the_cause(feature, candidate):
    info = chosen_when_lows_follow(feature)
    assert info["candidate"] == candidate
    assert [row["candidate"] for row in info["validation"] if row["chosen"] != "no"] == [candidate]


def test_validation_holds_out_whole_people_or_one_persons_stretches_of_time():
    groups = pd.Series([*"abcabca"])
    assert sorted("".join(groups[held]) for held in validation_folds(groups, 4)) == [
        "aaa",
        "bb",
        "cc",
    ]
    alone = validation_folds(pd.Series([*"aaaa"]), 2)
    assert [held.tolist() for held in alone] == [[1, 1, 0, 0], [0, 0, 1, 1]]


def week(low_slots=(), gap_slots=()):
    """From 06:00, so that the bedtimes are slots 168, 456, 744 and so on."""
    values = np.full(7 * 288 + 140, 120.0)
    values[[*low_slots]], values[[*gap_slots]] = 60, GAP
    return values


def test_tonights_low_reaches_tomorrows_features_and_not_tonights():
    recordings = {"low": week([745]), "quiet": week()}
    with cohort_of({k: {"glucose": readings(v)} for k, v in recordings.items()}) as cohort:
        low, quiet = (TASK.samples(cohort.only([name])) for name in recordings)
    assert low["has_low"].tolist() == [0, 1, 0, 0, 0, 0]
    assert (low[[*HISTORY]] != quiet[[*HISTORY]]).any(axis=1).tolist() == [0, 0, 1, 1, 1, 1]


def test_the_days_before_and_after_exclusions():
    tables = dose_tables(week([745, 1040], range(900, 925))) | {"sleep": sleep()}
    task = BedtimeTask("bedtime", Bedtime(test_days=2))
    with live_cohort({"p": tables}, task, {}) as cohort:
        counts = pd.DataFrame(count_days(task, cohort)).set_index("Part")
    columns = ["Days", "Slots missing", "Lows", "Days kept", "Lows kept"]
    assert counts[columns].to_numpy().tolist() == [[4, 25, 2, 3, 1], [2, 0, 0, 2, 0]]


def test_a_patient_without_meals_is_in_all_but_the_thesiss_tables(finished_multivariate):
    predictions, metrics, page = results(finished_multivariate, "bedtime")
    of_fourth = predictions[predictions["patient_id"] == "sim-04"]
    assert {name.partition(":later")[0] for name in of_fourth["model"]} == {
        "bedtime",
        "bedtime_glucose",
        "recent_nights",
    }
    assert "was scored on 3 of 4 patients" in page
    assert re.search(r"\d of 4 folds chose", page)

    nights = pd.read_parquet(finished_multivariate.home / "studies/bedtime/metrics/nights.parquet")
    rows = predictions.merge(nights.dropna(subset="has_low")).query("patient_id != 'sim-04'")
    thesis, own = (rows[rows["model"] == model] for model in ("bedtime:thesis", "bedtime"))
    value = metrics.query("model == 'bedtime:thesis' and patient_id == 'all'")
    value = value.set_index("metric")["value"]
    aucs = [roc_auc_score(some["has_low"], some["score"]) for some in (thesis, own)]
    assert value["roc_auc_gain_over_bedtime"] == pytest.approx(aucs[0] - aucs[1])
    tn, fp, fn, tp = confusion_matrix(thesis["has_low"] == 1, thesis["decision"]).ravel()
    assert value[[*CONFUSION]].tolist() == [tp, fp, fn, tn]


def test_the_opening_names_our_model_and_gives_the_thesiss_on_the_same_nights(
    finished_multivariate,
):
    folder = finished_multivariate.home / "reports/bedtime"
    ours, thesis, *_ = read_stamp(folder).details["verdict"]
    assert re.search(r"low, our [^.]+ \(bedtime\) has an AUC", ours)
    assert "Against recent_nights, the verdict is unclear" in ours

    nights = pd.read_parquet(finished_multivariate.home / "studies/bedtime/metrics/nights.parquet")
    rows = pd.read_parquet(folder / "predictions.parquet").merge(nights.dropna(subset="has_low"))
    served = rows[rows["patient_id"] != "sim-04"].groupby("model")
    series = map(served.get_group, ("bedtime:thesis", "bedtime", "recent_nights"))
    aucs = [roc_auc_score(some["has_low"], some["score"]) for some in series]
    assert "AUC of {:.2f}, where ours has {:.2f} and recent_nights {:.2f}.".format(*aucs) in thesis
    verdicts = pd.read_csv(folder / "verdicts.csv").set_index(["model", "rival"])
    assert verdicts.loc[("bedtime:thesis", "recent_nights"), "people"] == 2
    assert verdicts.loc[("bedtime", "recent_nights"), "people"] == 3


def test_the_production_model_serves_a_slow_sensor_alone(finished_multivariate, tmp_path):
    home = finished_multivariate.home
    write_xml(tmp_path / "new.xml", "new", np.where(np.arange(800) % 3, GAP, 120))
    found = glyco_pipeline.predict(tmp_path / "new.xml", home, study="bedtime")
    assert found.predictions["probability"].between(0, 1).tolist() == [True, True]
    card = (home / "registry/bedtime/v0001/model_card.md").read_text()
    assert (card.count("least loss on"), "| sim-04 |" in card) == (1, True)


@pytest.mark.parametrize(
    ("changes", "served", "whose"),
    [
        ({"candidates": ["history"]}, PEOPLE, "is our logistic regression"),
        ({"candidates": ["cgm_network"]}, PEOPLE, "is our glucose-only cut"),
        ({"use_thesis_network": True}, PEOPLE[:2], "is the thesis's network"),
    ],
)
def test_each_kind_of_model_is_stored_and_exported(
    finished_multivariate, tmp_path, changes, served, whose
):
    home = open_home(finished_multivariate.home)
    project = recall_project(home, changes={"bedtime": changes})
    with open_cohort(project, PEOPLE) as cohort:
        base.train(STUDY, task_of(project, STUDY), "production", cohort, tmp_path)
        # With the defaults, as a version is whose settings predate these.
        model = base.load(STUDY, task_of(recall_project(home), STUDY), "production", tmp_path)
        assert sorted(set(base.predict(model, cohort)["patient_id"])) == served
    assert whose in model.task.whose
    assert bool(base.streams_of(model.settings)) == (served != PEOPLE)
    (network,), _ = portable_networks(model)
    outputs = network.model(network.inputs.astype(np.float32))
    np.testing.assert_allclose(outputs, network.expected, atol=1e-5)
