"""Insulin is what was given, and an unknown basal stays unknown. Totals are summed by hand."""

import json

import pandas as pd
import pytest

from glyco_pipeline.prepare.doses import background_insulin, doses_on_grid, missing_streams
from glyco_pipeline.readers.summary import summarize
from glyco_pipeline_tests.readers.exports import NIGHTSCOUT_PROFILE, read_files
from glyco_pipeline_tests.readers.samples import cells, entries, read, refusal, table


def treatments(*events):
    return json.dumps(
        [
            {"created_at": f"2025-03-14T{clock}Z", "eventType": kind, **fields}
            for clock, kind, fields in events
        ]
    )


@pytest.mark.parametrize("zone", [None, "America/New_York"])
@pytest.mark.parametrize(
    ("events", "basal_u"),
    [
        # From 00:00 to 04:00 UTC: 1 U/h, and 2 U/h from 03:00 in Berlin, which is 02:00.
        ([("00:00", "Note", {"carbs": 5})], 6),
        ([("01:30", "Temp Basal", {"percent": 50, "duration": 60})], 6.75),
        ([("01:00", "Suspend Pump", {}), ("02:30", "Resume Pump", {})], 4),
        ([("01:00", "Pump Suspend", {"duration": 30})], 5.5),
        ([("03:00", "Profile Switch", {"profile": "Ill"})], 7),
        (
            [("00:00", "Profile Switch", {"profile": "Usual", "percentage": 50, "duration": 60})],
            5.5,
        ),
        ([("03:00", "Profile Switch", {"profile": "Lost"})], 4),
    ],
)
def test_nightscouts_profile_runs_wherever_nothing_replaces_it(tmp_path, events, basal_u, zone):
    files = {"p_entries.json": entries(*[100] * 49), "p_profile.json": NIGHTSCOUT_PROFILE}
    files["p_treatments.json"] = treatments(*events)
    patients, set_aside = read_files(tmp_path, files, time_zone=zone)
    assert (list(patients), set_aside) == (["p"], [])
    assert summarize(patients["p"])["basal_u"] == basal_u


def test_a_later_profile_holds_from_its_start_and_none_before_the_first(tmp_path):
    (usual,) = json.loads(NIGHTSCOUT_PROFILE)
    ill = usual | {"startDate": "2025-03-14T03:00:00Z", "defaultProfile": "Ill"}
    documents = [ill, usual | {"startDate": "2025-03-14T01:00:00Z"}]
    files = {"entries.json": entries(*[100] * 49), "profile.json": json.dumps(documents)}
    (recording,) = read_files(tmp_path, files)[0].values()
    assert summarize(recording)["basal_u"] == 1 + 2 + 3


def test_without_a_profile_a_temporary_rate_is_never_carried_on(tmp_path):
    temp = ("01:00", "Temp Basal", {"absolute": 3, "duration": 30})
    files = {"entries.json": entries(*[100] * 600), "treatments.json": treatments(temp)}
    (recording,) = read_files(tmp_path, files)[0].values()
    assert background_insulin(doses_on_grid(recording.tables)).dropna().tolist() == pytest.approx(
        [0.25] * 6
    )
    counts = {name: len(rows) for name, rows in recording.tables.items()}
    assert missing_streams(counts, ["basal"]) == "the recording has no basal"
    assert "basal is unknown between them" in str(recording.warnings)


def test_nightscouts_pens_extended_doses_and_echoes():
    mixed = json.dumps([{"insulin": "Fiasp", "units": 3}, {"insulin": "Toujeo", "units": 20}])
    recording = read(
        treatments(
            ("01:00:00", "<none>", {"insulin": 23, "insulinInjections": mixed}),
            ("02:00:00", "Correction Bolus", {"insulin": 12, "notes": "Levemir"}),
            ("03:00:00", "Correction Bolus", {"insulin": 2, "notes": "forgot the Levemir"}),
            ("04:00:00", "Correction Bolus", {"insulin": 4, "duration": 120}),
            ("05:00:00", "Correction Bolus", {"insulin": 1, "duration": 0.7}),
            ("05:00:04", "Bolus", {"insulin": 1}),
            ("05:01:00", "SMB", {"insulin": 1}),
            ("06:00:00", "Carb Correction", {"carbs": 30, "duration": 45}),
        )
    )
    assert cells(recording, "long_acting", "dose_u") == [20, 12]
    assert cells(recording, "boluses", "end_time", "dose_u") == [
        *(("01:00", 3), ("03:00", 2), ("06:00", 4), ("05:00", 1), ("05:01", 1))
    ]
    assert cells(recording, "meals", "time", "carbs_g") == [
        ("06:00", 10),
        ("06:15", 10),
        ("06:30", 10),
    ]


# A 780G's columns, with nothing but their units left to know them by.
PLACES = {"meter": 5, "basal": 7, "temp": 8, "temp_type": 9, "temp_for": 10, "type": 11}
PLACES |= {"given": 13, "lasts": 14, "stop": 20, "carbs": 27, "sensor": 34, "marker": 36, "by": 45}


def carelink(*events):
    units = {5: "mg/dL", 7: "E/h", 10: "t:mm:ss", 14: "t:mm:ss", 27: "g"}
    units |= dict.fromkeys((23, 24, 26, 28, 33, 34), "mg/dL")
    header = [f"sarake {n} ({units[n]})" if n in units else f"sarake {n}" for n in range(54)]
    rows = []
    for clock, fields in [("08:00", {"sensor": 120}), *events, ("12:00", {"sensor": 130})][::-1]:
        filled = {0: 0, 1: "2025/03/14", 2: clock} | {PLACES[k]: v for k, v in fields.items()}
        rows.append(";".join(str(filled.get(place, "")) for place in range(54)))
    return table(*rows, header=";".join(header))


def test_carelink_in_a_language_that_is_not_known():
    recording = read(
        carelink(
            ("08:00", {"basal": "1,0"}),
            ("08:05", {"meter": 131, "carbs": 40}),
            ("08:10", {"type": "Jatkettu", "given": "2,5", "lasts": "1:00:00"}),
            ("09:00", {"stop": "LOW_SG"}),
            ("09:30", {"stop": "USER_SUSPEND"}),
            ("10:00", {"stop": "NORMAL_PUMPING"}),
            ("11:00", {"temp": 50, "temp_type": "Prosentti", "temp_for": "0:30:00"}),
            ("11:30", {"marker": "Insulin: 18,00 Long acting"}),
        )
    )
    summary = summarize(recording)
    assert [summary[name] for name in ("format", "readings", "basal_u", "carbs_g")] == [
        "carelink",
        2,
        2.75,
        40,
    ]
    assert cells(recording, "boluses", "start_time", "end_time", "dose_u") == [
        ("08:10", "09:10", 2.5)
    ]
    assert cells(recording, "finger_sticks", "glucose_mg_dl") == [131]
    assert cells(recording, "long_acting", "dose_u") == [18]


def test_a_closed_loops_doses_are_whole_and_never_early():
    dose = {"type": "Normal", "given": "0,1", "by": "CLOSED_LOOP_AUTO_BASAL"}
    stop = [("09:07", {"stop": "USER_SUSPEND"}), ("09:30", {"stop": "NORMAL_PUMPING"})]
    recording = read(carelink(("08:00", {"basal": 0}), ("09:00", dose), ("09:05", dose), *stop))
    basal = doses_on_grid(recording.tables).set_index("time")["basal_u"]
    assert basal["2025-03-14 09:00":"2025-03-14 09:15"].tolist() == pytest.approx([0, 0.1, 0.1, 0])
    assert recording.tables["boluses"].empty


def test_a_loops_basal_that_is_given_only_by_the_day_is_unknown_and_not_zero():
    total = {"type": "Normal", "given": 19, "by": "CLOSED_LOOP_AUTO_INSULIN"}
    assert summarize(read(carelink(("00:00", total), ("08:00", {"basal": 0}))))["basal_u"] is None


def test_carelink_without_a_column_for_delivered_insulin_is_refused_with_advice_that_works():
    text = table(
        "2025/03/14,08:00,120,20,,",
        "2025/03/14,08:01,,,Normal,2",
        header="Date,Time,Sensor Glucose,ISIG,Bolus Type,x",
    )
    assert '"Bolus Volume Delivered (U)"' in refusal(text)
    assert summarize(read(text.replace(",x", ",Bolus Volume Delivered (U)")))["bolus_u"] == 2


@pytest.mark.parametrize(
    ("rate", "bolus", "warning"),
    [(1, 2, None), (1, 20, "264 U on a usual day"), (0.08, 0, "1.9 U on a usual day")],
)
def test_implausible_daily_insulin_is_warned_of(rate, bolus, warning):
    stamps = pd.date_range("2025-03-14", periods=4 * 48, freq="30min")
    rows = (f"{at},100,{rate},{bolus * (n % 4 == 1)}" for n, at in enumerate(stamps))
    said = summarize(read(table(*rows, header="time,cgm,basal (U/h),bolus")))["warnings"]
    assert [warning in one for one in said] == ([True] if warning else [])
