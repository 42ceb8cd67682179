"""Decisions for an outside alarm that gives only probabilities."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from glyco_pipeline.scoring import operating_point
from glyco_pipeline.scoring.alarm_curves import on_grid
from glyco_pipeline.scoring.baselines import RULES, rule_counts
from glyco_pipeline.scoring.event_metrics import NOUNS
from glyco_pipeline.scoring.timeline import timeline_of
from glyco_pipeline.store.warehouse import Cohort
from glyco_pipeline.tasks.alarm import AlarmTask, slots_by_patient

PLAIN_THRESHOLD = 0.5
_COARSE_VALUES = 25


def _threshold(rows: pd.DataFrame, cohort: Cohort, task: AlarmTask, event: str) -> float:
    """Choose the standard operating point on these other patients' rows, but never silence."""
    if rows.empty:
        return PLAIN_THRESHOLD
    slots_of = slots_by_patient(cohort.only(list(rows["patient_id"].unique())))
    chances, lines, trend = on_grid(rows, "probability", slots_of), [], np.zeros(3)
    for slots, chance in zip(slots_of.values(), chances, strict=True):
        lines.append(timeline_of(slots, event, task.preparation, task.scoring, ~np.isnan(chance)))
        trend += rule_counts(slots, lines[-1], event, task.preparation, [RULES["trend"]])[0]
    judged = [chance[line.is_known] for line, chance in zip(lines, chances, strict=True)]
    if len(values := np.unique(np.concatenate(judged))) < 2:
        return PLAIN_THRESHOLD
    thresholds, counts = operating_point.sweep(lines, chances)
    position = operating_point.choose(counts, trend).position
    # Where even the highest value is noisier than the rule, the alarm sounds at that value alone.
    quietest = float(values[-2])
    return quietest if position is None else min(quietest, float(thresholds[position]))


def decided(
    rows: pd.DataFrame, held_out: list[str], training: Cohort, task: AlarmTask
) -> pd.DataFrame:
    """Give the rows of `held_out` their decisions, by a threshold from the `training` patients."""
    own = rows[rows["patient_id"].isin(held_out)]
    if not (is_open := own["decision"].isna()).any():
        return own
    others = rows[rows["patient_id"].isin(training.patients)]
    cuts = {
        event: _threshold(others[others["event"] == event], training, task, event)
        for event in own.loc[is_open, "event"].unique()
    }
    threshold = own["event"].map(cuts).astype(float)
    is_on = (own["probability"] > threshold).astype(float)
    return own.assign(threshold=threshold, decision=own["decision"].fillna(is_on))


def threshold_notes(rows: pd.DataFrame) -> Iterator[str]:
    """Say where a threshold had little to choose from, or left the alarm silent."""
    if "threshold" not in rows:
        return
    advice = "Add a decision column to choose for yourself."
    for event, own in rows.dropna(subset="threshold").groupby("event"):
        values = own.loc[~own["is_filled"], "probability"].nunique()
        if not own["decision"].any():
            yield (
                f"No probability of {NOUNS[event]} is above its threshold, so the alarm never "
                f"sounds. {advice}"
            )
        elif values <= _COARSE_VALUES:
            yield (
                f"The probability of {NOUNS[event]} takes only {values} values, so no threshold "
                "may match the trend rule's false alarms. With those chosen, the alarm is on at "
                f"{own['decision'].mean():.2%} of the slots. {advice}"
            )
