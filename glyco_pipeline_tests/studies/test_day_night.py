"""Which windows the networks are given, and folds on threads."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from glyco_pipeline.prepare.splits import embargo, split_in_time
from glyco_pipeline.settings.sections import Training
from glyco_pipeline.studies.day_night import STUDY, DayNight
from glyco_pipeline_tests.helpers import cohort_of, readings

SLOTS = {"long": 1100, "middling": 560, "short": 180}
# The shape of the other tests' homes, so that it is compiled once.
SETTINGS = DayNight(shared_units=4, head_units=2, max_epochs=2, batch_size=128)


@pytest.fixture(scope="module")
def cohort():
    recordings = {
        patient: {"glucose": readings((130 + 80 * np.sin(np.arange(slots) / 15)).round())}
        for patient, slots in SLOTS.items()
    }
    with cohort_of(recordings) as found:
        yield found


def model(most_windows=10**6, seed=0):
    training = Training(max_windows=most_windows)
    return STUDY.model(STUDY.task("day_night", SETTINGS, seed=seed, training=training))


def test_below_the_limit_every_window_is_used(cohort):
    windows = cohort.table("windows")
    drawn = model(most_windows=len(windows))._training_windows(cohort)
    windows = windows.dropna()
    earlier, later = split_in_time(windows, 0.3, embargo(cohort.preparation))
    expected = windows.assign(is_later=later)[earlier | later].reset_index(drop=True)
    pd.testing.assert_frame_equal(drawn, expected)


def test_above_the_limit_everybody_gives_a_share_and_keeps_their_split(cohort):
    everything, drawn = (model(most)._training_windows(cohort) for most in (10**6, 600))
    short = (everything["patient_id"] == "short").sum()
    counts = drawn["patient_id"].value_counts().to_dict()
    assert counts == {"long": 200, "middling": 200, "short": short}
    assert len(drawn.merge(everything)) == len(drawn)
    assert drawn.groupby("patient_id")["is_later"].mean().between(0.2, 0.4).all()
    assert drawn.equals(model(600)._training_windows(cohort))
    assert not drawn.equals(model(600, seed=1)._training_windows(cohort))


def test_two_folds_at_once_equal_two_in_turn(cohort):
    def fold(patients):
        fitted = model(600)
        with cohort.connection.cursor() as connection:  # a connection serves one thread
            fitted.fit(replace(cohort.only(patients), connection=connection))
        assert fitted.parts["hypo_all"].info["training_patients"] == patients
        return {name: part.arrays for name, part in fitted.parts.items()}

    folds = [["long", "short"], ["long", "middling"]]
    with ThreadPoolExecutor(2) as threads:
        together = list(threads.map(fold, folds))
    np.testing.assert_equal(together, list(map(fold, folds)))
