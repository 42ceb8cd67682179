"""The statistics and the cleaning that the two night papers describe."""

import numpy as np
import pandas as pd
import pytest

from glyco_pipeline.prepare.night_windows import NightWindowing, imputed, night_windows
from glyco_pipeline.scoring import night_statistics
from glyco_pipeline.scoring.night_folds import fold_scores, sampling_anova
from glyco_pipeline.settings.loading import parse_settings
from glyco_pipeline.settings.sections import Preparation
from glyco_pipeline.studies.night_features_chapter import PAPER_SCORES
from glyco_pipeline_tests.helpers import prepare

NIGHT = NightWindowing("22:00", "06:00", 3, [30], 70)


def test_the_anova_of_berikovs_table_3_gives_the_p_that_the_paper_reports():
    printed = [(key[1], scores[4]) for key, scores in PAPER_SCORES.items()]
    aucs = pd.DataFrame(printed, columns=["sampling", "roc_auc"])
    assert sampling_anova(aucs)[1] == pytest.approx(0.8, abs=0.005)
    assert np.isnan(sampling_anova(aucs.assign(roc_auc=1.0))).all()


def test_scores_by_fold_pool_its_patients_and_skip_what_is_undefined():
    windows = pd.DataFrame({"patient_id": list("aabbbc"), "time": range(6), "fold": [1] * 5 + [2]})
    windows["is_hypo_within_30_min"] = pd.array([1, 0, 1, 0, None, 0], "boolean")
    predictions = windows[["patient_id", "time"]].assign(
        model="m",
        score=[0.9, 0.1, 0.2, 0.3, 0.9, 0.9],
        decision=True,
        decision_30_min=[True, False, False, False, True, True],
    )
    found = fold_scores(predictions, windows, NIGHT)[["sensitivity", "specificity", "roc_auc"]]
    np.testing.assert_allclose(found, [[0.5, 1, 0.75], [np.nan, 0, np.nan]])


def test_partial_autocorrelation_by_hand():
    # At lag 2 it is (r2 - r1^2) / (1 - r1^2), and here r1 = 0.4 and r2 = -0.1.
    found = night_statistics.partial_autocorrelation(np.array([1.0, 2, 3, 4, 5]), 2)
    assert found == pytest.approx(-0.26 / 0.84)
    assert np.isnan(night_statistics.partial_autocorrelation(np.full(5, 100.0), 2))


def test_forecast_errors_by_hand():
    slots = prepare([100, 100, 200, np.nan, 50])["slots"].dropna(subset="observed_mg_dl")
    rows = slots[["patient_id", "time"]].assign(
        forecast_5_min_mg_dl=[110, 170, 0, 0], clock_forecast_5_min_mg_dl=150
    )
    found = night_statistics.forecast_errors(rows, slots, [5]).iloc[:, 3:]
    np.testing.assert_allclose(found, [[500**0.5, 12.5, 1], [50, 37.5, np.nan]])


def test_the_course_of_nights_with_and_without_a_low():
    slots = prepare([120] * 204 + [60] + [120] * 83 + [150] * 288)["slots"]  # 60 at 23:00
    nights = night_statistics.describe_nights(slots, NIGHT, 0.33)
    profile = night_statistics.night_profile(slots, nights, NIGHT).query("minute == 60")
    assert profile.to_numpy().tolist() == [[False, 60, 150, 0], [True, 60, 60, 1]]
    assert night_statistics.night_profile(slots, nights[:0], NIGHT).empty


def test_imputation_by_hand():
    windows = np.array([[40, 39, 0, 70], [0, 400, 380, 401], [0, 30, 35, 39]])
    assert imputed(windows).tolist() == [[40, 50, 60, 70], [400, 400, 380, 380], [40] * 4]


@pytest.mark.parametrize(("profile", "shown"), [("fast", 30), ("published", 90)])
def test_the_published_profile_filters_inputs_but_not_labels(profile, shown):
    settings = parse_settings({"profile": profile}).for_study("night_attention")
    slots = prepare([100] * 204 + [30] + [80] * 83)["slots"]
    rows = night_windows(slots, settings.windowing(Preparation())).set_index("time")
    assert rows.loc["2024-01-01 23:05", "lag_5_min_mg_dl"] == shown
    assert rows.loc["2024-01-01 22:55", "is_hypo_within_30_min"]
