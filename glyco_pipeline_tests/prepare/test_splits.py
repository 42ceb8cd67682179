import pandas as pd
import pytest

from glyco_pipeline.errors import InputError
from glyco_pipeline.prepare.splits import (
    Fold,
    patient_folds,
    patient_groups,
    sample_patients,
    split_in_time,
)
from glyco_pipeline.settings.loading import parse_settings
from glyco_pipeline.settings.sections import Folds
from glyco_pipeline.tasks.bedtime import BedtimeTask
from glyco_pipeline_tests.helpers import readings


def strangers(count):
    return {f"p{number:02}": f"p{number:02}" for number in range(count)}


@pytest.mark.parametrize(("patients", "folds"), [(2, 2), (20, 20), (21, 10)])
def test_everybody_is_held_out_once_and_never_trained_on_there(patients, folds):
    made = patient_folds(strangers(patients), Folds(), seed=0)
    assert len(made) == folds
    assert sorted(one for fold in made for one in fold.held_out) == list(strangers(patients))
    assert all(sorted(fold.training + fold.held_out) == list(strangers(patients)) for fold in made)


def test_patients_linked_by_shared_traces_stay_together():
    pairs = pd.DataFrame({"patient_id": ["d", "a"], "other_patient_id": ["c", "d"]})
    assert patient_folds(patient_groups(list("abcd"), pairs), Folds(), seed=0) == [
        Fold("a", ["b"], ["a", "c", "d"]),
        Fold("b", ["a", "c", "d"], ["b"]),
    ]


def test_one_person_under_two_ids_is_too_small_a_cohort():
    with pytest.raises(InputError, match="too small for folds: 1 distinct"):
        patient_folds({"a": "a", "b": "a"}, Folds(), seed=0)


def test_validation_is_the_end_of_each_patient_after_a_gap():
    windows = pd.concat(
        [readings([0] * 10).assign(patient_id="a"), readings([0] * 20).assign(patient_id="b")],
        ignore_index=True,
    )
    is_earlier, is_later = split_in_time(windows, 0.3, pd.Timedelta(minutes=15))
    assert list(windows.index[is_later]) == [7, 8, 9, *range(24, 30)]
    assert list(windows.index[is_earlier]) == [*range(5), *range(10, 22)]


def test_a_large_cohort_is_sampled_to_the_budget_and_the_sample_outlasts_its_growth():
    windows_of = {f"p{number}": 100 for number in range(1000)}
    sample = sample_patients(windows_of, 2050, seed=0)
    assert len(sample) == 20
    assert len(set(sample) - set(sample_patients(windows_of | {"new": 100}, 2050, seed=0))) <= 1
    assert sample_patients(windows_of, 2050, seed=1) != sample
    assert sample_patients(windows_of, 100_000, seed=0) == sorted(windows_of)
    assert len(sample_patients(windows_of, 1, seed=0)) == 2


def test_bedtimes_split_in_time_scores_nobody_whose_trace_is_in_training_under_another_id():
    group_of = {"a": "a", "b": "a", "c": "c", "x1": "x1", "twin": "x1"}
    settings = parse_settings({"bedtime": {"second_cohort": ["x*"]}}).for_study("bedtime")
    assert BedtimeTask("bedtime", settings).folds(group_of, Folds()) == [
        Fold("a", ["c"], ["a", "b"]),
        Fold("c", ["a", "b"], ["c"]),
        Fold("all", ["a", "b", "c"], ["c", "x1"]),
    ]
