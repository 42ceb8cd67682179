import pytest

from glyco_pipeline.readers.folders import read_folder
from glyco_pipeline.readers.options import Reading
from glyco_pipeline_tests.readers.samples import OHIO, cells, read, refusal, rejected, times, values


@pytest.fixture(scope="module")
def recording():
    return read(OHIO, "2018/train/901-ws-training.xml")


def test_readings_are_day_first_and_keep_their_seconds_and_origin(recording):
    assert times(recording)[0] == "2025-02-03 07:01:12"
    assert cells(recording, "glucose", "glucose_mg_dl", "split", "source_line") == [
        (101, "training", 4),
        (98, "training", 5),
        (40, "training", 8),
    ]


def test_blank_values_and_times_are_rejected_with_their_lines(recording):
    assert rejected(recording) == {
        6: "glucose_mg_dl is blank or unreadable",
        7: "time is blank or unreadable",
    }


def test_finger_sticks_and_meals(recording):
    assert cells(recording, "finger_sticks", "time", "glucose_mg_dl") == [("07:02", 110)]
    assert cells(recording, "meals", "time", "kind", "carbs_g") == [("07:35", "Breakfast", 45)]


def test_a_rate_of_zero_is_a_rate(recording):
    assert cells(recording, "basal", "rate_u_per_h") == [0.85, 0]
    assert cells(recording, "temp_basal", "start_time", "end_time", "rate_u_per_h") == [
        ("02:00", "02:30", 0)
    ]


def test_each_part_of_a_dual_bolus_has_its_own_span(recording):
    assert cells(recording, "boluses", "start_time", "end_time", "dose_u") == [
        ("07:30", "07:30", 3),
        ("07:30", "09:30", 2.5),
    ]
    assert cells(recording, "boluses", "carbs_g")[0] == 45


def test_both_sleep_sources_with_reversed_times_put_in_order(recording):
    assert cells(recording, "sleep", "start_time", "end_time", "source", "quality") == [
        ("22:45", "06:30", "reported", 2),
        ("23:00", "06:10", "sensed", 88),
    ]


def test_placeholder_weight_and_simulated_mark(recording):
    assert (recording.weight_kg, recording.is_simulated) == (None, False)
    other = read(OHIO.replace('weight="99"', 'weight="71,5" simulated="true"'))
    assert (other.weight_kg, other.is_simulated) == (71.5, True)


def test_an_end_in_a_mistyped_year_is_rejected():
    recording = read(OHIO.replace("03-02-2025 09:30", "03-02-2204 09:30"))
    assert rejected(recording, "boluses") == {20: "lasts more than 1 day(s)"}


def test_training_and_testing_files_merge_and_a_shared_event_counts_once(tmp_path):
    later = OHIO.replace('ts="03-02-2025 07:0', 'ts="03-02-2025 08:0')
    for name, text in (("train/901-ws-training.xml", OHIO), ("test/901-ws-testing.xml", later)):
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).write_text(text)
    (merged,), set_aside = read_folder(tmp_path, Reading())
    assert (set_aside, merged.warnings) == ([], [])
    assert cells(merged, "glucose", "split") == ["training"] * 3 + ["testing"] * 2
    assert cells(merged, "boluses", "dose_u") == [3, 2.5]


def test_other_spellings_units_and_words():
    recording = read(
        '\n<Patient ID="x"><Glucose_Level><Event TS="2025-02-03T07:00" Value="5,5"/>'
        '<Event TS="2025-02-03T07:05" Value="LOW"/></Glucose_Level></Patient>'
    )
    assert cells(recording, "glucose", "glucose_mg_dl", "source_line") == [(99, 2), (40, 2)]


def test_the_declared_encoding_is_used():
    text = OHIO.replace("UTF-8", "windows-1251").replace('id="901"', 'id="код"')
    assert read(text.encode("cp1251")).patient_id == "код"


@pytest.mark.parametrize("patient", ["../../x", "x'; DROP TABLE slots;--", "&lt;script>", "007"])
def test_hostile_ids_stay_text(patient):
    recording = read(OHIO.replace("901", patient))
    assert set(cells(recording, "glucose", "patient_id")) == {patient.replace("&lt;", "<")}
    assert values(recording) == [101, 98, 40]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (OHIO[: OHIO.index('value="98"')], "line 5: broken or truncated XML"),
        ("<html><body/></html>", "line 1: not a CGM recording: the root element is <html>"),
        ('<patient id=" "/>', "line 1: <patient> has no id"),
        ('<patient id="1"><glucose_level/></patient>', "line 1: the file holds no readings"),
        ('<!DOCTYPE p [\n<!ENTITY a "aa">]><patient id="&a;"/>', "line 2: entity declarations"),
        ('<!DOCTYPE p [<!ATTLIST event v CDATA "x">]><patient/>', "line 1: attribute declarations"),
    ],
)
def test_refusals_name_file_line_and_cause(text, message):
    assert refusal(text, "x.xml").startswith(f"x.xml, {message}")


def test_entity_declarations_are_refused_in_utf_16_too():
    text = '<!DOCTYPE p [<!ENTITY a "aa">]><patient id="&a;"/>'
    assert "entity declarations" in refusal(text.encode("utf-16"))
