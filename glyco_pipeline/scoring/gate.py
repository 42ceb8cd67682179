"""May a new version replace the promoted one? Only if it is shown to lose nothing that matters.

A verdict asks about new people, and so weighs people. This asks about the people of one home, who
may be only two, and so weighs stretches of their time.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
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
_ENOUGH_TO_HALVE = 4  # warned episodes: losing over half of so many is a large loss
_ROUNDING = 1e-9

# For each measure, rows of patient_id, time, amount and exposure. Its value is the sum of the
# amounts over that of the exposures, such as false alarms over days.
Tallies = dict[Measure, pd.DataFrame]


class StandIn(NamedTuple):
    """A count that a new alarm may match in place of the promoted one's, if that is easier."""

    name: str
    rows: pd.DataFrame


class Contenders(NamedTuple):
    """Two models' tallies of the same slots."""

    new: Tallies
    old: Tallies
    stand_ins: Mapping[Measure, StandIn] = MappingProxyType({})


@dataclass(frozen=True)
class Change:
    """One count of two models."""

    measure: Measure
    new: float
    old: float
    exposure: float
    chance: float  # a difference up to this could be luck
    bar: float  # the value to match: `old`, or else a stand-in's
    stand_in: str | None

    def _loss(self, tolerance: float) -> float:
        return -self.measure.gain(self.new, self.bar) - tolerance

    def is_loss(self, tolerance: float = 0) -> bool:
        return self._loss(tolerance) > self.measure.margin(self.bar)

    def is_clear_loss(self, tolerance: float = 0) -> bool:
        return self.is_loss(tolerance) and self._loss(tolerance) > self.chance

    def is_large_loss(self, tolerance: float = 0) -> bool:
        large = self.measure.large * (self.bar if self.measure.is_relative else 1)
        if self.measure.counts_warnings and round(self.bar * self.exposure) >= _ENOUGH_TO_HALVE:
            large = min(large, self.bar / 2)
        return self._loss(tolerance) > large + _ROUNDING

    @property
    def is_gain(self) -> bool:
        return self._loss(0) < -self.measure.margin(self.bar)

    def __str__(self) -> str:
        words = self.measure.in_words(self.new, self.old)
        if self.stand_in is None:
            return words
        bar = format(self.bar, self.measure.style)
        return f"{words.removesuffix(')')}; {self.stand_in} sets the bar at {bar})"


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
        bar, bar_name = old, None
        if stand_in := both.stand_ins.get(measure):
            value = value_of(measure, stand_in.rows)
            if measure.gain(old, value) > 0:
                bar, bar_name, theirs = value, stand_in.name, stand_in.rows
        gaps = _amounts_by_block(ours).sub(_amounts_by_block(theirs), fill_value=0)
        if measure.is_root:  # a² - b² = (a - b)(a + b), which brings the gaps to the root's unit
            gaps /= (new + bar) or 1
        exposure = float(ours["exposure"].sum())
        chance = z * np.sqrt((gaps**2).sum()) / exposure
        found.append(Change(measure, new, old, exposure, chance, bar, bar_name))
    return found


def _amount(tallies: Tallies, measure: Measure) -> float:
    return float(tallies[measure]["amount"].sum())


def _exposure(tallies: Tallies, measure: Measure) -> float:
    return float(tallies[measure]["exposure"].sum())


def _aim(budget: float | None, rules_false_alarms: pd.DataFrame) -> StandIn:
    """The false alarms that an alarm may aim at."""
    if budget is None:
        return StandIn("the trend rule", rules_false_alarms)
    days = rules_false_alarms["exposure"]
    return StandIn("the budget", rules_false_alarms.assign(amount=budget * days))


def _warned(tallies: Tallies, warnings: list[Measure]) -> float:
    """A timely warning counts twice, as it is also a warning at all."""
    return sum(_amount(tallies, each) for each in warnings)


def _is_useless(tallies: Tallies, rule: Tallies, warnings: list[Measure]) -> bool:
    return any(_amount(tallies, each) < _USELESS_BELOW * _amount(rule, each) for each in warnings)


def fair_bar(
    unseen: Contenders,
    whole: Contenders,
    rule: Tallies,
    new_budget: float | None,
    old_budget: float | None,
) -> dict[Measure, StandIn]:
    """Stand-ins, on all the recordings, for the counts that no working alarm need match.

    A promoted alarm that is stuck on warns of everything, so the trend rule's warnings set the bar.
    A new version that warns of more may use up its budget of false alarms, or with none the rule's,
    if the promoted one had the same budget or warns of next to nothing. Nothing makes way for one
    that is stuck itself.
    """
    stand_ins: dict[Measure, StandIn] = {}
    for noun in NOUNS.values():
        *warnings, false = three_measures(noun).values()
        if false not in whole.old:
            continue
        days, rules_false = _exposure(whole.old, false), _amount(rule, false)
        if is_stuck(_amount(whole.new, false), days, rules_false):
            continue
        if is_stuck(_amount(whole.old, false), days, rules_false):
            stand_ins |= {each: StandIn("the trend rule", rule[each]) for each in warnings}
        warns_of_more = false in unseen.old and (
            _warned(unseen.new, warnings) > _warned(unseen.old, warnings)
        )
        is_first_of_use = _is_useless(whole.old, rule, warnings) and not _is_useless(
            whole.new, rule, warnings
        )
        if warns_of_more and (new_budget == old_budget or is_first_of_use):
            stand_ins[false] = _aim(new_budget, rule[false])
    return stand_ins


def _lack_of_evidence(unseen: Contenders, whole: Contenders) -> str | None:
    """Each kind of episode must be warned of in `unseen`: any model can learn the rest by heart."""
    measures = [measure for measure in unseen.new if measure.counts_warnings]
    if not measures:
        return None
    for measure in measures:
        if _amount(unseen.new, measure) or _amount(whole.old, measure) < _LEAST_EPISODES:
            continue
        if _exposure(unseen.new, measure):
            return f"it has no {measure.name}"
        return f"too little happens to tell: there is no episode for {measure.name}"
    if not any(_amount(unseen.new, measure) for measure in measures):
        return "it warns of no episode"
    episodes = sum(_exposure(whole.new, measure) for measure in measures)
    if episodes < _LEAST_EPISODES:
        return f"too little happens to tell, and all the data hold only {episodes:.0f} episodes"
    return None


def _loss_on_all_data(found: list[Change], judged: set[Measure], tolerance: float) -> str | None:
    """In the counts that the reserve is too thin for, which are all but the `judged` ones."""
    thin = [change for change in found if change.measure not in judged]
    if losses := [change for change in thin if change.is_large_loss(tolerance)]:
        return f"far behind on {listed(losses)}"
    if losses := [change for change in thin if change.is_clear_loss(tolerance)]:
        return f"clearly behind on {listed(losses)}"
    losses = [change for change in found if change.is_loss(tolerance)]
    if thin and len(losses) > len(found) / 2 and not any(change.is_gain for change in found):
        return f"ahead on nothing, and behind on {listed(losses)}"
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
    # Missed episodes count however few there are: only here does learning by heart show.
    telling = [each for each in on_unseen if each in ample or each.measure.counts_warnings]
    if losses := [change for change in telling if change.is_large_loss(tolerance)]:
        return f"it is far behind on {listed(losses)}"
    judged = {change.measure for change in ample}
    if loss := _loss_on_all_data(changes(whole), judged, tolerance):
        return f"too little happens to tell, and on all the data it is {loss}"

    # A tolerance of 1 forgives the loss of every episode, and so needs no evidence about them.
    return None if tolerance >= 1 else _lack_of_evidence(unseen, whole)
