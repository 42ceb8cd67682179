"""The verdict on a bedtime risk, on invented nights."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit
from sklearn.metrics import brier_score_loss, roc_auc_score

from glyco_pipeline.scoring.bedtime_metrics import split_metrics
from glyco_pipeline.scoring.bedtime_verdicts import compare_risks, verdict_rows
from glyco_pipeline.settings.sections import Scoring


def nights_of(people):
    """Sixty nights each. The odds of a low are the person's `usual` plus what is new `tonight`."""
    rng, count = np.random.default_rng(0), people * 60
    nights = pd.DataFrame(
        {
            "patient_id": np.repeat([f"p{number:02}" for number in range(people)], 60),
            "time": np.tile(pd.date_range("2025-01-01 20:00", periods=60), people),
            "usual": np.repeat(np.linspace(-2, 1, people), 60),
            "tonight": rng.normal(0, 1.5, count),
        }
    )
    return nights.assign(label=rng.random(count) < expit(nights["usual"] + nights["tonight"]))


def with_risk(nights, risk):
    return nights.assign(probability=risk, score=risk)


NIGHTS = nights_of(12)
SOUND = with_risk(NIGHTS, expit(NIGHTS["usual"] + NIGHTS["tonight"]))
RIVAL = with_risk(NIGHTS, expit(0.7 * NIGHTS["usual"]))


def verdict(ours, theirs=RIVAL, groups=None):
    return compare_risks(ours, theirs, groups or {}).verdict


def test_the_intervals_are_those_of_leaving_each_person_out_by_hand():
    found = compare_risks(SOUND.sample(frac=1, random_state=0), RIVAL, {}).differences
    for difference, metric in zip(found, (roc_auc_score, brier_score_loss), strict=True):
        changes = []
        for person in NIGHTS["patient_id"].unique():
            ours, theirs = (side[side["patient_id"] != person] for side in (SOUND, RIVAL))
            changes.append(
                metric(ours["label"], ours["score"]) - metric(theirs["label"], theirs["score"])
            )
        error = np.sqrt(11 / 12 * np.sum((changes - np.mean(changes)) ** 2))
        assert difference.half_width == pytest.approx(stats.t.ppf(1 - 0.025 / 2, 11) * error)
        assert difference.ours == pytest.approx(metric(SOUND["label"], SOUND["score"]))


def test_each_verdict():
    assert verdict(SOUND) == "better"
    assert verdict(RIVAL, SOUND) == "worse"
    assert verdict(RIVAL) == "level"
    assert verdict(SOUND.assign(probability=SOUND["probability"] / 100)) == "trade"


def test_too_few_people_or_too_few_with_a_low_are_unclear():
    five = NIGHTS["patient_id"] < "p05"
    assert verdict(SOUND[five], RIVAL[five]) == "unclear"
    copies = {f"p{number:02}": f"p{number % 5:02}" for number in range(12)}
    assert verdict(SOUND, groups=copies) == "unclear"
    for with_lows in (["p10", "p11"], []):
        label = NIGHTS["label"] & NIGHTS["patient_id"].isin(with_lows)
        truth = with_risk(NIGHTS, 1.0 * label)
        assert verdict(truth.assign(label=label), RIVAL.assign(label=label)) == "unclear"


def test_a_constant_risk_is_not_better_even_than_a_rival_that_it_beats():
    constant, inverted = with_risk(NIGHTS, 0.4), with_risk(NIGHTS, 1 - SOUND["score"])
    assert verdict(constant) == "worse"
    found = compare_risks(constant, inverted, {})
    assert all(difference.is_ahead and difference.is_clear for difference in found.differences)
    assert found.verdict == "unclear"
    assert "no better than chance" in found.in_words("it")


def test_leaving_out_or_blanking_the_hard_nights_gains_nothing():
    is_easy = (RIVAL["probability"] - RIVAL["label"]).abs() < 0.4
    assert roc_auc_score(RIVAL["label"][is_easy], RIVAL["score"][is_easy]) == 1
    for ours in (RIVAL[is_easy], with_risk(NIGHTS, RIVAL["score"].where(is_easy)), RIVAL[:0]):
        found = compare_risks(ours, RIVAL, {})
        assert [difference.ours for difference in found.differences] == pytest.approx(
            [difference.theirs for difference in found.differences]
        )


def test_no_night_at_all_is_unclear():
    assert verdict(SOUND[:0], RIVAL[:0]) == "unclear"


def test_the_thesiss_network_is_compared_on_its_own_nights_and_ours_on_all():
    thesis = SOUND[(NIGHTS["patient_id"] < "p08") & (NIGHTS["time"] < "2025-01-31")]
    models = {"ours": SOUND[5:], "thesis": thesis, "recent_nights": RIVAL}
    rows = pd.concat(some.assign(model=name, decision=False) for name, some in models.items())
    found = pd.DataFrame(verdict_rows(rows, "ours", "thesis", 720, {}))
    assert found[["model", "rival", "people", "nights", "nights_filled"]].to_numpy().tolist() == [
        ["ours", "recent_nights", 12, 720, 5],
        ["ours", "thesis", 8, 240, 5],
        ["thesis", "recent_nights", 8, 240, 0],
    ]
    metrics = pd.concat(split_metrics(rows, "", ["thesis"], Scoring(bootstrap_samples=100), 0))
    gain = metrics.query("model == 'ours' and metric == 'roc_auc_gain_over_thesis'")
    assert gain["value"].dropna().eq(0).tolist() == [True] * 9  # the same risks on shared nights
