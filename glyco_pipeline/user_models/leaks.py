"""Find out whether what a user's code makes of a row depends on later rows."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from time import perf_counter, thread_time
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glyco_pipeline.reports.blocks import plural
from glyco_pipeline.settings.sections import SLOTS_PER_DAY, Preparation
from glyco_pipeline.user_models.changes import first_change
from glyco_pipeline.user_models.leak_probes import Probe, plan_probes

RowFunction = Callable[[pd.DataFrame], pd.DataFrame]  # gives a row of numbers for each row
MOST_PEOPLE = 100
UNSEEDED = "it is not repeatable"
SEED_ADVICE = "Seed its randomness, and keep nothing from one call to the next"
_MOST_SECONDS, _MOST_SECONDS_A_PERSON = 600, 30
_QUICK_SECONDS = 0.05  # a call; such a function gets every probe, however many people there are
_BUSIEST = 10  # how many times longer than its CPU time a call may take on a busy machine
_FEW_PROBES, _EVERY_PROBE = 300, 10_000
_CLOCK_SHIFT = pd.DateOffset(years=28)  # after which dates fall on the same weekdays


class Person(NamedTuple):
    name: str
    frame: pd.DataFrame  # by time, as the function is given it
    readings: pd.Series  # on the same rows; NaN where there is none


def passed(note: str) -> dict[str, Any]:
    return {"passed": True, "note": note, "refusal": None}


def refused(note: str) -> dict[str, Any]:
    return {"passed": False, "note": note, "refusal": note}


def not_checked(reason: str) -> dict[str, Any]:
    """Nothing could be compared. That warns, and blocks nothing."""
    return {"passed": False, "note": f"not checked, as {reason}", "refusal": None}


def _attempt(function: RowFunction, frame: pd.DataFrame) -> pd.DataFrame | None:
    """None if it fails, as an honest function may on a frame that no recording would give."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return function(frame)
    except Exception:
        return None


@dataclass
class Probing:
    """Runs probes on a copy of a function that has seen no whole recording, and counts them."""

    fresh_copy: Callable[[], RowFunction]
    shortest_cut: float  # in rows; before that the future is held level instead
    compared: int = 0
    failed: int = 0

    def __post_init__(self) -> None:
        self._function = self.fresh_copy()

    def _outputs(
        self, function: RowFunction, frame: pd.DataFrame, probe: Probe
    ) -> tuple[Probe, pd.DataFrame | None]:
        if probe.future == "cut":
            is_long_enough = probe.last + 1 >= self.shortest_cut
            outputs = _attempt(function, probe.applied_to(frame)) if is_long_enough else None
            if outputs is not None:
                return probe, outputs
            probe = replace(probe, future="held")
        return probe, _attempt(function, probe.applied_to(frame))

    def first_leak(self, person: Person, whole: pd.DataFrame, probes: list[Probe]) -> str | None:
        """In words, the first value of `whole` that changes with its future."""
        for planned in probes:
            probe, outputs = self._outputs(self._function, person.frame, planned)
            if outputs is None:
                self.failed += 1
                continue
            self.compared += 1
            if not first_change(whole, outputs, probe.last + 1):
                continue
            # An honest function's cache may hold the made-up future of an earlier probe.
            probe, outputs = self._outputs(self.fresh_copy(), person.frame, planned)
            if outputs is not None and (change := first_change(whole, outputs, probe.last + 1)):
                time = person.frame.index[probe.last]
                return (
                    f"{change} when patient {person.name}'s data after {time} {probe}{change.hint}"
                )
        return None


def _randomness(person: Person, whole: pd.DataFrame, again: pd.DataFrame) -> str | None:
    change = first_change(whole, again, len(whole))
    if not change:
        return None
    return (
        f"{UNSEEDED}: the input {change} when it is computed twice from the same data of patient "
        f"{person.name}. {SEED_ADVICE}"
    )


def _clock_warning(function: RowFunction, person: Person, whole: pd.DataFrame) -> str | None:
    moved = _attempt(function, person.frame.set_axis(person.frame.index + _CLOCK_SHIFT))
    change = "the function fails" if moved is None else first_change(whole, moved, len(whole))
    if not change:
        return None
    return (
        f"Its features depend on the date: {change} when patient {person.name}'s clock is moved by "
        "28 years. That is harmless for a diary or a calendar. But if they look up a table that "
        "was made from the recordings, it may hold the future, and the scores cannot be trusted"
    )


def _timed(function: RowFunction, frame: pd.DataFrame) -> tuple[pd.DataFrame, float]:
    """Its outputs, and its CPU seconds, which other work on the machine does not stretch.

    A function that mostly waits, for a server or for other processes, is charged by the clock.
    """
    copy, by_clock, by_cpu = frame.copy(), perf_counter(), thread_time()
    outputs = function(copy)
    return outputs, max(thread_time() - by_cpu, (perf_counter() - by_clock) / _BUSIEST)


def _affordable_probes(seconds_a_call: float, people: int) -> int:
    if seconds_a_call <= _QUICK_SECONDS:
        return _EVERY_PROBE
    return int(min(_MOST_SECONDS_A_PERSON, _MOST_SECONDS / people) / seconds_a_call)


def check_features(
    function: RowFunction,
    fresh_copy: Callable[[], RowFunction],
    people: Iterable[Person],
    count: int,
    limits: Preparation,
) -> dict[str, Any]:
    """Probe a feature function on `count` people. Gives `passed`, `note`, `refusal`, `warnings`.

    `fresh_copy` gives the function anew, with no memory of the frames that it has been given.
    """
    # Functions often treat a frame of under a day in some way of their own.
    probing = Probing(fresh_copy, shortest_cut=SLOTS_PER_DAY)
    of_clock, is_slow, probed = None, False, 0
    for person in people:
        whole, seconds = _timed(function, person.frame)
        again, seconds_again = _timed(function, person.frame)
        affordable = _affordable_probes(min(seconds, seconds_again), count)
        if randomness := _randomness(person, whole, again):
            return refused(randomness) | {"warnings": []}
        probes = plan_probes(person.frame, whole, person.readings, limits, affordable)
        is_slow |= affordable < _FEW_PROBES
        compared_before = probing.compared
        if leak := probing.first_leak(person, whole, probes):
            # What is drawn at random on import differs between two copies, and is no leak.
            randomness = _randomness(person, whole, fresh_copy()(person.frame.copy()))
            return refused(randomness or f"it reads the future: the input {leak}") | {
                "warnings": []
            }
        probed += probing.compared > compared_before
        of_clock = of_clock or _clock_warning(function, person, whole)

    cautions = [of_clock] if of_clock else []
    if probed < count:
        missed = plural(count - probed, "person", "people")
        cautions.append(f"Its features were not checked for leaks on {missed}: no probe ran")
    if not probed:
        return not_checked("its features failed on every probe") | {"warnings": cautions}
    if is_slow:
        cautions.append("Its features are slow to compute, so they got fewer probes for leaks")
    if probing.failed > probing.compared:
        cautions.append("Its features failed on most probes, so a leak may have gone unseen")
    probes_made, of_people = plural(probing.compared, "probe"), plural(probed, "person", "people")
    note = f"its features stayed the same in {probes_made} of {of_people}"
    return passed(note) | {"warnings": cautions}


def check_rows(function: RowFunction, person: Person, limits: Preparation) -> str | None:
    """In words, how a fitted model's output for a row depends on later rows of the same batch.

    Every batch has the same shape, as arithmetic and the breaking of ties can vary with it.
    """
    frame, rng = person.frame, np.random.default_rng(0)
    whole, probing = function(frame), Probing(lambda: function, shortest_cut=np.inf)
    # Nearly every model takes each row by itself, which three calls are enough to show.
    is_kept = rng.random(len(frame)) < 0.5
    others = [Probe(-1, future, "").applied_to(frame) for future in ("low", "high")]
    for other in (frame.sample(frac=1, random_state=rng), *others):
        mixed = frame.copy()
        mixed.iloc[~is_kept] = other.to_numpy()[~is_kept]
        outputs = _attempt(function, mixed)
        if outputs is not None and first_change(whole[is_kept], outputs[is_kept], len(frame)):
            probes = plan_probes(frame, whole, person.readings, limits, _FEW_PROBES)
            return probing.first_leak(person, whole, probes)
    return None
