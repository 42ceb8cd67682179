"""Exports as they are downloaded, through a run."""

import json

import pandas as pd

from glyco_pipeline_tests.readers import exports
from glyco_pipeline_tests.readers.exports import GLOOKO, write_files, zipped
from glyco_pipeline_tests.readers.samples import PERSONAL, TREATMENTS, entries


def glooko(day, value=120):
    stamps = pd.date_range(day, periods=288, freq="5min")
    start = "".join(GLOOKO["cgm_data_1.csv"].splitlines(True)[:2])
    rows = "".join(f"{stamp},{value},SERIAL0000\n" for stamp in stamps)
    return zipped(GLOOKO | {"cgm_data_1.csv": start + rows})


def test_two_zips_of_one_person_are_grouped_traced_by_member_and_never_named(empty_site):
    site = empty_site
    files = {"export_Givenname Familyname.zip": glooko("2025-03-14"), "b.zip": glooko("2025-04-14")}
    files |= {"site/entries.json": entries(*[100] * 288), "site/treatments.json": TREATMENTS}
    write_files(site.raw, files | {"site/profile.json": exports.NIGHTSCOUT_PROFILE})
    finished = site.run("--until", "windows")
    assert "taken for one person" in finished.err
    assert site.query("SELECT group_id FROM patients ORDER BY patient_id") == [
        ("b",),
        ("b",),
        ("site",),
    ]
    for path in site.home.rglob("*"):
        if path.is_file() and not path.is_relative_to(site.raw):
            stored = str(path).encode() + path.read_bytes()
            assert not [field for field in PERSONAL if field.encode() in stored], path

    def states():
        (artifact,) = json.loads(
            site.glyco("lineage", "cohort/warehouse", "--verify", "--json").out
        )
        return {file["file"]: file["state"] for file in artifact["files"]}

    assert states()["b.zip/Insulin data/bolus_data_1.csv"] == "unchanged"
    more = (
        TREATMENTS + '[{"created_at": "2025-03-14T23:00:00Z", "eventType": "Bolus", "insulin": 1}]'
    )
    write_files(site.raw, {"b.zip": glooko("2025-04-14", 121), "site/treatments.json": more})
    assert {name: state for name, state in states().items() if state != "unchanged"} == {
        "b.zip/cgm_data_1.csv": "altered",
        "site/treatments.json": "extended",
    }
