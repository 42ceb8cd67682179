"""The verdict on a forecast at one horizon. `pairs` are forecasts joined to their readings."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from glyco_pipeline.scoring.forecast_errors import BASELINES, EVENT, interval_score
from glyco_pipeline.scoring.verdicts import (
    Comparison,
    Measure,
    by_person,
    differences_of,
    mean_and_without_each,
)

RMSE = Measure(
    name="pooled RMSE",
    style=".1f",
    is_higher_better=False,
    is_root=True,
    metric="rmse",
    material=0.01,
    large=0.1,
    is_relative=True,
    is_glucose=True,
)
INTERVAL_SCORE = Measure(
    name="interval score",
    style=".1f",
    is_higher_better=False,
    metric="interval_score",
    material=0.05,
    large=0.25,
    is_relative=True,
    is_glucose=True,
)
_SLOT = ["patient_id", "time"]


def compare_forecasts(
    ours: pd.DataFrame,
    theirs: pd.DataFrame,
    interval_level: float | None,
    groups: Mapping[str, str],
) -> Comparison:
    """From two models' pairs, on the slots that both have. `groups` joins ids of one person."""
    shared = ours[_SLOT].merge(theirs[_SLOT]).drop_duplicates()
    sides = [ours.merge(shared), theirs.merge(shared)]
    losses = {RMSE: [side["error"] ** 2 for side in sides]}
    if interval_level and all(side["lower_mg_dl"].notna().all() for side in sides):
        losses[INTERVAL_SCORE] = [interval_score(side, interval_level) for side in sides]

    def means(measure: Measure, side: pd.DataFrame, loss: pd.Series) -> pd.Series:
        sums = by_person(loss.groupby(side["patient_id"]).agg(["sum", "size"]), groups)
        return mean_and_without_each(measure, sums["sum"], sums["size"])

    differences = differences_of(
        {
            measure: (means(measure, sides[0], own), means(measure, sides[1], rival))
            for measure, (own, rival) in losses.items()
        },
        counts=2,  # with RMSE alone at 95%, equal models were `better` more than once in 40
    )
    return Comparison(differences, people=differences[0].people)


def verdict_rows(
    pairs: pd.DataFrame, model: str, interval_level: float | None, groups: Mapping[str, str]
) -> list[dict[str, Any]]:
    """One model against each baseline, from all models' pairs at one horizon."""
    series, minutes = dict(iter(pairs.groupby("model"))), int(pairs["horizon_min"].iloc[0])
    return [
        compare_forecasts(series[model], series[rival], interval_level, groups).row(
            model, EVENT, minutes, rival
        )
        for rival in reversed(BASELINES)
        if rival != model and {model, rival} <= set(series)
    ]
