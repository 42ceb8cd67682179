"""The parts that every study of hypo and hyper alarms on the standard windows shares."""

import numpy as np
import pandas as pd

from glyco_pipeline.prepare.windows import label_columns
from glyco_pipeline.scoring.baselines import baseline_predictions
from glyco_pipeline.scoring.outcomes import judge_decisions
from glyco_pipeline.settings.sections import SLOTS_PER_DAY, Scoring
from glyco_pipeline.store.warehouse import Cohort
from glyco_pipeline.studies.base import Context

QUALITY_NAME = "mean average precision of lows and highs"


def baselines(predictions: pd.DataFrame, cohort: Cohort) -> pd.DataFrame:
    """The rules, at just the slots and for just the events that the study predicts."""
    by_patient = cohort.table("slots").groupby("patient_id")
    frames = [baseline_predictions(slots, cohort.preparation) for _, slots in by_patient]
    return pd.concat(frames).merge(predictions[["patient_id", "time", "event"]].drop_duplicates())


def evaluate(
    predictions: pd.DataFrame, cohort: Cohort, context: Context, rules: Scoring
) -> dict[str, pd.DataFrame]:
    from glyco_pipeline.scoring.alarm_evaluation import evaluate_alarms

    slots, windows = cohort.table("slots"), cohort.table("windows")
    return evaluate_alarms(predictions, slots, windows, cohort.preparation, rules, context.seed)


def quality(predictions: pd.DataFrame, cohort: Cohort, context: Context) -> float:
    """Average precision at the longest horizon, averaged over the events that occur."""
    from glyco_pipeline.scoring.window_metrics import ranking_metrics

    joined = predictions.merge(cohort.table("windows"), on=["patient_id", "time"])
    precisions = []
    for event, rows in joined.groupby("event"):
        label = label_columns(event, cohort.preparation)[-1]
        rows = rows.dropna(subset=label)
        ranking = ranking_metrics(rows[label].to_numpy(bool), rows["score"].to_numpy())
        precisions.append(ranking["average_precision"])
    return float(pd.Series(precisions, dtype=float).mean())


def summarize(
    predictions: pd.DataFrame, cohort: Cohort, context: Context, rules: Scoring
) -> pd.DataFrame:
    """For each patient and event: the alarms, what came of them, and the latest probability."""
    slots_of = dict(iter(cohort.table("slots").groupby("patient_id")))
    summary = []
    for (patient, event), rows in predictions.groupby(["patient_id", "event"]):
        outcomes = judge_decisions(slots_of[patient], rows, event, cohort.preparation, rules)
        alarms = outcomes["alarms"]
        summary.append(
            {
                "patient_id": patient,
                "event": event,
                "days": round(len(rows) / SLOTS_PER_DAY, 1),
                "episodes": len(outcomes["episodes"]),
                "alarms": len(alarms),
                "false_alarms": int(np.sum(alarms["verdict"] == "false")),
                "last_alarm": alarms["time"].max(),
                "last_time": rows["time"].iloc[-1],
                "last_probability": round(float(rows["probability"].iloc[-1]), 3),
            }
        )
    return pd.DataFrame(summary)
