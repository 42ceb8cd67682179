"""The rules that every alarm is reported beside."""

from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from glyco_pipeline.prepare.windows import is_prediction_slot
from glyco_pipeline.scoring.timeline import Timeline
from glyco_pipeline.settings.sections import Preparation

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


def rule_scores(
    slots: pd.DataFrame, event: str, preparation: Preparation, rules: list[Rule]
) -> list[np.ndarray]:
    """For each rule, how far beyond the limit it puts glucose at each slot of one patient."""
    reading, sign = slots["observed_mg_dl"].to_numpy(), -1 if event == "hypo" else 1
    # A zero or the guessed edge of a long gap would invent a slope; then there is no trend.
    known = slots["input_mg_dl"].where(slots["observed_mg_dl"].notna() | slots["is_bridged"])
    spans = {rule.span_slots for rule in rules}
    changes = {span: sign * (reading - known.shift(span).to_numpy()) for span in spans}
    excess = sign * (reading - preparation.limit(event))
    return [
        np.fmax(excess, excess + projection / span * changes[span] + margin)
        for span, projection, margin in rules
    ]


def rule_counts(
    slots: pd.DataFrame, timeline: Timeline, event: str, preparation: Preparation, rules: list[Rule]
) -> np.ndarray:
    """[rules, three counts]"""
    scores = rule_scores(slots, event, preparation, rules)
    return np.array([timeline.three_counts(score > 0) for score in scores])


def rule_predictions(
    slots: pd.DataFrame, event: str, preparation: Preparation, rules: dict[str, Rule] = RULES
) -> pd.DataFrame:
    """At every prediction slot of one patient. A rule has no probability but its decision."""
    at = is_prediction_slot(slots)
    scores = rule_scores(slots, event, preparation, list(rules.values()))
    return pd.concat(
        slots.loc[at, ["patient_id", "time"]].assign(
            model=name,
            event=event,
            trained_on="all",
            probability=(score[at] > 0).astype(np.float32),
            decision=score[at] > 0,
            score=score[at].astype(np.float32),
        )
        for name, score in zip(rules, scores, strict=True)
    )
