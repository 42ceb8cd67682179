"""Whether the raw folder has changed, has settled, and has work waiting."""

from contextlib import suppress
from time import sleep

from glyco_pipeline.errors import GlycoError
from glyco_pipeline.settings.project import Project
from glyco_pipeline.steps import production, results
from glyco_pipeline.steps.cohort import cohort_step
from glyco_pipeline.steps.manifest import manifest_step
from glyco_pipeline.store.artifacts import fingerprint
from glyco_pipeline.store.registry import Registry
from glyco_pipeline.studies import STUDIES


def snapshot(project: Project) -> str:
    """Changes when a file appears, grows, is rewritten or goes. Reads no contents."""
    files = []
    for name, path in (project.raw_files() | project.clinical_file()).items():
        with suppress(OSError):
            status = path.stat()
            files.append([name, status.st_size, status.st_mtime_ns, status.st_ctime_ns])
    return fingerprint([str(project.raw), files])


def wait_until_settled(project: Project) -> None:
    """A half-copied CSV looks like a short one, so unattended runs wait for copying to end."""
    before, after = None, snapshot(project)
    while before != after:
        sleep(project.settings.service.settle_seconds)
        before, after = after, snapshot(project)


def is_up_to_date(project: Project) -> bool:
    """Whether a full run would train and write nothing. Judged by content, not by file times."""
    try:
        manifest_step(project).require()
        cohort_step(project).require()
        for study in (STUDIES[name] for name in project.settings.studies):
            report = results.report_step(project, study).require().details
            model = production.production_step(project, study)
            model.require()
            decision = production.standing_decision(
                Registry(project.home, study.name), model.folder.name
            )
            if report["folds"] < report["of_folds"] or decision is None:
                return False
    except GlycoError:  # out of date, or in a state that the run will explain
        return False
    return True
