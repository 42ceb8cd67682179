"""The rules that every alarm is reported beside."""

from collections.abc import Iterable
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from glyco_pipeline.prepare.windows import is_prediction_slot
from glyco_pipeline.scoring.timeline import Timeline
from glyco_pipeline.settings.sections import Preparation
from glyco_pipeline.store.text_columns import repeated

BASELINES = ("threshold", "trend")
TREND_RULES = ("trend", "trend_tuned")


class Rule(NamedTuple):
    """On if the reading is beyond the limit, or its recent slope leads to within a margin of it."""

    span_slots: int
    projection_slots: int
    margin_mg_dl: int = 0


RULES = {"threshold": Rule(3, 0), "trend": Rule(3, 3)}
_SLOTS = (1, 2, 3, 4, 6)
_MARGINS_MG_DL = (-20, -15, -10, -6, -3, 0, 3, 6, 10, 15)
# What `trend_tuned` is chosen from. The plain rule comes first, and so wins a tie.
TUNABLE_RULES = [
    RULES["trend"],
    *(Rule(*values) for values in product(_SLOTS, _SLOTS, _MARGINS_MG_DL)),
]


def rules_first(series: tuple) -> int:
    """A sort key for series that begin with the model: the others are compared with the rules."""
    return TREND_RULES.index(series[0]) if series[0] in TREND_RULES else len(TREND_RULES)


def rule_scores(
    slots: pd.DataFrame, event: str, preparation: Preparation, rules: list[Rule]
) -> list[np.ndarray]:
    """For each rule, how far beyond the limit it puts glucose at each slot of one patient."""
    reading, sign = slots["observed_mg_dl"].to_numpy(), -1 if event == "hypo" else 1
    # A zero or the guessed edge of a long gap would invent a slope; then there is no trend.
    is_sound = ~np.isnan(reading) | slots["is_bridged"].to_numpy()
    known = pd.Series(np.where(is_sound, slots["input_mg_dl"], np.nan))
    spans = {rule.span_slots for rule in rules}
    changes = {span: sign * (reading - known.shift(span).to_numpy()) for span in spans}
    excess = sign * (reading - preparation.limit(event))
    return [
        np.fmax(excess, excess + projection / span * changes[span] + margin)
        for span, projection, margin in rules
    ]


def clairvoyant_scores(
    slots: pd.DataFrame, event: str, preparation: Preparation, margins_mg_dl: Iterable[int]
) -> list[np.ndarray]:
    """For each margin, the trend rule's scores of one slot later: a mark that honest alarms miss.

    Between a slow sensor's readings it sees the interpolated truth, or it would never sound.
    """
    seen = slots.assign(observed_mg_dl=slots["observed_mg_dl"].fillna(slots["truth_mg_dl"]))
    rules = [RULES["trend"]._replace(margin_mg_dl=margin) for margin in margins_mg_dl]
    return [np.append(score[1:], np.nan) for score in rule_scores(seen, event, preparation, rules)]


def rule_counts(
    slots: pd.DataFrame, timeline: Timeline, event: str, preparation: Preparation, rules: list[Rule]
) -> np.ndarray:
    """[rules, three counts]"""
    scores = rule_scores(slots, event, preparation, rules)
    return np.array([timeline.three_counts(score > 0) for score in scores])


def rule_predictions(
    slots: pd.DataFrame,
    event: str,
    preparation: Preparation,
    rules: dict[str, Rule] = RULES,
    is_wanted: np.ndarray | None = None,
) -> pd.DataFrame:
    """At one patient's prediction slots, or at those wanted. Its probability is its decision."""
    at = np.flatnonzero(is_prediction_slot(slots) if is_wanted is None else is_wanted)
    scores = np.concatenate(
        [score[at] for score in rule_scores(slots, event, preparation, list(rules.values()))]
    )
    located = slots[["patient_id", "time"]].take(np.tile(at, len(rules)))
    return located.assign(
        model=repeated(list(rules), len(at)),
        event=repeated([event], len(scores)),
        trained_on=repeated(["all"], len(scores)),
        probability=(scores > 0).astype(np.float32),
        decision=scores > 0,
        score=scores.astype(np.float32),
    )
