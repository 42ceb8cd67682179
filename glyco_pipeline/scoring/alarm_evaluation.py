"""Score an alarm study's predictions: pooled, per patient, by day and by night."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import pandas as pd

from glyco_pipeline.prepare.windows import input_columns, is_beyond, label_columns
from glyco_pipeline.readers.files import POOLED_ID
from glyco_pipeline.scoring import event_metrics
from glyco_pipeline.scoring.outcomes import judge_decisions
from glyco_pipeline.scoring.window_metrics import (
    precision_recall_points,
    ranking_metrics,
    window_metrics,
)
from glyco_pipeline.settings import Preparation, Scoring

PERIODS = ("all", "day", "night")
METRIC_COLUMNS = [
    *("model", "event", "trained_on", "period", "horizon_min", "patient_id"),
    *("metric", "value", "ci_low", "ci_high"),
]
_INTERVAL = (0.025, 0.975)


def _in_period(rows: pd.DataFrame, period: str) -> pd.DataFrame:
    return rows if period == "all" else rows[rows["is_night"] == (period == "night")]


def _event_rows(
    outcomes: dict[str, pd.DataFrame], counts: pd.DataFrame, rules: Scoring
) -> pd.DataFrame:
    counts = pd.concat([counts.sum().to_frame(POOLED_ID).T, counts])
    matched = outcomes["matches"].dropna(subset="distance_slots")
    distances = pd.concat([matched.assign(patient_id=POOLED_ID), matched])
    distances = distances.groupby("patient_id")["distance_slots"].agg(["mean", "std", "median"])
    distances.columns = [f"distance_{name}_slots" for name in ("mean", "sd", "median")]
    wide = event_metrics.totals(counts, rules).join([event_metrics.rates(counts, rules), distances])
    return wide.rename_axis("patient_id").reset_index().melt("patient_id", var_name="metric")


def _window_rows(
    windows: pd.DataFrame, event: str, preparation: Preparation
) -> Iterator[dict[str, Any]]:
    *shorter, longest = preparation.horizons_min
    for patient, rows in [(POOLED_ID, windows), *windows.groupby("patient_id")]:
        for metric, value in window_metrics(rows).items():
            yield {"patient_id": patient, "horizon_min": longest, "metric": metric, "value": value}
    for minutes, label in zip(shorter, label_columns(event, preparation), strict=False):
        own = windows.get(f"probability_{minutes}_min")
        scores = windows["score"] if own is None else own.fillna(windows["score"])
        ranking = ranking_metrics(windows[label].to_numpy(bool), scores.to_numpy())
        for metric, value in ranking.items():
            yield {
                "patient_id": POOLED_ID,
                "horizon_min": minutes,
                "metric": metric,
                "value": value,
            }


def _with_intervals(rows: pd.DataFrame, resamples: pd.DataFrame) -> pd.DataFrame:
    is_pooled = rows["patient_id"] == POOLED_ID
    low, high = (rows["metric"].map(resamples.quantile(q)).where(is_pooled) for q in _INTERVAL)
    return rows.assign(ci_low=low, ci_high=high)


def evaluate_alarms(
    predictions: pd.DataFrame,
    slots: pd.DataFrame,
    windows: pd.DataFrame,
    preparation: Preparation,
    rules: Scoring,
    seed: int,
) -> dict[str, pd.DataFrame]:
    """The tables `metrics`, `episodes`, `alarms`, `matches` and `precision_recall`.

    A day and a night model are judged as one alarm that switches between them, since an alarm
    just before bed can warn of a low just after. The outcomes are then split by period.
    """
    slots_of = dict(iter(slots.groupby("patient_id")))
    tables: dict[str, list[pd.DataFrame]] = defaultdict(list)
    trend = {}
    is_switched = predictions["trained_on"] != "all"
    series = predictions.groupby(["model", "event", is_switched])
    # `trend` goes first, as the others are compared with it.
    for model, event, switched in sorted(series.groups, key=lambda key: key[0] != "trend"):
        own = series.get_group((model, event, switched)).merge(windows, on=["patient_id", "time"])
        judged = [
            judge_decisions(slots_of[patient], rows, event, preparation, rules)
            for patient, rows in own.groupby("patient_id")
        ]
        outcomes = {name: pd.concat([one[name] for one in judged]) for name in judged[0]}
        for name, rows in outcomes.items():
            source = rows["is_night"].map({True: "night", False: "day"}) if switched else "all"
            tables[name].append(rows.assign(model=model, event=event, trained_on=source))

        reading = own[input_columns(preparation)[-1]].to_numpy()
        own["is_in_range"] = ~is_beyond(reading, event, preparation)
        own["label"] = own[label_columns(event, preparation)[-1]]
        for period in PERIODS[1:] if switched else PERIODS:
            rows = _in_period(own, period)
            if rows.empty:
                continue
            key = {"model": model, "event": event, "period": period}
            key["trained_on"] = period if switched else "all"
            found = {name: _in_period(table, period) for name, table in outcomes.items()}
            predicted = rows["patient_id"].value_counts().reindex(list(slots_of), fill_value=0)
            counts = event_metrics.count_outcomes(found, predicted, rules)
            resamples = event_metrics.resampled_rates(counts, rules, seed)
            metrics = _event_rows(found, counts, rules)
            pooled_f1 = metrics.set_index(["patient_id", "metric"])["value"][
                POOLED_ID, "warning_f1"
            ]
            if model == "trend":
                trend[event, period] = (pooled_f1, resamples["warning_f1"])
            elif (event, period) in trend:
                gain = "warning_f1_gain_over_trend"
                resamples[gain] = resamples["warning_f1"] - trend[event, period][1]
                metrics.loc[len(metrics)] = [POOLED_ID, gain, pooled_f1 - trend[event, period][0]]
            metrics = _with_intervals(metrics, resamples)

            labelled = rows.dropna(subset="label")
            tables["metrics"] += [
                metrics.assign(horizon_min=preparation.horizons_min[-1], **key),
                pd.DataFrame(_window_rows(labelled, event, preparation)).assign(**key),
            ]
            if period == "all":
                tables["precision_recall"] += [
                    precision_recall_points(chosen).assign(windows=name, **key)
                    for name, chosen in (
                        ("all", labelled),
                        ("in_range", labelled[labelled["is_in_range"]]),
                    )
                ]
    result = {name: pd.concat(frames, ignore_index=True) for name, frames in tables.items()}
    metrics = result["metrics"][METRIC_COLUMNS]
    result["metrics"] = metrics.sort_values(METRIC_COLUMNS[:6], kind="stable", ignore_index=True)
    return result
