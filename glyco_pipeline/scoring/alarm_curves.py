"""An alarm beyond its one threshold: the trade-off curve, and the lows that went deep."""

import numpy as np
import pandas as pd

from glyco_pipeline.scoring.by_patient import pooled_and_resampled, pooled_rows, weighted
from glyco_pipeline.scoring.event_metrics import ratio
from glyco_pipeline.scoring.operating_point import candidate_thresholds
from glyco_pipeline.scoring.timeline import Timeline
from glyco_pipeline.settings.sections import SLOT_MIN, Scoring

SEVERE_MG_DL = 54
# From quiet to noisy, in mg/dL beyond the limit. 0 is the rule itself.
TREND_CUTS = [40, 30, 20, 15, 10, 6, 3, 0, -3, -6, -10, -15]
_RELIABILITY_EDGES = [0, 0.01, 0.03, 0.06, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1]


def on_grid(rows: pd.DataFrame, column: str, slots_of: dict[str, pd.DataFrame]) -> list[np.ndarray]:
    """One series' column at every slot of each patient; NaN where it has no row."""
    by_patient = dict(iter(rows.set_index("time").groupby("patient_id")[column]))
    return [
        by_patient.get(patient, pd.Series(dtype=float)).reindex(slots["time"]).to_numpy(float)
        for patient, slots in slots_of.items()
    ]


def model_cuts(timelines: list[Timeline], scores: list[np.ndarray]) -> list[float]:
    where_open = [score[line.is_open] for line, score in zip(timelines, scores, strict=True)]
    return [np.inf, *candidate_thresholds(np.concatenate(where_open), step=4)]


def sweep(timelines: list[Timeline], scores: list[np.ndarray], cuts: list) -> np.ndarray:
    """[patients, cuts, `Timeline.count`]"""
    pairs = zip(timelines, scores, strict=True)
    return np.array([[line.count(score > cut) for cut in cuts] for line, score in pairs])


def trade_off(counts: np.ndarray, cuts: list, episodes: int, days: float) -> pd.DataFrame:
    false, *by_notice = counts.sum(axis=0).T
    curve = pd.DataFrame({"cut": cuts, "false_alarms_per_day": false / days})
    return pd.concat(
        curve.assign(recall=warned / (episodes or np.nan), notice_min=lead * SLOT_MIN)
        for lead, warned in enumerate(by_notice, 1)
    )


def _warned_at(curve: np.ndarray, false_alarms: float, notice: int) -> float:
    """Read off the curve; NaN if it never gets that noisy."""
    order = np.argsort(curve[:, 0], kind="stable")
    return float(np.interp(false_alarms, curve[order, 0], curve[order, notice], right=np.nan))


def recall_at_trend_rate(
    model: np.ndarray, trend: np.ndarray, episodes: np.ndarray, rules: Scoring, seed: int
) -> pd.DataFrame:
    """From two sweeps: the model's recall where it has as many false alarms as the trend rule."""
    weights, notice = pooled_and_resampled(len(episodes), rules, seed), rules.min_lead_slots
    curves, rule = np.tensordot(weights, model, 1), weights @ trend[:, TREND_CUTS.index(0)]
    scored = np.where(weights @ episodes > 0, weights @ episodes, np.nan)
    pairs = zip(curves, rule[:, 0], strict=True)
    warned = np.array([_warned_at(curve, false, notice) for curve, false in pairs])
    name = "warning_recall_at_trend_false_alarms"
    recalls = {name: warned / scored, f"{name}_gain": (warned - rule[:, notice]) / scored}
    return pooled_rows(pd.DataFrame(recalls))


def reliability_sums(line: Timeline, chance: np.ndarray) -> np.ndarray:
    """[chances, episodes followed and slots; bins] of one patient, where an alarm can be judged."""
    at = line.is_known & ~np.isnan(chance)
    bins = np.searchsorted(_RELIABILITY_EDGES[1:-1], chance[at])
    size = len(_RELIABILITY_EDGES) - 1
    return np.array(
        [np.bincount(bins, of, size) for of in (chance[at], line.is_followed[at], None)]
    )


def reliability_bins(sums: np.ndarray) -> pd.DataFrame:
    predicted, observed, slots = sums[:, sums[2] > 0]
    return pd.DataFrame(
        {"predicted": predicted / slots, "observed": observed / slots, "slots": slots.astype(int)}
    )


def reliability(timelines: list[Timeline], chances: list[np.ndarray]) -> pd.DataFrame:
    """Of the chance that an episode follows."""
    return reliability_bins(np.sum(list(map(reliability_sums, timelines, chances)), axis=0))


def severe_lows(
    episodes: pd.DataFrame, patients: list[str], rules: Scoring, seed: int
) -> pd.DataFrame:
    is_severe = episodes["is_scored"] & (episodes["lowest_mg_dl"] < SEVERE_MG_DL)
    is_warned = is_severe & (episodes["lead_min"] >= rules.min_lead_slots * SLOT_MIN)
    counts = pd.DataFrame({"severe_episodes": is_severe, "severe_warned": is_warned})
    sums = counts.groupby(episodes["patient_id"]).sum().reindex(patients, fill_value=0)
    totals = weighted(sums, pooled_and_resampled(len(patients), rules, seed))
    recall = ratio(totals["severe_warned"], totals["severe_episodes"])
    return pooled_rows(totals.assign(severe_warning_recall=recall), counts=list(counts))
