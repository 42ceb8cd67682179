"""`recent_nights`, the rival of `bedtime`: what it is, and what cannot reach it."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from glyco_pipeline.studies.bedtime_settings import Bedtime
from glyco_pipeline.tasks.bedtime import BedtimeTask
from glyco_pipeline_tests.helpers import cohort_of, readings

TASK = BedtimeTask("bedtime", Bedtime(test_days=3))
TRAINING = {"often": [100, 60, 55, 90, 50, 60, 65, 60], "seldom": [110] * 5 + [65, 110, 100]}
HELD = [100, 60, 80, 50, 110, 90, 60, 100]
FIRST_NIGHT = 240  # the slot of 02:00, in a recording that begins at 06:00


def trace(minima):
    """Days at 120, each with one night's minimum for the half hour from 02:00."""
    days = np.full((len(minima), 288), 120.0)
    days[:, FIRST_NIGHT : FIRST_NIGHT + 6] = np.array(minima)[:, None]
    return [*days.ravel(), *[120] * 140]


def rival(held, training=TRAINING, model="bedtime", scored="held"):
    traces = {"held": held} | {name: trace(minima) for name, minima in training.items()}
    with cohort_of({name: {"glucose": readings(one)} for name, one in traces.items()}) as cohort:
        people, others = cohort.only([scored]), cohort.only([*training])
        wanted = TASK.samples(people)[["patient_id", "time"]].assign(model=model)
        return TASK.baselines(wanted, people, others), TASK.samples(others)


def test_it_ranks_by_the_usual_minimum_and_takes_its_risk_from_the_training_people():
    rows, taught = rival(trace(HELD))
    # The first usable bedtime follows one night. Three typical nights of 85 stand before it.
    usual = [np.log([85, 85, 85, *HELD[:known]]).mean() for known in range(1, 8)]
    np.testing.assert_allclose(-rows["score"], usual)
    taught = taught.dropna(subset="has_low")
    fitted = make_pipeline(StandardScaler(), LogisticRegression(C=0.1))
    fitted.fit(taught[["usual_nadir"]].to_numpy(), taught["has_low"])
    np.testing.assert_allclose(rows["probability"], fitted.predict_proba(np.c_[usual])[:, 1])
    assert set(rows["model"]) == {"recent_nights"}


def test_nothing_after_a_bedtime_reaches_it_not_even_through_the_persons_own_lows():
    whole, changed = trace(HELD), np.array(trace(HELD))
    changed[3 * 288 + 169 :] = 45  # from 20:05 on the third usable evening
    before, after = rival(whole)[0], rival(changed)[0]
    pd.testing.assert_frame_equal(after[:3], before[:3], check_exact=True)
    assert (after["probability"][3:] > before["probability"][3:]).all()
    assert set(after["threshold"]) == set(before["threshold"])


@pytest.mark.parametrize(
    ("last_night", "first_night", "is_same"), [(50, 110, True), (100, 50, False)]
)
def test_on_the_split_in_time_it_learns_from_earlier_nights_only(last_night, first_night, is_same):
    changed = TRAINING | {"seldom": [110, first_night, *TRAINING["seldom"][2:-1], last_night]}
    before, after = (
        rival(trace(HELD), training, "bedtime:later_nights", "often")[0]
        for training in (TRAINING, changed)
    )
    assert set(after["model"]) == {"recent_nights:later_nights"}
    assert after.equals(before) == is_same


def test_without_a_low_to_learn_from_its_risk_is_the_rate_and_it_still_ranks():
    rows, _ = rival(trace(HELD), {"never": [110] * 8})
    assert rows["probability"].tolist() == [1 / (7 + 2)] * 7  # of seven judged nights
    assert (rows["decision"].any(), rows["score"].nunique()) == (False, 7)
