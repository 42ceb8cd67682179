"""Whether the raw folder has changed, has settled, and has work waiting."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from time import sleep

from glyco_pipeline.errors import GlycoError
from glyco_pipeline.settings.project import Project
from glyco_pipeline.steps import production, promotion, results
from glyco_pipeline.steps.cohort import cohort_step
from glyco_pipeline.steps.manifest import READER_REVISION, manifest_step, read_manifest
from glyco_pipeline.store.artifacts import fingerprint
from glyco_pipeline.store.atomic import write_text
from glyco_pipeline.store.registry import Registry
from glyco_pipeline.user_models import catalog

_MOST_BYTES_TO_HASH = 32 * 2**20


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


def _scan_note(project: Project, seen: str) -> str:
    reading = project.settings.reading.model_dump(mode="json")
    return fingerprint([seen, reading, READER_REVISION, read_manifest(project.home).version])


@contextmanager
def noting_scan(project: Project) -> Iterator[None]:
    """Around a scan, so that the schedule can later tell without hashing that it still holds."""
    seen = snapshot(project)  # taken first, so that a file that changes meanwhile counts as new
    yield
    write_text(project.home.last_scan, _scan_note(project, seen))


def _is_surely_scanned(project: Project) -> bool:
    with suppress(OSError):
        if project.home.last_scan.read_bytes() == _scan_note(project, snapshot(project)).encode():
            return True
    sizes = (path.stat().st_size for path in project.raw_files().values() if path.is_file())
    return sum(sizes) <= _MOST_BYTES_TO_HASH and manifest_step(project).current() is not None


def has_other_source(project: Project, name: str) -> bool:
    """Whether a one-off run has pointed an ordered model at another file."""
    ordered = project.ordered_models.get(name)
    return ordered is not None and ordered != catalog.sources(project.home).get(name)


def is_study_current(project: Project, name: str) -> bool:
    """By the last scan: its report has every fold, and its production model has been judged."""
    try:
        study = project.study(name)
        if has_other_source(project, name) or not catalog.is_noted_as_it_is(project.home, name):
            return False
        report = results.report_step(project, study).require().details
        model = production.production_step(project, study)
        model.require()
        registry = Registry(project.home, name)
        decision = promotion.standing_decision(project, registry, model.folder.name)
    except GlycoError:  # out of date, or in a state that the run will explain
        return False
    return report["folds"] >= report["of_folds"] and decision is not None


def is_up_to_date(project: Project) -> bool:
    """Whether a full run would surely train and write nothing.

    Dagster gives a schedule 60 seconds. So if a large raw folder has been touched, this says no,
    and leaves it to the run to judge by content.
    """
    try:
        if not _is_surely_scanned(project):
            return False
        cohort_step(project).require()
    except GlycoError:
        return False
    return all(is_study_current(project, name) for name in project.settings.studies)
