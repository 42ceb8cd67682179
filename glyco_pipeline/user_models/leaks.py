"""Find out whether what a user's code makes of a row depends on later rows."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glyco_pipeline.reports.blocks import plural
from glyco_pipeline.settings.sections import SLOTS_PER_DAY, Preparation
from glyco_pipeline.user_models.leak_probes import Probe, plan_probes

RowFunction = Callable[[pd.DataFrame], pd.DataFrame]  # gives a row of numbers for each row
MOST_PEOPLE = 100
UNSEEDED = "it is not repeatable"
SEED_ADVICE = "Seed its randomness, and keep nothing from one call to the next"
_TOLERANCE_SD = 1e-4
_MOST_SECONDS, _MOST_SECONDS_A_PERSON = 600, 30
_FEW_PROBES = 300
_CLOCK_SHIFT = pd.DateOffset(years=28)  # after which dates fall on the same weekdays


class Person(NamedTuple):
    name: str
    frame: pd.DataFrame  # by time, as the function is given it
    readings: pd.Series  # on the same rows; NaN where there is none


def passed(note: str) -> dict[str, Any]:
    return {"passed": True, "note": note, "refusal": None}


def refused(note: str) -> dict[str, Any]:
    return {"passed": False, "note": note, "refusal": note}


def _spread(values: np.ndarray) -> float:
    """The SD without the outermost values, of which a single huge one would hide any change."""
    numbers = values[np.isfinite(values)]
    return float(numbers.clip(*np.quantile(numbers, [0.01, 0.99])).std()) if len(numbers) else 0


def _rounding(before: np.ndarray, after: np.ndarray) -> float:
    """How far arithmetic on a whole column, such as a Fourier transform, can move any value."""
    numbers = np.concatenate([before, after])
    numbers = numbers[np.isfinite(numbers)]
    is_single = (numbers.astype(np.float32) == numbers).all()
    return (1e-6 if is_single else 1e-12) * np.abs(numbers).max(initial=0)


def first_change(whole: pd.DataFrame, other: pd.DataFrame, rows: int) -> str | None:
    """In words, a value among the first `rows` that is not the same in both."""
    if not whole.columns.equals(other.columns):  # dummies of what has not happened yet, say
        whole, other = (table.loc[:, ~table.columns.duplicated()] for table in (whole, other))
        whole, other = whole.align(other, "inner", axis=1)
    before, after = whole.to_numpy(), other.to_numpy()
    old, new = before[:rows], after[:rows]
    is_unequal = (old != new) & ~(np.isnan(old) & np.isnan(new))
    for at in np.flatnonzero(is_unequal.any(axis=0)):
        allowed = _TOLERANCE_SD * _spread(before[:, at]) + _rounding(before[:, at], after[:, at])
        is_same = np.isclose(old[:, at], new[:, at], rtol=0, atol=allowed, equal_nan=True)
        if not is_same.all():
            row = int(np.argmin(is_same))
            return (
                f"{whole.columns[at]!r} at {whole.index[row]} goes from {old[row, at]:.7g} "
                f"to {new[row, at]:.7g}"
            )
    return None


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
                return f"{change} when patient {person.name}'s data after {time} {probe}"
        return None


def _randomness(person: Person, whole: pd.DataFrame, again: pd.DataFrame) -> str | None:
    change = first_change(whole, again, len(whole))
    return change and (
        f"{UNSEEDED}: the input {change} when it is computed twice from the same data of patient "
        f"{person.name}. {SEED_ADVICE}"
    )


def _clock_warning(function: RowFunction, person: Person, whole: pd.DataFrame) -> str | None:
    moved = _attempt(function, person.frame.set_axis(person.frame.index + _CLOCK_SHIFT))
    change = "the function fails" if moved is None else first_change(whole, moved, len(whole))
    return change and (
        f"Its features depend on the date: {change} when patient {person.name}'s clock is moved by "
        "28 years. That is harmless for a diary or a calendar. But if they look up a table that "
        "was made from the recordings, it may hold the future, and the scores cannot be trusted"
    )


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
    seconds = min(_MOST_SECONDS_A_PERSON, _MOST_SECONDS / count)
    of_clock, is_slow = None, False
    for person in people:
        whole, started = function(person.frame.copy()), perf_counter()
        again = function(person.frame.copy())
        affordable = int(seconds / (perf_counter() - started))
        if randomness := _randomness(person, whole, again):
            return refused(randomness) | {"warnings": []}
        probes = plan_probes(person.frame, whole, person.readings, limits, affordable)
        is_slow |= affordable < _FEW_PROBES
        if leak := probing.first_leak(person, whole, probes):
            # What is drawn at random on import differs between two copies, and is no leak.
            randomness = _randomness(person, whole, fresh_copy()(person.frame.copy()))
            return refused(randomness or f"it reads the future: the input {leak}") | {
                "warnings": []
            }
        of_clock = of_clock or _clock_warning(function, person, whole)

    cautions = [of_clock] if of_clock else []
    if is_slow:
        cautions.append("Its features are slow to compute, so they got fewer probes for leaks")
    if probing.failed > probing.compared:
        cautions.append("Its features failed on most probes, so a leak may have gone unseen")
    probes_made, of_people = plural(probing.compared, "probe"), plural(count, "person", "people")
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
