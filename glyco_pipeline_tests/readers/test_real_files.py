"""Checks on openly licensed recordings, which are not part of the repository."""

from functools import cache
from pathlib import Path

import pandas as pd
import pytest

from glyco_pipeline.prepare.grid import snap_to_slots
from glyco_pipeline.prepare.patient import prepare_patient
from glyco_pipeline.readers.folders import read_folder
from glyco_pipeline.readers.options import Reading
from glyco_pipeline.settings.sections import Preparation
from glyco_pipeline_tests.prepare.test_overlap import pairs

DATA = Path(__file__).parents[3] / "shared" / "data"
pytestmark = pytest.mark.skipif(not DATA.is_dir(), reason="no recordings in ../shared/data")


@cache
def cohort(name):
    recordings, set_aside = read_folder(DATA / name, Reading())
    assert set_aside == []
    return {recording.patient_id: recording.tables for recording in recordings}


def test_reference_readings_equal_the_published_counts():
    counts = pd.read_csv(DATA / "reference-counts.csv", dtype={"patient_id": str})
    found = {patient: len(tables["glucose"]) for patient, tables in cohort("reference").items()}
    assert found == dict(zip(counts["patient_id"], counts["readings"], strict=True))


def test_exports_give_the_stated_counts_and_means():
    clarity, libreview = (cohort("exports")[name] for name in ("clarity", "libreview"))
    for tables, expected in ((clarity, (3922, 124.4)), (libreview, (4305, 86.4))):
        glucose = tables["glucose"]["glucose_mg_dl"]
        assert (len(glucose), round(glucose.mean(), 1)) == expected
    assert clarity["glucose"]["is_clipped"].sum() == 5
    assert libreview["rejected_rows"]["reason"].str.startswith("a scan").sum() == 316


@pytest.mark.parametrize("subject", [5, 9, 12, 14, 15, 19, 20, 24])
def test_native_azt1d_has_the_slots_of_its_reference_counterpart(subject):
    native, reference = (
        cohort("azt1d")[f"Subject {subject}"],
        cohort("reference")[f"{100 + subject}"],
    )
    pd.testing.assert_series_equal(*(snap_to_slots(one["glucose"]) for one in (native, reference)))


@pytest.mark.parametrize(
    "patient", ["2302", "2305", "2306", "2314", "2401", "2403", "2404", "2405"]
)
def test_15_minute_patients_keep_most_of_their_readings(patient):
    tables = cohort("t1d-uom")[patient]
    slots = prepare_patient(patient, tables["glucose"], tables["sleep"], Preparation())["slots"]
    assert slots.loc[slots["observed_mg_dl"].notna(), "is_kept"].mean() > 0.8


def test_the_only_shared_trace_in_the_open_cohorts_is_2303_inside_2304():
    patients = [*cohort("azt1d").values(), *cohort("t1d-uom").values()]
    ((patient, other, _, shared_fraction),) = pairs(*(one["glucose"] for one in patients))
    assert (patient, other) == ("2303", "2304")
    assert shared_fraction > 0.99
