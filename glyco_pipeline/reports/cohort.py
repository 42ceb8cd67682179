"""The cohort report: who is in the data, how complete it is, and how their glucose runs."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from glyco_pipeline.readers.files import POOLED_ID
from glyco_pipeline.reports import cohort_tables as tables
from glyco_pipeline.reports.blocks import Block, Link, Page, Table, Text, plural
from glyco_pipeline.reports.drawings import (
    Calendar,
    Cards,
    Flow,
    PersonCard,
    Profile,
    RangeBars,
    WearStrip,
    wear_strip,
)
from glyco_pipeline.reports.units import GlucoseUnit
from glyco_pipeline.scoring import cohort_metrics as consensus
from glyco_pipeline.settings.sections import Preparation

PEOPLE_A_PAGE = 50
_SHOWN_OF_MANY = 21  # as bars, every fifth percentile
_MOST_WARNINGS = 100


@dataclass(frozen=True)
class Description:
    """All that is kept of the recordings: a few kilobytes a person."""

    metrics: pd.DataFrame
    profiles: dict[str, np.ndarray]  # by person, and pooled
    strips: dict[str, WearStrip]
    periods: pd.DataFrame  # by person: how many are `dropped`, of what `total`, and `is_slow`

    @cached_property
    def people(self) -> pd.DataFrame:
        return tables.by_person(self.metrics)


def describe(recordings: Iterable[tuple[pd.DataFrame, pd.DataFrame]]) -> Description:
    """From each person's slots and periods, which are held one person at a time."""
    counts, profiles, strips, judged = [], {}, {}, {}
    pooled = np.zeros((), dtype=np.int64)
    for slots, periods in recordings:
        person, histogram = slots["patient_id"].iloc[0], consensus.daily_histogram(slots)
        counts += consensus.count_person(slots, periods)
        pooled = pooled + histogram
        profiles[person], strips[person] = consensus.daily_profile(histogram), wear_strip(periods)
        is_slow = periods["cadence_min"] == consensus.SLOW_CADENCE_MIN
        judged[person] = {
            "dropped": (~periods["is_kept"]).sum(),
            "total": len(periods),
            "is_slow": is_slow[periods["observed_slots"] > 0].mean() > 0.5,
        }
    return Description(
        consensus.consensus_metrics(pd.DataFrame(counts)),
        profiles | {POOLED_ID: consensus.daily_profile(pooled)},
        strips,
        pd.DataFrame.from_dict(judged, orient="index"),
    )


@dataclass(frozen=True)
class CohortReport:
    description: Description
    flow: Flow
    traits: dict[str, int]  # how many people have a format, or a stream besides glucose
    clinical: pd.DataFrame
    warnings: pd.DataFrame  # patient_id, which is empty for a whole file, and warning
    preparation: Preparation
    unit: GlucoseUnit

    def pages(self) -> Iterator[tuple[str, Page]]:
        """By file name. A large cohort's people get pages of their own, after index.html."""
        people = self.description.people
        groups = [
            people.iloc[at : at + PEOPLE_A_PAGE] for at in range(0, len(people), PEOPLE_A_PAGE)
        ]
        further = {f"people-{at}.html": group for at, group in enumerate(groups, 1) if groups[1:]}
        yield "index.html", self._index(further)
        for name, group in further.items():
            back = Link("index.html", "The cohort", "back to the whole report")
            sections: dict[str, list[Block]] = {
                "Each person": [back, *self._each_person(group)],
                "Wear": [self._calendar(group.index, "")],
            }
            yield name, Page(f"People {_span(group)}", "A part of the cohort report.", [], sections)

    def _index(self, further: dict[str, pd.DataFrame]) -> Page:
        metrics, people, unit = self.description.metrics, self.description.people, self.unit
        traits = {"Mostly a 15-minute sensor": self.description.periods["is_slow"].sum()}
        links = [
            Link(name, _span(group), f"figures, profiles and wear of {_people(len(group))}")
            for name, group in further.items()
        ]
        each_person: list[Block] = [self._spread(), *links] if links else self._each_person(people)
        sections: dict[str, list[Block]] = {
            "Summary": [
                Profile(
                    "Ambulatory glucose profile: all days folded onto 24 hours.",
                    self.description.profiles[POOLED_ID],
                    unit,
                ),
                RangeBars(
                    "Time in ranges.",
                    [(title, metrics.loc[POOLED_ID, key]) for key, title in tables.PERIODS.items()],
                    unit,
                ),
            ],
            "Who is in the data": [
                tables.characteristics_table(metrics, traits | self.traits, self.clinical, unit)
            ],
            "From files to windows": [self.flow],
            "Glucose by day and night": [
                tables.period_table(metrics, unit),
                tables.targets_table(metrics, unit),
            ],
            "Lows and highs": [tables.events_table(metrics, unit)],
            **({"Each person": each_person} if len(people) > 1 else {}),
            "Wear": self._wear(),
            "Reading warnings": self._warnings(),
            "Method": self._method(),
        }
        question = "Who is in the data, how complete is it, and how is their glucose?"
        return Page("The cohort", question, self._verdict(), sections)

    def _verdict(self) -> list[str]:
        people, periods = self.description.people, self.description.periods
        pooled, unit = self.description.metrics.loc[POOLED_ID, "all"], self.unit
        flagged = sum(bool(tables.shortfall(person)) for _, person in people.iterrows())
        least = f"{consensus.LEAST_DAYS} days and {consensus.LEAST_WEAR_PERCENT}% wear"
        who = f"{flagged:,} of them" if len(people) > 1 else "That"
        falls = "falls" if flagged == 1 else "fall"
        days = (
            f"{pooled['days']:,.0f} person-days"
            if len(people) > 1
            else f"{pooled['days']:,.1f} days"
        )
        in_range = people["time_in_range_percent"]
        spread = f" ({in_range.min():.0f}% to {in_range.max():.0f}% by person)"
        return [
            f"{_people(len(people))} gave {plural(int(pooled['readings']), 'reading')} over "
            f"{days}, with {pooled['wear_percent']:.0f}% wear. "
            + (f"{who} {falls} short of the {least} that the consensus asks for. " * bool(flagged))
            + f"The studies can use {periods['total'].sum() - periods['dropped'].sum():,} of "
            f"{periods['total'].sum():,} days and nights.",
            f"Glucose was in range {pooled['time_in_range_percent']:.0f}% of the time"
            f"{spread * (len(people) > 1)}, and under {unit.text(consensus.LOW)} for "
            f"{pooled['very_low_percent'] + pooled['low_percent']:.1f}%. The mean was "
            f"{unit.text(pooled['mean_mg_dl'])}, with "
            f"{tables.tenths(pooled['low_level_1_per_day'])} lows and "
            f"{tables.tenths(pooled['high_level_1_per_day'])} highs a day.",
        ]

    def _each_person(self, people: pd.DataFrame) -> list[Block]:
        cards = [
            PersonCard(
                name,
                f"{person['days']:,.1f} days, {person['wear_percent']:.0f}% wear, "
                f"mean {self.unit.text(person['mean_mg_dl'])}",
                tables.shortfall(person),
                Profile(f"Glucose profile of {name}", self.description.profiles[name], self.unit),
                RangeBars("", [(name, person)], self.unit),
            )
            for name, person in people.iterrows()
        ]
        return [
            Cards("Each person's profile and time in ranges.", cards),
            tables.people_table(people, self.unit),
        ]

    def _spread(self) -> RangeBars:
        ranked = self.description.people.sort_values("time_in_range_percent", kind="stable")
        shown = ranked.iloc[np.linspace(len(ranked) - 1, 0, _SHOWN_OF_MANY).round().astype(int)]
        caption = f"{len(shown)} people, evenly spaced from the most time in range to the least."
        return RangeBars(caption, list(shown.iterrows()), self.unit)

    def _calendar(self, names: Iterable[str], which: str) -> Calendar:
        caption = f"From each person's first date, days above and nights below. {which}"
        return Calendar(caption.strip(), [self.description.strips[name] for name in names])

    def _wear(self) -> list[Block]:
        periods, which = self.description.periods, ""
        names = periods.index
        if len(names) > PEOPLE_A_PAGE:
            names = (periods["dropped"] / periods["total"]).nlargest(_SHOWN_OF_MANY).index
            which = f"The {len(names)} people with the largest share dropped."
        rule = Text(
            f"The studies drop a day or night that lacks more than "
            f"{100 * self.preparation.max_missing_fraction:g}% of its slots: here "
            f"{periods['dropped'].sum():,} of {periods['total'].sum():,}. A recording's first and "
            "last often go, being partial. The metrics on this page use their readings too."
        )
        return [rule, self._calendar(names, which)]

    def _warnings(self) -> list[Block]:
        if self.warnings.empty:
            return [Text("Every file was read without a warning.")]
        shown = self.warnings.head(_MOST_WARNINGS)
        rows = [{"Person": row.patient_id, "Warning": row.warning} for row in shown.itertuples()]
        caption = f"{plural(len(self.warnings), 'warning')}."
        if len(shown) < len(self.warnings):
            caption = f"The first {len(shown)} of {caption} warnings.csv has them all."
        return [Table(caption, rows, label_columns=2)]

    def _method(self) -> list[Block]:
        preparation = self.preparation
        paragraphs = [
            "Metrics and events follow the international consensus (Battelino et al. 2019 and "
            "2023) and, for the GRI, Klonoff et al. 2022. Pooled figures count every reading once, "
            "so long recordings and 5-minute sensors weigh most. Medians count every person once.",
            "Wear is the share of readings present, of those that the sensor's cadence gives from "
            "the first to the last. Night is the recorded sleep, or without one "
            f"{preparation.default_night_start} to {preparation.default_night_end}.",
            f"An event ends after {consensus.RECOVERY_MIN} minutes back within its limit, and "
            "belongs to the day or night in which it starts. Level 1 includes the events that "
            f"reach level 2. Gaps of up to {consensus.LONGEST_BRIDGE_MIN} minutes are bridged, and "
            "a 15-minute sensor is judged on the quarter hours. The studies' episodes end at a "
            "15-minute gap and leave out dropped days and nights, so their counts differ.",
            "A profile has a point every half hour, from the readings of the hour around it.",
        ]
        return [Text(paragraph) for paragraph in paragraphs]


def _people(count: int) -> str:
    return plural(count, "person", "people")


def _span(people: pd.DataFrame) -> str:
    return " to ".join(dict.fromkeys([people.index[0], people.index[-1]]))
