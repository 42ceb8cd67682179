import errno
import json
from dataclasses import replace

import pandas as pd
import pytest

from glyco_pipeline.errors import GlycoError, InputError
from glyco_pipeline.store.artifacts import Step, ensure
from glyco_pipeline.store.home import create_home, folder_name, open_home, partition_key
from glyco_pipeline.store.registry import Registry
from glyco_pipeline.store.tables import write_csv


@pytest.fixture
def home(tmp_path):
    return create_home(tmp_path / "home")


def writing(home, text):
    def build(draft):
        (draft / "data").write_text(text)
        return {}

    return Step("test", "test", home.root / "cohort" / "test", 1, {}, text, build)


def test_only_a_change_or_damage_rebuilds(home):
    step = writing(home, "one")
    assert [ensure(home, lambda: step, "run")[1] for _ in range(2)] == [True, False]
    for change in ({"inputs": "two"}, {"settings": {"a": 1}}, {"revision": 2}):
        assert replace(step, **change).current() is None
    (step.folder / "data").unlink()
    assert ensure(home, lambda: step, "run")[1]


def test_a_failed_build_leaves_the_old_artifact_and_no_draft(home):
    old = writing(home, "old")
    ensure(home, lambda: old, "run")

    def fill_the_disk(draft):
        (draft / "data").write_text("ne")
        raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.raises(OSError, match="No space"):
        ensure(home, lambda: replace(old, inputs="new", build=fill_the_disk), "run")
    assert old.current()
    assert (old.folder / "data").read_text() == "old"
    assert not list(home.staging.iterdir())


def test_an_input_that_changes_during_the_build_is_never_stamped_as_the_old_one(home):
    texts = iter(["one", "two", "two", "two"])
    ensure(home, lambda: writing(home, next(texts)), "run")
    assert writing(home, "two").current()
    with pytest.raises(GlycoError, match="keep changing"):
        ensure(home, lambda letters=iter("abcdef"): writing(home, next(letters)), "run")  # noqa: B008


def test_a_newer_format_is_refused(home):
    marker = home.root / "glyco-home.json"
    assert json.loads(marker.read_text()) == {"format_version": 1}
    marker.write_text('{"format_version": 2}')
    with pytest.raises(InputError, match="format version 2"):
        open_home(home.root)


def test_a_folder_with_somebodys_reports_is_not_taken_over(tmp_path):
    (tmp_path / "reports").mkdir()
    with pytest.raises(InputError, match="reports would be overwritten"):
        create_home(tmp_path)


def test_ids_give_safe_and_distinct_names():
    ids = ["559", "a", "A", "..", "../..", "/etc", "a/b", "a b", "a|b", "Zoë", "Zoé", "x" * 200]
    names = [folder_name(one) for one in ids]
    assert len({name.lower() for name in names}) == len(ids)
    assert all(name[0].isalnum() and "/" not in name and len(name) < 80 for name in names)
    assert [partition_key(one) for one in ("559", "P-01")] == ["559", "P-01"]


def test_csv_text_cannot_be_a_formula_and_nan_is_empty(tmp_path):
    write_csv(tmp_path / "m.csv", pd.DataFrame({"id": ["=1+1", "p"], "value": [-1.5, None]}))
    assert (tmp_path / "m.csv").read_text() == "id,value\n'=1+1,-1.5\np,\n"


def test_rollback_walks_back_through_promoted_versions_only(home):
    registry = Registry(home, "day_night")
    for number, action in enumerate(["promoted", "promoted", "refused", "promoted"], 1):
        registry.record(action, f"v{number:04}", "test")
    assert [registry.roll_back("test") for _ in range(2)] == ["v0002", "v0001"]
    with pytest.raises(InputError, match="no earlier promoted version"):
        registry.roll_back("test")
    assert (registry.promoted(), registry.next_version()) == ("v0001", "v0005")
