"""The nights of a cohort, and how they become the network's and the baselines' inputs."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from sklearn.impute import KNNImputer
from sklearn.preprocessing import StandardScaler

from glyco_pipeline.prepare.evenings import describe_evenings
from glyco_pipeline.prepare.splits import start_of_testing
from glyco_pipeline.settings.sections import SLOT_MIN, SLOTS_PER_DAY
from glyco_pipeline.store.model_files import Arrays
from glyco_pipeline.store.warehouse import Cohort
from glyco_pipeline.studies.bedtime.settings import INPUTS, Bedtime

_CURVES = {
    "ra": "ra_mg_kg_min",
    "rai": "rai_pmol_kg_min",
    "glut4": "glut4_percent",
    "delivered_rai": "delivered_rai_pmol_kg_min",
    "delivered_glut4": "delivered_glut4_percent",
}
_HALF_HOUR = 30 // SLOT_MIN


@dataclass(frozen=True)
class Nights:
    """The bedtimes that have a usable day before them."""

    rows: pd.DataFrame
    series: Arrays  # [nights, slots] for `cgm` and each simulated curve

    def where(self, is_chosen: pd.Series) -> "Nights":
        chosen = is_chosen.to_numpy()
        series = {name: values[chosen] for name, values in self.series.items()}
        return Nights(self.rows[chosen].reset_index(drop=True), series)

    def seen_with(self, night_basal: str) -> Arrays:
        """The four inputs."""
        prefix = "delivered_" if night_basal == "delivered" else ""
        return {name: self.series.get(prefix + name, self.series[name]) for name in INPUTS}


def _patient_nights(patient: Cohort, settings: Bedtime) -> Nights:
    simulated, readings = patient.table("physiology"), patient.table("glucose")
    slots = settings.night_slots
    rows = simulated[::slots][["patient_id", "time", "weight_kg", "is_basal_assumed"]]
    evenings = describe_evenings(
        *(rows["time"], patient.table("slots"), readings),
        *(slots, settings.longest_gap_slots, patient.preparation),
    )
    start = start_of_testing(readings, settings.test_days)
    rows = rows.assign(
        has_low=evenings.has_low,
        lowest_mg_dl=evenings.lowest_mg_dl,
        is_earlier=rows["time"] + pd.Timedelta(hours=settings.night_hours) < start,
        is_later=rows["time"] >= start,
    )
    series = {
        name: simulated[column].to_numpy().reshape(-1, slots) for name, column in _CURVES.items()
    }
    return Nights(rows, {"cgm": evenings.glucose, **series}).where(pd.Series(evenings.is_usable))


def nights_of(cohort: Cohort, settings: Bedtime) -> Nights:
    each = [_patient_nights(view, settings) for _, view in cohort.one_by_one()]
    series = {name: np.vstack([one.series[name] for one in each]) for name in each[0].series}
    return Nights(pd.concat([one.rows for one in each], ignore_index=True), series)


def imputed(nights: Nights, training_days: np.ndarray, neighbours: int) -> Nights:
    """With each gap filled from the training days that are most like the rest of its day."""
    imputer = KNNImputer(n_neighbors=neighbours, keep_empty_features=True)
    # Every reading is at least 20, so a zero is a slot that no training day has.
    filled = pd.DataFrame(imputer.fit(training_days).transform(nights.series["cgm"]))
    filled = filled.where(filled > 0).ffill(axis=1).bfill(axis=1)
    return Nights(nights.rows, nights.series | {"cgm": filled.to_numpy()})


def _steps(values: np.ndarray, settings: Bedtime) -> np.ndarray:
    if settings.scaling == "each_input":
        values = np.log1p(values)  # or a few large meals and highs would set the scale
    return values.reshape(len(values), -1, settings.step_min // SLOT_MIN).mean(axis=2)


def fit_z_scores(series: Arrays, settings: Bedtime) -> Arrays:
    arrays: Arrays = {}
    for name in INPUTS:
        steps = _steps(series[name], settings)
        fitted = StandardScaler().fit(
            steps if settings.scaling == "each_step" else steps.reshape(-1, 1)
        )
        arrays |= {f"mean.{name}": fitted.mean_, f"sd.{name}": fitted.scale_}
    return arrays


def input_lengths(settings: Bedtime) -> tuple[int, ...]:
    slots = (SLOTS_PER_DAY if name == "cgm" else settings.night_slots for name in INPUTS)
    return tuple(count * SLOT_MIN // settings.step_min for count in slots)


def network_inputs(series: Arrays, z_scores: Arrays, settings: Bedtime) -> np.ndarray:
    """[nights, steps, inputs], each input at the end of its steps."""
    lengths = input_lengths(settings)
    inputs = np.zeros((len(series["cgm"]), max(lengths), len(INPUTS)), np.float32)
    for at, name in enumerate(INPUTS):
        centred = _steps(series[name], settings) - z_scores[f"mean.{name}"]
        inputs[:, -lengths[at] :, at] = centred / z_scores[f"sd.{name}"]
    return inputs


def baseline_features(nights: Nights, baseline: str, settings: Bedtime) -> np.ndarray:
    """Glucose at bedtime; for `logistic` also its trend, the day's statistics and the doses."""
    day = nights.series["cgm"]
    columns = [day[:, -1]]
    if baseline == "logistic":
        columns += [
            day[:, -1] - day[:, -1 - _HALF_HOUR],
            *(day.mean(axis=1), day.min(axis=1), day.std(axis=1) / day.mean(axis=1)),
            day[:, : settings.night_slots].min(axis=1),
            *(
                nights.series[name].mean(axis=1)
                for name in ("ra", "rai")
                if name in settings.inputs
            ),
        ]
    return np.column_stack(columns)
