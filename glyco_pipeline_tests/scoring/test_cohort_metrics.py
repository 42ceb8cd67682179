import numpy as np
import pandas as pd
import pytest

from glyco_pipeline.prepare.patient import prepare_patient
from glyco_pipeline.scoring import cohort_metrics
from glyco_pipeline.settings.sections import Preparation
from glyco_pipeline_tests.helpers import GAP, MORNING, readings, sleep


def tables_of(values, start=MORNING, step_min=5, patient="p"):
    tables = prepare_patient(patient, readings(values, start, step_min), sleep(), Preparation())
    return tables["slots"], tables["periods"]


def metrics_of(*people):
    counts = [row for tables in people for row in cohort_metrics.count_person(*tables)]
    return cohort_metrics.consensus_metrics(pd.DataFrame(counts))


def overall(values, **options):
    return metrics_of(tables_of(values, **options)).loc["p", "all"]


def test_each_limit_falls_in_the_range_that_the_consensus_gives_it():
    person = overall([53, 54, 69, 70, 140, 141, 180, 181, 250, 251])
    shares = [person[f"{band}_percent"] for band in cohort_metrics.RANGES]
    assert shares == [10, 20, 40, 20, 20, 10]


def test_mean_cv_gmi_and_gri_by_hand():
    person = overall([100, 150, 200])
    assert person[["mean_mg_dl", "sd_mg_dl", "cv_percent", "gmi_percent"]].tolist() == (
        pytest.approx([150, 50, 100 / 3, 6.898])
    )
    mixed = [50] + [60] * 3 + [300] * 5 + [200] * 20 + [100] * 71
    assert overall(mixed)["gri"] == pytest.approx(3 + 7.2 + 8 + 16)
    assert overall([50] * 5)["gri"] == 100


# From iglu-python 0.4.3, for a 5-minute and a 15-minute sensor.
IGLU = {
    "very_low_percent": (5.38194, 5.35714),
    "low_percent": (5.13393, 5.28274),
    "time_in_range_percent": (52.52976, 52.82738),
    "tight_range_percent": (32.01885, 31.84524),
    "high_percent": (29.68750, 29.46429),
    "very_high_percent": (7.26687, 7.06845),
    "mean_mg_dl": (155.68775, 155.68601),
    "cv_percent": (40.21066, 40.21731),
    "gmi_percent": (7.03405, 7.03401),
    "gri": (63.84425, 63.63095),
    "wear_percent": (100, 100),
    "days": (14, 14),
    "low_level_1_events": (15, 38),
    "low_level_1_per_day": (1.07143, 2.71429),
    "low_level_1_mean_min": (140.66667, 56.44737),
    "low_level_2_events": (11, 37),
    "low_level_2_mean_min": (94.09091, 29.18919),
    "extended_low_events": (8, 8),
    "extended_low_mean_min": (166.25, 168.75),
    "high_level_1_events": (33, 70),
    "high_level_1_mean_min": (230.90909, 105.21429),
    "high_level_2_events": (13, 33),
    "high_level_2_mean_min": (115, 43.18182),
}


@pytest.mark.parametrize(("column", "step_min"), [(0, 5), (1, 15)])
def test_two_weeks_equal_iglu(column, step_min):
    minutes = np.arange(step_min, 14 * 1440 + 1, step_min)
    waves = 75 * np.sin(minutes / 97) + 45 * np.sin(minutes / 410) + 14 * np.sin(minutes / 4.3)
    start = pd.Timestamp("2024-01-01") + pd.Timedelta(minutes=step_min)
    person = overall(np.round(155 + waves).clip(40, 400), start=start, step_min=step_min)
    expected = {metric: values[column] for metric, values in IGLU.items()}
    assert person[list(IGLU)].to_dict() == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("values", "level_1", "level_2", "extended"),
    [
        ([69] * 2, 0, 0, 0),
        ([70] * 9, 0, 0, 0),
        ([69] * 3, 1, 0, 0),
        ([53] * 3, 1, 1, 0),
        ([60] * 3 + [70] * 2 + [60] * 3, 1, 0, 0),
        ([60] * 3 + [70] * 3 + [60] * 3, 2, 0, 0),
        ([60] * 24, 1, 0, 0),
        ([60] * 25, 1, 0, 1),
        ([60] * 25 + [70] + [60] * 25, 1, 0, 1),
        ([60] * 3 + [GAP] * 8 + [60] * 3, 1, 0, 0),  # readings 45 minutes apart
        ([60] * 3 + [GAP] * 9 + [60] * 3, 2, 0, 0),
        ([60] + [GAP] * 20 + [60], 0, 0, 0),
    ],
)
def test_lows_by_hand(values, level_1, level_2, extended):
    person = overall([100] * 6 + values + [100] * 6)
    counts = person[["low_level_1_events", "low_level_2_events", "extended_low_events"]]
    assert counts.tolist() == [level_1, level_2, extended]


def test_an_event_belongs_to_the_period_it_starts_in_and_rates_are_per_day_of_data():
    # From 06:00: a high from 21:50 to 22:20, and then half of the night is missing.
    values = [100] * 190 + [200] * 6 + [100] * 43 + [GAP] * 48 + [100]
    person = metrics_of(tables_of(values)).loc["p"]
    assert person["high_level_1_events"].to_dict() == {"all": 1, "day": 1, "night": 0}
    assert person["high_level_1_per_day"].tolist() == pytest.approx([288 / 240, 288 / 192, 0])
    assert person.loc["day", "high_level_1_mean_min"] == 30
    assert person["wear_percent"].tolist() == pytest.approx([100 * 240 / 288, 100, 50])
    assert person["days"].tolist() == pytest.approx([1, 2 / 3, 1 / 3])
    assert person.loc["night", "readings"] == 48  # although the 33% rule drops that night


def test_wear_follows_a_change_of_sensor():
    slow = [100, GAP, GAP] * 96 * 4
    assert overall([100] * 288 * 4 + slow)["wear_percent"] == pytest.approx(100, abs=0.01)


def test_pooling_counts_every_reading_once_and_what_is_undefined_is_empty():
    metrics = metrics_of(tables_of([100, 100, 100]), tables_of([200], patient="q"))
    assert metrics.loc[("all", "all"), ["mean_mg_dl", "sd_mg_dl"]].tolist() == [125, 50]
    assert np.isnan(metrics.loc[("q", "all"), "cv_percent"])
    night = metrics.loc["all", "night"]
    assert night[["time_in_range_percent", "gri", "wear_percent"]].isna().all()


def test_the_profile_equals_numpys_percentiles_of_the_hour_around_each_mark():
    values = np.random.default_rng(0).integers(40, 400, 5 * 288).astype(float)
    values.reshape(5, 288)[:, 24:48] = GAP  # 08:00 to 10:00 on every day
    slots = tables_of(values)[0].dropna(subset="observed_mg_dl")
    profile = cohort_metrics.daily_profile(cohort_metrics.daily_histogram(slots))
    minutes = slots["time"].dt.hour * 60 + slots["time"].dt.minute
    for mark in (0, 16, 31, 48):
        near = slots.loc[(minutes - 30 * mark + 30) % 1440 < 60, "observed_mg_dl"]
        expected = np.percentile(near, [5, 25, 50, 75, 95], method="inverted_cdf")
        assert profile[:, mark].tolist() == expected.tolist()
    assert np.flatnonzero(np.isnan(profile[2])).tolist() == [17, 18, 19]
