"""Prove that a model's predictions stay the same when later data is cut away.

The cut is made in the recording itself, which is then prepared again, so that a leak anywhere
between the file and the prediction shows. A user's features have had a far closer check by then:
see feature_check.py.
"""

import logging
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from glyco_pipeline.errors import ModelError
from glyco_pipeline.prepare.doses import DOSE_SOURCES
from glyco_pipeline.prepare.grid import SLOT, snap_to_slots
from glyco_pipeline.prepare.sleep import DAY
from glyco_pipeline.prepare.windows import is_beyond
from glyco_pipeline.settings.sections import EVENTS, Preparation
from glyco_pipeline.steps.live_cohort import live_cohort
from glyco_pipeline.store.warehouse import Cohort
from glyco_pipeline.studies.base import caveat_of, predict
from glyco_pipeline.tasks.base import Model, Tables
from glyco_pipeline.user_models.changes import first_change
from glyco_pipeline.user_models.leaks import SEED_ADVICE, UNSEEDED, not_checked, passed, refused
from glyco_pipeline.user_models.study import UserModel

_SPAN = pd.Timedelta(days=4)  # enough for every study to predict, and quick to prepare
_MOST_PATIENTS_TRIED = 3
_FEWEST_CUTS = 3
_KEYS = ("time", "event", "horizon_min")
_TOLERANCE = 1e-4
log = logging.getLogger(__name__)


def _until(tables: Tables, slot: pd.Timestamp) -> Tables:
    """All that is known at a slot. Its own reading can be up to half a slot later."""
    known_at = {"sleep": "end_time"}
    return {
        name: rows[
            rows[known_at.get(name, "time" if "time" in rows else "start_time")] < slot + SLOT / 2
        ]
        for name, rows in tables.items()
    }


def _outputs(model: Model, patient: str, tables: Tables) -> dict[str, pd.DataFrame]:
    with live_cohort({patient: tables}, model.task, {}) as cohort:
        rows, inputs = predict(model, cohort), model.inputs(cohort)
    outputs = {} if inputs is None else {"input": inputs.rename_axis("time").reset_index()}
    return outputs | {"prediction": rows} if len(rows) else {}


def _cuts(
    predictions: pd.DataFrame, glucose: pd.DataFrame, limits: Preparation
) -> list[pd.Timestamp]:
    """Where a peek would gain the most: before a low and a high, and at each sharpest turn."""
    readings = snap_to_slots(glucose)
    # A feature function may treat a frame of under a day in some way of its own.
    is_late = predictions["time"] >= readings.index[0] + DAY
    predictions = predictions[is_late] if is_late.any() else predictions
    times = pd.DatetimeIndex(predictions["time"].unique()).sort_values()
    wanted = set()
    for event in EVENTS:
        beyond = is_beyond(readings.to_numpy(), event, limits)
        wanted |= set(readings.index[:-1][beyond[1:] & ~beyond[:-1]].intersection(times)[-1:])
    is_alarm = "score" in predictions
    for _, rows in predictions.groupby("event") if is_alarm else [(None, predictions)]:
        first = rows.drop_duplicates("time").set_index("time").sort_index()
        values = first["score" if is_alarm else "forecast_mg_dl"]
        # Beyond the limit a score is 1, which is no turn of the model's own.
        wanted.add(values.where(values != 1).diff().abs().fillna(0).idxmax())
    if len(wanted) < _FEWEST_CUTS:
        wanted.add(times[len(times) // 2])
    places = readings.index.searchsorted(sorted(wanted))
    return list(readings.index[places[places < len(readings)]].unique())


def _tolerance(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Wider than a feature's, as a network's arithmetic varies with the size of its batch."""
    return _TOLERANCE * (1 + np.where(np.isfinite(before), np.abs(before), 0))


def _shared_rows(
    whole: pd.DataFrame, cut: pd.DataFrame, until: pd.Timestamp
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The numbers of the rows that both have until then. The first is indexed by time."""
    keys = [key for key in _KEYS if key in whole]
    whole, cut = whole.set_index(keys), cut[cut["time"] <= until].set_index(keys)
    whole, cut = whole.align(cut, "inner", axis=0)
    others = whole.select_dtypes(exclude="floating").columns
    whole, cut = whole.drop(columns=others), cut.drop(columns=others, errors="ignore")
    return whole.set_axis(whole.index.get_level_values("time")), cut


def _last_days(tables: Tables, span: pd.Timedelta) -> Tables:
    """Without the first day's sleep: it decides where the grid starts, which no cut may move."""
    glucose, sleep = tables["glucose"], tables["sleep"]
    glucose = glucose[glucose["time"].max() - glucose["time"] < span]
    begins = sleep[["start_time", "end_time"]].min(axis=1)
    return tables | {"glucose": glucose, "sleep": sleep[begins > glucose["time"].min() + DAY]}


def _changes(
    whole: dict[str, pd.DataFrame], other: dict[str, pd.DataFrame], until: pd.Timestamp
) -> str | None:
    for kind, rows in other.items():
        before, after = _shared_rows(whole[kind], rows, until)
        if change := first_change(before, after, len(before), _tolerance):
            return f"the {kind} {change}"
    return None


def _check_patient(model: Model, patient: str, tables: Tables) -> dict[str, Any] | None:
    """None if there is nothing to compare: it predicts nothing for them, or at none of the cuts."""
    if not (whole := _outputs(model, patient, tables)):
        return None
    leak, compared = None, 0
    for slot in _cuts(whole["prediction"], tables["glucose"], model.task.preparation):
        with suppress(ModelError):  # an honest feature function may fail on so little
            if not (cut := _outputs(model, patient, _until(tables, slot))):
                continue
            shared, _ = _shared_rows(whole["prediction"], cut["prediction"], slot)
            compared += len(shared) > 0
            if change := _changes(whole, cut, slot):
                leak = f"{change} when patient {patient}'s data after {slot} is cut away"
                break
    if not leak and isinstance(model, UserModel):
        with live_cohort({patient: tables}, model.task, {}) as cohort:
            if change := model.check_rows(cohort):
                leak = f"the estimator's output {change}"
    if not leak and not compared:
        return None
    if not leak:
        return passed(
            f"nothing changed when patient {patient}'s data was cut at {compared} moments"
        )
    if change := _changes(whole, _outputs(model, patient, tables), pd.Timestamp.max):
        return refused(
            f"{UNSEEDED}: {change} when it is made twice from the same data of patient {patient}. "
            f"{SEED_ADVICE}"
        )
    check = refused(f"it reads the future: {leak}")
    return check | {"refusal": None} if caveat_of(model.settings) else check


def check_for_leaks(model: Model, cohort: Cohort) -> dict[str, Any]:
    """On the last days of one patient. `refusal` is set unless the leak is a declared one."""
    for patient in sorted(cohort.patients)[:_MOST_PATIENTS_TRIED]:
        tables = {name: cohort.only([patient]).table(name) for name in (*DOSE_SOURCES, "sleep")}
        try:
            check = _check_patient(model, patient, _last_days(tables, _SPAN))
        except ModelError:  # a feature function that needs more than a few days
            check = _check_patient(model, patient, _last_days(tables, pd.Timedelta.max))
        if check:
            return check
    reason = "there was no prediction to compare"
    log.warning("  %s was not checked for leaks, as %s", model.task.name, reason)
    return not_checked(reason)
