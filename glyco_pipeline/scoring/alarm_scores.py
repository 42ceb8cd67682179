"""From one series of decisions to its rows of metrics.csv."""

import pandas as pd

from glyco_pipeline.readers.files import POOLED_ID
from glyco_pipeline.scoring import event_metrics
from glyco_pipeline.scoring.outcomes import judge_decisions
from glyco_pipeline.settings.sections import Preparation, Scoring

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
    judged = [
        judge_decisions(slots_of[patient], rows, event, preparation, rules)
        for patient, rows in predictions.groupby("patient_id")
    ]
    return {name: pd.concat([one[name] for one in judged]) for name in judged[0]}


def with_intervals(rows: pd.DataFrame, resamples: pd.DataFrame) -> pd.DataFrame:
    """Give the pooled rows the 95% interval of the column of `resamples` named as their metric."""
    is_pooled = rows["patient_id"] == POOLED_ID
    low, high = (rows["metric"].map(resamples.quantile(q)).where(is_pooled) for q in (0.025, 0.975))
    return rows.assign(ci_low=low, ci_high=high)


def count_series(
    outcomes: Outcomes, predictions: pd.DataFrame, patients: list[str], rules: Scoring
) -> pd.DataFrame:
    predicted = predictions["patient_id"].value_counts().reindex(patients, fill_value=0)
    return event_metrics.count_outcomes(outcomes, predicted, rules)


def event_rows(
    outcomes: Outcomes,
    counts: pd.DataFrame,
    trend_counts: pd.DataFrame | None,
    rules: Scoring,
    seed: int,
) -> pd.DataFrame:
    """Both event scores, pooled and per patient, and the paired gain over the trend rule."""
    pooled = counts.sum().to_frame(POOLED_ID).T
    everybody = pd.concat([pooled, counts])
    matched = outcomes["matches"].dropna(subset="distance_slots")
    distances = pd.concat([matched.assign(patient_id=POOLED_ID), matched])
    distances = distances.groupby("patient_id")["distance_slots"].agg(["mean", "std", "median"])
    distances.columns = [f"distance_{name}_slots" for name in ("mean", "sd", "median")]
    rates = event_metrics.rates(everybody, rules)
    wide = event_metrics.totals(everybody, rules).join([rates, distances])
    rows = wide.rename_axis("patient_id").reset_index().melt("patient_id", var_name="metric")

    resamples = event_metrics.resampled_rates(counts, rules, seed)
    if trend_counts is not None:
        gain = "warning_f1_gain_over_trend"
        trend = event_metrics.rates(trend_counts.sum().to_frame(POOLED_ID).T, rules)
        rows.loc[len(rows)] = [POOLED_ID, gain, (rates - trend).loc[POOLED_ID, "warning_f1"]]
        paired = resamples - event_metrics.resampled_rates(trend_counts, rules, seed)
        resamples[gain] = paired["warning_f1"]
    return with_intervals(rows, resamples)


def gather(tables: dict[str, list[pd.DataFrame]]) -> dict[str, pd.DataFrame]:
    """Join each table's parts, and put the metrics in their public shape."""
    result = {name: pd.concat(frames, ignore_index=True) for name, frames in tables.items()}
    metrics = result["metrics"][METRIC_COLUMNS]
    result["metrics"] = metrics.sort_values(METRIC_COLUMNS[:6], kind="stable", ignore_index=True)
    return result
