"""Per study: the metrics of all finished folds, and the report."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from glyco_pipeline.prepare.splits import Fold
from glyco_pipeline.reports.blocks import Evidence
from glyco_pipeline.settings.project import Project
from glyco_pipeline.steps.folds import current_folds, model_step, predictions_step
from glyco_pipeline.steps.manifest import read_manifest, set_aside_files
from glyco_pipeline.steps.study_data import context_of, left_out, open_for_study
from glyco_pipeline.steps.warehouse import open_cohort, warehouse_step
from glyco_pipeline.store.artifacts import OutOfDate, Step, code_version, now
from glyco_pipeline.store.tables import read_frame, write_csv, write_frame
from glyco_pipeline.studies.base import Study

REPORT_REVISION = 1


@dataclass(frozen=True)
class _Finished:
    """The folds whose predictions are up to date; `--fold` leaves the others out."""

    folds: list[Fold]
    steps: list[Step]
    total: int

    @property
    def patients(self) -> list[str]:
        return sorted({patient for fold in self.folds for patient in fold.held_out})

    def predictions(self) -> pd.DataFrame:
        frames = [read_frame(step.folder, "predictions") for step in self.steps]
        return pd.concat(frames, ignore_index=True)


def _finished_folds(project: Project, study: Study) -> _Finished:
    folds = current_folds(project, study)
    finished = _Finished([], [], len(folds))
    for fold in folds:
        with suppress(OutOfDate):
            step = predictions_step(project, study, fold)
            step.require()
            finished.folds.append(fold)
            finished.steps.append(step)
    if not finished.folds:
        raise OutOfDate(f"{study.name} has no up-to-date predictions; materialize those first")
    return finished


def metrics_step(project: Project, study: Study) -> Step:
    finished, settings = _finished_folds(project, study), project.settings

    def build(draft: Path) -> dict[str, Any]:
        with open_for_study(project, study, finished.patients) as cohort:
            tables = study.evaluate(
                finished.predictions(), cohort, context_of(project, study), settings.scoring
            )
        for name, table in tables.items():
            write_frame(draft, name, table)
        return {"study": study.name, "folds": len(finished.folds), "of_folds": finished.total}

    return Step(
        kind="metrics",
        label=f"{study.name} metrics",
        folder=project.home.study(study.name) / "metrics",
        revision=study.revision,
        settings={**finished.steps[0].settings, "scoring": settings.scoring.model_dump()},
        inputs=[[step.version for step in finished.steps], finished.total],
        sources={key: value for step in finished.steps for key, value in step.sources.items()},
        build=build,
    )


def report_step(project: Project, study: Study) -> Step:
    metrics, warehouse = metrics_step(project, study), warehouse_step(project)
    scored = metrics.require()

    def build(draft: Path) -> dict[str, Any]:
        from glyco_pipeline.reports.page import write_page

        finished = _finished_folds(project, study)
        names = [Path(output).stem for output in scored.outputs]
        with open_cohort(project, list(warehouse.sources)) as cohort:
            evidence = Evidence(
                study=study.name,
                cohort=cohort,
                scored_patients=finished.patients,
                predictions=finished.predictions(),
                tables={name: read_frame(metrics.folder, name) for name in names},
                models={
                    fold.name: model_step(project, study, fold).require().details["models"]
                    for fold in finished.folds
                },
                total_folds=finished.total,
                scoring=project.settings.scoring,
                settings=metrics.settings,
                set_aside=[str(file) for file in set_aside_files(read_manifest(project.home))],
                lacking_streams=left_out(project, study, warehouse.require()),
                made=f"{now()} by glyco_pipeline {code_version()}",
            )
            highlights = write_page(draft, study.report(evidence), evidence)
        write_csv(draft / "metrics.csv", evidence.tables["metrics"])
        write_frame(draft, "predictions", evidence.predictions)
        return {**scored.details, **highlights}

    return Step(
        kind="report",
        label=f"{study.name} report",
        folder=project.home.report(study.name),
        revision=REPORT_REVISION,
        settings={**warehouse.settings, **metrics.settings},
        inputs=[metrics.version, warehouse.version],
        sources=warehouse.sources | metrics.sources,
        build=build,
    )
