"""What must hold right after a kill, and the results that an interrupted command must reach."""

import hashlib
import json

import duckdb

from glyco_pipeline.defs.history import open_instance
from glyco_pipeline.steps.lineage import all_artifacts
from glyco_pipeline.store.home import open_home
from glyco_pipeline.store.registry import Registry
from glyco_pipeline_tests.helpers import assert_whole

_DATED = (".html", ".md", ".duckdb")  # their bytes differ between any two runs


def assert_opens_and_verifies(site, study, withdrawn):
    if not (site.home / "glyco-home.json").exists():
        assert not site.made_by()
        return
    assert_whole(site)
    verified = site.glyco("lineage", "--verify", "--json")
    problems = [problem for record in json.loads(verified.out) for problem in record["problems"]]
    # Until a purge has ended, what was made from the removed files is rightly stale.
    expected = [problem for problem in problems if withdrawn and problem.startswith(withdrawn)]
    assert (problems, verified.status) == (expected, 1 if expected else 0)
    registry = json.loads(site.glyco("models", "--study", study, "--json").out)
    if registry["promoted"]:
        assert registry["promoted"] in [version["version"] for version in registry["versions"]]
    if (site.home / "warehouse.duckdb").exists():
        assert site.query("SELECT count(*) FROM windows")[0][0] > 0


def assert_no_trace(site, patient):
    for path in site.home.rglob("*"):
        assert patient not in path.name, path
        assert not (path.is_file() and patient.encode() in path.read_bytes()), path


def _table_digests(site):
    with duckdb.connect(site.home / "warehouse.duckdb", read_only=True) as connection:
        return {
            name: hashlib.sha256(repr(connection.table(name).fetchall()).encode()).hexdigest()
            for (name,) in connection.sql("SHOW TABLES").fetchall()
        }


def results(site, study):
    home = open_home(site.home)
    registry = Registry(home, study)
    with open_instance(home) as instance:
        unfinished = [run.job_name for run in instance.get_runs() if not run.is_finished]
    artifacts = {
        folder.relative_to(home.root).as_posix(): [
            stamp.version,
            {name: file for name, file in stamp.outputs.items() if not name.endswith(_DATED)},
        ]
        for folder, stamp in all_artifacts(home)
    }
    return artifacts | {
        "warehouse tables": _table_digests(site),
        "promoted": registry.promoted(),
        "decisions": [entry | {"time": None} for entry in registry.history()],
        "unfinished runs": unfinished,
        "drafts": sorted(path.name for path in home.staging.glob("*")),
    }
