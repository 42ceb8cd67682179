"""Split a recording into nights and days from its reported and sensed sleep."""

from itertools import pairwise

import pandas as pd

from glyco_pipeline.settings.sections import Preparation

Span = tuple[pd.Timestamp, pd.Timestamp]
DAY = pd.Timedelta(days=1)


def sleep_blocks(sleep: pd.DataFrame, settings: Preparation) -> list[Span]:
    """Join one source's intervals, and keep the blocks long enough to be a night."""
    pairs = zip(sleep["start_time"], sleep["end_time"], strict=True)
    pause = pd.Timedelta(minutes=settings.sleep_join_min)
    blocks: list[Span] = []
    for start, end in sorted((min(pair), max(pair)) for pair in pairs):
        if blocks and start - blocks[-1][1] <= pause:
            blocks[-1] = (blocks[-1][0], max(blocks[-1][1], end))
        else:
            blocks.append((start, end))
    shortest = pd.Timedelta(hours=settings.sleep_min_hours)
    longest = pd.Timedelta(hours=settings.sleep_max_hours)
    return [(start, end) for start, end in blocks if shortest <= end - start <= longest]


def _evening_span(date: pd.Timestamp, start_clock: str, end_clock: str) -> Span:
    """Two clock times as a span of the night of `date`; a start before noon is past midnight."""
    start, end = (pd.Timedelta(f"{clock}:00") for clock in (start_clock, end_clock))
    if start < DAY / 2:
        start += DAY
    while end <= start:
        end += DAY
    return date + start, date + end


def _longest_by_date(blocks: list[Span], settings: Preparation) -> dict[pd.Timestamp, Span]:
    longest: dict[pd.Timestamp, Span] = {}
    for start, end in blocks:
        midpoint = start + (end - start) / 2
        for date in (midpoint.normalize() - days * DAY for days in range(3)):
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
    nights = [
        _choose_night(
            reported.get(date),
            sensed.get(date),
            _evening_span(date, settings.default_night_start, settings.default_night_end),
        )
        for date in pd.date_range(first.normalize() - 3 * DAY, last.normalize() + 2 * DAY)
    ]
    rows = []
    covered_until = nights[0][0][0]
    for ((onset, waking), rule), ((next_onset, _), _) in pairwise(nights):
        # A very late night can run into the next one; no slot may belong to two periods.
        onset = max(onset, covered_until)
        waking = max(waking, onset)
        covered_until = max(next_onset, waking)
        rows += [(onset, waking, True, rule), (waking, covered_until, False, None)]
    periods = pd.DataFrame(rows, columns=["start_time", "end_time", "is_night", "night_rule"])
    start, end = periods["start_time"], periods["end_time"]
    return periods[(start < end) & (end > first) & (start <= last)].reset_index(drop=True)
