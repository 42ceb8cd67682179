"""May a new version replace the promoted one? Only if it is shown to lose nothing that matters.

A verdict asks about new people, and so weighs people. This asks about the people of one home, who
may be only two, and so weighs stretches of their time.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from glyco_pipeline.scoring.alarm_verdicts import is_stuck
from glyco_pipeline.scoring.event_metrics import NOUNS, three_measures
from glyco_pipeline.scoring.verdicts import Measure, listed

_BLOCK = "3h"  # errors within a block go together, so each block is one piece of evidence
_CHANCE_OF_A_FALSE_REFUSAL = 0.05  # shared among the counts
_ENOUGH_EXPOSURE = 20  # episodes, days or nights: a count that rests on fewer is thin
_LEAST_EPISODES = 5  # in all of the recordings
_USELESS_BELOW = 0.25  # of the episodes that the trend rule warns of

# For each measure, rows of patient_id, time, amount and exposure. Its value is the sum of the
# amounts over that of the exposures, such as false alarms over days.
Tallies = dict[Measure, pd.DataFrame]


class Contenders(NamedTuple):
    """Two models' tallies of the same slots."""

    new: Tallies
    old: Tallies


@dataclass(frozen=True)
class Change:
    """One count of two models."""

    measure: Measure
    new: float
    old: float
    exposure: float
    chance: float  # a difference up to this could be luck

    def _loss(self, tolerance: float) -> float:
        return -self.measure.gain(self.new, self.old) - tolerance

    def is_loss(self, tolerance: float = 0) -> bool:
        return self._loss(tolerance) > self.measure.margin(self.old)

    def is_clear_loss(self, tolerance: float = 0) -> bool:
        return self.is_loss(tolerance) and self._loss(tolerance) > self.chance

    def is_large_loss(self, tolerance: float = 0) -> bool:
        large = self.measure.large * (self.old if self.measure.is_relative else 1)
        return self._loss(tolerance) > large

    @property
    def is_gain(self) -> bool:
        return self._loss(0) < -self.measure.margin(self.old)

    def __str__(self) -> str:
        return self.measure.in_words(self.new, self.old)


def tally(rows: pd.DataFrame, amount: object, exposure: object = 1) -> pd.DataFrame:
    return rows[["patient_id", "time"]].assign(amount=amount, exposure=exposure)


def value_of(measure: Measure, rows: pd.DataFrame) -> float:
    exposure = rows["exposure"].sum()
    mean = float(rows["amount"].sum() / exposure) if exposure else np.nan
    return mean**0.5 if measure.is_root else mean


def _amounts_by_block(rows: pd.DataFrame) -> pd.Series:
    blocks = rows["time"].dt.floor(_BLOCK)
    return rows["amount"].astype(float).groupby([rows["patient_id"], blocks]).sum()


def changes(both: Contenders) -> list[Change]:
    """Each count that both have a value for. The test is McNemar's, extended to sums."""
    measures = [measure for measure in both.new if measure in both.old]
    z = -ndtri(_CHANCE_OF_A_FALSE_REFUSAL / max(len(measures), 1))
    found = []
    for measure in measures:
        ours, theirs = both.new[measure], both.old[measure]
        new, old = value_of(measure, ours), value_of(measure, theirs)
        if np.isnan(new) or np.isnan(old):
            continue
        gaps = _amounts_by_block(ours).sub(_amounts_by_block(theirs), fill_value=0)
        if measure.is_root:  # a² - b² = (a - b)(a + b), which brings the gaps to the root's unit
            gaps /= (new + old) or 1
        exposure = float(ours["exposure"].sum())
        found.append(Change(measure, new, old, exposure, z * np.sqrt((gaps**2).sum()) / exposure))
    return found


def _amount(tallies: Tallies, measure: Measure) -> float:
    return float(tallies[measure]["amount"].sum())


def _exposure(tallies: Tallies, measure: Measure) -> float:
    return float(tallies[measure]["exposure"].sum())


def fair_bar(old: Tallies, rule: Tallies, budget: float | None) -> Tallies:
    """Stand-ins for the counts of a promoted alarm that no working alarm need match.

    One that is stuck on warns of everything, and one that warns of next to nothing has no false
    alarms: there the trend rule sets the bar. Nor need it be quieter than both versions' `budget`.
    """
    stand_ins: Tallies = {}
    for noun in NOUNS.values():
        in_time, at_all, false = three_measures(noun).values()
        if false not in old:
            continue
        days = _exposure(old, false)
        if is_stuck(_amount(old, false), days, _amount(rule, false)):
            stand_ins |= {in_time: rule[in_time], at_all: rule[at_all]}
        elif budget is not None and _amount(old, false) < budget * days:
            stand_ins[false] = old[false].assign(amount=budget * old[false]["exposure"])
        elif _amount(old, at_all) < _USELESS_BELOW * _amount(rule, at_all):
            stand_ins[false] = rule[false]
    return stand_ins


def _lack_of_evidence(unseen: Contenders, whole: Contenders) -> str | None:
    """Each kind of episode must be warned of in `unseen`: any model can learn the rest by heart."""
    measures = [measure for measure in unseen.new if measure.counts_warnings]
    if not measures:
        return None
    for measure in measures:
        warned, before = _amount(unseen.new, measure), _amount(unseen.old, measure)
        if warned < before / 2:
            return f"it has {warned:.0f} {measure.name}, against {before:.0f}"
        if not _exposure(unseen.new, measure) and _amount(whole.old, measure) >= _LEAST_EPISODES:
            return f"too little happens to tell: there is no episode for {measure.name}"
    if not any(_amount(unseen.new, measure) for measure in measures):
        return "it warns of no episode"
    episodes = sum(_exposure(whole.new, measure) for measure in measures)
    if episodes < _LEAST_EPISODES:
        return f"too little happens to tell, and all the data hold only {episodes:.0f} episodes"
    return None


def objection(unseen: Contenders, whole: Contenders, tolerance: float) -> str | None:
    """Why the new version may not replace the old, if there is a reason.

    `unseen` is of the slots that neither has trained on, and `whole` of all the recordings. These
    flatter the new version, so they can only count against it, and only where `unseen` is thin.
    """
    on_unseen = changes(unseen)
    episodes = [_exposure(unseen.new, measure) for measure in unseen.new if measure.counts_warnings]
    if not on_unseen or (episodes and not any(episodes)):
        return "there is no event to score"
    if losses := [change for change in on_unseen if change.is_clear_loss(tolerance)]:
        return f"it is clearly behind on {listed(losses)}"

    ample = [change for change in on_unseen if change.exposure >= _ENOUGH_EXPOSURE]
    if losses := [change for change in ample if change.is_large_loss(tolerance)]:
        return f"it is far behind on {listed(losses)}"
    judged = {change.measure for change in ample}
    thin = [change for change in changes(whole) if change.measure not in judged]
    if losses := [change for change in thin if change.is_large_loss(tolerance)]:
        return (
            f"too little happens to tell, and on all the data it is far behind on {listed(losses)}"
        )

    # A tolerance of 1 forgives the loss of every episode, and so needs no evidence about them.
    return None if tolerance >= 1 else _lack_of_evidence(unseen, whole)
