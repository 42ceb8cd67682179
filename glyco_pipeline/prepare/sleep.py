"""Split a recording into nights and days from its reported and sensed sleep."""

from datetime import datetime, timedelta
from functools import cache
from itertools import pairwise

import pandas as pd

from glyco_pipeline.settings.sections import Preparation

Span = tuple[datetime, datetime]  # the standard type calculates ten times as fast as pandas'
DAY = timedelta(days=1)


def sleep_blocks(sleep: pd.DataFrame, settings: Preparation) -> list[Span]:
    """Join one source's intervals, and keep the blocks long enough to be a night."""
    edges = (sleep[name].to_numpy("datetime64[us]").tolist() for name in ("start_time", "end_time"))
    pairs = zip(*edges, strict=True)
    pause = timedelta(minutes=settings.sleep_join_min)
    blocks: list[Span] = []
    for start, end in sorted((min(pair), max(pair)) for pair in pairs):
        if blocks and start - blocks[-1][1] <= pause:
            blocks[-1] = (blocks[-1][0], max(blocks[-1][1], end))
        else:
            blocks.append((start, end))
    shortest = timedelta(hours=settings.sleep_min_hours)
    longest = timedelta(hours=settings.sleep_max_hours)
    return [(start, end) for start, end in blocks if shortest <= end - start <= longest]


@cache
def _since_midnight(start_clock: str, end_clock: str) -> tuple[timedelta, timedelta]:
    start, end = (pd.Timedelta(f"{at}:00").to_pytimedelta() for at in (start_clock, end_clock))
    if start < DAY / 2:
        start += DAY
    while end <= start:
        end += DAY
    return start, end


def _evening_span(date: datetime, start_clock: str, end_clock: str) -> Span:
    """Two clock times as a span of the night of `date`; a start before noon is past midnight."""
    start, end = _since_midnight(start_clock, end_clock)
    return date + start, date + end


def _longest_by_date(blocks: list[Span], settings: Preparation) -> dict[datetime, Span]:
    longest: dict[datetime, Span] = {}
    for start, end in blocks:
        midpoint = start + (end - start) / 2
        midnight = datetime(midpoint.year, midpoint.month, midpoint.day)
        for date in (midnight - days * DAY for days in range(3)):
            earliest, latest = _evening_span(
                date, settings.night_midpoint_from, settings.night_midpoint_until
            )
            rival = longest.get(date)
            if earliest <= midpoint < latest and (not rival or end - start > rival[1] - rival[0]):
                longest[date] = (start, end)
    return longest


def _choose_night(reported: Span | None, sensed: Span | None, default: Span) -> tuple[Span, str]:
    if reported and sensed:
        start, end = max(reported[0], sensed[0]), min(reported[1], sensed[1])
        return ((start, end), "intersection") if start < end else (reported, "reported_disjoint")
    if reported:
        return reported, "reported"
    if sensed:
        return sensed, "sensed"
    return default, "default"


def split_periods(
    sleep: pd.DataFrame, first: pd.Timestamp, last: pd.Timestamp, settings: Preparation
) -> pd.DataFrame:
    """Back-to-back nights and days, from the one holding `first` to the one holding `last`."""
    reported, sensed = (
        _longest_by_date(sleep_blocks(sleep[sleep["source"] == source], settings), settings)
        for source in ("reported", "sensed")
    )
    dates = pd.date_range(first.normalize() - 3 * DAY, last.normalize() + 2 * DAY)
    nights = [
        _choose_night(
            reported.get(date),
            sensed.get(date),
            _evening_span(date, settings.default_night_start, settings.default_night_end),
        )
        for date in dates.to_pydatetime()
    ]
    rows = []
    covered_until = nights[0][0][0]
    for ((onset, waking), rule), ((next_onset, _), _) in pairwise(nights):
        # A very late night can run into the next one; no slot may belong to two periods.
        onset = max(onset, covered_until)
        waking = max(waking, onset)
        covered_until = max(next_onset, waking)
        rows += [(onset, waking, True, rule), (waking, covered_until, False, None)]
    since, until = first.to_pydatetime(), last.to_pydatetime()
    rows = [row for row in rows if row[0] < row[1] and row[1] > since and row[0] <= until]
    periods = pd.DataFrame(rows, columns=["start_time", "end_time", "is_night", "night_rule"])
    periods["night_rule"] = periods["night_rule"].astype("str")
    return periods
