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
    at, truth = slots["time"].searchsorted(times), slots["truth_mg_dl"].to_numpy()

    def follows(flags: np.ndarray) -> np.ndarray:
        return count_between(np.flatnonzero(flags), at, at + rules.max_lead_slots) > 0

    start, end = times.to_numpy(), (times + rules.max_lead_slots * SLOT).to_numpy()
    conditions = [
        follows(is_beyond(truth, event, preparation)),
        follows(np.abs(truth - preparation.limit(event)) <= NEAR_MG_DL),
        count_between(np.sort(treatment_times.to_numpy(start.dtype)), start, end) > 0,
    ]
    return np.select(conditions, CAUSES[:-1], CAUSES[-1])


def count_causes(alarms: pd.DataFrame, cohort: Cohort, rules: Scoring) -> pd.DataFrame:
    """False alarms by event and model, with a column for each cause. One patient at a time."""
    series = pd.MultiIndex.from_frame(alarms[["event", "model"]].drop_duplicates())
    counts = pd.DataFrame(0, series, CAUSES).sort_index()
    for patient, false in alarms[alarms["verdict"] == "false"].groupby("patient_id"):
        person = cohort.only([patient])
        slots = person.table("slots")
        for event, of_event in false.groupby("event"):
            table, column = TREATMENTS[event]
            causes = false_alarm_causes(
                of_event["time"],
                slots,
                person.table(table)[column],
                event,
                cohort.preparation,
                rules,
            )
            for (model, cause), count in of_event.groupby(["model", causes]).size().items():
                counts.loc[(event, model), cause] += count
    return counts


def cadence_of(rows: pd.DataFrame, periods: pd.DataFrame) -> np.ndarray:
    """The minutes between the sensor's readings, at each row's patient and time."""
    located = rows[["patient_id", "time"]].reset_index(drop=True).sort_values("time")
    starts = periods[["patient_id", "cadence_min"]].assign(
        time=periods["start_time"].astype(located["time"].dtype)
    )
    merged = pd.merge_asof(located, starts.sort_values("time"), on="time", by="patient_id")
    return merged["cadence_min"].set_axis(located.index).sort_index().to_numpy()
