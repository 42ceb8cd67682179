import pandas as pd

from glyco_pipeline.physiology.demo_cohort import write_cohort
from glyco_pipeline.readers.folders import read_folder
from glyco_pipeline.readers.options import Reading


def test_a_seed_fixes_each_patient_whatever_the_cohorts_size(tmp_path):
    one, two, other = (
        write_cohort(tmp_path / name, patients, 3, seed)[0].read_bytes()
        for name, patients, seed in (("one", 1, 0), ("two", 2, 0), ("other", 1, 1))
    )
    assert one == two != other


def test_it_has_everything_a_real_recording_has_and_says_it_is_simulated(tmp_path):
    write_cohort(tmp_path, 4, 21)  # as the demo does
    cohort, set_aside = read_folder(tmp_path, Reading())
    recording = cohort[0]
    tables = recording.tables
    assert recording.is_simulated
    assert not set_aside
    assert tables["rejected_rows"].empty
    glucose = pd.concat(one.tables["glucose"]["glucose_mg_dl"] for one in cohort)
    assert 0.005 < (glucose < 70).mean() < 0.1
    assert 0.03 < (glucose > 180).mean() < 0.4
    assert tables["glucose"]["time"].diff().max() > pd.Timedelta(hours=5)
    assert set(tables["glucose"]["split"]) == {"training", "testing"}
    assert set(tables["sleep"]["source"]) == {"reported", "sensed"}
    assert (tables["boluses"]["end_time"] > tables["boluses"]["start_time"]).any()
    assert all(len(tables[name]) for name in ("meals", "basal", "temp_basal", "finger_sticks"))
