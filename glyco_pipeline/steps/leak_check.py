"""Prove that a model's predictions stay the same when later data is cut away.

The cut is made in the recording itself, which is then prepared again, so that a leak anywhere
between the file and the prediction shows. A user's features have had a far closer check by then:
see feature_check.py.
"""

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
from glyco_pipeline.user_models.leaks import SEED_ADVICE, UNSEEDED, passed, refused
from glyco_pipeline.user_models.study import UserModel

_SPAN = pd.Timedelta(days=4)  # enough for every study to predict, and quick to prepare
_MOST_PATIENTS_TRIED = 3
_FEWEST_CUTS = 3
_KEYS = ("time", "event", "horizon_min")
_TOLERANCE = 1e-4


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


def _first_change(whole: pd.DataFrame, cut: pd.DataFrame, until: pd.Timestamp) -> str | None:
    keys = [key for key in _KEYS if key in whole]
    whole, cut = whole.set_index(keys).align(cut[cut["time"] <= until].set_index(keys), "inner")
    for column in whole.select_dtypes("floating"):
        is_same = np.isclose(whole[column], cut[column], _TOLERANCE, _TOLERANCE, equal_nan=True)
        if not is_same.all():
            at = int(np.argmin(is_same))
            time = whole.index.get_level_values("time")[at]
            before, after = whole[column].iloc[at], cut[column].iloc[at]
            return f"{column!r} at {time} goes from {before:.5g} to {after:.5g}"
    return None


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
        if change := _first_change(whole[kind], rows, until):
            return f"the {kind} {change}"
    return None


def _check_patient(model: Model, patient: str, tables: Tables) -> dict[str, Any] | None:
    """None if the model predicts nothing for them."""
    if not (whole := _outputs(model, patient, tables)):
        return None
    leak, compared = None, 0
    for slot in _cuts(whole["prediction"], tables["glucose"], model.task.preparation):
        with suppress(ModelError):  # an honest feature function may fail on so little
            change = _changes(whole, _outputs(model, patient, _until(tables, slot)), slot)
            compared += 1
            if change:
                leak = f"{change} when patient {patient}'s data after {slot} is cut away"
                break
    if not leak and isinstance(model, UserModel):
        with live_cohort({patient: tables}, model.task, {}) as cohort:
            if change := model.check_rows(cohort):
                leak = f"the estimator's output {change}"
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
    return passed("there was no prediction to compare")
