"""The detailed sections of an alarm study's report."""

import pandas as pd

from glyco_pipeline.reports import alarm_figures
from glyco_pipeline.reports.alarm_verdict import NOUNS, compared_models
from glyco_pipeline.reports.blocks import Block, Evidence, Figure, Folded, Table, Text

_MOST_TRACES = 16
_TRACE_SPAN = pd.Timedelta(days=2)


def per_patient(evidence: Evidence) -> list[Block]:
    blocks: list[Block] = []
    for event in evidence.events:
        model, trend = (evidence.scores(name, event) for name in (evidence.study, "trend"))
        columns = {
            "Episodes scored": (model, "scored_episodes", ".0f"),
            "Warned": (model, "warned_episodes", ".0f"),
            "Median lead, min": (model, "median_lead_min", ".3g"),
            "False alarms a day": (model, "false_alarms_per_day", ".2f"),
            "Precision": (model, "warning_precision", ".2f"),
            "Warning F1": (model, "warning_f1", ".3f"),
            "Trend: warned": (trend, "warned_episodes", ".0f"),
            "Trend: false alarms a day": (trend, "false_alarms_per_day", ".2f"),
            "Trend: warning F1": (trend, "warning_f1", ".3f"),
            "ROC AUC": (model, "roc_auc", ".3f"),
            "Average precision": (model, "average_precision", ".3f"),
        }
        rows = [
            {"Patient": patient}
            | {
                name: of.text(metric, style, patient)
                for name, (of, metric, style) in columns.items()
            }
            for patient in evidence.scored_patients
        ]
        blocks.append(Table(f"{NOUNS[event].title()}, by held-out patient.", rows))
        if without := [row["Patient"] for row in rows if row["Episodes scored"] == "0"]:
            blocks.append(
                Text(
                    f"No {NOUNS[event]} to score, so recall and F1 are empty: {', '.join(without)}."
                )
            )
    return blocks


def ranking_and_timing(evidence: Evidence) -> list[Block]:
    horizons, ahead = (
        sorted(evidence.tables["metrics"]["horizon_min"].unique()),
        evidence.alarm_horizon_min,
    )
    columns = {
        "ROC AUC": "roc_auc",
        "Average precision": "average_precision",
        "ROC AUC, in range": "roc_auc_in_range",
        "Average precision, in range": "average_precision_in_range",
        "Specificity": "specificity",
    }
    pooled, by_horizon = [], []
    for event in evidence.events:
        for model in compared_models(evidence):
            labels, scores = {"Event": NOUNS[event], "Alarm": model}, evidence.scores(model, event)
            cells = {name: scores.text(metric) for name, metric in columns.items()}
            pooled.append(labels | cells | {"Brier score": scores.text("brier_score", ".4f")})
            by_horizon.append(
                labels
                | {
                    f"{minutes} min": evidence.scores(model, event, horizon_min=minutes).text(
                        "average_precision"
                    )
                    for minutes in horizons
                }
            )
    return [
        Text(
            "Many windows are easy, because glucose is already beyond the limit. The in-range "
            "scores keep only those where it is not yet. The threshold rule ranks windows by the "
            "reading, and the trend rule by its projection; their Brier score is of a yes or no."
        ),
        Table(f"Per window, {ahead} minutes ahead, pooled.", pooled, 2, key="window_scores"),
        Figure(
            f"Precision against recall per window, {ahead} minutes ahead.",
            alarm_figures.precision_recall(evidence),
            key="precision_recall",
        ),
        Figure(
            "How long before each scored episode its earliest alarm sounded.",
            alarm_figures.lead_times(evidence),
            key="lead_times",
        ),
        Folded("Average precision at each horizon", [Table("Pooled.", by_horizon, 2)]),
    ]


def _busiest_start(slots: pd.DataFrame, episodes: pd.DataFrame) -> pd.Timestamp:
    """Chosen by the episodes alone, so that it cannot flatter the model."""
    first = slots.loc[slots["observed_mg_dl"].notna(), "time"].iloc[0]
    weights = episodes["event"].map({"hypo": 3, "hyper": 1}).astype(float)
    daily = weights.groupby(episodes["time"].dt.normalize()).sum()
    if daily.empty:
        return first
    busiest = daily.rolling(_TRACE_SPAN).sum().idxmax() + pd.Timedelta(days=1)
    return max(first, busiest - _TRACE_SPAN)


def traces(evidence: Evidence) -> list[Block]:
    shown = evidence.scored_patients[:_MOST_TRACES]
    episodes = evidence.main_rows("episodes", ["trend"])  # they are the same for every model
    models = [evidence.study, "trend"]
    alarms = evidence.main_rows("alarms", models)
    lanes = [(model, event) for event in evidence.events for model in reversed(models)]
    blocks: list[Block] = [
        Text(
            "Each patient's two days with the most scored episodes, a low counting three times. "
            "Grey readings lie in dropped periods."
            + (f" The first {len(shown)} patients." if shown != evidence.scored_patients else "")
        )
    ]
    for patient, slots in evidence.cohort.only(shown).table("slots").groupby("patient_id"):
        own_episodes = episodes[episodes["patient_id"] == patient]
        start = _busiest_start(slots, own_episodes[own_episodes["is_scored"]])
        picture = alarm_figures.trace(
            slots[slots["time"].between(start, start + _TRACE_SPAN)],
            own_episodes,
            alarms[alarms["patient_id"] == patient],
            lanes,
            evidence.cohort.preparation,
        )
        figure = Figure(f"Glucose, episodes and alarms from {start:%Y-%m-%d}.", picture)
        blocks.append(Folded(f"Patient {patient}", [figure], is_open=len(blocks) <= 2))
    return blocks
