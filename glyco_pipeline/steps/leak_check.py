"""Prove that a model's predictions stay the same when later data is cut away.

The cut is made in the recording itself, which is then prepared again, so that a leak anywhere
between the file and the prediction shows.
"""

from typing import Any

import numpy as np
import pandas as pd

from glyco_pipeline.prepare.doses import DOSE_SOURCES
from glyco_pipeline.prepare.grid import SLOT, nearest_slot
from glyco_pipeline.steps.live_cohort import live_cohort
from glyco_pipeline.store.warehouse import Cohort
from glyco_pipeline.studies.base import caveat_of, predict
from glyco_pipeline.tasks.base import Model, Tables

_SPAN = pd.Timedelta(days=4)  # enough for every study to predict, and quick to prepare
_MOST_PATIENTS_TRIED = 3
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


def _cuts(predictions: pd.DataFrame, readings: pd.Series) -> list[pd.Timestamp]:
    """Midway, and around the sharpest turn, which is where a peek would gain the most."""
    first = predictions.drop_duplicates("time").set_index("time").sort_index()
    values = first["score" if "score" in first else "forecast_mg_dl"]
    turn = int(values.diff().abs().fillna(0).to_numpy().argmax())
    slots = nearest_slot(readings)
    wanted = values.index[[len(values) // 2, turn, max(turn - 1, 0)]]
    return sorted({slots[slots >= time].min() for time in wanted if (slots >= time).any()})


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


def check_for_leaks(model: Model, cohort: Cohort) -> dict[str, Any]:
    """On the last days of one patient. `refusal` is set unless the leak is a declared one."""
    for patient in sorted(cohort.patients)[:_MOST_PATIENTS_TRIED]:
        tables = {name: cohort.only([patient]).table(name) for name in (*DOSE_SOURCES, "sleep")}
        times = tables["glucose"]["time"]
        tables["glucose"] = tables["glucose"][times > times.max() - _SPAN]
        if not (whole := _outputs(model, patient, tables)):
            continue
        cuts = _cuts(whole["prediction"], tables["glucose"]["time"])
        for slot in cuts:
            for kind, cut in _outputs(model, patient, _until(tables, slot)).items():
                if change := _first_change(whole[kind], cut, slot):
                    note = (
                        f"it reads the future: the {kind} {change} when patient {patient}'s data "
                        f"after {slot} is cut away"
                    )
                    refusal = None if caveat_of(model.settings) else note
                    return {"passed": False, "note": note, "refusal": refusal}
        note = f"nothing changed when patient {patient}'s data was cut at {len(cuts)} moments"
        return {"passed": True, "note": note, "refusal": None}
    return {"passed": True, "note": "there was no prediction to compare", "refusal": None}
