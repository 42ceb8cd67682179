import pandas as pd
import pytest

from glyco_pipeline.readers.rows import MAX_PATIENTS_PER_FILE, NO_PATIENT
from glyco_pipeline.readers.sheets import CUT_SHORT, TOO_MANY_CELLS
from glyco_pipeline_tests.readers.samples import (
    PLAIN,
    cells,
    read,
    read_all,
    refusal,
    rejected,
    table,
    times,
    values,
)

T0, T1, T2 = "2025-03-14 08:00:00", "2025-03-14 08:05:00", "2025-03-14 08:10:00"


def by_patient(*args, **options):
    return {one.patient_id: values(one) for one in read_all(*args, **options)}


@pytest.mark.parametrize(
    "header",
    [
        "time,gl",
        " Time Stamp , Glucose Value (mg/dL) ",
        "DATETIME,CGM",
        "date,sgv",
        "Zeitstempel,Glukosewert",
        "Horodatage,Glycémie",
        "reading_time,blood_glucose_mg_dl",
        "ts,Value (mg/dL)",
    ],
)
def test_names_people_use(header):
    recording = read(table(f"{T0},100", header=header))
    assert (times(recording), values(recording), recording.warnings) == ([T0], [100], [])


def test_date_and_time_in_two_columns():
    assert times(read(table("8:00 AM,100,3/14/2025", header="Time,BG,Date"))) == [T0]
    evening = read(table("3/14/2025,8:00,PM,100", header="Date,Time,AM/PM,BG"))
    assert times(evening) == ["2025-03-14 20:00:00"]


def test_a_basal_column_is_read_only_if_it_is_known_to_be_a_rate():
    recording = read(table(f"{T0},100,0.08", header="time,gl,basal_rate"))
    assert recording.tables["basal"].empty
    assert "names no unit" in recording.warnings[0]
    recording = read(table(f"{T0},100,0.9,2", header="time,gl,Basal (U/h),Bolus (U)"))
    assert cells(recording, "basal", "rate_u_per_h") + cells(recording, "boluses", "dose_u") == [
        0.9,
        2,
    ]


def test_the_sensor_outranks_the_meter_and_true_rivals_are_refused():
    assert values(read(table(f"{T0},90,100", header="time,bg,cgm"))) == [100]
    assert values(read(table(f"{T0},5,90", header="time,glucose mmol/L,glucose mg/dL"))) == [90]
    text = table(f"{T0},90,100", header="time,cgm,sgv")
    assert "columns 2 and 3 could each be the glucose" in refusal(text)
    assert values(read(text, columns={"sgv": "glucose"})) == [100]


def test_a_bare_value_column_passes_only_alone_and_with_a_warning():
    assert "no header says glucose" in read(table(f"{T0},99", header="ts,value")).warnings[0]
    assert "not in a known" in refusal(table(f"{T0},99,pulse", header="ts,value,kind"))


def test_a_mapping_for_other_names():
    text = table(f"x,{T0},100,0", header="Who,When,Sugar,Pump")
    assert "columns = {" in refusal(text)
    mapping = {"who": "patient_id", "WHEN": "time", "Sugar": "glucose", "Pump": "basal"}
    recording = read(text, columns=mapping)
    assert (recording.patient_id, values(recording)) == ("x", [100])
    assert cells(recording, "basal", "rate_u_per_h") == [0]


def test_a_patient_column_splits_the_file():
    assert by_patient(PLAIN) == {"a": [100, 105], "b": [40, 55]}
    assert cells(read_all(PLAIN)[0], "meals", "carbs_g") == [20]


def test_ids_keep_leading_zeros_and_a_blank_one_is_rejected():
    text = table(f"007,{T0},100", f",{T1},110", f"7.0,{T0},120", header="Subject ID,time,gl")
    assert by_patient(text) == {"007": [100], "7": [120]}
    assert rejected(read_all(text)[0]) == {3: NO_PATIENT}


def test_a_bare_id_is_the_patient_unless_it_numbers_the_rows():
    rows = (f"1,{T0},100", f"2,{T1},110")
    assert by_patient(table(*rows, header="id,time,gl")) == {"file": [100, 110]}
    assert by_patient(table(*rows, f"2,{T2},120", header="id,time,gl")) == {
        "1": [100],
        "2": [110, 120],
    }


def test_names_neither_become_ids_nor_get_merged():
    text = table(f"Familyname,{T0},100", f"Othername,{T1},110", header="Patient Name,time,gl")
    message = refusal(text)
    assert "names several people" in message
    assert "Familyname" not in message


def test_too_many_patients_in_one_file():
    rows = (f"{n},{T0},100" for n in range(MAX_PATIENTS_PER_FILE + 1))
    assert "split the file" in refusal(table(*rows, header="patient,time,gl"))


@pytest.mark.parametrize(
    ("cell", "expected"),
    [("5.5", 99), ('"5,5"', 99), ("3.9", 70), ("10.0", 180), ("99.5", 100), ("1.2e2", 120)]
    + [("120 mg/dL", 120), ("25 mmol/L", 450), ("\uff11\uff12\uff10", 120)]
    + [(word, 40) for word in ("Low", "LO", "<40", "< 2.2", "Bajo")]
    + [(word, 400) for word in ("HIGH", "Hi", ">400", "Hoch", "Élevé")],
)
def test_glucose_spellings(cell, expected):
    assert values(read(table(f"{T0},{cell}"))) == [expected]


@pytest.mark.parametrize("cell", ["", "NaN", "inf", "1e999", "#N/A", "-99", "0", "9999", "12O"])
def test_what_is_no_glucose_is_rejected(cell):
    recording = read(table(f"{T0},100", f"{T1},{cell}", f"{T2},100", "2025-03-14 08:15,100"))
    assert (values(recording), list(rejected(recording))) == ([100] * 3, [3])


def test_an_undecidable_unit_is_refused_until_an_option_settles_it():
    text = table(f"{T0},24", f"{T1},26")
    assert 'unit = "mg/dL" or "mmol/L"' in refusal(text)
    assert values(read(text, unit="mmol/L")) == [432, 468]
    assert values(read(text, "a/x.csv", unit="mmol/L", unit_by_file={"a/*": "mg/dL"})) == [24, 26]


def test_the_unit_option_does_not_spoil_a_file_that_is_clear():
    assert values(read(table(f"{T0},120"), unit="mmol/L")) == [120]


def test_a_header_that_its_values_contradict_is_refused():
    text = table(f"{T0},5.5", header="time,glucose (mg/dL)")
    assert "the file says mg/dL, but its median glucose is 5.5" in refusal(text)
    assert values(read(text, unit="mmol/L")) == [99]
    assert "neither mg/dL nor mmol/L" in refusal(table(f"{T0},1.1"))


def test_units_may_differ_by_patient_or_by_row():
    text = table(f"a,{T0},5", f"b,{T0},120", header="patient,time,glucose")
    assert by_patient(text) == {"a": [90], "b": [120]}
    text = table(f"{T0},25,mmol/L", f"{T1},25,mg/dL", header="time,glucose,unit")
    assert values(read(text)) == [450, 25]


def test_an_unquoted_decimal_comma_is_not_read_as_a_whole_number():
    assert rejected(read(table(f"{T0},5", f"{T1},5,9"))) == {3: TOO_MANY_CELLS}
    assert "line 2: 2 rows have more cells" in refusal(table(f"{T0},5,5", f"{T1},5,9"))


def test_a_value_cut_off_by_the_end_of_the_file_is_rejected():
    text = table(f"{T0},250,up", header="time,glucose,trend") + f"{T1},25"
    assert rejected(read(text)) == {3: CUT_SHORT}


def test_a_stray_quotation_mark_cannot_swallow_rows():
    text = table(f'{T0},100,"oops', f"{T1},110,", header="time,glucose,note")
    assert "line 2: a quotation mark is not closed" in refusal(text)


def test_a_legacy_code_page_is_named_or_warned_of():
    content = table(f"код,{T0},100", header="patient,time,gl").encode("cp1251")
    assert "encoding" in read(content).warnings[0]
    assert read(content, encoding="cp1251").patient_id == "код"


def test_parquet_with_typed_columns():
    stamps = pd.to_datetime([T0, T1, T2])
    frame = pd.DataFrame({"subject": 7, "time": stamps, "glucose": [5.5, None, 6.0]})
    recording = read(frame.astype({"glucose": "float32"}).to_parquet())
    assert (recording.patient_id, recording.format) == ("7", "parquet")
    assert (times(recording), values(recording)) == ([T0, T2], [99, 108])
    assert list(rejected(recording)) == [2]


def test_parquet_with_a_zoned_time_index():
    index = pd.DatetimeIndex([T0], tz="America/Chicago", name="time")
    recording = read(pd.DataFrame({"gl": [100]}, index=index).to_parquet())
    assert (times(recording), recording.warnings) == ([T0], [])


def test_parquet_that_is_broken_foreign_or_huge_once_unpacked():
    content = pd.DataFrame({"time": [T0] * 60_000, "gl": 100}).to_parquet()
    assert "broken or truncated Parquet" in refusal(content[:-9])
    assert "not plain values" in refusal(pd.DataFrame({"time": [[1]], "gl": [1]}).to_parquet())
    assert "max_file_mb" in refusal(content, max_file_mb=1)
    assert "no time and glucose columns" in refusal(pd.DataFrame({"x": [1]}).to_parquet())


def test_a_totals_row_or_a_repeated_header_is_no_patient():
    text = PLAIN + PLAIN.splitlines()[0] + "\nTotal,,260,20\n"
    assert by_patient(text) == by_patient(PLAIN)
    assert sorted(rejected(read_all(text)[1])) == [6, 7]
