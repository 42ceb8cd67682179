"""A file of predictions is read with the ids and the clock of the home's recordings."""

import pandas as pd
import pytest

import glyco_pipeline
from glyco_pipeline.readers.options import Reading
from glyco_pipeline.readers.predictions import read_predictions

ALARM = "patient_id,time,event,decision\n"
FORECAST = "patient_id,time,horizon_min,forecast_mg_dl\n"
BOUNDS = FORECAST.strip() + ",lower_mg_dl,upper_mg_dl\n"
NEW_YORK = Reading(time_zone="America/New_York")


def test_a_file_as_r_writes_it(tmp_path):
    text = (
        '"","Patient ID","time","event","decision"\r\n"1","007",2024-03-01 08:05:00,"Low",TRUE\r\n'
    )
    (tmp_path / "r.csv").write_text(text + '"2","007",2024-03-01 08:10:00,"Low",NA\r\n', "utf-16")
    rows = read_predictions(tmp_path / "r.csv", "r").rows
    assert rows.fillna({"decision": -1}).to_numpy().tolist() == [
        ["007", pd.Timestamp("2024-03-01 08:05"), "hypo", 1],
        ["007", pd.Timestamp("2024-03-01 08:10"), "hypo", -1],
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "neither Parquet nor CSV"),
        (ALARM, "needs values in patient_id"),
        ("id,time,event,decision\n1,2024-03-01 08:05,hypo,1\n", "it has: id, time"),
        (ALARM + "\n1,01/03/2024 08:05,hypo,1\n", "line 3: the dates do not tell"),
        (ALARM + "1,soon,hypo,1\n", "line 2: time is 'soon'"),
        (ALARM + "1,2024-03-01 01:05,hypo,1\n1,2024-03-01 01:05,hypo,0\n", "line 3: an earlier"),
        (BOUNDS + "1,2024-03-01 08:05,30,100,120,80\n", "line 2: lower_mg_dl is above upper"),
        (
            BOUNDS + "1,2024-03-01 08:05,30,100,80,120\n1,2024-03-01 08:10,30,100,80,\n",
            "line 3: an interval needs both",
        ),
        (ALARM + "1,2024-03-01 08:05,hypo,0.7\n", "line 2: decision is '0.7', not true or false"),
        (ALARM + "1,2024-03-01 08:05,both,1\n", "line 2: event is 'both'"),
        (
            ALARM + "1,2024-03-01 08:05,hypo,1\n1,2024-03-01 08:05,hypo,0\n",
            "line 3: an earlier line",
        ),
        (ALARM.replace("decision", "probability") + "1,2024-03-01,hypo,70\n", "from 0 to 1"),
        (FORECAST + "1,2024-03-01 08:05,6,100\n", "horizon_min is '6'"),
        (FORECAST + "1,2024-03-01 08:05,30,5.5\n", "looks like mmol/L"),
        (FORECAST + "1,2024-03-01 08:05,30,inf\n", "forecast_mg_dl is 'inf'"),
        ("model," + ALARM + "a,1,2024-03-01,hypo,1\nb,1,2024-03-01,hypo,1\n", "several models"),
    ],
)
def test_a_bad_file_is_refused_with_its_line(tmp_path, text, message):
    (tmp_path / "bad.csv").write_text(text)
    with pytest.raises(glyco_pipeline.InputError, match=f"bad.csv.*{message}"):
        read_predictions(tmp_path / "bad.csv", "mine")


def read(tmp_path, times, options=None, ids="1", zone_of=None):
    """A forecast for each time, which tells the rows apart: 100, 101, ..."""
    rows = pd.DataFrame({"patient_id": ids, "time": times, "horizon_min": 30})
    rows.assign(forecast_mg_dl=100 + rows.index).to_csv(tmp_path / "f.csv", index=False)
    return read_predictions(tmp_path / "f.csv", "f", options, zone_of)


@pytest.mark.parametrize(
    "time",
    [
        "2024-07-01 08:05",
        "2024-07-01T12:05:00Z",
        "2024-07-01 12:05:00 UTC",
        "2024-07-01 08:05:00-04",
        "2024-07-01T13:05:00.000+0100",
        "2024-07-01 17:35:00+05:30",
        "1719835500",
    ],
)
def test_any_spelling_of_an_instant_lands_on_the_homes_clock(tmp_path, time):
    assert read(tmp_path, [time], NEW_YORK).rows["time"][0] == pd.Timestamp("2024-07-01 08:05")


def test_offsets_may_be_mixed_and_each_patient_has_their_own_zone(tmp_path):
    times = ["2024-01-05 08:00-05", "2024-07-05 12:00Z", "2024-08-05 08:00", "2024-07-05 06:00Z"]
    zones = {"a": "America/New_York", "b": "Europe/Berlin"}
    rows = read(tmp_path, times, ids=list("aaab"), zone_of=zones).rows
    assert list(rows["time"].dt.strftime("%H:%M")) == ["08:00"] * 4


@pytest.mark.parametrize("zone", ["UTC", "Asia/Tokyo"])
def test_a_zoned_parquet_column(tmp_path, zone):
    local = pd.date_range("2024-03-09 23:00", periods=3, freq="5h")  # summer time begins
    times = local.tz_localize("America/New_York").tz_convert(zone)
    rows = pd.DataFrame({"patient_id": 1, "time": times, "event": "hypo", "decision": True})
    rows.to_parquet(tmp_path / "f.parquet")
    assert list(read_predictions(tmp_path / "f.parquet", "f", NEW_YORK).rows["time"]) == list(local)


@pytest.mark.parametrize("ending", ["Z", "-04", "+0100", " UTC"])
def test_a_zone_is_never_dropped_in_silence(tmp_path, ending):
    file = read(tmp_path, ["2024-07-01 08:00:00", f"2024-07-01 08:05:00{ending}"])
    assert file.rows["time"][1] == pd.Timestamp("2024-07-01 08:05")
    assert ["the home has no time_zone" in note for note in file.notes] == [True]
    assert read(tmp_path, ["2024-07-01 08:00:00"]).notes == []


@pytest.mark.parametrize("step", ["5min", "30min", "60min"])
@pytest.mark.parametrize("spelling", ["utc", "offsets", "offsets, no zone", "bare", "bare, sorted"])
def test_the_first_pass_of_autumns_repeated_hour_stays(tmp_path, spelling, step):
    instants = pd.date_range("2024-11-03 03:00", "2024-11-03 09:00", freq=step, tz="UTC")
    zoned = instants.tz_convert("America/New_York")
    clock = zoned.tz_localize(None)
    times = {"utc": instants, "offsets": zoned, "offsets, no zone": zoned}.get(spelling, clock)
    if spelling == "bare, sorted":
        times = clock = clock.sort_values()
    file = read(tmp_path, times, None if "no zone" in spelling else NEW_YORK)
    first = pd.Series(100.0 + pd.RangeIndex(len(clock)), clock)[~clock.duplicated()]
    assert file.rows.set_index("time")["forecast_mg_dl"].to_dict() == first.to_dict()
    assert f"{clock.duplicated().sum()} row(s) repeat an hour" in file.notes[-1]


@pytest.mark.parametrize(
    ("written", "home", "read_as"),
    [
        (["7", "12.0"], ["007", "012"], ["007", "012"]),
        (["007"], ["7"], ["7"]),
        (["7"], ["07", "007"], ["7"]),
        (["7", "007"], ["007"], ["7", "007"]),
        (["7", "07"], ["7", "07"], ["7", "07"]),
        (["a"], ["0a"], ["a"]),
    ],
)
def test_ids_regain_their_zeros_only_where_there_is_no_doubt(tmp_path, written, home, read_as):
    times = ["2024-07-01 08:00"] * len(written)
    file = read(tmp_path, times, ids=written, zone_of=dict.fromkeys(home))
    assert list(file.rows["patient_id"]) == read_as
    assert list(file.renamed.values()) == [name for name in read_as if name not in written]
