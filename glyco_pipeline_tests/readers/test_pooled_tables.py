import numpy as np
import pandas as pd
import pytest

from glyco_pipeline.prepare.doses import doses_on_grid
from glyco_pipeline.readers import pools
from glyco_pipeline.readers.files import file_digest, find_files, load_file
from glyco_pipeline.readers.options import Reading
from glyco_pipeline.readers.summary import summarize
from glyco_pipeline_tests.readers.exports import read_files, write_files, zipped
from glyco_pipeline_tests.readers.pooled import START, glupredkit_csv, parquet, slots


def values(recording):
    return recording.tables["glucose"]["glucose_mg_dl"].tolist()


def totals(recording):
    summary = summarize(recording)
    return summary["basal_u"], summary["bolus_u"], summary["carbs_g"]


def test_metabonet_people_are_pairs_and_doses_are_those_of_the_slot_before(tmp_path):
    first = slots("1", "Loop", seed=1)
    first.loc[5, "CGM"] = np.nan
    files = {"m.parquet": parquet(first, slots("1", "Flair", seed=2))}
    people, set_aside = read_files(tmp_path, files)
    assert (list(people), set_aside) == (["Flair/1", "Loop/1"], [])
    person = people["Loop/1"]
    assert (person.format, person.weight_kg) == ("metabonet", 69.9)
    assert values(person) == first["CGM"].dropna().tolist()
    assert person.tables["glucose"]["split"].value_counts().to_dict() == {
        "training": 239,
        "testing": 48,
    }
    assert totals(person) == (28.7, 4, 40)  # the first row's basal came before the first reading
    assert summarize(person)["warnings"] == []


@pytest.mark.parametrize("seed", range(3))
def test_every_slots_doses_come_back_on_the_grid(tmp_path, seed):
    rng = np.random.default_rng(seed)
    rows = slots("1", basal=rng.choice([0, 0.05, 0.05, 0.125, np.nan], 288), insulin=np.nan)
    rows = rows.drop(index=rng.choice(np.arange(13, 280), 20))
    people, _ = read_files(tmp_path, {"m.parquet": parquet(rows.sample(frac=1, random_state=seed))})
    doses = doses_on_grid(people["Loop/1"].tables).set_index("time").loc[rows["date"]]
    np.testing.assert_allclose(doses[["basal_u", "bolus_u"]], rows[["basal", "bolus"]])


def digests(folder, content):
    write_files(folder, {"m.parquet": content})
    return {name: file_digest(name, path) for name, path in find_files(folder).items()}


def test_a_persons_digest_depends_on_their_own_rows_alone(tmp_path):
    one, two, three = (slots(str(number), seed=number) for number in (1, 2, 3))
    before = digests(tmp_path, parquet(one, two))
    assert list(before) == ["m.parquet/Loop/1", "m.parquet/Loop/2"]
    by_time = pd.concat([three, two, one]).sort_values("date", kind="stable")
    after = digests(tmp_path, parquet(by_time, row_group_size=100, compression="zstd"))
    assert len(after) == 3
    assert before.items() <= after.items()
    for name, path in find_files(tmp_path).items():
        assert load_file(name, path, Reading()).digest == after[name]
    two.loc[200, "carbs"] = 5
    changed = digests(tmp_path, parquet(one, two))
    assert [before[name] == changed[name] for name in before] == [True, False]


@pytest.mark.parametrize("is_mixed", [False, True])
def test_people_are_whole_across_row_groups_and_pages(tmp_path, monkeypatch, is_mixed):
    for limit in ("_BATCH_ROWS", "_LEAST_PAGE_ROWS", "_MOST_PAGE_ROWS"):
        monkeypatch.setattr(pools, limit, 70)
    tables = {number: slots(number, count=20 + 15 * number, seed=number) for number in range(6)}
    rows = pd.concat(tables.values())
    rows = rows.sample(frac=1, random_state=0) if is_mixed else rows
    people, _ = read_files(tmp_path, {"m.parquet": parquet(rows, row_group_size=101)})
    assert {name: values(person) for name, person in people.items()} == {
        f"Loop/{number}": table["CGM"].tolist() for number, table in tables.items()
    }


@pytest.mark.parametrize(
    "respelt",
    [
        lambda rows: rows.rename(columns={"CGM": "cgm"}),
        lambda rows: rows.astype({"id": float, "CGM": "Int16", "basal": "float32", "is_test": int}),
        lambda rows: rows.astype({"source_file": "category", "date": "datetime64[ns]"}),
        lambda rows: rows.astype({"date": str, "CGM": str, "is_test": str}),
        lambda rows: rows.assign(date=rows["date"].dt.tz_localize("America/Chicago")),
    ],
)
def test_the_types_of_the_columns_do_not_matter(tmp_path, respelt):
    rows = slots("7")
    people, _ = read_files(tmp_path, {"m.parquet": parquet(respelt(rows))})
    glucose = people["Loop/7"].tables["glucose"]
    assert glucose["time"].tolist() == rows["date"].tolist()
    assert (values(people["Loop/7"]), totals(people["Loop/7"])) == (
        list(rows["CGM"]),
        (28.7, 4, 40),
    )
    assert (glucose["split"] == "testing").sum() == 48


def test_one_bad_person_is_set_aside_alone_and_a_study_can_be_ignored(tmp_path):
    table = parquet(slots("1"), slots("2", CGM=5000.0), slots(None), slots("559", "OhioT1DM"))
    people, set_aside = read_files(tmp_path, {"m.parquet": table})
    assert set_aside == [
        "m.parquet/Loop/2, line 1: a median of 5000 is glucose in neither mg/dL nor mmol/L",
        "m.parquet/Loop/blank, line 1: the patient id is blank",
    ]
    assert "data use agreement" in people["OhioT1DM/559"].warnings[0]
    assert not people["Loop/1"].warnings
    assert list(read_files(tmp_path, {}, ignore=["OhioT1DM/*"])[0]) == ["Loop/1"]
    assert read_files(tmp_path, {}, ignore=["m.parquet"]) == ({}, [])


def test_an_assigned_id_keeps_the_people_apart(tmp_path):
    files = {"m.parquet": parquet(slots("1"), slots("2"))}
    people, _ = read_files(tmp_path, files, patient_id_by_file={"m.parquet": "pool"})
    assert list(people) == ["pool/Loop/1", "pool/Loop/2"]


def test_a_pool_in_a_zip_is_read_whole(tmp_path):
    archive = zipped({"m.parquet": parquet(slots("1", "A"), slots("1", "B"))})
    assert list(read_files(tmp_path, {"m.zip": archive})[0]) == ["A/1", "B/1"]


def test_injections_in_the_basal_column_are_long_acting(tmp_path):
    rows = slots("1", basal=np.where(np.arange(288) == 264, 22.0, 0.0))
    tables = read_files(tmp_path, {"m.parquet": parquet(rows)})[0]["Loop/1"].tables
    assert (tables["long_acting"]["dose_u"].tolist(), len(tables["basal"])) == ([22], 0)


def test_limits_hold_for_a_person_and_not_for_the_table(tmp_path, monkeypatch):
    table = parquet(*(slots(str(number), count=count) for number, count in enumerate([27_000, 9])))
    people, (large,) = read_files(tmp_path, {"m.parquet": table}, max_file_mb=1)
    assert (list(people), large[:34]) == (["Loop/1"], "m.parquet/Loop/0: larger than 1 MB")
    monkeypatch.setattr(pools, "MAX_PEOPLE", 1)
    assert read_files(tmp_path, {"m.parquet": table})[1] == [
        "m.parquet: more than 1 people; split the file"
    ]


@pytest.mark.parametrize("seed", range(12))
def test_damage_is_set_aside_or_harmless_and_never_a_crash(tmp_path, seed):
    content = bytearray(parquet(slots("1", count=30), slots("2", count=30)))
    rng = np.random.default_rng(seed)
    at = rng.integers(4, len(content) - 20)
    content[at : at + 16] = rng.bytes(16)
    people, set_aside = read_files(tmp_path, {"m.parquet": bytes(content)})
    assert len(people) == 2 or set_aside


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("basal", [0.1, 1.2])
def test_glupredkit_basal_has_the_unit_that_insulin_shows(tmp_path, monkeypatch, basal, is_large):
    monkeypatch.setattr(pools, "LARGE_CSV_BYTES", 0 if is_large else 2**30)
    people = [slots(person, basal=basal, seed=person) for person in (540, 541)]
    people[0]["date"] = people[0]["date"].dt.tz_localize("Europe/Oslo").astype(str)
    read, set_aside = read_files(tmp_path, {"g.csv": glupredkit_csv(*people)})
    assert (list(read), set_aside, len(find_files(tmp_path))) == (["540", "541"], [], 1 + is_large)
    for person, rows in zip(read.values(), people, strict=True):
        assert (person.format, totals(person)) == ("glupredkit", (28.7, 4, 40))
        assert (values(person), summarize(person)["first"]) == (
            list(rows["CGM"]),
            START.isoformat(),
        )
        assert "5 minutes of the future" in person.warnings[0]


def test_glupredkit_without_insulin_says_how_it_read_basal(tmp_path):
    table = glupredkit_csv(slots(1, basal=1.2).drop(columns="insulin"))
    (person,) = read_files(tmp_path, {"g.csv": table})[0].values()
    assert totals(person)[0] == 28.7
    assert "was read as U/h" in person.warnings[1]


def test_babelbetes_joins_a_persons_folders(tmp_path):
    times = pd.Series(pd.date_range(START, periods=25, freq="5min"))
    streams = {
        "cgm": {"datetime": times, "cgm": np.arange(100.0, 125)},
        "bolus": {
            "datetime": times[[0, 6]],
            "bolus": [2.0, 3.0],
            "delivery_duration": pd.to_timedelta([0, 30], "min"),
        },
        "basal": {"datetime": times[[0, 12]], "basal_rate": [1.0, 0.5]},
        "carbs": {"datetime": times[:0], "carbs": pd.Series(dtype=float)},
        "age": {"age": [31]},
    }
    files = {
        f"out/{stream}/study_name={study}/patient_id=7/part-0.parquet": parquet(pd.DataFrame(rows))
        for stream, rows in streams.items()
        for study in ("DCLP3", "T1D%20EXI")
    }
    people, set_aside = read_files(tmp_path, files)
    assert (list(people), set_aside) == (["DCLP3/7", "T1D EXI/7"], [])
    person = people["DCLP3/7"]
    assert (values(person), totals(person)) == (list(range(100, 125)), (1.5, 5, 0))
    assert person.tables["boluses"]["end_time"].tolist() == times[[0, 12]].tolist()
    assert (person.format, person.warnings) == ("babelbetes", [])
