"""The queue of runs launched in the UI. Every home's dagster.yaml names this class."""

from pathlib import Path

import dagster as dg

from glyco_pipeline.defs.history import close_dead_runs
from glyco_pipeline.store.home import enclosing_home

# Somebody is waiting for these, and training can fill every slot for days.
UNQUEUED_JOBS = ("rollback", "predict", "audit_lineage")


class RunQueue(dg.QueuedRunCoordinator):
    def submit_run(self, context: dg.SubmitRunContext) -> dg.DagsterRun:
        run, instance = context.dagster_run, self._instance
        if run.job_name in UNQUEUED_JOBS and run.status == dg.DagsterRunStatus.NOT_STARTED:
            return instance.launch_run(run.run_id, context.workspace)
        if home := enclosing_home(Path(instance.root_directory)):
            close_dead_runs(instance, home)  # the sensor does so too, but it may be switched off
        return super().submit_run(context)


def cancel_leftover_requests(instance: dg.DagsterInstance) -> None:
    """Only an earlier release or another person can have queued these, and nobody expects them."""
    for run in instance.get_runs(dg.RunsFilter(statuses=[dg.DagsterRunStatus.QUEUED])):
        if run.job_name in UNQUEUED_JOBS:
            instance.report_run_canceled(run, "It was left in the queue. Launch it again.")
