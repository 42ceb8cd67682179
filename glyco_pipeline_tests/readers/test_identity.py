"""Names and serial numbers link one person's exports, and reach no output."""

import pytest

from glyco_pipeline.readers.files import find_files
from glyco_pipeline.readers.identity import Person, same_person
from glyco_pipeline.readers.summary import summarize
from glyco_pipeline_tests.readers import exports, samples
from glyco_pipeline_tests.readers.exports import DIASEND, GLOOKO, read_files, workbook, zipped
from glyco_pipeline_tests.readers.samples import CLARITY, PERSONAL

TANDEM_PARTS = {
    "CGM": "Device Type,Serial Number,Description,Event Date Time,Readings (mg/dL)\n"
    "Pump,7654321,EGV,2025-03-14T08:00:00,120\n",
    "BG": "Device Type,Serial Number,Description,Event Date Time,BG (mg/dL),Note\n",
    "Hourly-basal-delivery": "a,b\n1,2\n",
}


def tandem_files(prefix):
    return {f"{prefix}-{part}.csv": text for part, text in TANDEM_PARTS.items()}


@pytest.mark.parametrize(
    "files",
    [
        {"export_Givenname Familyname.zip": zipped(GLOOKO)},
        {"march.zip": zipped({f"Familyname/{name}": text for name, text in GLOOKO.items()})},
        {f"givennamefamilyname/{name}": text for name, text in (GLOOKO | {"README": ""}).items()},
        {f"Familyname {name}": GLOOKO[name] for name in ("cgm_data_1.csv", "bg_data_1.csv")},
        tandem_files("Givenname_7654321_14Mar2025_2006"),
        tandem_files("pump 7654321/7654321"),
        {"GF_7654321_14Mar2025_2006.zip": zipped(tandem_files("GF_7654321_14Mar2025_2006"))},
        {"CSV_Familyname_14Mar2025.csv": exports.TANDEM},
        {"SERIAL0000.json": exports.TIDEPOOL},
        {"Givenname.zip": zipped({"apple_health_export/export.xml": exports.APPLE_HEALTH})},
        {"sensor SERIAL0000.csv": exports.EVERSENSE},
        {"Familyname.xls": workbook(DIASEND)},
        {"Familyname.xlsx": workbook({"a": [line.split(",") for line in CLARITY.splitlines()]})},
        {"Familyname.zip": zipped({"Givenname.csv": CLARITY})},
    ],
    ids=lambda files: next(iter(files)),
)
def test_no_file_folder_or_archive_gives_the_person_away(tmp_path, files):
    patients, set_aside = read_files(tmp_path, files)
    (recording,) = patients.values()
    shown = [summarize(recording), list(find_files(tmp_path))]
    shown += [table.to_csv() for table in recording.tables.values()]
    assert (set_aside, recording.tables["glucose"].empty) == ([], False)
    assert not [word for word in (*PERSONAL, "7654321") if word.lower() in str(shown).lower()]


def test_the_folder_of_an_older_format_keeps_its_name_and_so_its_id(tmp_path):
    assert list(read_files(tmp_path, {"Familyname/a.csv": CLARITY})[0]) == ["Familyname/a"]


@pytest.mark.parametrize(
    "other",
    [samples.LIBREVIEW, samples.CARELINK, exports.TANDEM, GLOOKO["cgm_data_1.csv"]],
    ids=["libreview", "carelink", "tandem", "glooko"],
)
def test_exports_of_any_two_formats_are_linked_by_name_or_by_serial_number(tmp_path, other):
    files = {
        "a.csv": CLARITY,
        "b.csv": other.replace("SERIAL0000", "SERIAL1111"),
        "c.csv": other.replace("Givenname", "Secondname"),
        "d.csv": other.replace("SERIAL0000", "SERIAL2222").replace("Givenname", "Thirdname"),
    }
    patients, _ = read_files(tmp_path, files)
    said = {
        name: [w.split(" in their")[0] for w in one.warnings if "one person" in w]
        for name, one in patients.items()
    }
    by_name, by_serial = "a and b have the same name", "a and c have the same device serial number"
    assert said == {"a": [by_name, by_serial], "b": [by_name], "c": [by_serial], "d": []}


def test_linking_can_be_turned_off(tmp_path):
    patients, _ = read_files(tmp_path, {"a.csv": CLARITY, "b.csv": CLARITY}, link_exports=False)
    assert patients["a"].warnings == []


@pytest.mark.parametrize(
    "person",
    [
        Person(("Givenname",)),
        Person(("Anonymous Patient", " ", "XXX XXX")),
        Person(serials=("", "000000", "N/A", "Dexcom G6", "CamAPS FX")),
    ],
)
def test_what_many_people_share_links_nobody(person):
    assert same_person([("a", person), ("b", person)]) == []


def test_a_clinics_device_links_nobody():
    lent = [(name, Person((f"{name} Familyname",), ("SERIAL0000",))) for name in "bcd"]
    assert (len(same_person(lent[:2])), same_person(lent)) == (1, [])
