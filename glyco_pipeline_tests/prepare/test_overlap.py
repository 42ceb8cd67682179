import numpy as np
import pandas as pd
import pytest

from glyco_pipeline.prepare.overlap import fingerprints, shared_traces, trace_of
from glyco_pipeline.store.warehouse import connect


def trace(patient, seed, count=1000, step="5min", start="2025-03-14"):
    """A smooth random trace, in the coarse steps of a sensor that reports 0.1 mmol/L."""
    noise = np.random.default_rng(seed).normal(size=count + 39)
    smooth = 140 + 14 * np.convolve(noise, np.hanning(40), "valid")
    values = (np.round(smooth / 1.8) * 1.8).round().clip(40, 400).astype(int)
    times = pd.date_range(start, periods=count, freq=step)
    return pd.DataFrame({"patient_id": patient, "time": times, "glucose_mg_dl": values})


def pairs(*frames, new=None):
    traces = {who: trace_of(who, rows) for who, rows in pd.concat(frames).groupby("patient_id")}
    with connect(None) as connection:
        found = shared_traces(connection, fingerprints(traces.values()), new or traces, traces.get)
    return sorted(tuple(pair.values()) for pair in found)


def test_only_the_pairs_of_new_patients_are_sought():
    copies = [trace(patient, 1) for patient in "abc"]
    assert [pair[:2] for pair in pairs(*copies, new=["b"])] == [("a", "b"), ("b", "c")]


def test_different_people_on_the_same_days_share_nothing():
    assert pairs(*(trace(f"p{seed}", seed) for seed in range(60))) == []


@pytest.mark.parametrize("step", ["1min", "5min", "15min", "301s"])
def test_a_part_of_a_trace_is_found_inside_the_whole(step):
    whole = trace("a", 1, step=step)
    part = whole[200:600].assign(patient_id="b")
    assert pairs(whole, part, trace("c", 2)) == [("b", "a", 400, 1.0)]


def test_a_trace_is_found_between_anothers_own_readings():
    guest, host = trace("guest", 1), trace("host", 2, start="2025-03-14 00:01")
    mixed_in = guest[:750].assign(patient_id="host")
    assert pairs(guest, host, mixed_in) == [("guest", "host", 750, 0.75)]


@pytest.mark.parametrize("shift", ["-5h", "400D"])
def test_a_copy_in_another_time_zone_or_with_moved_dates_is_found(shift):
    whole = trace("a", 1)
    copy = whole[:500].assign(patient_id="b", time=whole["time"] + pd.Timedelta(shift))
    assert pairs(whole, copy) == [("b", "a", 500, 1.0)]


def test_each_pair_of_three_copies_is_listed_once():
    found = pairs(*(trace(patient, 1) for patient in "abc"))
    assert [pair[:2] for pair in found] == [("a", "b"), ("a", "c"), ("b", "c")]


def test_a_day_at_the_sensors_limit_is_no_shared_trace():
    traces = [trace("a", 1), trace("b", 2)]
    for one in traces:
        one.loc[100:388, "glucose_mg_dl"] = 400
    assert pairs(*traces) == []


def test_rising_from_the_sensors_limit_in_the_same_way_is_no_shared_trace():
    traces = [trace("a", 1), trace("b", 2)]
    for one in traces:
        one.loc[100:299, "glucose_mg_dl"] = 40
        one.loc[110:290:20, "glucose_mg_dl"] = np.arange(60, 70)
    assert pairs(*traces) == []


@pytest.mark.parametrize("count", [0, 1])
def test_next_to_no_readings_share_nothing(count):
    assert pairs(trace("a", 1)[:count], trace("b", 1)[:count]) == []
