"""Batches, worker processes, pooled tables, and a warehouse that is added to."""

from collections import Counter

import dagster as dg
import pandas as pd
import pytest

from glyco_pipeline import processes
from glyco_pipeline.defs.history import open_instance
from glyco_pipeline.readers import files
from glyco_pipeline.steps import gathering, manifest, patient_batches
from glyco_pipeline.store.artifacts import read_stamp
from glyco_pipeline.store.home import open_home
from glyco_pipeline_tests.helpers import Site, assert_whole, write_xml
from glyco_pipeline_tests.pipeline.test_bad_input import calm
from glyco_pipeline_tests.readers.pooled import parquet, slots


def write_pool(site, people):
    site.raw.mkdir(parents=True, exist_ok=True)
    (site.raw / "pool.parquet").write_bytes(parquet(*people, row_group_size=500))


def contents(site):
    tables = [name for (name,) in site.query("SHOW TABLES")]
    return {name: Counter(site.query(f"FROM {name}")) for name in tables}


@pytest.mark.parametrize(
    ("sizes", "expected"),
    [([1, 1, 1], [3]), ([1] * 9, [3, 3, 3]), ([1] * 8, [4, 4]), ([1, 200, 1], [1, 1, 1])],
)
def test_batches_keep_their_limits(sizes, expected):
    batches = processes.in_batches(dict(enumerate(sizes)), most_items=4, most_size=100)
    assert list(map(len, batches)) == expected
    assert [item for batch in batches for item in batch] == list(range(len(sizes)))


def test_each_file_is_parsed_once_and_each_patient_has_their_own_record(empty_site, monkeypatch):
    site, parsed, read_source = empty_site, Counter(), files.read_source
    for number, patient in enumerate("abc"):
        write_xml(site.raw / f"{patient}.xml", patient, [25] * 300 if number == 1 else calm(number))

    def counting(source):
        parsed[source.name] += 1
        return read_source(source)

    monkeypatch.setattr(files, "read_source", counting)
    site.run("--until", "windows", status=3)
    assert parsed == {"a.xml": 1, "b.xml": 1, "c.xml": 1}
    assert not list((site.home / ".staging").iterdir())
    with open_instance(open_home(site.home)) as instance:
        recordings = dg.AssetKey("recordings")
        assert instance.get_materialized_partitions(recordings) == {"a", "c"}
        key = dg.AssetCheckKey(recordings, "glucose_contract")
        checks = instance.event_log_storage.get_asset_check_execution_history(key, 10)
        verdicts = [(check.partition, check.evaluation.passed) for check in checks]
        assert sorted(verdicts) == [("a", True), ("b", False), ("c", True)]
        (failed,) = instance.get_runs(dg.RunsFilter(statuses=[dg.DagsterRunStatus.FAILURE]))
        assert (failed.job_name, failed.tags["dagster/partition"]) == ("prepare_patient", "b")


def test_one_more_person_in_a_pool_is_added_alone_and_to_the_same_result(
    empty_site, tmp_path, monkeypatch
):
    site, people = empty_site, [slots(str(number), seed=number) for number in range(5)]
    write_pool(site, people)
    site.run("--until", "windows")
    before, read, read_arrow = site.made_by(), set(), gathering.read_arrow

    def noting(folder, *what):
        read.add(folder.parent.name.partition(".")[0])
        return read_arrow(folder, *what)

    monkeypatch.setattr(gathering, "read_arrow", noting)
    people[3] = pd.concat(
        [people[3], people[3].assign(date=people[3]["date"] + pd.Timedelta("1D"))]
    )
    people.insert(0, people[1].assign(id="twin"))
    write_pool(site, people)
    assert "100.0% of Loop/1 is also in Loop/twin" in site.run("--until", "windows").err
    remade = {name.partition(".")[0] for name in site.remade_since(before)}
    assert remade == {
        "cohort/manifest",
        "cohort/warehouse",
        "patients/loop-3",
        "patients/loop-twin",
    }
    assert read == {"cohort", "loop-3", "loop-twin", "loop-1"}  # the last as a suspect
    assert_whole(site)

    anew = Site(tmp_path / "anew" / "home")
    write_pool(anew, people)
    anew.run("--until", "windows")
    assert contents(site) == contents(anew)
    added, built = (read_stamp(one.home / "cohort/warehouse").details for one in (site, anew))
    assert added == built | {"replaced": 1}

    write_pool(site, people[1:])  # whoever leaves must leave no bytes behind
    site.run("--until", "windows")
    for path in (site.home / "warehouse.duckdb", *(site.home / "cohort/warehouse").iterdir()):
        assert b"twin" not in path.read_bytes()
    assert read_stamp(site.home / "cohort/warehouse").details["replaced"] == 0


@pytest.mark.slow
def test_worker_processes_make_what_one_process_makes(finished_site, empty_site, monkeypatch):
    monkeypatch.setattr(manifest, "_BATCH_FILES", 2)
    monkeypatch.setattr(patient_batches, "_MOST_PATIENTS", 2)
    empty_site.add_patients(3).run("--until", "windows")
    assert contents(empty_site) == contents(finished_site)
    assert_whole(empty_site)
