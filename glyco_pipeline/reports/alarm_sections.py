"""The detailed sections of an alarm study's report."""

from collections import defaultdict

import pandas as pd

from glyco_pipeline.reports import alarm_figures
from glyco_pipeline.reports.alarm_verdict import compared_models, count_cells, trend_rules
from glyco_pipeline.reports.blocks import (
    MOST_LISTED_PATIENTS,
    Block,
    Evidence,
    Figure,
    Folded,
    Table,
    Text,
    number,
)
from glyco_pipeline.scoring.alarm_curves import SEVERE_MG_DL
from glyco_pipeline.scoring.event_metrics import NOUNS, SHORT_NOTICE
from glyco_pipeline.settings.sections import SLOT_MIN

_MOST_TRACES = 16
_NOTABLE_PATIENTS = 10
_PERCENTILES = (5, 25, 50, 75, 95)
_TRACE_SPAN = pd.Timedelta(days=2)


def against_trend(evidence: Evidence) -> list[Block]:
    alarms, matched = (
        (evidence.study, *trend_rules(evidence)),
        "warning_recall_at_trend_false_alarms",
    )
    at_same_rate, by_period, severe = [], [], []
    for event in evidence.events:
        model, trend = (evidence.scores(name, event) for name in (evidence.study, "trend"))
        at_same_rate.append(
            {
                "Event": NOUNS[event],
                "Trend's false alarms a day": trend.text("false_alarms_per_day", ".2f"),
                "Trend, warned in time": trend.text("warning_recall"),
                "The model at that rate": model.text(matched),
                "Gain": model.with_interval(f"{matched}_gain", "+.3f"),
            }
        )
        by_period += [
            {"Event": NOUNS[event], "Period": period, "Alarm": name}
            | count_cells(evidence.scores(name, event, period))
            for period in ("day", "night")
            for name in alarms
        ]
    for name in alarms if "hypo" in evidence.events else ():
        scores = evidence.scores(name, "hypo")
        warned, scored = (scores.text(f"severe_{count}", ".0f") for count in ("warned", "episodes"))
        recall = scores.with_interval("severe_warning_recall", ".2f")
        severe.append({"Alarm": name, "Warned in time": f"{warned} of {scored}", "Share": recall})
    return [
        Figure(
            "Episodes warned against false alarms, as the threshold varies. The trend rule's curve "
            "moves its limit. Dots are the operating points in use, which were fixed beforehand.",
            alarm_figures.trade_off(evidence),
            key="trade_off",
        ),
        Table("Read off those curves, and so chosen with hindsight.", at_same_rate),
        Table("By day and by night. A day is 24 hours of that period.", by_period, label_columns=3),
        Table(
            f"Lows that went on below {evidence.unit.text(SEVERE_MG_DL)}. Notice is counted to "
            "the low's start.",
            severe,
            key="severe_lows",
        ),
    ]


def thresholds(evidence: Evidence) -> list[Block]:
    """Of an alarm that took the standard operating point, and has calibrated probabilities."""
    folds = pd.DataFrame(model for fold in evidence.models.values() for model in fold)
    used: dict[str, set[float]] = defaultdict(set)
    for patient in evidence.stored.patients:
        slots = evidence.stored.of(patient, ["model", "event", "threshold"])
        is_own = (slots["model"] == evidence.study).to_numpy()
        for event in evidence.events:
            values = slots["threshold"].to_numpy()[is_own & (slots["event"] == event).to_numpy()]
            used[event] |= {values.min(), values.max()} if len(values) else set()
    rows = [
        {
            "Event": NOUNS[event],
            "Lowest threshold": number(min(values)),
            "Highest threshold": number(max(values)),
            "Folds that met both conditions": f"{met.sum()} of {len(met)}",
        }
        for event, values in used.items()
        for met in [folds.loc[folds["event"] == event, "warns_as_often_as_trend"]]
    ]
    settings = evidence.settings[evidence.study]
    budget, margin = settings["false_alarms_per_day"], settings.get("false_alarm_margin")
    of_the_rule = f"{1 - margin:.0%} of the trend rule's" if margin else "the trend rule"
    most = of_the_rule if budget is None else f"{budget:g} a day"
    return [
        Text(
            "Each fold took the threshold that warns of the most episodes in time while, on "
            f"training patients whom the scoring model had not seen, it has no more false alarms "
            f"than {most} and warns at all of as many episodes as the trend rule. Where none does "
            "both, it keeps to the false alarms. This holds on average, not for each person."
        ),
        Table("Thresholds on the score, over the folds.", rows),
        Figure(
            "Reliability of the chance that an episode starts within "
            f"{evidence.scoring.max_lead_slots * SLOT_MIN} minutes, where an alarm could sound. "
            "Numbers are slots.",
            alarm_figures.reliability(evidence),
            key="reliability",
        ),
    ]


def _patient_rows(values: pd.DataFrame, styles: dict[str, str], label: str) -> list[dict[str, str]]:
    return [
        {label: name} | {title: number(row[title], style) for title, style in styles.items()}
        for name, row in values.iterrows()
    ]


def _many_patients(values: pd.DataFrame, styles: dict[str, str], noun: str) -> list[Block]:
    """The distribution, and those for whom the model does worst beside the trend rule."""
    spread = values.quantile([at / 100 for at in _PERCENTILES], interpolation="nearest")
    blocks: list[Block] = [
        Table(
            f"{noun.title()}: each column's percentiles over {len(values):,} held-out patients, of "
            f"whom {(values['Episodes scored'] == 0).sum():,} had none to score. metrics.csv has "
            "everybody.",
            _patient_rows(
                spread.set_axis([f"{at}th" for at in _PERCENTILES]), styles, "Percentile"
            ),
        )
    ]
    shortfalls = {
        "episodes warned in time": values["Trend: in time"] - values["Warned in time"],
        "false alarms": values["False alarms a day"] - values["Trend: false alarms a day"],
    }
    for count, shortfall in shortfalls.items():
        worst = shortfall[shortfall > 0].nlargest(_NOTABLE_PATIENTS).index
        caption = f"{noun.title()}: the patients furthest behind the trend rule on {count}."
        blocks.append(Table(caption, _patient_rows(values.loc[worst], styles, "Patient")))
    return blocks


def per_patient(evidence: Evidence) -> list[Block]:
    blocks: list[Block] = []
    for event in evidence.events:
        model, trend = (evidence.scores(name, event) for name in (evidence.study, "trend"))
        columns = {
            "Episodes scored": (model, "scored_episodes", ".0f"),
            "Warned in time": (model, "warned_episodes", ".0f"),
            "Warned at all": (model, f"warned_episodes{SHORT_NOTICE}", ".0f"),
            "False alarms a day": (model, "false_alarms_per_day", ".2f"),
            "Trend: in time": (trend, "warned_episodes", ".0f"),
            "Trend: at all": (trend, f"warned_episodes{SHORT_NOTICE}", ".0f"),
            "Trend: false alarms a day": (trend, "false_alarms_per_day", ".2f"),
            "Median lead, min": (model, "median_lead_min", ".3g"),
            "Warning F1": (model, "warning_f1", ".3f"),
            "ROC AUC": (model, "roc_auc", ".3f"),
            "Average precision": (model, "average_precision", ".3f"),
        }
        patients, styles = evidence.scored_patients, {k: v[2] for k, v in columns.items()}
        values = pd.DataFrame(
            {name: of.by_patient(metric, patients) for name, (of, metric, _) in columns.items()}
        )
        if len(patients) > MOST_LISTED_PATIENTS:
            blocks += _many_patients(values, styles, NOUNS[event])
            continue
        rows = _patient_rows(values, styles, "Patient")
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
    is_large = len(evidence.scored_patients) > MOST_LISTED_PATIENTS
    shown = evidence.scored_patients[: _MOST_TRACES // 2 if is_large else _MOST_TRACES]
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
            evidence.unit,
        )
        figure = Figure(f"Glucose, episodes and alarms from {start:%Y-%m-%d}.", picture)
        blocks.append(Folded(f"Patient {patient}", [figure], is_open=len(blocks) <= 2))
    return blocks
