"""Where an alarm's threshold goes: as early as it can warn, at no cost against the trend rule."""

from typing import NamedTuple

import numpy as np

from glyco_pipeline.scoring.timeline import AT_ALL, FALSE, IN_TIME, Timeline

# The shares of slots at which a candidate threshold is on, from one in 10,000 to nearly a third.
_SHARES_ON = np.geomspace(1e-4, 0.3, 200)


class Choice(NamedTuple):
    position: int | None  # None if every candidate has too many false alarms
    warns_as_often: bool  # of as many episodes as the trend rule, at any notice


def candidate_thresholds(scores: np.ndarray, step: int = 1) -> np.ndarray:
    """From quiet to noisy, on any scale of scores. An alarm is on above its threshold."""
    if not len(scores):
        return np.zeros(0)
    return np.unique(np.quantile(scores, 1 - _SHARES_ON[::step], method="lower"))[::-1]


def sweep(timelines: list[Timeline], scores: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The candidate thresholds of these patients' scores, and the three counts of each."""
    pairs = list(zip(timelines, scores, strict=True))
    thresholds = candidate_thresholds(
        np.concatenate([score[line.is_known] for line, score in pairs])
    )
    counts = [sum(line.three_counts(score > cut) for line, score in pairs) for cut in thresholds]
    return thresholds, np.array(counts).reshape(-1, 3)


def choose(counts: np.ndarray, trend: np.ndarray, most_false: float | None = None) -> Choice:
    """From the three counts of each candidate, and the trend rule's on the same slots.

    The most episodes warned in time, with no more false alarms than the rule (or `most_false`) and
    no fewer episodes warned at all. If no candidate does both, the false alarms come first.
    """
    is_quiet = counts[:, FALSE] <= (trend[FALSE] if most_false is None else most_false)
    does_both = is_quiet & (counts[:, AT_ALL] >= trend[AT_ALL])
    allowed = np.flatnonzero(does_both if does_both.any() else is_quiet)
    if not len(allowed):
        return Choice(None, False)
    best = min(
        allowed, key=lambda at: (-counts[at, IN_TIME], -counts[at, AT_ALL], counts[at, FALSE])
    )
    return Choice(int(best), bool(does_both.any()))
