"""The verdict on a bedtime risk. Its frames are predictions joined to their nights' `label`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glyco_pipeline.scoring.bedtime_metrics import GLUCOSE, NIGHT, RECENT_NIGHTS, endings_of
from glyco_pipeline.scoring.verdicts import (
    Comparison,
    Measure,
    Verdict,
    differences_of,
    mean_and_without_each,
)
from glyco_pipeline.scoring.window_metrics import resampled_auc

AUC = Measure(name="AUC", style=".3f", is_higher_better=True, metric="roc_auc", material=0.01)
BRIER = Measure(
    name="Brier score",
    style=".3f",
    is_higher_better=False,
    metric="brier_score",
    material=0.02,
    large=0.1,
    is_relative=True,
)
_AUC_BY_CHANCE = 0.5


class _NoBetterThanChance(Comparison):
    """Of a risk that ranks nothing, such as a constant one. It can still beat a poor rival."""

    @property
    def verdict(self) -> Verdict:
        return "unclear" if super().verdict == "better" else super().verdict

    def in_words(self, rival: str) -> str:
        return f"{super().in_words(rival)} It ranks nights no better than chance."


def _on_nights_of(theirs: pd.DataFrame, ours: pd.DataFrame) -> pd.DataFrame:
    """Give our risks for the rival's nights. Where we have none, the rival's gains us nothing."""
    own = theirs[[*NIGHT, "label"]].merge(ours[[*NIGHT, "probability", "score"]], "left")
    if own[["probability", "score"]].notna().all(axis=None):
        return own
    # Two models' scores need not share a scale, but their risks do.
    risk = own["probability"].where(own["probability"].notna(), theirs["probability"].to_numpy())
    return own.assign(probability=risk, score=risk)


def _auc_and_without_each(nights: pd.DataFrame) -> np.ndarray:
    people = sorted(nights["patient_id"].unique())
    weights = np.vstack([np.ones(len(people)), 1 - np.eye(len(people))])
    return resampled_auc(nights, people, weights)


def _brier_and_without_each(nights: pd.DataFrame) -> pd.Series:
    squared = ((nights["probability"] - nights["label"]) ** 2).groupby(nights["patient_id"])
    return mean_and_without_each(BRIER, squared.sum(), squared.size())


def compare_risks(
    ours: pd.DataFrame, theirs: pd.DataFrame, groups: Mapping[str, str]
) -> Comparison:
    """Compare two models on the rival's nights. `groups` joins the ids that are one person."""
    theirs = theirs.dropna(subset=["probability", "score"])
    people = [groups.get(patient, patient) for patient in theirs["patient_id"]]
    own, rival = (side.assign(patient_id=people) for side in (_on_nights_of(theirs, ours), theirs))
    auc, brier = differences_of(
        {
            AUC: (_auc_and_without_each(own), _auc_and_without_each(rival)),
            BRIER: (_brier_and_without_each(own), _brier_and_without_each(rival)),
        }
    )
    # An AUC rests on the people who had a low, or on those who had a quiet night if they are fewer.
    behind_auc = min(own.loc[own["label"] == is_low, "patient_id"].nunique() for is_low in (1, 0))
    differences = [replace(auc, people=behind_auc), brier]
    if auc.ours <= _AUC_BY_CHANCE + AUC.margin(_AUC_BY_CHANCE):
        return _NoBetterThanChance(differences, brier.people)
    return Comparison(differences, brier.people)


def verdict_rows(
    rows: pd.DataFrame, own: str, thesis: str, horizon_min: int, groups: Mapping[str, str]
) -> list[dict[str, Any]]:
    """Judge the study's own model and the thesis's on each split, from all models' rows."""
    pairs = [(own, RECENT_NIGHTS), (own, GLUCOSE)]
    if thesis != own:
        pairs += [(own, thesis), (thesis, RECENT_NIGHTS)]
    series, verdicts = dict(iter(rows.groupby("model"))), []
    for ending in sorted(endings_of(rows["model"]).unique()):
        for model, rival in pairs:
            ours, theirs = series.get(model + ending), series.get(rival + ending)
            if ours is None or theirs is None:
                continue
            shared = theirs.merge(ours.dropna(subset="probability")[NIGHT])
            if model != own:  # the thesis's network serves only those who have its records
                theirs = shared
            comparison = compare_risks(ours, theirs, groups)
            verdicts.append(
                comparison.row(model + ending, "hypo", horizon_min, rival + ending)
                | {"nights": len(theirs), "nights_filled": len(theirs) - len(shared)}
            )
    return verdicts
