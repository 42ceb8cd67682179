"""Find and match events on one patient's gapless grid. Positions are slot numbers."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from glyco_pipeline.prepare.grid import runs
from glyco_pipeline.settings.sections import Scoring

_NEVER = np.array([np.iinfo(np.int32).max])


def find_episodes(is_beyond: np.ndarray, run_slots: int) -> tuple[np.ndarray, np.ndarray]:
    """Starts and exclusive ends: a run beyond the limit opens one, a run that is not closes it."""
    recoveries = np.append(runs(~is_beyond, run_slots)[0], len(is_beyond))
    openings = runs(is_beyond, run_slots)[0]
    ends, first = np.unique(recoveries[np.searchsorted(recoveries, openings)], return_index=True)
    return openings[first], ends


def episode_levels(values: np.ndarray, run_slots: int) -> np.ndarray:
    """For any limit at once: a slot lies in an episode below that limit just if its level does.

    The level stays where it is until a whole run of values lies to one side of it.
    """
    padded = np.append(np.where(np.isnan(values), np.inf, values), [np.inf] * (run_slots - 1))
    ahead = sliding_window_view(padded, len(values))
    # Each slot clips the level before it to a range. Two clips in a row are one clip, so the
    # slots covered double each round, until nothing earlier can matter any more.
    least, most, reach = ahead.min(axis=0), ahead.max(axis=0), 1
    while (least[reach:] < most[reach:]).any():
        least[reach:], most[reach:] = (
            np.minimum(np.maximum(earlier[:-reach], least[reach:]), most[reach:])
            for earlier in (least, most)
        )
        reach *= 2
    return most


@dataclass(frozen=True)
class Matches:
    """The paper's matching of predicted to actual events."""

    matched_actual: np.ndarray
    distances: np.ndarray  # predicted - actual, so negative is early
    false_positives: np.ndarray
    false_negatives: np.ndarray


def match_published(is_beyond: np.ndarray, decision: np.ndarray, rules: Scoring) -> Matches:
    """In time order, each predicted event takes the nearest unused actual one in tolerance."""
    actual, events = (runs(flags, rules.run_slots)[0] for flags in (is_beyond, decision))
    begins = actual.searchsorted(events - rules.match_late_slots, side="right").tolist()
    ends = actual.searchsorted(events + rules.match_early_slots).tolist()
    starts, is_used = actual.tolist(), [False] * len(actual)
    matched, distances, unmatched = [], [], []
    for predicted, begin, end in zip(events.tolist(), begins, ends, strict=True):
        free = [(abs(predicted - starts[at]), at) for at in range(begin, end) if not is_used[at]]
        if not free:
            unmatched.append(predicted)
            continue
        _, nearest = min(free)
        is_used[nearest] = True
        matched.append(starts[nearest])
        distances.append(predicted - starts[nearest])
    return Matches(
        np.array(matched, dtype=int),
        np.array(distances, dtype=int),
        np.array(unmatched, dtype=int),
        actual[~np.array(is_used, dtype=bool)],
    )


def sound_alarms(is_wanted: np.ndarray, snooze_slots: int) -> np.ndarray:
    """The slots where an alarm is wanted and none sounded in the previous `snooze_slots`."""
    find, sounded = is_wanted.astype(bool, copy=False).tobytes().find, []
    at = find(1)
    while at >= 0:
        sounded.append(at)
        at = find(1, at + snooze_slots + 1)
    return np.array(sounded, dtype=np.int64)


def alarm_opportunities(
    is_predicted: np.ndarray, is_beyond: np.ndarray, starts: np.ndarray, ends: np.ndarray
) -> np.ndarray:
    """Prediction slots outside every episode whose reading is still within the limit."""
    is_open = is_predicted & ~is_beyond
    for start, end in zip(starts.tolist(), ends.tolist(), strict=True):
        is_open[start:end] = False
    return is_open


def count_between(positions: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """How many of the sorted `positions` lie in each inclusive range."""
    return np.searchsorted(positions, last, side="right") - np.searchsorted(positions, first)


def is_scored(starts: np.ndarray, is_open: np.ndarray, rules: Scoring) -> np.ndarray:
    """For each episode, whether an alarm could have sounded within the longest lead before it."""
    return count_between(np.flatnonzero(is_open), starts - rules.max_lead_slots, starts - 1) > 0


def earliest_leads(starts: np.ndarray, alarms: np.ndarray, max_lead_slots: int) -> np.ndarray:
    """For each episode, the notice in slots of the earliest alarm in reach; 0 without one."""
    padded = np.concatenate([alarms, _NEVER])
    return np.maximum(starts - padded[alarms.searchsorted(starts - max_lead_slots)], 0)


def judge_alarms(
    alarms: np.ndarray, starts: np.ndarray, has_truth: np.ndarray, rules: Scoring
) -> np.ndarray:
    """`true` if an episode follows, else `false`, or `unknown` where too little truth follows."""
    ahead = (alarms + 1, alarms + rules.max_lead_slots)
    is_known = count_between(np.flatnonzero(has_truth), *ahead) >= rules.false_alarm_truth_slots
    is_followed = count_between(starts, *ahead) > 0
    return np.where(is_followed, "true", np.where(is_known, "false", "unknown"))
