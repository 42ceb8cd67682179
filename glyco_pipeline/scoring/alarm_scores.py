"""From one series of decisions to its rows of metrics.csv."""

import pandas as pd

from glyco_pipeline.prepare.missingness import days_by_patient
from glyco_pipeline.readers.files import POOLED_ID
from glyco_pipeline.scoring import event_metrics
from glyco_pipeline.scoring.by_patient import draw_patients, weighted, with_intervals
from glyco_pipeline.scoring.outcomes import OutcomeTables
from glyco_pipeline.scoring.verdicts import jackknife_half_width, whole_and_without_each
from glyco_pipeline.settings.sections import Preparation, Scoring
from glyco_pipeline.store.warehouse import Cohort

METRIC_COLUMNS = [
    *("model", "event", "trained_on", "period", "horizon_min", "patient_id"),
    *("metric", "value", "ci_low", "ci_high"),
]
Outcomes = dict[str, pd.DataFrame]


def judge_series(
    predictions: pd.DataFrame,
    slots_of: dict[str, pd.DataFrame],
    event: str,
    preparation: Preparation,
    rules: Scoring,
) -> Outcomes:
    outcomes = OutcomeTables()
    for patient, rows in predictions[["time", "decision"]].groupby(predictions["patient_id"]):
        outcomes.add_decisions(patient, slots_of[patient], rows, event, preparation, rules)
    return outcomes.tables()


def count_series(
    outcomes: Outcomes, predictions: pd.DataFrame, cohort: Cohort, rules: Scoring
) -> pd.DataFrame:
    days = days_by_patient(cohort.table("periods"), predictions)
    predicted = predictions["patient_id"].value_counts().reindex(days.index, fill_value=0)
    return event_metrics.count_outcomes(outcomes, predicted, days, rules)


def event_rows(
    outcomes: Outcomes,
    counts: pd.DataFrame,
    rivals: dict[str, pd.DataFrame],
    rules: Scoring,
    seed: int,
) -> pd.DataFrame:
    """Both event scores, pooled and per patient, and paired differences from rivals' counts."""
    pooled = counts.sum().to_frame(POOLED_ID).T
    everybody = pd.concat([pooled, counts])
    matched = outcomes["matches"].dropna(subset="distance_slots")
    distances = pd.concat([matched.assign(patient_id=POOLED_ID), matched])
    distances = distances.groupby("patient_id")["distance_slots"].agg(["mean", "std", "median"])
    distances.columns = [f"distance_{name}_slots" for name in ("mean", "sd", "median")]
    rates = event_metrics.rates(everybody, rules)
    wide = event_metrics.totals(everybody, rules).join([rates, distances])
    rows = wide.rename_axis("patient_id").reset_index().melt("patient_id", var_name="metric")

    resamples = event_metrics.rates(
        weighted(counts, draw_patients(len(counts), rules, seed)), rules
    )
    differences = [difference_rows(counts, theirs, name, rules) for name, theirs in rivals.items()]
    return pd.concat([with_intervals(rows, resamples), *differences], ignore_index=True)


def difference_rows(
    counts: pd.DataFrame, theirs: pd.DataFrame, rival: str, rules: Scoring
) -> pd.DataFrame:
    """Ours minus the rival's, with paired 95% jackknife intervals over patients."""
    ours, others = (
        event_metrics.rates(whole_and_without_each(side[counts["slots"] > 0]), rules)
        for side in (counts, theirs)
    )
    names = {metric: f"{metric}_minus_{rival}" for metric in event_metrics.three_measures("")}
    names["warning_f1"] = f"warning_f1_gain_over_{rival}"
    rows = []
    for metric, name in names.items():
        changes = (ours[metric] - others[metric]).to_numpy()
        value, half_width = changes[0], jackknife_half_width(changes[1:], 0.95)
        rows.append((POOLED_ID, name, value, value - half_width, value + half_width))
    return pd.DataFrame(rows, columns=METRIC_COLUMNS[-5:])


def gather(tables: dict[str, list[pd.DataFrame]]) -> dict[str, pd.DataFrame]:
    """Join each table's parts, and put the metrics in their public shape."""
    result = {name: pd.concat(frames, ignore_index=True) for name, frames in tables.items()}
    metrics = result["metrics"][METRIC_COLUMNS]
    result["metrics"] = metrics.sort_values(METRIC_COLUMNS[:6], kind="stable", ignore_index=True)
    return result
