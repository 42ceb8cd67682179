"""What the run history adds to a home's status: which unfinished parts failed or are under way."""

from dataclasses import replace

import dagster as dg

from glyco_pipeline.defs.history import PARTITION_TAG, close_dead_runs, open_instance
from glyco_pipeline.settings.project import Project
from glyco_pipeline.steps.status import Part


def _cause(instance: dg.DagsterInstance, run: dg.DagsterRun) -> str:
    kinds = {dg.DagsterEventType.STEP_FAILURE, dg.DagsterEventType.RUN_FAILURE}
    for entry in instance.all_logs(run.run_id, kinds):
        event = entry.get_dagster_event()
        error = getattr(event.event_specific_data, "error", None)
        while error and error.cause and (error.cls_name or "").startswith("Dagster"):
            error = error.cause  # Dagster's wrapper only names the step
        if error and "Interrupt" in (error.cls_name or ""):
            return "it was interrupted"
        message = error.message.partition(": ")[2] or error.message if error else event.message
        return (message or "").strip().partition("\n")[0]
    return "it was interrupted"


def _with_last_run(instance: dg.DagsterInstance, part: Part) -> Part:
    records = [
        record
        for job in part.jobs
        for record in instance.get_run_records(dg.RunsFilter(job_name=job), limit=1)
    ]
    if part.state == "current" or not records:
        return part
    run = max(records, key=lambda record: record.storage_id).dagster_run
    if run.is_success:
        return part
    if not run.is_finished:
        return replace(part, state="running")
    where = f"at {run.tags[PARTITION_TAG]}: " if PARTITION_TAG in run.tags else ""
    detail = "; ".join(filter(None, [part.detail, where + _cause(instance, run)]))
    return replace(part, state="failed", detail=detail)


def with_history(project: Project, parts: list[Part]) -> list[Part]:
    with open_instance(project.home, project.settings.cluster.is_chosen) as instance:
        close_dead_runs(instance, project.home)
        return [_with_last_run(instance, part) for part in parts]
