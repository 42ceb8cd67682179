"""Neither a link in a home nor a name stored in it reaches anything outside."""

import json
import os
import shutil
import threading
from contextlib import closing
from http.client import HTTPConnection

import duckdb
import pytest

from glyco_pipeline.defs import metadata
from glyco_pipeline.defs.report_server import report_server
from glyco_pipeline.errors import InputError
from glyco_pipeline.settings.project import recall_project
from glyco_pipeline.steps.production import _copy_trained
from glyco_pipeline.store import warehouse
from glyco_pipeline.store.artifacts import read_stamp
from glyco_pipeline.store.home import create_home, open_home
from glyco_pipeline.store.registry import Registry


@pytest.fixture
def home(tmp_path):
    return create_home(tmp_path / "home")


@pytest.fixture
def outside(tmp_path):
    (folder := tmp_path / "outside/day_night").mkdir(parents=True)
    (folder / "index.html").write_text("canary")
    return folder.parent


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def edit_stamp(folder, change):
    stamp = json.loads((path := folder / "stamp.json").read_text())
    change(stamp)
    path.unlink()
    path.write_text(json.dumps(stamp))


@pytest.mark.parametrize("name", [".staging", "reports"])
def test_a_run_deletes_nothing_through_a_link(site, outside, name):
    shutil.rmtree(site.home / name)
    (site.home / name).symlink_to(outside)
    before, finished = contents(outside), site.glyco(*site.run_arguments()[:2], "--until=cohort")
    assert contents(outside) == before
    assert finished.status == 2
    assert f"{site.home / name} is a link to {outside}" in finished.err


@pytest.mark.parametrize(
    "name",
    [
        *(".locks", ".locks/pipeline.lock", ".purging/p", "registry", "used_rows/p", "simulated"),
        *("dagster", "dagster/history/runs.db", "patients/p/prepared/slots.parquet"),
        *("studies/s/fast", "cohort", "last_run.json", "orders.toml", "warehouse.duckdb"),
    ],
)
def test_a_link_is_found_at_any_depth_even_if_it_leads_nowhere_yet(home, tmp_path, name):
    (link := home.root / name).parent.mkdir(parents=True, exist_ok=True)
    link.symlink_to(tmp_path / "absent")
    with pytest.raises(InputError, match=f"{name} is a link"):
        open_home(home.root)


def test_a_pipe_that_would_hang_its_reader_is_refused(home):
    os.mkfifo(home.last_run)
    with pytest.raises(InputError, match="neither a file nor a folder"):
        open_home(home.root)


def test_a_lock_that_is_also_a_file_elsewhere_is_refused(home, outside):
    home.lock("pipeline").parent.mkdir()
    home.lock("pipeline").hardlink_to(outside / "day_night/index.html")
    with pytest.raises(InputError, match="hard link"):
        open_home(home.root)


def test_the_home_its_raw_folder_and_the_users_own_files_may_be_links(home, outside, tmp_path):
    for link in (home.root / "raw", home.root / "notes"):
        link.symlink_to(outside)
    (tmp_path / "short").symlink_to(home.root)
    assert open_home(tmp_path / "short") == home


@pytest.mark.parametrize("kind", ["folder", "file", "hard link"])
def test_the_report_server_follows_no_link_that_is_made_while_it_runs(home, outside, kind):
    page, theirs = home.report("day_night") / "index.html", outside / "day_night/index.html"
    page.parent.mkdir(parents=True)
    page.write_text("ours")
    with report_server(home, 0) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()

        def fetch():
            with closing(HTTPConnection(*server.server_address)) as connection:
                connection.request("GET", "/day_night")
                answer = connection.getresponse()
                return answer.read(), answer.getheader("Content-Security-Policy", "")

        ours, policy = fetch()
        page.unlink()
        if kind == "folder":
            page.parent.rmdir()
            page.parent.symlink_to(theirs.parent)
        else:
            (page.symlink_to if kind == "file" else page.hardlink_to)(theirs)
        linked, _ = fetch()
        server.shutdown()
    assert ours == b"ours"
    assert b"canary" not in linked
    assert "default-src 'none'" in policy  # a stored page's script could drive the UI


def test_a_stamp_cannot_have_a_file_copied_out_of_the_home(site, tmp_path):
    registry, name = Registry(open_home(site.home), "day_night"), "../../../canary"
    (site.home / "canary").write_text("theirs")  # three up from the version
    (canary := tmp_path / "canary").write_text("mine")  # and from the draft
    (draft := site.home / ".staging/draft").mkdir()
    training = registry.versions()["v0001"].details["training"]
    edit_stamp(registry.folder("v0001"), lambda s: s["outputs"].update({name: {"bytes": 6}}))
    _copy_trained(registry, training, draft)
    assert canary.read_text() == "mine"


def test_a_stamp_cannot_have_a_picture_from_elsewhere_shown(site, tmp_path):
    folder = site.home / "reports/day_night"
    picture = shutil.copy(next(folder.glob("figures/*.png")), tmp_path / "private.png")
    edit_stamp(folder, lambda stamp: stamp["details"].update(figures={"plot": str(picture)}))
    with pytest.raises(InputError, match="leads out of"):
        metadata.page_result(recall_project(open_home(site.home)), read_stamp(folder), folder)


def test_a_study_named_in_a_stamp_cannot_have_a_purge_write_elsewhere(site, outside):
    version, before = site.home / "registry/day_night/v0001", contents(outside)
    edit_stamp(version, lambda stamp: stamp["details"].update(study=str(outside)))
    site.remove_patient("sim-01")
    finished = site.glyco("purge", "sim-01")
    assert contents(outside) == before
    assert (finished.status, "leads out of" in finished.err) == (2, True)


@pytest.mark.parametrize("name", ["../../../x", "/x", "..", r"..\x", "C:x"])
def test_no_name_gives_a_path_outside(home, name):
    for place in (home.study, home.report, home.registry, Registry(home, "s").folder):
        with pytest.raises(InputError, match="leads out of"):
            place(name)
    with pytest.raises(InputError, match="leads out of"):
        home.fold("s", name, "f")
    for path in (home.lock(name), home.patient(name), home.used_rows(name)):
        assert path.resolve().parents[1] == home.root


@pytest.mark.parametrize("read_only", [True, False])
def test_a_view_in_the_warehouse_reads_no_file(tmp_path, outside, read_only):
    (path := tmp_path / "home/warehouse.duckdb").parent.mkdir()
    with duckdb.connect(path, config={"storage_compatibility_version": "v1.0.0"}) as theirs:
        theirs.execute(f"CREATE VIEW patients AS FROM read_text('{outside}/day_night/index.html')")
    with (
        pytest.raises(InputError, match="outside"),
        warehouse.connect(path, read_only=read_only) as connection,
    ):
        connection.execute("FROM patients").fetchall()


def test_the_name_of_a_column_is_not_run_as_sql(tmp_path):
    canary = tmp_path / "canary"
    column = f"a FROM t; COPY t TO '{canary}'; SELECT 1"
    with duckdb.connect(tmp_path / "w.duckdb") as theirs:
        theirs.execute(f"""CREATE TABLE t AS SELECT 'p' AS patient_id, 1 AS a, 2 AS "{column}" """)
    with warehouse.connect(tmp_path / "w.duckdb") as connection:
        rows = warehouse.Cohort(connection, ["p", "q"], None).table("t")
    assert not canary.exists()
    assert list(rows[column]) == [2]
