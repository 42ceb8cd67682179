"""Materialize whatever is missing or out of date, stage by stage.

One Dagster run cannot span patients and folds, and neither is known until the stage before it
has run. So `glyco run`, the sensor, the schedule and the UI's `run_pipeline` job all come here,
and this launches one ordinary run for each stage and fold.
"""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import dagster as dg
from filelock import FileLock, Timeout
from joblib import cpu_count

from glyco_pipeline.defs.history import close_dead_runs, kept_open, last_materialization
from glyco_pipeline.defs.launching import launcher
from glyco_pipeline.defs.own_runs import Launch
from glyco_pipeline.defs.patient_assets import BATCH_OP, PATIENT_JOBS, unrecorded
from glyco_pipeline.defs.progress import Progress, count_as_done, counting_with, news
from glyco_pipeline.defs.side_by_side import run_side_by_side
from glyco_pipeline.errors import GlycoError, InputError, ModelError, UnsuitableData
from glyco_pipeline.prepare.splits import Fold
from glyco_pipeline.reports.blocks import plural
from glyco_pipeline.settings.orders import orders_file
from glyco_pipeline.settings.project import Project
from glyco_pipeline.steps import folds as fold_steps
from glyco_pipeline.steps import production, promotion, results, study_data
from glyco_pipeline.steps.clinical import clinical_step
from glyco_pipeline.steps.cohort import cohort_step
from glyco_pipeline.steps.feature_check import feature_check_step, has_features
from glyco_pipeline.steps.front_page import write_front_page
from glyco_pipeline.steps.manifest import manifest_step, read_manifest, set_aside_files
from glyco_pipeline.steps.overview import comparable_reports, overview_step
from glyco_pipeline.steps.parsed_files import keeping_parsed_files
from glyco_pipeline.steps.patient_batches import PATIENT_STEPS, patient_batches
from glyco_pipeline.steps.patients import patient_stamps, reading_warnings
from glyco_pipeline.steps.skips import forget_skip, record_skip
from glyco_pipeline.steps.validation import require_published
from glyco_pipeline.steps.warehouse import included_patients, warehouse_step
from glyco_pipeline.steps.watching import has_other_source, noting_scan
from glyco_pipeline.store.artifacts import OutOfDate, Step, fingerprint, remove_abandoned_drafts
from glyco_pipeline.store.home import COHORT, OVERVIEW, Home, partition_key
from glyco_pipeline.store.registry import Registry
from glyco_pipeline.studies import STUDIES
from glyco_pipeline.studies.base import Study
from glyco_pipeline.user_models import catalog, trust

log = logging.getLogger(__name__)
_MOST_FOLDS_AT_ONCE = 3  # more would wait for the interpreter
_MOST_READING_WARNINGS = 10  # shown without --verbose


@dataclass
class Outcome:
    runs: int = 0
    set_aside: list[str] = field(default_factory=list)
    reports: dict[str, Path] = field(default_factory=dict)
    cohort: Path | None = None
    overview: Path | None = None


@contextmanager
def exclusive(home: Home, *, wait: bool) -> Iterator[None]:
    """One pipeline run or purge at a time."""
    lock = FileLock(home.lock("pipeline"))
    try:
        lock.acquire(timeout=-1 if wait else 0)
    except Timeout:
        raise GlycoError(f"another run is using {home.root}; try again when it ends") from None
    try:
        yield
    finally:
        lock.release()


@dataclass
class Driver:
    launch: Launch
    instance: dg.DagsterInstance
    project: Project
    studies: Mapping[str, Study]  # all that the home knows, chosen for this run or not
    progress: Progress
    outcome: Outcome = field(default_factory=Outcome)

    def _launch(self, job: str, partition: str | None = None, **run_config: Any) -> Any:
        self.outcome.runs += 1
        return self.launch(job, partition, run_config)

    def _stage(self, title: str, job: str) -> Any:
        with self.progress.stage(title):
            return self._launch(job)

    def _folds_at_once(self, study: Study) -> int:
        """One fold leaves cores idle while it reads, tunes and predicts."""
        settings = self.project.settings
        if settings.cluster.is_chosen:
            return settings.cluster.parallel_runs
        patients = warehouse_step(self.project).require().details["patients"].values()
        is_large = sum(row["windows"] for row in patients) > settings.training.max_windows
        # A user's code is imported for the whole process, and may not bear threads.
        return 1 if is_large or study.name not in STUDIES else min(cpu_count(), _MOST_FOLDS_AT_ONCE)

    def _for_each(
        self, title: str, names: Sequence[str], work: Callable[[str], Any], at_once: int
    ) -> None:
        """A stage of the folds that need work."""
        if not names:
            return
        with self.progress.stage(title, len(names)) as working:

            def shown(name: str) -> None:
                with working(name):
                    log.info("%s: %s", title, name)
                    work(name)

            run_side_by_side(shown, names, at_once)

    def _position(self, *key: str) -> int:
        return last_materialization(self.instance, dg.AssetKey(key))[0]

    def _is_done(self, step: Step, *key: str, partition: str | None = None, after: int = 0) -> bool:
        """On disk, and in Dagster's history later than its upstream, so that both agree."""
        position, version = last_materialization(self.instance, dg.AssetKey(key), partition)
        return step.current() is not None and version == step.version and position > after

    def _refusal(self, assets: Sequence[str], patient: str) -> str | None:
        stamps = (PATIENT_STEPS[asset](self.project, patient).require() for asset in assets)
        return next(filter(None, (stamp.details["refusal"] for stamp in stamps)), None)

    def _make_patients(self, job: str, title: str, patients: Sequence[str]) -> list[str]:
        """Those who needed it. One run does them all here, and on a cluster one run each batch."""
        (assets, batch_job), project = PATIENT_JOBS[job], self.project
        if not (pending := unrecorded(self.instance, project, assets, patients)):
            return []
        with self.progress.stage(f"{title} {plural(len(pending), 'patient')}", len(pending)) as bar:

            def launch(some: list[str]) -> None:
                self._launch(batch_job, ops={BATCH_OP: {"config": {"patients": some}}})

            def launch_and_count(batch: list[str]) -> None:
                launch(batch)
                with counting_with(bar):
                    for patient in batch:
                        count_as_done(patient)

            if project.settings.cluster.is_chosen:
                batches = patient_batches(project, pending)
                run_side_by_side(launch_and_count, batches, project.settings.cluster.parallel_runs)
            else:
                with counting_with(bar):
                    launch(pending)
        for patient in pending:
            if self._refusal(assets, patient):
                with suppress(dg.Failure):  # only a run of its own shows the partition as failed
                    self._launch(job, partition_key(patient))
        return pending

    def _prepare_patients(self, patients: list[str]) -> None:
        pending = self._make_patients("prepare_patient", "Preparing", patients)
        warnings = reading_warnings(self.project, pending)
        for number, (patient, warning) in enumerate(warnings):
            level = logging.WARNING if number < _MOST_READING_WARNINGS else logging.INFO
            log.log(level, "Patient %s: %s", patient, warning)
        if len(warnings) > _MOST_READING_WARNINGS:
            log.warning("The cohort report lists all %d reading warnings", len(warnings))
        for patient in patients:
            recording, prepared = patient_stamps(self.project, patient)
            if cause := (prepared or recording).details["refusal"]:
                files = ", ".join(recording.sources[patient])
                self.outcome.set_aside.append(f"{files}: patient {patient} {cause}")

    def prepare(self) -> None:
        """From the raw folder to the warehouse."""
        project = self.project
        with noting_scan(project):
            if not self._is_done(manifest_step(project), "cohort_manifest"):
                self._stage(f"Scanning {project.raw}", "scan_raw_folder")
        manifest = read_manifest(project.home)
        self.outcome.set_aside += map(str, set_aside_files(manifest))
        scanned = self._position("cohort_manifest")
        if not self._is_done(clinical_step(project), "clinical", after=scanned):
            with suppress(dg.Failure):  # a failed contract: the warehouse says so, below
                self._launch("read_clinical_file")
        self._prepare_patients(list(manifest.details["patients"]))
        for patient in manifest.details["without_glucose"]:
            log.warning("Patient %s is left out: no CGM readings", patient)
        for problem in self.outcome.set_aside:
            log.warning("Set aside: %s", problem)

        step, after = warehouse_step(project), max(map(self._position, ("prepared", "clinical")))
        if not self._is_done(step, "windows", after=after):
            built = self._stage("Building the warehouse", "build_warehouse")
            for check in built.get_asset_check_evaluations():
                if not check.passed:
                    log.warning("Check %s: %s", check.check_name, check.description)
        for patient, row in step.require().details["patients"].items():
            if row["is_valid"] and not row["is_included"]:
                log.warning("Patient %s is left out: %s", patient, row["exclusion_reason"])

    def describe_cohort(self) -> None:
        step = cohort_step(self.project)
        if not self._is_done(step, COHORT, after=self._position("windows")):
            self._stage("Describing the cohort", "write_cohort_report")
            news.info("Cohort report: %s", step.folder / "index.html")
        self.outcome.cohort = step.folder / "index.html"

    def _make_extra_tables(self, study: Study) -> None:
        project = self.project
        warehouse = warehouse_step(project).require()
        for patient, reason in study_data.left_out(project, study, warehouse).items():
            log.warning("Patient %s is left out of %s: %s", patient, study.name, reason)

        for name in study.model.extra_tables:
            patients = study_data.participants(project, study, warehouse)
            self._make_patients(f"make_{name}", f"Making the {name} of", patients)
            for patient in patients:
                require_published(PATIENT_STEPS[name](project, patient))

    def _train_folds(self, study: Study, folds: Sequence[Fold]) -> None:
        project, name, after = self.project, study.name, self._position(study.name, "folds")
        known: study_data.Versions = {}
        untrained = {
            fold.name
            for fold in folds
            if not fold_steps.model_step(project, study, fold, known).current()
        }
        pending = [
            fold.name
            for fold in folds
            if fold.name in untrained
            or not self._is_done(
                fold_steps.predictions_step(project, study, fold, known),
                *(name, "predictions"),
                partition=partition_key(fold.name),
                after=after,
            )
        ]
        verb = "Training" if untrained else "Applying"
        self._for_each(
            f"{verb} {name} ({project.settings.profile}), {plural(len(pending), 'fold')}",
            pending,
            lambda fold: self._launch(f"{name}_train_fold", partition_key(fold)),
            self._folds_at_once(study),
        )

    def evaluate(self, study: Study, only_folds: Sequence[str]) -> None:
        project, name = self.project, study.name
        try:
            self._make_extra_tables(study)
            step = fold_steps.folds_step(project, study)
        except UnsuitableData as error:  # before any run of the study, which would record it
            record_skip(project, study, "report", str(error), "run_pipeline")
            raise
        if not self._is_done(step, name, "folds", after=self._position("windows")):
            self._launch(f"{name}_make_folds")
        folds = fold_steps.current_folds(project, study)
        chosen = {fold.name: fold for fold in map(partial(fold_steps.find_fold, folds), only_folds)}
        self._train_folds(study, list(chosen.values()) or folds)
        if has_features(study) and (checked := feature_check_step(project, study).current()):
            for warning in checked.details["leak_check"]["warnings"]:
                log.warning("%s: %s", name, warning)

        after, is_done = self._position(name, "predictions"), False
        with suppress(OutOfDate):
            is_done = self._is_done(
                results.report_step(project, study), name, "report", after=after
            )
        if not is_done:
            self._stage(f"Writing the {name} report", f"{name}_write_report")
        self.outcome.reports[name] = project.home.report(name) / "index.html"

    def release(self, study: Study) -> None:
        name, registry = study.name, Registry(self.project.home, study.name)
        step = production.production_step(self.project, study)
        recorded = last_materialization(self.instance, dg.AssetKey([name, "promotion"]))[1]
        if not (
            self._is_done(step, name, "production_model", after=self._position("windows"))
            and promotion.standing_decision(self.project, registry, step.folder.name)
            and recorded == fingerprint(registry.history())
        ):
            verb = "Checking" if step.current() else "Training"
            self._stage(f"{verb} the {name} production model", f"{name}_release_model")
            decision = promotion.standing_decision(self.project, registry, step.folder.name) or {}
            news.info("Model %(version)s %(action)s: %(reason)s", decision)
        forget_skip(self.project, study, "production_model")

    def compare_studies(self) -> None:
        """Once there are two reports to compare, and from then on."""
        folder = self.project.home.report(OVERVIEW)
        if len(comparable_reports(self.project)) >= (1 if folder.exists() else 2):
            after = max(self._position(name, "report") for name in self.studies)
            if not self._is_done(overview_step(self.project), OVERVIEW, after=after):
                self._stage("Comparing the studies", "write_overview")
            self.outcome.overview = folder / "index.html"


def _take_up(project: Project, name: str) -> None:
    """Check that the study can run. A user's model is imported, as its file may be edited."""
    home = project.home
    if has_other_source(project, name):
        source = project.ordered_models[name]
        if not trust.is_granted(home, source):  # anybody may have written the orders
            raise InputError(
                f"{orders_file(home)} names {source}, which you have not asked to run in this "
                "home. Read that file, then give it to `glyco run` with --model"
            )
        catalog.check_name(name)
        catalog.add(home, name, source)
    if name in catalog.notes_of(home):
        catalog.refresh(home, name)
    elif name not in project.studies():  # flags and run config have been checked by now
        cause = catalog.no_such_study(name, project.studies())
        raise InputError(f"{orders_file(home)}: studies: {cause}")
    project.study(name)


def _joined_failure(failures: Mapping[str, GlycoError]) -> GlycoError:
    kind = InputError if all(isinstance(e, InputError) for e in failures.values()) else ModelError
    return kind("\n".join(f"{name}: {error}" for name, error in failures.items()))


def run_pipeline(
    definitions: Callable[[], dg.Definitions],
    instance: dg.DagsterInstance,
    project: Project,
    until: str = "production",
    folds: Sequence[str] = (),
    parent: dg.DagsterRun | None = None,
    progress: Progress | None = None,
) -> Outcome:
    """Call it inside `exclusive`. `until` is windows, cohort, report or production.

    `parent` is the run that this is called from, unless that is the command line.
    """
    project.require_consent()  # the runs that this launches take their inputs as named
    crashes: list[Exception] = []
    trains, failures = until in ("report", "production"), dict[str, GlycoError]()
    for name in project.settings.studies if trains else ():
        try:
            _take_up(project, name)
        except GlycoError as error:
            log.warning("%s is left out: %s", name, error)
            failures[name] = error
    if failures and set(failures) == set(project.settings.studies):
        raise _joined_failure(failures)  # before any data is prepared for nothing
    studies = project.studies()
    close_dead_runs(instance, project.home)
    remove_abandoned_drafts(project.home)
    for marker in project.home.unfinished_purges.glob("*"):
        log.warning("The purge of %s was interrupted; run `glyco purge` again", marker.name)
    with (
        kept_open(instance, project.home) as history,
        launcher(definitions(), history, project, parent) as launch,
    ):
        driver = Driver(launch, history, project, studies, progress or Progress())
        with keeping_parsed_files(project.home):
            driver.prepare()
        write_front_page(project.home)  # reports of other data are now out of date
        if until != "windows":
            driver.describe_cohort()
        # The cohort report shows why nobody is usable, so it is made all the same.
        if until != "cohort" and not included_patients(warehouse_step(project).require()):
            raise InputError("no patient has a usable period")
        for study in (
            studies[name] for name in project.settings.studies if trains and name not in failures
        ):
            try:
                driver.evaluate(study, folds)
                if until == "production":
                    driver.release(study)
            except (InputError, ModelError) as error:  # the next study may fare better
                failures[study.name] = error
            except Exception as error:  # a bug, a lost worker or a full disk; raised at the end
                log.warning("%s failed: %s", study.name, str(error).partition("\n")[0])
                crashes.append(error)
        if trains:
            driver.compare_studies()
    if failures or crashes:
        for report in driver.outcome.reports.values():
            news.info("Report: %s", report)
        if not crashes:
            raise _joined_failure(failures)
        for name, failure in failures.items():
            log.warning("%s failed: %s", name, failure)
        raise crashes[0]
    if not driver.outcome.runs:
        news.info("Everything is up to date")
    return driver.outcome
