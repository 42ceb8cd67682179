"""Shared machinery for exports that are tables: a format names its columns, and this reads them.

A format gives each column one of these roles, or a role of its own that its `interpret` settles.

- `time`, with or without `date`; or `utc`, perhaps with a local `time` or an `offset` in minutes
- `glucose` from a sensor and `meter` from a finger, in the header's unit or in that of `unit`
- `bolus`, `extended` and `long` in U, and `carbs` in g
- `rate` in U/h, until the next or for `duration` minutes; `kind` tells a temporary one
- `serial`, which is never stored
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from glyco_pipeline.errors import UnreadableFile
from glyco_pipeline.readers.identity import Person
from glyco_pipeline.readers.naming import id_of_export
from glyco_pipeline.readers.recording import REPEAT, Format, Recording
from glyco_pipeline.readers.rows import Streams, events, is_echo, recordings, spans
from glyco_pipeline.readers.sheets import (
    Header,
    Record,
    distinct_cells,
    find_header,
    is_wordy,
    read_rows,
    sections,
    stack_sections,
    unquoted_records,
)
from glyco_pipeline.readers.source import Source
from glyco_pipeline.readers.times import join_date_and_time, minutes, with_local_times, with_times
from glyco_pipeline.readers.values import (
    MG_DL,
    MMOL_L,
    amounts,
    decide_unit,
    in_mg_dl,
    numbers,
    sensor_readings,
    unit_in,
)
from glyco_pipeline.readers.vocabulary import SUSPENDED, TEMPORARY, says

Places = dict[str, int | None]

_TEXTS = ("time", "offset", "glucose", "meter", "unit", "kind")
_AMOUNTS = ("bolus", "extended", "long", "carbs", "rate", "duration")
_HIGHEST_MMOL_L = 35


def layout(*required: str, **columns: str) -> Callable[[Header], Places | None]:
    """Finds these columns, given in their usual order, in a header that has the required ones."""
    usual = {role: place for place, role in enumerate(columns)}

    def places(header: Header) -> Places | None:
        found = header.locate_renamed(columns, usual)
        return None if any(found[role] is None for role in required) else found

    return places


def with_roles(rows: pd.DataFrame) -> pd.DataFrame:
    """Rows of text with every role, and amounts as numbers."""
    rows = rows.assign(**{role: "" for role in (*_TEXTS, *_AMOUNTS) if role not in rows})
    return rows.assign(**{role: amounts(rows[role]) for role in _AMOUNTS})


def _units(source: Source, rows: pd.DataFrame) -> pd.Series:
    """Each row's unit: the one it states, if the readings agree. A lone finger stick cannot."""
    stated = rows["unit"].map({text: unit_in(text) or "" for text in rows["unit"].unique()})
    units = stated.mask(
        stated == "", np.where(numbers(rows["meter"]) < _HIGHEST_MMOL_L, MMOL_L, MG_DL)
    )
    readings = rows[rows["glucose"] != ""]
    for unit, alike in readings.groupby(stated):
        values = numbers(alike["glucose"])
        units[alike.index] = decide_unit(source, values, alike["source_line"], unit or None)
    return units


def common_streams(source: Source, rows: pd.DataFrame) -> Streams:
    """The streams of rows `with_roles` and times. They may give `start` and `end` as times too."""
    units = _units(source, rows)
    sensor = sensor_readings(rows["glucose"], units)
    is_repeat = is_echo(rows["time"], sensor["glucose_mg_dl"].round())
    end = rows["time"] + minutes(rows["duration"])
    end = rows["end"].fillna(end) if "end" in rows else end
    start = rows["start"].fillna(rows["time"]) if "start" in rows else rows["time"]
    has = {role: rows[role].fillna(0) != 0 for role in ("bolus", "extended", "long", "carbs")}
    if (has["extended"] & end.isna()).any():
        source.warn("extended boluses have no duration, so each counts whole at its start")
    at_once = spans(rows, has["bolus"], kind="normal", dose_u=rows["bolus"])
    spread = spans(
        rows.assign(time=start),
        has["extended"],
        end.fillna(start),
        kind="square",
        dose_u=rows["extended"],
    )
    has_rate = rows["rate"].notna()
    is_temporary = has_rate & end.notna() & says(rows["kind"], f"{TEMPORARY}|{SUSPENDED}")
    meter = in_mg_dl(numbers(rows["meter"]), units)
    return {
        "glucose": events(rows, rows["glucose"] != "", np.where(is_repeat, REPEAT, ""), **sensor),
        "finger_sticks": events(rows, rows["meter"] != "", glucose_mg_dl=meter),
        "basal": events(rows, has_rate & ~is_temporary, rate_u_per_h=rows["rate"], until=end),
        "temp_basal": spans(rows, is_temporary, end, rate_u_per_h=rows["rate"]),
        "boluses": pd.concat([at_once, spread]),
        "long_acting": events(rows, has["long"], dose_u=rows["long"]),
        "meals": events(rows, has["carbs"], carbs_g=rows["carbs"]),
    }


@dataclass(frozen=True)
class TableExport:
    name: str
    # Each gives a header's columns by role: None if it is another's, empty if nothing is of use.
    layouts: tuple[Callable[[Header], Places | None], ...]
    interpret: Callable[[Source, pd.DataFrame], pd.DataFrame] = lambda _, rows: rows
    person: Callable[[Header], str] = lambda _: ""  # from the rows above the first header
    date_order: Callable[[Source, Header, pd.DataFrame], str | None] = lambda *_: None
    part: str | None = None  # for an export of several files, what tells their names apart
    subfolder: str | None = None
    applies_to: Callable[[Source], bool] = lambda _: True  # where layouts alone do not tell
    ends_in_free_text: bool = False

    def _places(self, header: Header) -> Places | None:
        found = (places(header) for places in self.layouts if is_wordy(header.cells))
        return next((places for places in found if places is not None), None)

    def _recognise(self, source: Source) -> list[tuple[Source, Header]] | None:
        """The file, or the sheets of a workbook, each with its first header."""
        if not self.applies_to(source):
            return None
        return [
            (sheet, header)
            for sheet in source.sheets or [source]
            if (header := find_header(sheet, lambda row: self._places(row) is not None))
        ] or None

    def _sections(
        self, found: list[tuple[Source, Header]]
    ) -> Iterator[tuple[Source, Header, Places, Iterator[Record]]]:
        def opens_section(header: Header) -> bool:
            return self._places(header) is not None or header.has(".*(time|date).*")

        for sheet, first in found:
            if self.ends_in_free_text:
                yield sheet, first, self._places(first) or {}, unquoted_records(sheet, first)
                continue
            for header, body in sections(sheet, first, opens_section):
                if (places := self._places(header)) is None:
                    sheet.warn(f"the section from line {header.line} is not known, and left out")
                yield sheet, header, places or {}, body

    def _read(self, source: Source, found: list[tuple[Source, Header]]) -> list[Recording]:
        parts = []
        for sheet, header, places, body in self._sections(found):
            used = {role: place for role, place in places.items() if role != "serial"}
            if used and len(rows := read_rows(sheet, header, used, body)):
                if places.get("unit") is None:
                    titles = (header.title(places.get(role)) for role in ("glucose", "meter"))
                    rows["unit"] = "".join(titles)
                parts.append(rows.assign(sheet=sheet.sheet_title))
        if not parts:
            return []  # an export has a file for each kind of record, even without any
        rows = with_roles(stack_sections(parts))
        if "date" in rows:
            rows["time"] = join_date_and_time(rows["date"], rows["time"])
        if "utc" in rows:
            rows = with_local_times(source, rows)
        else:
            rows = with_times(source, rows, usual_order=self.date_order(source, found[0][1], rows))
        patient_id = self.part and id_of_export(source, self.part, self.name, self.subfolder)
        rows = self.interpret(source, rows)
        return recordings(
            source, self.name, rows, lambda own: common_streams(source, own), patient_id
        )

    def _identify(self, source: Source, found: list[tuple[Source, Header]]) -> Person:
        serials: list[str] = []
        with suppress(UnreadableFile):
            for _, _, places, body in self._sections(found):
                serials += distinct_cells(body, places.get("serial"))
        return Person(tuple(filter(None, [self.person(found[0][1])])), tuple(serials))

    @property
    def format(self) -> Format[list[tuple[Source, Header]]]:
        return Format(
            self.name,
            self._recognise,
            self._read,
            identify=self._identify,
            hides_folders=True,
            part=self.part,
            joins_sheets=True,
        )
