"""Score round-the-clock alarms: pooled, per patient, by day and by night."""

from collections import defaultdict

import pandas as pd

from glyco_pipeline.prepare.windows import input_columns, is_beyond, label_columns
from glyco_pipeline.scoring.alarm_scores import count_series, event_rows, gather, judge_series
from glyco_pipeline.scoring.window_metrics import at_horizon, precision_recall_curves, window_rows
from glyco_pipeline.settings.sections import Preparation, Scoring

PERIODS = ("all", "day", "night")


def _in_period(rows: pd.DataFrame, period: str) -> pd.DataFrame:
    return rows if period == "all" else rows[rows["is_night"] == (period == "night")]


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
    trend: dict[tuple[str, str], pd.DataFrame] = {}
    longest = preparation.horizons_min[-1]
    series = predictions.groupby(["model", "event", predictions["trained_on"] != "all"])
    # `trend` goes first, as the others are compared with it.
    for model, event, is_switched in sorted(series.groups, key=lambda key: key[0] != "trend"):
        own = series.get_group((model, event, is_switched))
        own = own.merge(windows, on=["patient_id", "time"])
        reading = own[input_columns(preparation)[-1]].to_numpy()
        own["is_in_range"] = ~is_beyond(reading, event, preparation)
        outcomes = judge_series(own, slots_of, event, preparation, rules)
        for name, rows in outcomes.items():
            source = rows["is_night"].map({True: "night", False: "day"}) if is_switched else "all"
            tables[name].append(rows.assign(model=model, event=event, trained_on=source))

        for period in PERIODS[1:] if is_switched else PERIODS:
            rows = _in_period(own, period)
            if rows.empty:
                continue
            key = {"model": model, "event": event, "period": period}
            key["trained_on"] = period if is_switched else "all"
            found = {name: _in_period(table, period) for name, table in outcomes.items()}
            counts = count_series(found, rows, list(slots_of), rules)
            scores = event_rows(found, counts, trend.get((event, period)), rules, seed)
            tables["metrics"].append(scores.assign(horizon_min=longest, **key))
            if model == "trend":
                trend[event, period] = counts

            labels = zip(preparation.horizons_min, label_columns(event, preparation), strict=True)
            for minutes, label in labels:
                labelled = at_horizon(rows, minutes, label)
                scores = window_rows(labelled, in_full=minutes == longest)
                tables["metrics"].append(scores.assign(horizon_min=minutes, **key))
            if period == "all":
                tables["precision_recall"].append(precision_recall_curves(labelled).assign(**key))
    return gather(tables)
