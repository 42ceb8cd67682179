"""What followed each false alarm, and which sensor each episode and alarm belongs to."""

import numpy as np
import pandas as pd

from glyco_pipeline.prepare.grid import SLOT
from glyco_pipeline.prepare.windows import is_beyond
from glyco_pipeline.scoring.events import count_between
from glyco_pipeline.settings.sections import Preparation, Scoring
from glyco_pipeline.store.warehouse import Cohort

NEAR_MG_DL = 10
CAUSES = ("brief", "near", "treated", "unexplained")  # an alarm gets the first that holds
# What may have kept the episode away: a table, and its column of times.
TREATMENTS = {"hypo": ("meals", "time"), "hyper": ("boluses", "start_time")}


def false_alarm_causes(
    times: pd.Series,
    slots: pd.DataFrame,
    treatment_times: pd.Series,
    event: str,
    preparation: Preparation,
    rules: Scoring,
) -> np.ndarray:
    """For one patient's false alarms, from each alarm to the end of the longest lead."""
    start, truth = times.to_numpy(), slots["truth_mg_dl"].to_numpy()
    at, end = slots["time"].to_numpy().searchsorted(start), start + rules.max_lead_slots * SLOT

    def follows(flags: np.ndarray) -> np.ndarray:
        return count_between(np.flatnonzero(flags), at, at + rules.max_lead_slots) > 0

    conditions = [
        follows(is_beyond(truth, event, preparation)),
        follows(np.abs(truth - preparation.limit(event)) <= NEAR_MG_DL),
        count_between(np.sort(treatment_times.to_numpy(start.dtype)), start, end) > 0,
    ]
    return np.select(conditions, CAUSES[:-1], CAUSES[-1])


def count_causes(alarms: pd.DataFrame, cohort: Cohort, rules: Scoring) -> pd.DataFrame:
    """False alarms by event and model, with a column for each cause. One patient at a time."""
    by_series = alarms.groupby(["event", "model"])
    series, is_false = by_series.size().index, (alarms["verdict"] == "false").to_numpy()
    false, series_of = alarms[is_false], by_series.ngroup().to_numpy()[is_false]
    treatments = {
        event: dict(iter(rows[column].groupby(rows["patient_id"])))
        for event, (table, column) in TREATMENTS.items()
        for rows in [cohort.table(table, ["patient_id", column])]
    }
    times, causes = false["time"], np.empty(len(false), f"U{max(map(len, CAUSES))}")
    is_of_event = {event: (false["event"] == event).to_numpy() for event in TREATMENTS}
    for patient, theirs in false.groupby("patient_id").indices.items():
        slots = cohort.only([patient]).table("slots", ["time", "truth_mg_dl"])
        for event, is_chosen in is_of_event.items():
            at, treated = theirs[is_chosen[theirs]], treatments[event].get(patient, times[:0])
            causes[at] = false_alarm_causes(
                times.iloc[at], slots, treated, event, cohort.preparation, rules
            )
    counts = {c: np.bincount(series_of[causes == c], minlength=len(series)) for c in CAUSES}
    return pd.DataFrame(counts, series)


def cadence_of(rows: pd.DataFrame, periods: pd.DataFrame) -> np.ndarray:
    """The minutes between the sensor's readings, at each row's patient and time."""
    located = rows[["patient_id", "time"]].reset_index(drop=True).sort_values("time")
    starts = periods[["patient_id", "cadence_min"]].assign(
        time=periods["start_time"].astype(located["time"].dtype)
    )
    merged = pd.merge_asof(located, starts.sort_values("time"), on="time", by="patient_id")
    return merged["cadence_min"].set_axis(located.index).sort_index().to_numpy()
