"""How often each score occurs. That is all that ranking needs, and it adds up over patients."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

MOST_DISTINCT = 1_000_000  # in one pile; beyond it, its scores are rounded
_KEPT_BITS = 14  # about four significant digits
_MOST_UNCOUNTED = 500_000


class Counted(NamedTuple):
    values: np.ndarray  # distinct, and rising
    counts: np.ndarray

    def below(self, values: np.ndarray, side: str = "left") -> np.ndarray:
        """How many scores are under each value; from the right side, those equal to it too."""
        return np.append(0, self.counts.cumsum())[self.values.searchsorted(values, side)]  # type: ignore[call-overload]


def count_scores(scores: np.ndarray) -> Counted:
    return Counted(*np.unique(scores, return_counts=True))


def _joined(parts: Sequence[Counted]) -> Counted:
    values, counts = map(np.concatenate, zip(*parts, strict=True))
    if not len(values):
        return Counted(values, counts)
    values = values[order := np.argsort(values, kind="stable")]
    first = np.flatnonzero(np.append(True, values[1:] != values[:-1]))
    return Counted(values[first], np.add.reduceat(counts[order], first))


def _rounded(counted: Counted) -> Counted:
    fraction, exponent = np.frexp(counted.values)
    values = np.ldexp(np.rint(fraction * 2**_KEPT_BITS), exponent - _KEPT_BITS)
    return _joined([Counted(values, counted.counts)])


class Pile:
    """Any number of scores in bounded memory. What it settles to does not depend on their order."""

    def __init__(self, scores: np.ndarray) -> None:
        self._uncounted, self._size = [scores], len(scores)
        self._counted: list[Counted] = []
        self._is_rounded = False

    def add(self, other: "Pile") -> None:
        """`other` has never settled."""
        self._uncounted += other._uncounted
        self._size += other._size
        if self._size > _MOST_UNCOUNTED:
            self.settle()

    def settle(self) -> None:
        counted = Pile.together([self])
        self._is_rounded |= len(counted.values) > MOST_DISTINCT
        self._counted = [_rounded(counted) if self._is_rounded else counted]
        self._uncounted, self._size = [counted.values[:0].copy()], 0

    @staticmethod
    def together(piles: Sequence["Pile"]) -> Counted:
        fresh = count_scores(np.concatenate([part for pile in piles for part in pile._uncounted]))
        settled = [counted for pile in piles for counted in pile._counted]
        return _joined([*settled, fresh]) if settled else fresh


def precision_and_hits(positive: Counted, negative: Counted) -> tuple[np.ndarray, np.ndarray]:
    """With the threshold at each positive score in turn, from the lowest."""
    hits = positive.counts[::-1].cumsum()[::-1]
    return hits / (hits + negative.counts.sum() - negative.below(positive.values)), hits


def ranking(positive: Counted, negative: Counted) -> dict[str, float]:
    """As scikit-learn defines them. NaN without both kinds."""
    if not (len(positive.values) and len(negative.values)):
        return {"roc_auc": np.nan, "average_precision": np.nan}
    positives, negatives = float(positive.counts.sum()), float(negative.counts.sum())
    beaten = (negative.below(positive.values) + negative.below(positive.values, "right")) / 2
    precision, _ = precision_and_hits(positive, negative)
    return {
        "roc_auc": float((positive.counts * beaten).sum() / positives / negatives),
        "average_precision": float((positive.counts * precision).sum() / positives),
    }
