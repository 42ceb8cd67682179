""" "Materialize all" on an untidy home: Dagster's own backfill loop, with runs in this process."""

import logging
import time
import uuid

import dagster as dg
import pytest
from dagster._core.execution.backfill import PartitionBackfill
from dagster._core.instance.ref import InstanceRef
from dagster._core.remote_origin import InProcessCodeLocationOrigin
from dagster._core.test_utils import (
    InProcessTestWorkspaceLoadTarget,
    create_test_daemon_workspace_context,
)
from dagster._core.types.loadable_target_origin import LoadableTargetOrigin
from dagster._daemon.backfill import execute_backfill_iteration

from glyco_pipeline.store.artifacts import read_stamp
from glyco_pipeline.studies import STUDIES
from glyco_pipeline_tests.helpers import assert_whole, write_two_models, write_xml

pytestmark = pytest.mark.slow
AT_ONCE_AND_HERE = {
    "run_coordinator": {
        "module": "dagster._core.run_coordinator",
        "class": "DefaultRunCoordinator",
    },
    "run_launcher": {
        "module": "dagster._core.launcher.sync_in_memory_run_launcher",
        "class": "SyncInMemoryRunLauncher",
    },
}
DEFINITIONS = """
from pathlib import Path
from glyco_pipeline.defs.build import build_definitions
defs = build_definitions(Path({home!r}))
"""


def materialize_all(site):
    """Without the built-in studies, which take long. Gives the status of the backfill."""
    name = uuid.uuid4().hex[:8]
    (file := site.home.with_name(f"{name}.py")).write_text(DEFINITIONS.format(home=str(site.home)))
    origin = InProcessCodeLocationOrigin(LoadableTargetOrigin(python_file=str(file)))
    target = InProcessTestWorkspaceLoadTarget(origin)
    described = InstanceRef.from_dir(str(site.home / "dagster"), overrides=AT_ONCE_AND_HERE)
    with (
        dg.DagsterInstance.from_ref(described) as instance,
        create_test_daemon_workspace_context(target, instance) as workspace,
    ):
        graph = workspace.create_request_context().asset_graph
        keys = [key for key in graph.materializable_asset_keys if key.path[0] not in STUDIES]
        instance.add_backfill(
            PartitionBackfill.from_asset_partitions(
                backfill_id=name,
                asset_graph=graph,
                asset_selection=keys,
                all_partitions=True,
                backfill_timestamp=time.time(),
                dynamic_partitions_store=instance,
                tags={},
                **dict.fromkeys(["partition_names", "title", "description", "run_config"]),
            )
        )
        while (status := instance.get_backfill(name).status.value) == "REQUESTED":
            list(execute_backfill_iteration(workspace, logging.getLogger(__name__)))
    return status


def test_a_bad_patient_new_data_new_folds_and_a_retired_model_hold_up_nothing(empty_site, tmp_path):
    site = empty_site.add_patients(2)
    kept, gone = (write_two_models(tmp_path / name) for name in ("kept.py", "gone.py"))
    write_xml(site.raw / "implausible.xml", "implausible", [25] * 300)
    site.run(f"--model={kept}:first", f"--model={gone}:second", status=3)
    site.glyco("retire", "second")
    gone.unlink()
    site.add_patients(3)
    with (site.home / "orders.toml").open("a") as orders:
        orders.write("\n[folds]\nleave_one_out_up_to = 0\ncount = 2\n")

    assert materialize_all(site) == "COMPLETED_SUCCESS"
    report = read_stamp(site.home / "reports/first")
    assert list(report.sources) == ["implausible", "sim-01", "sim-02", "sim-03"]
    assert (report.details["folds"], report.details["of_folds"]) == (2, 2)
    assert (site.home / "patients/sim-03/doses").exists()
    assert site.query("SELECT patient_id FROM patients WHERE NOT is_valid") == [("implausible",)]
    assert_whole(site)
