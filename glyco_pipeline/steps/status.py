"""What in a home is current, stale or missing, by its last run and by its orders. Reads only."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from glyco_pipeline.errors import GlycoError, InputError
from glyco_pipeline.reports.blocks import plural
from glyco_pipeline.settings.loading import Settings
from glyco_pipeline.settings.orders import orders_file
from glyco_pipeline.settings.project import Project
from glyco_pipeline.steps import folds, production, promotion, results
from glyco_pipeline.steps.cohort import cohort_step
from glyco_pipeline.steps.front_page import is_of_present_data, stored_reports
from glyco_pipeline.steps.manifest import manifest_step, set_aside_files
from glyco_pipeline.steps.overview import overview_step
from glyco_pipeline.steps.patients import prepared_step, recording_step
from glyco_pipeline.steps.skips import Product, reason_to_skip
from glyco_pipeline.steps.warehouse import warehouse_step
from glyco_pipeline.steps.watching import has_other_source, is_study_current
from glyco_pipeline.store.artifacts import Step, read_stamp
from glyco_pipeline.store.home import COHORT, OVERVIEW
from glyco_pipeline.store.registry import Registry
from glyco_pipeline.studies.base import Study
from glyco_pipeline.user_models import catalog, trust


@dataclass(frozen=True)
class Part:
    name: str
    state: str  # current, stale, missing or partial; from the history also failed or running
    detail: str = ""
    jobs: tuple[str, ...] = ()  # those that make it


def _is_current(plan: Callable[[], Step]) -> bool:
    try:
        return plan().current() is not None
    except GlycoError:  # something before it is out of date
        return False


def _state(plan: Callable[[], Step], folder: Path) -> str:
    return "current" if _is_current(plan) else "stale" if read_stamp(folder) else "missing"


def _counted(name: str, states: Sequence[str], *jobs: str) -> Part:
    current = states.count("current")
    state = "stale" if "stale" in states else "partial" if current else "missing"
    if states and current == len(states):
        state = "current"
    return Part(name, state, f"{current:,} of {len(states):,} current" if states else "", jobs)


def _raw_files(project: Project) -> Part:
    part = partial(Part, "raw files", jobs=("scan_raw_folder",))
    try:
        step, scan = manifest_step(project), read_stamp(project.home.manifest)
    except InputError as error:
        return part("missing", str(error))
    if scan is None:
        return part("missing", f"{plural(len(step.inputs), 'file')} not yet scanned")
    if step.current():
        set_aside = len(set_aside_files(scan))
        return part(
            "current",
            plural(len(step.inputs), "file") + f", {set_aside} set aside" * bool(set_aside),
        )
    known = {name: file["sha256"] for name, file in scan.details["files"].items()}
    changes = {
        "added": len(step.inputs.keys() - known.keys()),
        "changed": sum(known.get(name, digest) != digest for name, digest in step.inputs.items()),
        "removed": len(known.keys() - step.inputs.keys()),
    }
    listed = ", ".join(f"{count:,} {change}" for change, count in changes.items() if count)
    return part("stale", listed or "they would be read differently now")


def _patient_state(project: Project, patient: str) -> str:
    recording = recording_step(project, patient).current()
    if recording and recording.details["refusal"]:  # nothing more can be done for them
        return "current"
    folder = project.home.patient(patient) / "prepared"
    return _state(partial(prepared_step, project, patient), folder)


def _report(project: Project, name: str, plan: Callable[[], Step], job: str) -> Part:
    folder = project.home.report(name)
    state, stamp, label = _state(plan, folder), read_stamp(folder), f"{name} report"
    if stamp is None:
        return Part(label, state, "", (job,))
    if state == "current" and stamp.details.get("folds", 0) < stamp.details.get("of_folds", 0):
        state = "partial"
    return Part(label, state, str(folder / "index.html"), (job,))


def _with_reason_to_skip(part: Part, project: Project, study: Study, product: Product) -> Part:
    with suppress(GlycoError):  # there is no warehouse
        if part.state != "current" and (reason := reason_to_skip(project, study, product)):
            return replace(part, detail=f"skipped: {reason}")
    return part


def _study_parts(project: Project, study: Study) -> Iterator[Part]:
    name, home = study.name, project.home
    jobs = [
        f"{name}_make_folds",
        f"{name}_train_fold",
        *(f"make_{x}{how}" for x in study.model.extra_tables for how in ("", "_in_batches")),
    ]
    fold_part = Part(f"{name} folds", "stale" if home.study(name).exists() else "missing")
    with suppress(GlycoError):
        states = [
            _state(
                partial(folds.predictions_step, project, study, fold),
                home.fold(name, project.settings.profile, fold.name) / "predictions",
            )
            for fold in folds.current_folds(project, study)
        ]
        fold_part = _counted(fold_part.name, states)
    yield replace(fold_part, jobs=tuple(jobs))
    report = _report(
        project, name, partial(results.report_step, project, study), f"{name}_write_report"
    )
    yield _with_reason_to_skip(report, project, study, "report")

    registry = Registry(home, name)
    state = "stale" if registry.versions() else "missing"
    with suppress(GlycoError):
        step = production.production_step(project, study)
        if step.current() and promotion.standing_decision(project, registry, step.folder.name):
            state = "current"
    promoted = f"{registry.promoted()} is promoted" if registry.promoted() else ""
    model = Part(f"{name} model", state, promoted, (f"{name}_release_model",))
    yield _with_reason_to_skip(model, project, study, "production_model")


def home_parts(project: Project) -> list[Part]:
    """In the order in which a run makes them."""
    home, raw, scan = project.home, _raw_files(project), read_stamp(project.home.manifest)
    patients = [
        _patient_state(project, name) for name in (scan.details["patients"] if scan else ())
    ]
    warehouse = _state(partial(warehouse_step, project), home.warehouse)
    parts = [
        _counted("patients", patients, "prepare_patient", "prepare_patients"),
        Part("warehouse", warehouse, "", ("read_clinical_file", "build_warehouse")),
        _report(project, COHORT, partial(cohort_step, project), "write_cohort_report"),
    ]
    for name in project.settings.studies:
        if name not in project.studies():
            parts.append(Part(f"{name} folds", "missing", "the model could not be imported"))
        elif not catalog.is_noted_as_it_is(home, name):
            parts.append(Part(f"{name} folds", "stale", "the model's file has changed"))
        else:
            parts += _study_parts(project, project.study(name))
    if home.report(OVERVIEW).exists():
        parts.append(_report(project, OVERVIEW, partial(overview_step, project), "write_overview"))
    for name, report in stored_reports(home).items():
        if name not in (COHORT, OVERVIEW, *project.settings.studies):
            stamp = read_stamp(home.warehouse)
            is_fresh = stamp and warehouse == "current" and is_of_present_data(report, stamp)
            state = "current" if is_fresh else "stale"
            parts.append(Part(f"{name} report", state, "not part of the last run"))
    if raw.state == "stale":  # all the rest was judged against the last scan
        parts = [
            replace(part, state="stale", detail="rests on the last scan")
            if part.state == "current"
            else part
            for part in parts
        ]
    return [raw, *parts]


def _lack_of_trust(ordered: Project, name: str) -> str:
    source = ordered.ordered_models.get(name)
    if source is None or trust.is_granted(ordered.home, source):
        return ""
    return f"cannot be retrained until you read {source} and give it to `glyco run` with --model"


def ordered_studies(ordered: Project, names: Sequence[str]) -> list[Part]:
    """Whether the schedule has work to do on each."""
    raw, known, parts = _raw_files(ordered), ordered.studies(), []
    for name in names:
        if name not in known and name not in ordered.ordered_models:
            cause = catalog.no_such_study(name, known)
            parts.append(Part(name, "missing", f"{orders_file(ordered.home)}: studies: {cause}"))
            continue
        state = "stale" if Registry(ordered.home, name).versions() else "missing"
        if raw.state == "current" and is_study_current(ordered, name):
            state = "current"
        parts.append(Part(name, state, _lack_of_trust(ordered, name)))
    return parts


def is_as_ordered(last_run: Project, ordered: Project) -> bool:
    """Whether it had the ordered inputs and settings. It may have had further studies."""
    ours, theirs = last_run.settings, ordered.settings
    shared = set(Settings.model_fields) - {"studies", "service", "cluster"}
    return (
        last_run.raw == ordered.raw
        and last_run.clinical in (None, ordered.clinical)
        and ours.model_dump(include=shared) == theirs.model_dump(include=shared)
        and all(
            ours.given().get(name) == theirs.given().get(name)
            and not has_other_source(ordered, name)
            for name in set(ours.studies) & set(theirs.studies)
        )
    )
