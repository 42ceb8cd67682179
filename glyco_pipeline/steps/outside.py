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
from glyco_pipeline.prepare.grid import nearest_slot
from glyco_pipeline.prepare.splits import Fold
from glyco_pipeline.readers.predictions import read_predictions
from glyco_pipeline.reports.blocks import Text
from glyco_pipeline.scoring import operating_point
from glyco_pipeline.scoring.alarm_curves import on_grid
from glyco_pipeline.scoring.baselines import RULES, rule_counts
from glyco_pipeline.scoring.timeline import timeline_of
from glyco_pipeline.settings.project import Project
from glyco_pipeline.steps.dataset import ready_warehouse, standard_folds
from glyco_pipeline.steps.front_page import write_front_page
from glyco_pipeline.steps.overview import comparable_reports, overview_step
from glyco_pipeline.steps.results import REPORT_REVISION, gather_evidence, write_report
from glyco_pipeline.steps.study_data import training_sample
from glyco_pipeline.steps.warehouse import open_cohort
from glyco_pipeline.store.artifacts import Stamp, Step, code_version, ensure
from glyco_pipeline.store.atomic import sha256
from glyco_pipeline.store.predictions import Piece, pieces_of, write_predictions
from glyco_pipeline.store.warehouse import Cohort, batches
from glyco_pipeline.tasks.alarm import AlarmTask, slots_by_patient
from glyco_pipeline.tasks.base import Chapter, Task
from glyco_pipeline.tasks.forecast import ForecastTask
from glyco_pipeline.user_models import catalog

_SLOT = ["patient_id", "time"]
_PLAIN_THRESHOLD = 0.5


def _on_prediction_slots(rows: pd.DataFrame, cohort: Cohort, path: Path) -> pd.DataFrame:
    """As with readings: each goes to the nearest slot, and of several there the nearest wins."""
    ids = rows["patient_id"]
    # A table of numbers turns the id 105 into 105.0.
    rows = rows.assign(patient_id=ids.where(ids.isin(cohort.patients), ids.str.removesuffix(".0")))
    slot, kind = nearest_slot(rows["time"]), "event" if "event" in rows else "horizon_min"
    nearest_first = (rows["time"] - slot).abs().sort_values(kind="stable").index
    placed = rows.assign(time=slot).loc[nearest_first].drop_duplicates([*_SLOT, kind])
    placed = placed.astype({"time": "datetime64[us]"})
    times, is_kept = placed["time"].to_numpy(), np.zeros(len(placed), bool)
    places = placed.groupby("patient_id").indices
    for name, patient in cohort.only(list(places)).one_by_one():
        is_kept[places[name]] = np.isin(times[places[name]], patient.table("windows", ["time"]))
    if (placed := placed[is_kept]).empty:
        people = cohort.table("patients").query("is_included")["patient_id"]
        first, theirs = cohort.only([people.min()]).table("windows").iloc[0], rows.iloc[0]
        raise InputError(
            f"{path}: no row is at a prediction slot of this home. It begins with patient "
            f"{theirs['patient_id']} at {theirs['time']}, and the home with {first['patient_id']} "
            f"at {first['time']}"
        )
    return placed.sort_values([kind, *_SLOT], ignore_index=True)


def _threshold(rows: pd.DataFrame, cohort: Cohort, task: AlarmTask, event: str) -> float:
    """The standard operating point, from the file's rows for these other patients."""
    if rows.empty:
        return _PLAIN_THRESHOLD
    slots_of = slots_by_patient(cohort.only(list(rows["patient_id"].unique())))
    chances, lines, trend = on_grid(rows, "probability", slots_of), [], np.zeros(3)
    for slots, chance in zip(slots_of.values(), chances, strict=True):
        lines.append(timeline_of(slots, event, task.preparation, task.scoring, ~np.isnan(chance)))
        trend += rule_counts(slots, lines[-1], event, task.preparation, [RULES["trend"]])[0]
    thresholds, counts = operating_point.sweep(lines, chances)
    position = operating_point.choose(counts, trend).position
    return np.inf if position is None else float(thresholds[position])


def _fold_pieces(
    rows: pd.DataFrame, fold: Fold, cohort: Cohort, task: Task, training: Cohort
) -> Iterator[Piece]:
    cuts = {}
    if isinstance(task, AlarmTask) and "decision" not in rows:
        others = rows[rows["patient_id"].isin(training.patients)]
        cuts = {
            event: _threshold(others[others["event"] == event], training, task, event)
            for event in rows["event"].unique()
        }
    held_out = rows[rows["patient_id"].isin(fold.held_out)]
    for some in batches(sorted(held_out["patient_id"].unique()), task.batch_patients):
        own = _completed(held_out[held_out["patient_id"].isin(some)], task, cuts)
        rules = task.baselines(own, cohort.only(some), training if training.patients else None)
        yield from pieces_of(pd.concat([own, rules]))


def _completed(held_out: pd.DataFrame, task: Task, cuts: dict[str, float]) -> pd.DataFrame:
    """With the columns that the file may lack."""
    held_out = held_out.assign(model=task.name)
    if isinstance(task, AlarmTask):
        if cuts:
            held_out["threshold"] = held_out["event"].map(cuts)
            held_out["decision"] = held_out["probability"] > held_out["threshold"]
        chance = held_out.get("probability", held_out["decision"]).astype(np.float32)
        held_out = held_out.astype({"decision": bool}).assign(
            trained_on="all", probability=chance, score=held_out.get("score", chance)
        )
    elif "lower_mg_dl" not in held_out:
        held_out = held_out.assign(lower_mg_dl=np.nan, upper_mg_dl=np.nan)
    return held_out


def _method(rows: pd.DataFrame, used: pd.DataFrame) -> Text:
    thresholds = (
        " The file has no decisions, so each patient's threshold is the standard operating point "
        f"on the file's other patients, or {_PLAIN_THRESHOLD} if there are none."
    )
    return Text(
        f"{len(used):,} of the file's {len(rows):,} predictions are at prediction slots, and the "
        "others are not scored. The baselines are judged on the same slots; those that need "
        "fitting are fitted without the patient."
        + thresholds
        * ("event" in rows and "decision" not in rows)
    )


def _outside_step(project: Project, path: Path, name: str) -> Step:
    settings, warehouse = project.settings, ready_warehouse(project)
    stored = {"profile": "outside", "seed": settings.seed, **warehouse.settings}
    stored |= settings.reports.for_stamp()
    stored |= {"scoring": settings.scoring.model_dump(), "file_sha256": sha256(path)}

    def build(draft: Path) -> dict[str, Any]:
        rows = read_predictions(path, name)
        kind = AlarmTask if "event" in rows else ForecastTask
        unknown = SimpleNamespace(interval_level=None)
        task = kind(name, unknown, settings.preparation, settings.scoring, settings.seed)
        with open_cohort(project, list(warehouse.sources)) as cohort:
            used = _on_prediction_slots(rows, cohort, path)
            patients = sorted(used["patient_id"].unique())
            folds = [
                f for f in standard_folds(project, warehouse) if set(f.held_out) & set(patients)
            ]
            pieces = (
                _fold_pieces(
                    used, f, cohort, task, cohort.only(training_sample(project, f.training))
                )
                for f in folds
            )
            predictions = write_predictions(draft, chain.from_iterable(pieces))
            slots = sum(row["windows"] for row in warehouse.details["patients"].values())
            coverage = (
                len(used) / used["event" if "event" in used else "horizon_min"].nunique() / slots
            )
            caveat = (
                f"was run elsewhere, so leaks cannot be ruled out. Its file covers {coverage:.1%} "
                "of the prediction slots, and only those are scored"
            )
            tables = task.evaluate_stored(predictions, cohort.only(patients))
            evidence = gather_evidence(project, name, cohort, patients, predictions, tables, stored)
            evidence = replace(
                evidence, models={fold.name: [] for fold in folds}, total_folds=len(folds)
            )
            chapter = Chapter(f"{name}: an outside {task.kind}", [_method(rows, used)])
            highlights = write_report(draft, task, evidence, chapter, caveat)
        return {
            "study": name,
            "folds": len(folds),
            "of_folds": len(folds),
            "coverage": coverage,
        } | highlights

    return Step(
        kind="report",
        label=f"{name} report",
        folder=project.home.report(name),
        revision=REPORT_REVISION,
        settings=stored,
        inputs=[warehouse.version, code_version()],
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
