"""The standard scores, then the trade-off curves, reliability and the severe lows."""

from collections import defaultdict

import numpy as np
import pandas as pd

from glyco_pipeline.readers.files import POOLED_ID
from glyco_pipeline.scoring.alarm_scores import gather, with_intervals
from glyco_pipeline.scoring.alarm_sweep import Ground, survey
from glyco_pipeline.scoring.event_metrics import draw_patients
from glyco_pipeline.settings.sections import EVENTS, SLOT_MIN, SLOTS_PER_DAY, Scoring
from glyco_pipeline.store.warehouse import Cohort
from glyco_pipeline.studies import alarms
from glyco_pipeline.studies.base import Context
from glyco_pipeline.studies.early_warning.operating_point import THRESHOLDS
from glyco_pipeline.studies.early_warning.settings import NAME

SEVERE_MG_DL = 54
# From quiet to noisy. The trend rule's cuts are mg/dL beyond the limit, and 0 is the rule itself.
_CUTS = {
    NAME: [np.inf, *THRESHOLDS[::-1]],
    "trend": [40, 30, 20, 15, 10, 6, 3, 0, -3, -6, -10, -15],
}
_RELIABILITY_EDGES = [0, 0.01, 0.03, 0.06, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1]


def _on_grid(slots: pd.DataFrame, rows: pd.DataFrame, column: str) -> np.ndarray:
    own = rows[rows["patient_id"] == slots["patient_id"].iloc[0]]
    return own.set_index("time")[column].reindex(slots["time"]).to_numpy()


def _recall_at(curve: np.ndarray, false_alarms: float, notice: int) -> float:
    """Warned episodes, read off the curve; NaN if it never gets that noisy."""
    order = np.argsort(curve[:, 0], kind="stable")
    return float(np.interp(false_alarms, curve[order, 0], curve[order, notice], right=np.nan))


def _recall_at_trend_rate(
    counts: dict[str, np.ndarray], episodes: np.ndarray, rules: Scoring, seed: int
) -> pd.DataFrame:
    """The model's recall where its curve has as many false alarms as the trend rule."""
    weights = np.vstack([np.ones(len(episodes)), draw_patients(len(episodes), rules, seed)])
    curves = np.tensordot(weights, counts[NAME], 1)
    rule = weights @ counts["trend"][:, _CUTS["trend"].index(0)]
    scored = np.where(weights @ episodes > 0, weights @ episodes, np.nan)
    notice = rules.min_lead_slots
    warned = np.array(
        [_recall_at(curve, row[0], notice) for curve, row in zip(curves, rule, strict=True)]
    )
    name = "warning_recall_at_trend_false_alarms"
    found = pd.DataFrame(
        {name: warned / scored, f"{name}_gain": (warned - rule[:, notice]) / scored}
    )
    rows = found.iloc[0].rename_axis("metric").reset_index(name="value")
    return with_intervals(rows.assign(patient_id=POOLED_ID), found.iloc[1:])


def _reliability(grounds: list[Ground], chances: list[np.ndarray]) -> pd.DataFrame:
    """Over the slots where an alarm could sound and the outcome is known."""
    frames = []
    for ground, chance in zip(grounds, chances, strict=True):
        slots = pd.DataFrame({"predicted": chance, "observed": ground.is_followed})
        frames.append(slots[ground.is_known])
    rows = pd.concat(frames)
    bins = rows.groupby(pd.cut(rows["predicted"], _RELIABILITY_EDGES, include_lowest=True))
    return bins.mean().assign(slots=bins.size()).reset_index(drop=True)


def _severe_lows(
    episodes: pd.DataFrame, patients: list[str], rules: Scoring, seed: int
) -> pd.DataFrame:
    is_severe = episodes["is_scored"] & (episodes["lowest_mg_dl"] < SEVERE_MG_DL)
    counts = (
        pd.DataFrame(
            {
                "severe_episodes": is_severe,
                "severe_warned": is_severe
                & (episodes["lead_min"] >= rules.min_lead_slots * SLOT_MIN),
            }
        )
        .groupby(episodes["patient_id"])
        .sum()
        .reindex(patients, fill_value=0)
    )
    weights = np.vstack([np.ones(len(patients)), draw_patients(len(patients), rules, seed)])
    found = pd.DataFrame(weights @ counts.to_numpy(float), columns=counts.columns)
    found["severe_warning_recall"] = found["severe_warned"] / found["severe_episodes"]
    rows = found.iloc[0].rename_axis("metric").reset_index(name="value")
    return with_intervals(rows.assign(patient_id=POOLED_ID), found[["severe_warning_recall"]][1:])


def evaluate(
    predictions: pd.DataFrame, cohort: Cohort, context: Context, rules: Scoring
) -> dict[str, pd.DataFrame]:
    standard = alarms.evaluate(predictions, cohort, context, rules)
    horizon = cohort.preparation.horizons_min[-1]
    standard["metrics"] = standard["metrics"].query("horizon_min == @horizon")  # it has no other
    tables = defaultdict(list, {name: [table] for name, table in standard.items()})
    slots_of = dict(iter(cohort.table("slots").groupby("patient_id")))
    series = dict(iter(predictions.groupby(["model", "event"])))
    key = {"trained_on": "all", "period": "all", "horizon_min": horizon}
    for event in EVENTS:
        grounds = [survey(slots, event, cohort.preparation, rules) for slots in slots_of.values()]
        episodes = np.array([len(ground.starts) for ground in grounds])
        days = len(series[NAME, event]) / SLOTS_PER_DAY
        counts = {}
        for model, cuts in _CUTS.items():
            scores = [_on_grid(slots, series[model, event], "score") for slots in slots_of.values()]
            counts[model] = np.array(
                [
                    [ground.count(score > cut) for cut in cuts]
                    for ground, score in zip(grounds, scores, strict=True)
                ]
            )
            false, *warned = counts[model].sum(axis=0).T
            tables["trade_off"] += [
                pd.DataFrame(
                    {
                        "cut": cuts,
                        "false_alarms_per_day": false / days,
                        "recall": one / (episodes.sum() or np.nan),
                    }
                ).assign(model=model, event=event, notice_min=lead * SLOT_MIN)
                for lead, one in enumerate(warned, 1)
            ]
        matched = _recall_at_trend_rate(counts, episodes, rules, context.seed)
        tables["metrics"].append(matched.assign(model=NAME, event=event, **key))
        chances = [
            _on_grid(slots, series[NAME, event], "probability") for slots in slots_of.values()
        ]
        tables["reliability"].append(_reliability(grounds, chances).assign(event=event))
    for model in _CUTS:
        lows = standard["episodes"].query("model == @model and event == 'hypo'")
        severe = _severe_lows(lows, list(slots_of), rules, context.seed)
        tables["metrics"].append(severe.assign(model=model, event="hypo", **key))
    return gather(tables)


def quality(predictions: pd.DataFrame, cohort: Cohort, context: Context) -> float:
    """How well the score ranks the slots that give timely warning above those that would be false.

    Warning F1 itself is too jumpy on the few episodes of a reserve to decide a promotion.
    """
    from glyco_pipeline.scoring.window_metrics import ranking_metrics

    rules, precisions = context.settings.rules, []
    by_patient = cohort.table("slots").groupby("patient_id")
    for event, rows in predictions.groupby("event"):
        labels, scores = [], []
        for _, slots in by_patient:
            ground, score = (
                survey(slots, event, cohort.preparation, rules),
                _on_grid(slots, rows, "score"),
            )
            is_timely = (ground.lead >= rules.min_lead_slots) & (
                ground.lead <= rules.max_lead_slots
            )
            counts = ground.is_open & (is_timely | ground.is_false) & ~np.isnan(score)
            labels.append(is_timely[counts])
            scores.append(score[counts])
        ranking = ranking_metrics(np.concatenate(labels), np.concatenate(scores))
        precisions.append(ranking["average_precision"])
    return float(pd.Series(precisions, dtype=float).mean())
