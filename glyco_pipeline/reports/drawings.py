"""Blocks that the browser draws, from templates/drawings.html.

A picture from Matplotlib costs a tenth of a second and 50 kB, and its labels shrink with the
screen. These are for what is drawn once a person.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from glyco_pipeline.prepare.grid import runs
from glyco_pipeline.readers.values import MG_DL_PER_MMOL_L
from glyco_pipeline.reports.units import GlucoseUnit
from glyco_pipeline.scoring.cohort_metrics import HIGH, LOW, VERY_HIGH, VERY_LOW

_TOP_MG_DL = 400
NEARLY_COMPLETE = 0.1  # the most that a period may lack for the calendar's darker shade


@dataclass(frozen=True)
class Profile:
    """An ambulatory glucose profile."""

    caption: str
    curves: np.ndarray  # from `daily_profile`
    unit: GlucoseUnit

    def _points(self, curve: int, marks: range) -> str:
        depths = (_TOP_MG_DL - self.curves[curve]).clip(min=0)
        return " ".join(f"{mark},{depths[mark]:.0f}" for mark in marks)

    def _stretches(self) -> list[range]:
        return [range(*span) for span in zip(*runs(~np.isnan(self.curves[0]), 1), strict=True)]

    @property
    def view_box(self) -> str:
        return f"0 0 {self.curves.shape[1] - 1} {_TOP_MG_DL}"

    def line(self, curve: int) -> str:
        return "".join(f"M{self._points(curve, marks)}" for marks in self._stretches())

    def band(self, lower: int, upper: int) -> str:
        return "".join(
            f"M{self._points(lower, marks)} {self._points(upper, marks[::-1])}z"
            for marks in self._stretches()
        )

    @property
    def levels(self) -> list[tuple[str, str, bool]]:
        """The horizontal lines: label, distance from the top, and whether it is a limit."""
        highest = 20 * MG_DL_PER_MMOL_L if self.unit.is_molar else 350
        return [
            (self.unit.number(level), f"{1 - level / _TOP_MG_DL:.1%}", level in (LOW, HIGH))
            for level in (LOW, HIGH, VERY_HIGH, highest)
        ]


def range_names(unit: GlucoseUnit) -> dict[str, str]:
    """The five ranges that make up the whole, lowest first."""
    # In mmol/L the consensus prints 3.0 to 3.8 and 10.1 to 13.9.
    under_low, over_high = (LOW - 1, HIGH + 2) if unit.is_molar else (LOW - 1, HIGH + 1)
    number = unit.number
    return {
        "very_low": f"under {number(VERY_LOW)}",
        "low": f"{number(VERY_LOW)} to {number(under_low)}",
        "time_in_range": f"{number(LOW)} to {number(HIGH)}",
        "high": f"{number(over_high)} to {number(VERY_HIGH)}",
        "very_high": f"over {number(VERY_HIGH)}",
    }


@dataclass(frozen=True)
class RangeBars:
    """Time in the five ranges, a bar for each label."""

    caption: str
    bars: list[tuple[str, pd.Series]]  # a label, and a row of `consensus_metrics`
    unit: GlucoseUnit

    @property
    def ranges(self) -> dict[str, str]:
        return range_names(self.unit)


@dataclass(frozen=True)
class PersonCard:
    name: str
    summary: str
    flag: str
    profile: Profile
    bar: RangeBars


@dataclass(frozen=True)
class Cards:
    caption: str
    cards: list[PersonCard]


def day_of_recording(periods: pd.DataFrame) -> np.ndarray:
    """From 0 for each patient. A night, even one that starts after midnight, follows its day."""
    midpoint = periods["start_time"] + (periods["end_time"] - periods["start_time"]) / 2
    date = (midpoint - pd.Timedelta(hours=12) * periods["is_night"].astype(int)).dt.normalize()
    return (date - date.groupby(periods["patient_id"]).transform("min")).dt.days.to_numpy()


@dataclass(frozen=True)
class WearStrip:
    """One person's days above their nights, as a path for each state."""

    name: str
    first_date: str
    days: int
    paths: dict[str, str]


def wear_strip(periods: pd.DataFrame) -> WearStrip:
    day, is_night = day_of_recording(periods), periods["is_night"].to_numpy()
    cases = {
        "empty": periods["observed_slots"] == 0,
        "dropped": ~periods["is_kept"],
        "patchy": periods["missing_fraction"] > NEARLY_COMPLETE,
    }
    cells = np.full((2, day.max() + 1), "", dtype=object)
    cells[is_night.astype(int), day] = np.select(list(cases.values()), list(cases), "complete")
    paths = {
        state: "".join(
            f"M{start} {1 + 2 * row}h{end - start}"
            for row in (0, 1)
            for start, end in zip(*runs(cells[row] == state, 1), strict=True)
        )
        for state in (*cases, "complete")
    }
    first = periods.iloc[0]
    date = f"{first['start_time']:%Y-%m-%d}"
    return WearStrip(first["patient_id"], date, cells.shape[1], paths)


@dataclass(frozen=True)
class Calendar:
    caption: str
    strips: list[WearStrip]

    @property
    def days(self) -> int:
        return max(strip.days for strip in self.strips)

    @property
    def cell_days(self) -> int:
        """Days between two rules: as fine as stays legible."""
        return next((step for step in (1, 7, 28) if self.days <= 62 * step), 364)

    @property
    def states(self) -> dict[str, str]:
        return {
            "complete": f"kept, at most {NEARLY_COMPLETE:.0%} missing",
            "patchy": "kept, more missing",
            "dropped": "dropped",
            "empty": "no reading",
        }


@dataclass(frozen=True)
class Stage:
    count: int
    name: str
    losses: dict[str, int]  # what does not reach the next stage, by reason


@dataclass(frozen=True)
class Flow:
    """Chains of stages, each from what came in to what is used."""

    caption: str
    chains: dict[str, list[Stage]]


Drawing = Profile | RangeBars | Cards | Calendar | Flow
