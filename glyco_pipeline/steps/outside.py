"""The standard report for predictions that were made elsewhere."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from glyco_pipeline.errors import InputError
from glyco_pipeline.prepare.splits import Fold
from glyco_pipeline.readers.predictions import kind_of, read_predictions
from glyco_pipeline.settings.project import Project
from glyco_pipeline.steps import outside_notes
from glyco_pipeline.steps.dataset import ready_warehouse, standard_folds
from glyco_pipeline.steps.front_page import write_front_page
from glyco_pipeline.steps.outside_slots import filled_alarms, filled_forecasts, on_slots
from glyco_pipeline.steps.outside_thresholds import decided, threshold_notes
from glyco_pipeline.steps.outside_warnings import warnings_about
from glyco_pipeline.steps.overview import comparable_reports, overview_step
from glyco_pipeline.steps.results import REPORT_REVISION, gather_evidence, write_report
from glyco_pipeline.steps.study_data import training_sample
from glyco_pipeline.steps.warehouse import open_cohort
from glyco_pipeline.store.artifacts import Stamp, Step, code_version, ensure
from glyco_pipeline.store.atomic import sha256
from glyco_pipeline.store.predictions import Piece, pieces_of, write_predictions
from glyco_pipeline.store.warehouse import Cohort, batches
from glyco_pipeline.tasks.alarm import AlarmTask
from glyco_pipeline.tasks.base import Chapter, Task
from glyco_pipeline.tasks.forecast import ForecastTask
from glyco_pipeline.user_models import catalog

_REVISION = 3  # of how a file is read and filled


def _zones(project: Project, warehouse: Stamp) -> dict[str, str | None]:
    """Give each patient the time zone that their recordings were read with."""
    reading, zone_of = project.settings.reading, {}
    for patient, files in warehouse.sources.items():
        zones = [reading.for_file(name).time_zone for name in sorted(files)]
        zone_of[patient] = next((z for z in zones if z != reading.time_zone), reading.time_zone)
    return zone_of


def on_prediction_slots(rows: pd.DataFrame, cohort: Cohort, path: Path) -> pd.DataFrame:
    """Give every slot that is scored a row. Refuse a file that predicts at none.

    An event or horizon without one value is dropped, as its scores would all be the filling's.
    """
    series, places = sorted(rows[kind_of(rows)].unique()), rows.groupby("patient_id").indices
    frames = [
        on_slots(rows.iloc[places[name]], patient.table("slots"), series)
        for name, patient in cohort.only(list(places)).one_by_one()
    ]
    if all(frame["is_filled"].all() for frame in frames):
        people = cohort.table("patients").query("is_included")["patient_id"]
        first, theirs = cohort.only([people.min()]).table("windows").iloc[0], rows.iloc[0]
        raise InputError(
            f"{path}: no row is at a prediction slot of this home. It begins with patient "
            f"{theirs['patient_id']} at {theirs['time']}, and the home with {first['patient_id']} "
            f"at {first['time']}"
        )
    placed = pd.concat(frames, ignore_index=True)
    is_empty = placed.groupby(kind_of(placed))["is_filled"].transform("all")
    return placed[~is_empty].reset_index(drop=True)


def _completed(rows: pd.DataFrame, task: Task, folds: list[tuple[Fold, Cohort]]) -> pd.DataFrame:
    """Fill in the values and columns that the file lacks."""
    if not isinstance(task, AlarmTask):
        return filled_forecasts(rows)
    rows = filled_alarms(rows)
    rows = pd.concat(decided(rows, fold.held_out, training, task) for fold, training in folds)
    kinds = {"decision": bool, "probability": np.float32}
    return rows.astype(kinds).assign(trained_on="all")


def _with_baselines(
    rows: pd.DataFrame, cohort: Cohort, task: Task, training: Cohort
) -> Iterator[Piece]:
    rows = rows.drop(columns=["now_mg_dl", "is_filled"]).assign(model=task.name)
    for some in batches(sorted(rows["patient_id"].unique()), task.batch_patients):
        own = rows[rows["patient_id"].isin(some)]
        rules = task.baselines(own, cohort.only(some), training if training.patients else None)
        yield from pieces_of(pd.concat([own, rules]))


def _outside_step(project: Project, path: Path, name: str) -> Step:
    settings, warehouse = project.settings, ready_warehouse(project)
    stored = {"profile": "outside", "seed": settings.seed, **warehouse.settings}
    stored |= settings.reports.for_stamp()
    stored |= {"scoring": settings.scoring.model_dump(), "file_sha256": sha256(path)}

    def build(draft: Path) -> dict[str, Any]:
        file = read_predictions(path, name, settings.reading, _zones(project, warehouse))
        kind = AlarmTask if "event" in file.rows else ForecastTask
        unknown = SimpleNamespace(interval_level=None)
        task = kind(name, unknown, settings.preparation, settings.scoring, settings.seed)
        with open_cohort(project, list(warehouse.sources)) as cohort:
            placed = on_prediction_slots(file.rows, cohort, path)
            patients = sorted(placed["patient_id"].unique())
            folds = [
                (fold, cohort.only(training_sample(project, fold.training)))
                for fold in standard_folds(project, warehouse)
                if set(fold.held_out) & set(patients)
            ]
            rows = _completed(placed, task, folds)
            pieces = (
                _with_baselines(
                    rows[rows["patient_id"].isin(fold.held_out)], cohort, task, training
                )
                for fold, training in folds
            )
            predictions = write_predictions(draft, chain.from_iterable(pieces))
            tables = task.evaluate_stored(predictions, cohort.only(patients))

            people = warehouse.details["patients"]
            slots = sum(person["windows"] for person in people.values())
            coverage = len(rows) / rows[kind_of(rows)].nunique() / slots
            caveat = (
                f"was run elsewhere, so leaks cannot be ruled out. Its file covers {coverage:.1%} "
                "of the prediction slots, from each patient's first row to their last, and only "
                "those are scored"
            )
            warnings = warnings_about(rows, cohort, settings.scoring)
            left_out = outside_notes.left_out(set(file.rows["patient_id"]), patients, people)
            notices = [
                *warnings,
                f"This model {caveat}.",
                *file.notes,
                *outside_notes.about_rows(file.rows, placed, rows),
                *outside_notes.about_people(file.renamed, left_out),
                *threshold_notes(rows),
            ]
            evidence = replace(
                gather_evidence(project, name, cohort, patients, predictions, tables, stored),
                models={fold.name: [] for fold, _ in folds},
                total_folds=len(folds),
                notices=notices,
            )
            chapter = Chapter(
                f"{name}: an outside {task.kind}", outside_notes.method(rows, left_out)
            )
            highlights = write_report(draft, task, evidence, chapter)
        return {
            "study": name,
            "folds": len(folds),
            "of_folds": len(folds),
            "caveat": caveat,
            "coverage": coverage,
            "filled_rows": int(rows["is_filled"].sum()),
            "warnings": warnings,
        } | highlights

    return Step(
        kind="report",
        label=f"{name} report",
        folder=project.home.report(name),
        revision=REPORT_REVISION,
        settings=stored,
        inputs=[warehouse.version, code_version(), _REVISION],
        sources=warehouse.sources,
        build=build,
    )


def score_outside(project: Project, path: Path, name: str) -> Stamp:
    catalog.check_name(name)
    if name.lower() in map(str.lower, catalog.notes_of(project.home)):
        raise InputError(f"{name} is a study of this home; choose another --name")
    stamp, _ = ensure(project.home, lambda: _outside_step(project, path, name), "glyco score")
    if len(comparable_reports(project)) > 1:
        ensure(project.home, lambda: overview_step(project), "glyco score")
    write_front_page(project.home)
    return stamp
