"""The one rule that says whether a model is better than a rival: for alarms, forecasts and bedtime.

A difference in a count is *material* if it is large enough to matter, and *clear* if its paired
interval over people leaves out zero. The interval is the leave-one-person-out jackknife's, as a
bootstrap over a dozen people is too narrow.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.special import stdtrit

Verdict = Literal["better", "worse", "trade", "level", "unclear"]
LEAST_PEOPLE = 6
# Six people of whom two had a low say no more about lows than two people do.
_LEAST_PEOPLE_BEHIND_A_COUNT = 3
_CHANCE_OF_A_FALSE_CLAIM = 0.05  # shared among the counts of one comparison
_MOST_FAILED_SHARE = 0.01
_LEVEL_WITHIN_MARGINS = 5
_ROUNDING = 1e-9  # 0.62 - 0.61 exceeds 0.01 in floating point
_MOST_DECIMALS = 6


@dataclass(frozen=True)
class Measure:
    """One count on which two models are compared."""

    name: str  # in words
    style: str  # a format such as .0% or .2f
    is_higher_better: bool
    is_root: bool = False  # it is the square root of a mean, as RMSE is
    metric: str = ""  # its name in metrics.csv
    material: float = 0  # a difference matters if it exceeds this
    large: float = np.inf  # a loss of more stops a promotion, even if it could be chance
    is_relative: bool = False  # those two are shares of the rival's value
    counts_warnings: bool = False  # it is the share of episodes that got any warning
    is_glucose: bool = False  # so it is worded as a percentage, which suits mg/dL and mmol/L

    def margin(self, theirs: float) -> float:
        """The largest difference from a rival's value that does not matter."""
        return (self.material * theirs if self.is_relative else self.material) + _ROUNDING

    def gain(self, ours: float, theirs: float) -> float:
        return ours - theirs if self.is_higher_better else theirs - ours

    def in_words(self, ours: float, theirs: float) -> str:
        """Its name and both values, with as many decimals as it takes to tell them apart."""
        if self.is_glucose and theirs > 0:
            side = "higher" if ours > theirs else "lower"
            return f"{self.name} ({abs(ours / theirs - 1):.1%} {side})"
        least, kind = int(self.style[1:-1]), self.style[-1]
        for decimals in range(least, _MOST_DECIMALS + 1):
            texts = [f"{value:.{decimals}{kind}}" for value in (ours, theirs)]
            if texts[0] != texts[1] or ours == theirs:
                break
        return f"{self.name} ({texts[0]} against {texts[1]})"


@dataclass(frozen=True)
class Difference:
    """One count of a model and of its rival."""

    measure: Measure
    ours: float
    theirs: float
    half_width: float  # of the interval around ours - theirs; NaN if there is none
    people: int  # who add anything to this count

    @property
    def _gain(self) -> float:
        return self.measure.gain(self.ours, self.theirs)

    @property
    def is_ahead(self) -> bool:
        """Materially, clear or not."""
        return self._gain > self.measure.margin(self.theirs)

    @property
    def is_behind(self) -> bool:
        """Materially, clear or not."""
        return -self._gain > self.measure.margin(self.theirs)

    @property
    def is_clear(self) -> bool:
        return abs(self._gain) > self.half_width

    @property
    def is_level(self) -> bool:
        """Too small to matter, and measured well enough to say so."""
        margin = self.measure.margin(self.theirs)
        return abs(self._gain) <= margin and self.half_width <= _LEVEL_WITHIN_MARGINS * margin

    def __str__(self) -> str:
        return self.measure.in_words(self.ours, self.theirs)


def by_person(sums: pd.DataFrame, groups: Mapping[str, str]) -> pd.DataFrame:
    """Add up the rows of ids that share a trace: one person's copies are no further evidence."""
    return sums.groupby([groups.get(patient, patient) for patient in sums.index]).sum()


def whole_and_without_each(sums: pd.DataFrame) -> pd.DataFrame:
    """The total of a row for each person, and then the total without each person in turn."""
    total = sums.sum()
    return pd.concat([total.to_frame().T, total - sums], ignore_index=True)


def jackknife_half_width(without_each: np.ndarray, level: float) -> float:
    """Half the width of an estimate's interval, from its values with each person left out."""
    people = len(without_each)
    if people < 2:
        return np.nan
    standard_error = np.sqrt((people - 1) * np.var(without_each))
    return float(stdtrit(people - 1, (1 + level) / 2) * standard_error)


def differences_of(
    values: Mapping[Measure, tuple[Any, Any]], counts: int | None = None
) -> list[Difference]:
    """From each count's values, ours and theirs: with everybody, then without each person.

    The level is shared among the task's `counts`, by default those given.
    """
    level, differences = 1 - _CHANCE_OF_A_FALSE_CLAIM / (counts or len(values)), []
    for measure, sides in values.items():
        ours, theirs = (np.asarray(side, float) for side in sides)
        half_width = jackknife_half_width((ours - theirs)[1:], level)
        differences.append(Difference(measure, ours[0], theirs[0], half_width, len(ours) - 1))
    return differences


def mean_and_without_each(measure: Measure, amounts: pd.Series, exposures: pd.Series) -> pd.Series:
    """The values that `differences_of` takes, for a sum of amounts over a sum of exposures."""
    sums = pd.DataFrame({"amount": amounts, "exposure": exposures})
    totals = whole_and_without_each(sums[sums["exposure"] > 0])
    means = totals["amount"].clip(lower=0) / totals["exposure"].where(totals["exposure"] > 0)
    return means**0.5 if measure.is_root else means


def listed(counts: Sequence[object]) -> str:
    return " and ".join(map(str, counts))


@dataclass(frozen=True)
class Comparison:
    """A model against one rival."""

    differences: list[Difference]
    people: int
    # Of alarms only: `silent` or `stuck`, for each person it fails, and for all taken together.
    failed: dict[str, str] | None = None
    pooled_failure: str | None = None
    matched_verdict: Verdict | None = None  # against the trend rule at the same false alarms

    @property
    def _lacks_people(self) -> bool:
        thinnest = min(difference.people for difference in self.differences)
        return self.people < LEAST_PEOPLE or thinnest < _LEAST_PEOPLE_BEHIND_A_COUNT

    @property
    def verdict(self) -> Verdict:
        if self.pooled_failure:
            return "worse"
        if self._lacks_people:
            return "unclear"
        ahead = [difference for difference in self.differences if difference.is_ahead]
        behind = [difference for difference in self.differences if difference.is_behind]
        is_clearly_ahead = any(difference.is_clear for difference in ahead)
        is_clearly_behind = any(difference.is_clear for difference in behind)
        fails_few = len(self.failed or {}) <= _MOST_FAILED_SHARE * self.people
        if is_clearly_ahead and not behind and fails_few:
            return "better"
        if is_clearly_behind and not ahead:
            return "worse"
        if is_clearly_ahead and is_clearly_behind:
            return "trade"
        if all(difference.is_level for difference in self.differences):
            return "level"
        return "unclear"

    def _grounds(self) -> str:
        if self.pooled_failure:
            counts = [difference for difference in self.differences if difference.is_behind]
            return f"it is {self.pooled_failure}, and behind on {listed(counts)}"
        if self.people < LEAST_PEOPLE:
            return f"a verdict takes {LEAST_PEOPLE} people, and here there are too few"
        if self._lacks_people:
            return "too few of these people add anything to one of the counts"
        clauses = []
        for side, of_side in (
            ("ahead", [difference for difference in self.differences if difference.is_ahead]),
            ("behind", [difference for difference in self.differences if difference.is_behind]),
        ):
            if clear := [difference for difference in of_side if difference.is_clear]:
                clauses.append(f"clearly {side} on {listed(clear)}")
            if unsure := [difference for difference in of_side if not difference.is_clear]:
                clauses.append(f"{side} on {listed(unsure)}, which could be chance")
        if clauses:
            return "it is " + "; ".join(clauses)
        if self.verdict == "level":
            return "no difference is large enough to matter"
        return "the differences are small, but their intervals are wide"

    def in_words(self, rival: str) -> str:
        """The verdict and its grounds. It names nobody."""
        sentence = f"Against {rival}, the verdict is {self.verdict}: {self._grounds()}"
        if self.failed is None:
            return f"{sentence}."
        sentence += f"; people it fails: {len(self.failed):,} of {self.people:,}."
        if self.verdict == "trade" and self.matched_verdict:
            sentence += (
                " Against the rule moved to the same false alarms (trend_matched), the verdict is "
                f"{self.matched_verdict}."
            )
        return sentence

    def row(self, model: str, event: str, horizon_min: int, rival: str) -> dict[str, Any]:
        """For verdicts.csv."""
        row: dict[str, Any] = {"model": model, "event": event, "horizon_min": horizon_min}
        row |= {"rival": rival, "verdict": self.verdict, "people": self.people}
        if self.failed is not None:
            names = "; ".join(f"{person} ({how})" for person, how in self.failed.items())
            row |= {"people_failed": len(self.failed), "failed": names}
        for difference in self.differences:
            metric, change = difference.measure.metric, difference.ours - difference.theirs
            row |= {
                metric: difference.ours,
                f"{metric}_of_rival": difference.theirs,
                f"{metric}_difference": change,
                f"{metric}_difference_low": change - difference.half_width,
                f"{metric}_difference_high": change + difference.half_width,
            }
        return row | {"sentence": self.in_words(rival)}
