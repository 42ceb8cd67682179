"""The verdict on an alarm, from each person's three counts.

`counts` have a row for each patient, and the columns of `COUNT_COLUMNS`.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glyco_pipeline.scoring.baselines import RULES, TREND_RULES, rule_counts
from glyco_pipeline.scoring.event_metrics import NOUNS, three_measures
from glyco_pipeline.scoring.timeline import FALSE, Timeline
from glyco_pipeline.scoring.verdicts import (
    Comparison,
    by_person,
    differences_of,
    mean_and_without_each,
)
from glyco_pipeline.settings.sections import Preparation

TREND_MATCHED = "trend_matched"
COUNT_COLUMNS = ["in_time", "at_all", "false", "episodes", "days"]
_SILENT_FROM_EPISODES = 5
_STUCK_ABOVE_A_DAY, _STUCK_ABOVE_TIMES_THE_RIVAL = 12, 3
_FAR_MARGINS_MG_DL = (33, 36, 40, 45, 50, 60, 80, 120)
# The nearest to the plain rule comes first, and so wins a tie.
_MARGINS_MG_DL = sorted(
    [*range(-30, 31), *_FAR_MARGINS_MG_DL, *(-margin for margin in _FAR_MARGINS_MG_DL)], key=abs
)


def patient_counts(line: Timeline, is_on: np.ndarray, days: float) -> list[float]:
    """One patient's row of `counts`, from the decision at each of their slots."""
    return [*line.three_counts(is_on), len(line.starts), days]


def is_stuck(false: Any, days: Any, rivals_false: Any) -> Any:
    """Of numbers or columns. One false alarm in an hour's recording is not yet being stuck."""
    is_frequent = false > _STUCK_ABOVE_A_DAY * np.maximum(days, 1)
    return is_frequent & (false > _STUCK_ABOVE_TIMES_THE_RIVAL * rivals_false)


def failures(ours: pd.DataFrame, theirs: pd.DataFrame) -> dict[str, str]:
    """The rows of `counts` in which an alarm is `silent` or `stuck` beside its rival."""
    is_silent = (ours["at_all"] == 0) & (theirs["at_all"] >= _SILENT_FROM_EPISODES)
    stuck = is_stuck(ours["false"], ours["days"], theirs["false"])
    how = pd.Series(np.where(stuck, "stuck", "silent"), ours.index)
    return how[is_silent | stuck].to_dict()


def compare_alarms(
    ours: pd.DataFrame, theirs: pd.DataFrame, noun: str, groups: Mapping[str, str]
) -> Comparison:
    """From two alarms' counts on the same slots. `groups` joins the ids that are one person."""
    is_scored = ours["days"] > 0
    own, rival = by_person(ours[is_scored], groups), by_person(theirs[is_scored], groups)
    in_time, at_all, false = three_measures(noun).values()
    columns = {in_time: ("in_time", "episodes"), at_all: ("at_all", "episodes")}
    columns[false] = ("false", "days")
    values = {
        measure: (
            mean_and_without_each(measure, own[amount], own[exposure]),
            mean_and_without_each(measure, rival[amount], rival[exposure]),
        )
        for measure, (amount, exposure) in columns.items()
    }
    pooled = failures(own.sum().to_frame().T, rival.sum().to_frame().T)
    return Comparison(
        differences_of(values),
        people=len(own),
        failed=failures(own, rival),
        pooled_failure=next(iter(pooled.values()), None),
    )


def trend_by_margin(
    slots: pd.DataFrame, line: Timeline, event: str, preparation: Preparation
) -> np.ndarray:
    """One patient's three counts under the trend rule, at each margin that it can be moved to."""
    rules = [RULES["trend"]._replace(margin_mg_dl=margin) for margin in _MARGINS_MG_DL]
    return rule_counts(slots, line, event, preparation, rules)


def matched_trend(ours: pd.DataFrame, by_margin: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """The counts of the trend rule at the margin where its false alarms are nearest to ours."""
    false = np.sum([counts[:, FALSE] for counts in by_margin.values()], axis=0)
    nearest = int(np.abs(false - ours["false"].sum()).argmin())
    matched = pd.DataFrame.from_dict(
        {patient: counts[nearest] for patient, counts in by_margin.items()},
        orient="index",
        columns=COUNT_COLUMNS[:3],
    )
    return ours.assign(**matched.reindex(ours.index, fill_value=0))


def verdict_rows(
    counts: Mapping[str, pd.DataFrame],
    by_margin: Mapping[str, Mapping[str, np.ndarray]],
    event: str,
    horizon_min: int,
    groups: Mapping[str, str],
) -> list[dict[str, Any]]:
    """Every model against the trend rules, and those in `by_margin` against the matched one too."""
    rows = []
    for model, ours in counts.items():
        names = ("trend",) if model in TREND_RULES else TREND_RULES
        rivals = {
            name: counts[name]
            for name in names
            if name != model and name in counts and counts[name]["days"].equals(ours["days"])
        }
        if by_margin.get(model):
            rivals[TREND_MATCHED] = matched_trend(ours, by_margin[model])
        comparisons = {
            rival: compare_alarms(ours, theirs, NOUNS[event], groups)
            for rival, theirs in rivals.items()
        }
        if {"trend", TREND_MATCHED} <= set(comparisons):
            matched = comparisons[TREND_MATCHED].verdict
            comparisons["trend"] = replace(comparisons["trend"], matched_verdict=matched)
        rows += [each.row(model, event, horizon_min, rival) for rival, each in comparisons.items()]
    return rows
