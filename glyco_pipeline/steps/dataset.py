"""A home's samples, labels and folds as frames, for models that are trained elsewhere."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from glyco_pipeline.errors import InputError
from glyco_pipeline.prepare.channels import INPUTS, channels, lagged
from glyco_pipeline.prepare.doses import DOSE_SOURCES, doses_on_grid
from glyco_pipeline.prepare.splits import Fold, patient_folds
from glyco_pipeline.prepare.windows import is_prediction_slot
from glyco_pipeline.scoring.timeline import timeline_of
from glyco_pipeline.settings.project import Project
from glyco_pipeline.settings.sections import EVENTS, SLOT_MIN
from glyco_pipeline.steps.warehouse import included_patients, open_cohort, warehouse_step
from glyco_pipeline.store.artifacts import OutOfDate, Stamp
from glyco_pipeline.store.warehouse import Cohort
from glyco_pipeline.tasks.forecast import reading_ahead

_SLOT = ["patient_id", "time"]
_FORECAST_MIN = (30, 60)


@dataclass(frozen=True)
class Dataset:
    """What `glyco_pipeline.dataset` returns. Samples and labels have the same rows."""

    samples: pd.DataFrame  # patient_id, time, then inputs, none of them from later than `time`
    labels: pd.DataFrame  # patient_id, time, then what happened; empty where that is not known
    folds: pd.DataFrame  # patient_id, and the fold that holds them out


def ready_warehouse(project: Project) -> Stamp:
    try:
        return warehouse_step(project).require()
    except OutOfDate:
        raise InputError(
            f"{project.home.root} has no up-to-date warehouse; "
            "`glyco run RAW --home H --until windows` makes one"
        ) from None


def standard_folds(project: Project, warehouse: Stamp) -> list[Fold]:
    """Those of every study that leaves people out. One person alone is a fold without training."""
    rows, settings = warehouse.details["patients"], project.settings
    group_of = {patient: rows[patient]["group_id"] for patient in included_patients(warehouse)}
    if len(set(group_of.values())) == 1:
        return [Fold(min(group_of), [], sorted(group_of))]
    return patient_folds(group_of, settings.folds, settings.seed)


def _samples(patient: Cohort, slots: pd.DataFrame, steps: int, inputs: list[str]) -> pd.DataFrame:
    doses = doses_on_grid({name: patient.table(name) for name in DOSE_SOURCES}) if inputs else None
    columns: dict[str, np.ndarray] = {}
    for name, values in channels(slots, doses, inputs).items():
        lags = range(1 if name.startswith("clock") else steps)[::-1]
        history = lagged(values.to_numpy(np.float32), len(lags)).T
        columns |= {
            f"{name}_lag_{SLOT_MIN * lag}_min": past
            for lag, past in zip(lags, history, strict=True)
        }
    return slots[_SLOT].join(pd.DataFrame(columns))[is_prediction_slot(slots)]


def _labels(project: Project, patient: Cohort, slots: pd.DataFrame) -> pd.DataFrame:
    columns = {f"glucose_in_{at}_min_mg_dl": reading_ahead(slots, at) for at in _FORECAST_MIN}
    for event in EVENTS:
        line = timeline_of(slots, event, patient.preparation, project.settings.scoring)
        columns[f"{event}_starts_in_min"] = np.where(line.is_followed, SLOT_MIN * line.lead, np.nan)
        columns[f"is_{event}_alarm_true"] = pd.arrays.BooleanArray(line.is_followed, ~line.is_known)
    windows = patient.table("windows").filter(regex="^(patient_id|time|is_.*)$")
    return windows.merge(slots[_SLOT].assign(**columns))


def build_dataset(
    project: Project, history_min: int, inputs: list[str], patients: list[str] | None
) -> Dataset:
    if history_min < SLOT_MIN or history_min % SLOT_MIN:
        raise InputError(f"history_min must be a multiple of {SLOT_MIN}, and is {history_min}")
    warehouse = ready_warehouse(project)
    known = included_patients(warehouse)
    for kind, asked, offered in (("input", inputs, INPUTS), ("patient", patients or [], known)):
        if unknown := sorted(set(asked) - set(offered)):
            raise InputError(
                f"there is no {kind} {unknown[0]!r}; there are: {', '.join(offered[:20])}"
            )
    if not (chosen := known if patients is None else patients):
        raise InputError("no patient has a usable period, or none was asked for")
    samples, labels = [], []
    with open_cohort(project, chosen) as cohort:
        for _, patient in cohort.one_by_one():
            slots = patient.table("slots")
            samples.append(_samples(patient, slots, history_min // SLOT_MIN, inputs))
            labels.append(_labels(project, patient, slots))
    held_out = [
        (name, fold.name) for fold in standard_folds(project, warehouse) for name in fold.held_out
    ]
    return Dataset(
        pd.concat(samples, ignore_index=True),
        pd.concat(labels, ignore_index=True),
        pd.DataFrame(sorted(held_out), columns=["patient_id", "fold"]),
    )
