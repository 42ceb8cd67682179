"""Two models on several counts at once: one is better only if it pays for no gain with a loss."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from glyco_pipeline.scoring.verdicts import Measure

Verdict = Literal["better", "worse", "trade", "level"]
# With fewer, a tie goes all one way by chance more often than one time in twenty.
LEAST_PATIENTS_FOR_A_CLAIM = 6
_BLOCK = "3h"  # errors within a block go together, so each block is one piece of evidence
_CLEAR_Z = 1.96


# For each measure, rows of patient_id, time, amount and exposure.
Tallies = dict[Measure, pd.DataFrame]


@dataclass(frozen=True)
class Difference:
    measure: Measure
    ours: float
    theirs: float
    is_clear: bool

    @property
    def gain(self) -> float:
        return (self.ours - self.theirs) * (1 if self.measure.is_higher_better else -1)

    def __str__(self) -> str:
        style = self.measure.style
        return f"{self.measure.name} ({self.ours:{style}} against {self.theirs:{style}})"


def tally(rows: pd.DataFrame, amount: object, exposure: object = 1) -> pd.DataFrame:
    return rows[["patient_id", "time"]].assign(amount=amount, exposure=exposure)


def value_of(measure: Measure, rows: pd.DataFrame) -> float:
    exposure = rows["exposure"].sum()
    mean = float(rows["amount"].sum() / exposure) if exposure else np.nan
    return mean**0.5 if measure.is_root else mean


def paired_differences(ours: Tallies, theirs: Tallies, tolerance: float = 0) -> list[Difference]:
    """Of two models on the same data. A loss counts only as far as it exceeds `tolerance`.

    The test is McNemar's, extended to sums: three more missed episodes can be luck, four cannot.
    """
    differences = []
    for measure in (measure for measure in ours if measure in theirs):
        values = [value_of(measure, tallies[measure]) for tallies in (ours, theirs)]
        if np.isnan(values).any():
            continue
        new, old = (
            rows.groupby(["patient_id", rows["time"].dt.floor(_BLOCK)])[["amount", "exposure"]]
            .sum()
            .astype(float)
            for rows in (ours[measure], theirs[measure])
        )
        gains = new["amount"].sub(old["amount"], fill_value=0)
        gains *= 1 if measure.is_higher_better else -1
        if measure.is_root:  # a² - b² = (a - b)(a + b), which brings the gains to the root's unit
            gains /= sum(values) or 1
        noise = _CLEAR_Z * float(np.sqrt((gains**2).sum()))
        is_clear = gains.sum() > noise or gains.sum() + tolerance * new["exposure"].sum() < -noise
        differences.append(Difference(measure, values[0], values[1], bool(is_clear)))
    return differences


def clearly_ahead(differences: list[Difference]) -> list[Difference]:
    return [difference for difference in differences if difference.is_clear and difference.gain > 0]


def clearly_behind(differences: list[Difference]) -> list[Difference]:
    return [difference for difference in differences if difference.is_clear and difference.gain < 0]


def verdict_of(differences: list[Difference]) -> Verdict:
    if clearly_behind(differences):
        return "trade" if clearly_ahead(differences) else "worse"
    return "better" if clearly_ahead(differences) else "level"


def in_words(differences: list[Difference], rival: str) -> str:
    """What follows "It is", naming all that is gained and all that is paid."""
    ahead, behind = (
        " and ".join(map(str, side(differences))) for side in (clearly_ahead, clearly_behind)
    )
    return {
        "better": f"better than {rival}: clearly ahead on {ahead}, and clearly behind on nothing",
        "worse": f"worse than {rival}: clearly behind on {behind}, and clearly ahead on nothing",
        "trade": f"a trade against {rival}: clearly ahead on {ahead}, but behind on {behind}",
        "level": f"neither clearly ahead of {rival} nor clearly behind on any count",
    }[verdict_of(differences)]
