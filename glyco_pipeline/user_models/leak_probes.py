"""Ways to take a frame's future away, and the slots at which a leak is likeliest to show."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import zip_longest
from typing import Literal

import numpy as np
import pandas as pd

from glyco_pipeline.prepare.windows import is_beyond
from glyco_pipeline.scoring.cohort_metrics import VERY_HIGH, VERY_LOW
from glyco_pipeline.settings.sections import EVENTS, SLOTS_PER_DAY, Preparation

Future = Literal["cut", "held", "low", "high"]
_WORDS = {
    "cut": "is cut away",
    "held": "is held level",
    "low": "is replaced by glucose of 20 and no doses",
    "high": "is replaced by glucose of 600 and huge doses",
}
_VALUES = {
    "low": {"glucose_mg_dl": 20, "bolus_u": 0, "basal_u": 0, "carbs_g": 0},
    "high": {"glucose_mg_dl": 600, "bolus_u": 50, "basal_u": 5, "carbs_g": 300},
}
_STANDOUTS_A_COLUMN, _MOST_STANDOUTS = 6, 200
_APPROACHES_A_LIMIT, _RANDOM_SLOTS, _REPLACED_PLACES = 75, 300, 12
_APPROACHES_A_FAR_LIMIT, _TURNS_A_KIND = 30, 20


@dataclass(frozen=True)
class Probe:
    """Keeps a frame's rows up to the position `last`, and does `future` to the rest."""

    last: int
    future: Future
    aim: str

    def __str__(self) -> str:
        return f"{_WORDS[self.future]} (probe: {self.aim})"

    def applied_to(self, frame: pd.DataFrame) -> pd.DataFrame:
        if self.future == "cut":
            return frame.iloc[: self.last + 1].copy()
        values = frame.to_numpy(copy=True)
        if self.future == "held":
            values[self.last + 1 :] = values[self.last]
        for name, value in _VALUES.get(self.future, {}).items():
            values[self.last + 1 :, frame.columns == name] = value
        return pd.DataFrame(values, frame.index, frame.columns)


def _in_turns(rankings: list[list[int]]) -> list[int]:
    """The first of each, then the second of each, and so on."""
    return [at for turn in zip_longest(*rankings) for at in turn if at is not None]


def _standouts(table: pd.DataFrame, rng: np.random.Generator) -> list[int]:
    """Rows at which a column jumps most, is most extreme, or starts or stops being a number."""
    shuffled = rng.permutation(len(table))  # or ties would all go to the first rows
    rankings = []
    for values in table.to_numpy(float).T:
        is_number = np.isfinite(values)
        numbers = np.where(is_number, values, np.nan)
        jumps = np.abs(np.diff(numbers, prepend=numbers[0]))
        turns = np.diff(is_number, prepend=is_number[0]).astype(float)
        for sizes in (
            (jumps, numbers, -numbers, turns) if turns.any() else (jumps, numbers, -numbers)
        ):
            largest = np.argsort(-sizes[shuffled], kind="stable")[:_STANDOUTS_A_COLUMN]
            rankings.append(shuffled[largest].tolist())
    return _in_turns(rankings)


def _approaches(readings: pd.Series, limits: Preparation, rng: np.random.Generator) -> list[int]:
    """Rows just before glucose passes a limit, 54 or 250, and then rows up to an hour before."""
    observed, rankings = np.flatnonzero(readings.notna()), []
    values = readings.to_numpy()[observed]
    wanted = [(is_beyond(values, event, limits), _APPROACHES_A_LIMIT) for event in EVENTS]
    wanted += [(far, _APPROACHES_A_FAR_LIMIT) for far in (values < VERY_LOW, values > VERY_HIGH)]
    for beyond, most in wanted:
        crossings = rng.permutation(observed[1:][beyond[1:] & ~beyond[:-1]])
        before = [int(at) - slots for slots in (1, 3, 6, 2, 4, 9, 12) for at in crossings]
        rankings.append(before[:most])
    return _in_turns(rankings)


def _sharpest_turns(readings: pd.Series) -> list[int]:
    """Rows of the largest spikes, bends and swings: those that cleaning or smoothing changes."""
    observed = np.flatnonzero(readings.notna())
    steps = np.diff(readings.to_numpy()[observed])
    into, out = steps[:-1], steps[1:]
    spikes = np.where(into * out < 0, np.minimum(np.abs(into), np.abs(out)), 0)
    rankings = [
        observed[1:-1][np.argsort(-sizes, kind="stable")[:_TURNS_A_KIND]].tolist()
        for sizes in (spikes, np.abs(out - into), np.abs(into))
    ]
    return _in_turns(rankings)


def _every_level(readings: pd.Series, rng: np.random.Generator) -> list[int]:
    """Rows whose steps to the next reading, between them, pass every mg/dL up and down."""
    observed, rows = np.flatnonzero(readings.notna()), []
    values = readings.to_numpy()[observed].round()
    for rising in (values, -values):
        now, then, reached = rising[:-1], rising[1:], -np.inf
        while (goes_higher := (then > now) & (then > reached)).any():
            level = max(reached, now[goes_higher].min())
            at = rng.choice(np.flatnonzero(goes_higher & (now <= level)))
            rows.append(int(observed[at]))
            reached = then[at]
    return rng.permutation(rows).tolist()


def _round_the_clock(readings: pd.Series, rng: np.random.Generator) -> list[int]:
    """Random rows with a reading, no time of day twice before each has had its turn."""
    drawn = pd.Series(rng.permutation(np.flatnonzero(readings.notna())))
    turn = drawn.groupby(drawn % SLOTS_PER_DAY).cumcount()
    return drawn[turn.sort_values(kind="stable").index[:_RANDOM_SLOTS]].tolist()


def _aimed(
    frame: pd.DataFrame, outputs: pd.DataFrame, readings: pd.Series, limits: Preparation
) -> Iterator[tuple[str, Future, list[int]]]:
    """Each aim, with what is done to the future, and its rows from the most telling on."""
    rng = np.random.default_rng(0)
    around = [row for at in _standouts(outputs, rng) for row in (at, at - 1)]
    yield "its own jumps and extremes", "cut", around[:_MOST_STANDOUTS]
    approaches, anywhere = _approaches(readings, limits, rng), _round_the_clock(readings, rng)
    yield "the approach to a low or a high", "cut", approaches
    recorded = frame.loc[:, frame.columns.isin(_VALUES["high"])].assign(reading=readings)
    before = [at - 1 for at in _standouts(recorded, rng)]
    yield "the largest doses, swings and gaps", "cut", before[:_MOST_STANDOUTS]
    yield "the sharpest turns of glucose", "cut", _sharpest_turns(readings)
    yield "every level of glucose", "cut", _every_level(readings, rng)
    yield "a random slot", "cut", anywhere
    # The first reading shows a start that was filled backwards.
    first = int(readings.notna().argmax())
    places = [first, *_in_turns([anywhere, approaches, around])[: _REPLACED_PLACES - 1]]
    yield "another future", "low", places
    yield "another future", "high", places


def plan_probes(
    frame: pd.DataFrame,
    outputs: pd.DataFrame,
    readings: pd.Series,
    limits: Preparation,
    most: int,
) -> list[Probe]:
    """The probes for a function that made `outputs` of `frame`, in order of time.

    Each ends at a reading, as nothing is predicted elsewhere. If there are more than `most`, every
    aim gives up the same share of its own, but keeps two.
    """
    observed = np.flatnonzero(readings.notna())
    aimed = list(_aimed(frame, outputs, readings, limits))
    share = most / sum(len(rows) for _, _, rows in aimed)
    probes: dict[tuple[int, Future], Probe] = {}
    for aim, future, rows in aimed:
        for row in rows[: max(2, int(share * len(rows)))]:
            readings_so_far = int(observed.searchsorted(row, "right"))
            last = int(observed[max(readings_so_far - 1, 0)])
            if last < len(frame) - 1:
                probes.setdefault((last, future), Probe(last, future, aim))
    return sorted(probes.values(), key=lambda probe: probe.last)
