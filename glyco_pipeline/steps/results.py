"""Per study: the metrics of all finished folds, and the report."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from glyco_pipeline.prepare.splits import Fold
from glyco_pipeline.reports.blocks import Evidence
from glyco_pipeline.reports.page import write_page
from glyco_pipeline.settings.project import Project
from glyco_pipeline.steps.clinical import clinical_step
from glyco_pipeline.steps.folds import (
    current_folds,
    model_settings,
    model_step,
    predictions_step,
    require_sound,
)
from glyco_pipeline.steps.manifest import read_manifest, set_aside_files
from glyco_pipeline.steps.study_data import (
    Versions,
    data_sources,
    data_versions,
    left_out,
    open_for_study,
    task_of,
    training_sample,
)
from glyco_pipeline.steps.warehouse import open_cohort, warehouse_step
from glyco_pipeline.store.artifacts import OutOfDate, Step, code_version, now
from glyco_pipeline.store.predictions import FILE, Predictions, write_predictions
from glyco_pipeline.store.tables import read_frame, write_csv, write_frame
from glyco_pipeline.store.warehouse import Cohort
from glyco_pipeline.studies.base import Study, caveat_of
from glyco_pipeline.tasks.base import Chapter, Tables, Task

REPORT_REVISION = 6


@dataclass(frozen=True)
class _Finished:
    """The folds whose predictions are up to date; `--fold` leaves the others out."""

    folds: list[Fold]
    steps: list[Step]
    total: int

    @property
    def patients(self) -> list[str]:
        return sorted({patient for fold in self.folds for patient in fold.held_out})

    def predictions(self) -> Predictions:
        return Predictions([step.folder / FILE for step in self.steps])


def _finished_folds(project: Project, study: Study) -> _Finished:
    folds = current_folds(project, study)
    finished, known = _Finished([], [], len(folds)), Versions()
    for fold in folds:
        with suppress(OutOfDate):
            step = predictions_step(project, study, fold, known)
            require_sound(step.require())
            finished.folds.append(fold)
            finished.steps.append(step)
    if not finished.folds:
        raise OutOfDate(f"{study.name} has no up-to-date predictions; materialize those first")
    return finished


def experiment_step(project: Project, study: Study) -> Step:
    """What a study trains only for a table of its report. Scoring anew does not repeat it."""
    patients = training_sample(project, _finished_folds(project, study).patients)
    clinical, sources = clinical_step(project), data_sources(project, study, patients)

    def build(draft: Path) -> dict[str, Any]:
        assert study.experiment
        with open_for_study(project, study, patients) as cohort:
            for name, table in study.experiment(task_of(project, study), cohort).items():
                write_frame(draft, name, table)
        return {"study": study.name}

    return Step(
        kind="experiment",
        label=f"{study.name} experiment",
        folder=project.home.study(study.name) / "experiment",
        revision=study.training_revision,
        settings=model_settings(project, study, with_decisions=False),
        inputs=[data_versions(project, study, patients), clinical.version],
        sources={key: files | clinical.sources.get(key, {}) for key, files in sources.items()},
        build=build,
    )


def metrics_step(project: Project, study: Study) -> Step:
    finished, settings = _finished_folds(project, study), project.settings

    def build(draft: Path) -> dict[str, Any]:
        with open_for_study(project, study, finished.patients) as cohort:
            tables = task_of(project, study).evaluate_stored(finished.predictions(), cohort)
        for name, table in tables.items():
            write_frame(draft, name, table)
        return {"study": study.name, "folds": len(finished.folds), "of_folds": finished.total}

    return Step(
        kind="metrics",
        label=f"{study.name} metrics",
        folder=project.home.study(study.name) / "metrics",
        revision=study.scoring_revision,
        settings={**finished.steps[0].settings, "scoring": settings.scoring.model_dump()},
        inputs=[[step.version for step in finished.steps], finished.total],
        sources={key: value for step in finished.steps for key, value in step.sources.items()},
        build=build,
    )


def _tables(step: Step) -> Tables:
    names = [Path(output).stem for output in step.require().outputs]
    return {name: read_frame(step.folder, name) for name in names}


def gather_evidence(
    project: Project,
    name: str,
    cohort: Cohort,
    patients: list[str],
    predictions: Predictions,
    tables: Tables,
    settings: dict[str, Any],
) -> Evidence:
    return Evidence(
        *(name, cohort, patients, predictions, tables, project.settings.scoring, settings),
        set_aside=[str(file) for file in set_aside_files(read_manifest(project.home))],
        made=f"{now()} by glyco_pipeline {code_version()}",
    )


def write_report(draft: Path, task: Task, evidence: Evidence, chapter: Chapter) -> dict[str, Any]:
    """The page, metrics.csv and verdicts.csv. Returns what the UI and the overview show of it."""
    for table in ("metrics", "verdicts"):
        write_csv(draft / f"{table}.csv", evidence.tables[table])
    return write_page(draft, task.page(evidence, chapter), evidence) | {"task": task.kind}


def report_step(project: Project, study: Study) -> Step:
    metrics, warehouse = metrics_step(project, study), warehouse_step(project)
    experiments = [experiment_step(project, study)] if study.experiment else []
    scored, *_ = (step.require() for step in (metrics, *experiments))
    settings = metrics.settings | project.settings.reports.for_stamp()

    def build(draft: Path) -> dict[str, Any]:
        finished, task, known = _finished_folds(project, study), task_of(project, study), Versions()
        caveat = caveat_of(task.settings)
        with (
            open_cohort(project, list(warehouse.sources)) as cohort,
            ThreadPoolExecutor(1) as beside,
        ):
            copying = beside.submit(write_predictions, draft, finished.predictions().pieces())
            tables = {k: v for step in (metrics, *experiments) for k, v in _tables(step).items()}
            evidence = replace(
                gather_evidence(
                    *(project, study.name, cohort, finished.patients),
                    *(finished.predictions(), tables, settings),
                ),
                models={
                    fold.name: model_step(project, study, fold, known).require().details["models"]
                    for fold in finished.folds
                },
                total_folds=finished.total,
                lacking_streams=left_out(project, study, warehouse.require()),
                notices=[f"This model {caveat}."] if caveat else [],
            )
            highlights = write_report(draft, task, evidence, study.chapter(task, evidence))
            copying.result()
        return {**scored.details, **highlights, "caveat": caveat, "revisions": study.revisions}

    return Step(
        kind="report",
        label=f"{study.name} report",
        folder=project.home.report(study.name),
        revision=REPORT_REVISION,
        settings={**warehouse.settings, **settings},
        inputs=[metrics.version, warehouse.version],
        sources=warehouse.sources | metrics.sources,
        build=build,
    )
