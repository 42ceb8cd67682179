"""Score each night's risk against whether a low came."""

import numpy as np
import pandas as pd

from glyco_pipeline.errors import InputError
from glyco_pipeline.readers.files import POOLED_ID
from glyco_pipeline.scoring.alarm_scores import gather
from glyco_pipeline.scoring.by_patient import metric_rows, patient_weights
from glyco_pipeline.scoring.event_metrics import ratio
from glyco_pipeline.scoring.window_metrics import ranking_metrics, resampled_auc
from glyco_pipeline.settings.sections import Scoring
from glyco_pipeline.store.warehouse import Cohort
from glyco_pipeline.studies.base import Context
from glyco_pipeline.studies.bedtime.samples import nights_of
from glyco_pipeline.studies.bedtime.settings import (
    BASELINES,
    LATER_NIGHTS,
    NAME,
    SECOND_COHORT,
    Bedtime,
)


def with_outcomes(predictions: pd.DataFrame, nights: pd.DataFrame) -> pd.DataFrame:
    """The predictions for nights that can be judged, with `label`."""
    rows = predictions.merge(nights.dropna(subset="has_low"), on=["patient_id", "time"])
    return rows.assign(label=rows["has_low"].astype(bool))


def _auc(rows: pd.DataFrame) -> float:
    return ranking_metrics(rows["label"].to_numpy(), rows["score"].to_numpy())["roc_auc"]


def _metrics(rows: pd.DataFrame, patients: list[str], weights: np.ndarray) -> pd.DataFrame:
    """For each row of `weights`, which says how often each patient counts."""
    low, warned = rows["label"], rows["decision"].astype(bool)
    terms = {"tp": low & warned, "fp": ~low & warned, "fn": low & ~warned, "tn": ~low & ~warned}
    terms["squared"] = (rows["probability"] - low) ** 2
    sums = pd.DataFrame(terms).groupby(rows["patient_id"]).sum().reindex(patients, fill_value=0)
    tp, fp, fn, tn, squared = (pd.Series(weights @ sums[name]) for name in terms)
    own_auc = pd.Series(resampled_auc(rows, patients, np.eye(len(patients))))
    nights = tp + fp + fn + tn
    return pd.DataFrame(
        {
            "nights": nights,
            "nights_with_low": tp + fn,
            "roc_auc": resampled_auc(rows, patients, weights),
            "roc_auc_within_patients": ratio(
                weights @ own_auc.fillna(0), pd.Series(weights @ own_auc.notna())
            ),
            "accuracy": ratio(tp + tn, nights),
            "precision": ratio(tp, tp + fp),
            "sensitivity": ratio(tp, tp + fn),
            "specificity": ratio(tn, tn + fp),
            "f1": ratio(2 * tp, 2 * tp + fp + fn).where(tp + fn > 0),
            "brier_score": ratio(squared, nights),
        }
    )


def _split_rows(rows: pd.DataFrame, ending: str, rules: Scoring, seed: int) -> list[pd.DataFrame]:
    """For all models on the nights of one split. Gains use the same resamples for both sides."""
    patients = sorted(rows["patient_id"].unique())
    weights = patient_weights(len(patients), rules, seed)
    series = dict(iter(rows.groupby("model")))
    found = {model: _metrics(own, patients, weights) for model, own in series.items()}
    frames = []
    for model, values in found.items():
        for rival in (NAME, *BASELINES):
            if model != rival + ending:
                gain = values["roc_auc"] - found[rival + ending]["roc_auc"]
                values[f"roc_auc_gain_over_{rival}"] = gain
        listed = metric_rows(values, patients, ["nights", "nights_with_low"])
        ranking = ranking_metrics(*(series[model][c].to_numpy() for c in ("label", "score")))
        pooled = {"patient_id": POOLED_ID, "metric": "average_precision"}
        listed.loc[len(listed)] = pooled | {"value": ranking["average_precision"]}
        frames.append(listed.assign(model=model))
    return frames


def evaluate(
    predictions: pd.DataFrame, cohort: Cohort, context: Context, rules: Scoring
) -> dict[str, pd.DataFrame]:
    settings: Bedtime = context.settings
    nights = nights_of(cohort, settings).rows
    rows = predictions if predictions.empty else with_outcomes(predictions, nights)
    if rows.empty:
        raise InputError("nothing to score: no fold has both usable nights and lows to learn from")
    endings = rows["model"].str.extract(f"({LATER_NIGHTS}|{SECOND_COHORT}|)$")[0]
    key = {"event": "hypo", "trained_on": "all", "period": "night"}
    metrics = [
        frame.assign(**key, horizon_min=60 * settings.night_hours)
        for ending, split in rows.groupby(endings)
        for frame in _split_rows(split, ending, rules, context.seed)
    ]
    return gather({"metrics": metrics}) | {"nights": nights}


def quality(predictions: pd.DataFrame, cohort: Cohort, context: Context) -> float:
    return _auc(with_outcomes(predictions, nights_of(cohort, context.settings).rows))


def summarize(
    predictions: pd.DataFrame, cohort: Cohort, context: Context, rules: Scoring
) -> pd.DataFrame:
    """Each patient's latest night, and how the earlier ones were ranked beside glucose alone."""
    nights = nights_of(cohort, context.settings)
    at_bedtime = pd.DataFrame(nights.series["cgm"]).ffill(axis=1).iloc[:, -1]
    judged = with_outcomes(predictions, nights.rows.assign(glucose=at_bedtime))

    def record(rows: pd.DataFrame) -> dict[str, object]:
        return {
            "past_nights": len(rows),
            "past_lows": int(rows["label"].sum()),
            "past_auc": round(_auc(rows), 3),
            "glucose_auc": round(_auc(rows.assign(score=-rows["glucose"])), 3),
        }

    summary = [
        {
            "patient_id": last.patient_id,
            "bedtime": last.time,
            "risk": round(last.probability, 3),
            "risk_sd": round(last.probability_sd, 3),
            "risk_lower": round(last.probability_lower, 3),
            "risk_upper": round(last.probability_upper, 3),
            "decision": last.decision,
            **record(judged[judged["patient_id"] == last.patient_id]),
        }
        for last in predictions.drop_duplicates("patient_id", keep="last").itertuples()
    ]
    pooled = [{"patient_id": POOLED_ID, **record(judged)}] if len(summary) > 1 else []
    return pd.DataFrame(summary + pooled)
