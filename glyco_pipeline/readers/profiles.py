"""Nightscout's basal profiles, and the rates that they schedule."""

import json
import re
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from itertools import pairwise
from math import nan
from typing import Any
from zoneinfo import ZoneInfo

import pandas as pd

from glyco_pipeline.readers.json_records import as_text
from glyco_pipeline.readers.source import Source, setting
from glyco_pipeline.store.contracts import value_ranges

_DAY = timedelta(days=1)
_MOST_RATES_A_DAY = 288


@dataclass(frozen=True)
class Schedule:
    zone: tzinfo
    rates: tuple[tuple[float, float], ...]  # seconds since midnight and U/h, in order


@dataclass(frozen=True)
class Profile:
    """A document of schedules by name, or a switch to one of them."""

    start: datetime  # on the recording's clock
    clock: tzinfo
    chosen: str
    schedules: dict[str, Schedule | None]  # None for one that cannot be read
    source_file: str
    source_line: int
    is_switch: bool = False
    end: datetime = datetime.max
    share: float = 1


def _number(value: Any) -> float:
    try:
        return float(as_text(value).replace(",", "."))
    except ValueError:
        return nan


def _zone(source: Source, name: str) -> tzinfo | None:
    for candidate in (re.sub("^ETC/", "Etc/", name), source.options.time_zone or ""):
        with suppress(KeyError, ValueError, OSError):
            return ZoneInfo(candidate)
    source.warn(f"a profile names no known time zone, so is not used; {setting('time_zone')}")
    return None


def _schedule(source: Source, written: Any, zone_name: str = "") -> Schedule | None:
    entries = written.get("basal") if isinstance(written, dict) else None
    rates = []
    for entry in entries if isinstance(entries, list) else ():
        entry = entry if isinstance(entry, dict) else {}
        clock = re.match(r"([0-9]{1,2}):([0-9]{2})", as_text(entry.get("time")))
        second = (
            int(clock[1]) * 3600 + int(clock[2]) * 60
            if clock
            else _number(entry.get("timeAsSeconds"))
        )
        rates.append((second, _number(entry.get("value"))))
    least, most = value_ranges("basal")["rate_u_per_h"]
    is_sound = all(0 <= second < 86_400 and least <= rate <= most for second, rate in rates)
    if not (is_sound and 0 < len(rates) <= _MOST_RATES_A_DAY):
        source.warn("a profile's basal rates cannot be read, so basal is unknown while it holds")
        return None
    zone = _zone(source, as_text(written.get("timezone")) or zone_name)
    return None if zone is None else Schedule(zone, tuple(sorted(rates)))


def is_document(record: dict[str, Any]) -> bool:
    return "store" in record or isinstance(record.get("basal"), list)


def read_profile(source: Source, record: dict[str, Any], start: datetime, line: int) -> Profile:
    """From a profile document, or from a `Profile Switch` treatment."""
    clock = ZoneInfo(source.options.time_zone) if source.options.time_zone else UTC
    if is_document(record):
        store = record["store"] if isinstance(record.get("store"), dict) else {"": record}
        zone = as_text(record.get("timezone"))
        schedules = {name: _schedule(source, written, zone) for name, written in store.items()}
        chosen = next(iter(store)) if len(store) == 1 else as_text(record.get("defaultProfile"))
        return Profile(start, clock, chosen, schedules, source.name, line)

    chosen, schedules = as_text(record.get("profile")), {}
    if attached := record.get("profileJson"):
        with suppress(ValueError, RecursionError):
            written = json.loads(attached) if isinstance(attached, str) else attached
            schedules[chosen] = _schedule(source, written)
    if abs(_number(record.get("timeshift"))) > 0:
        source.warn("a profile was shifted in time, so basal is unknown while that holds")
        schedules[chosen] = None
    length, percentage = _number(record.get("duration")), _number(record.get("percentage"))
    end = start + timedelta(minutes=length) if 0 < length < 1e7 else datetime.max
    share = percentage / 100 if percentage > 0 else 1
    return Profile(start, clock, chosen, schedules, source.name, line, True, end, share)


def _in_force(
    profiles: list[Profile], first: datetime, last: datetime
) -> Iterator[tuple[datetime, datetime, Profile, Schedule | None]]:
    """Each stretch of time under one schedule, with the document or switch that chose it."""

    def latest(among: list[Profile], moment: datetime) -> Profile | None:
        count = bisect_right(among, moment, key=lambda profile: profile.start)
        return among[count - 1] if count else None

    profiles = sorted(profiles, key=lambda profile: profile.start)
    documents = [profile for profile in profiles if not profile.is_switch]
    switches = [profile for profile in profiles if profile.is_switch]
    lasting = [switch for switch in switches if switch.end == datetime.max]
    changes = {
        at for profile in profiles for at in (profile.start, profile.end) if first < at < last
    }
    for start, end in pairwise(sorted({first, last, *changes})):
        document, switch = latest(documents, start), latest(switches, start)
        if switch and switch.end <= start:
            switch = latest(lasting, start)
        known = (document.schedules if document else {}) | (switch.schedules if switch else {})
        is_outdated = (
            document and switch and switch.start < document.start and switch.chosen not in known
        )
        if chooser := document if is_outdated or not switch else switch:
            yield start, end, chooser, known.get(chooser.chosen)


def _daily_changes(
    schedule: Schedule, clock: tzinfo, start: datetime, end: datetime
) -> dict[datetime, float]:
    """The rate at `start`, and each change before `end`."""
    changes = {}
    midnight = datetime.combine(start.date() - 2 * _DAY, datetime.min.time(), schedule.zone)
    for day in range((end - start).days + 5):
        for second, rate in schedule.rates:
            moment = (midnight + timedelta(day, second)).astimezone(clock).replace(tzinfo=None)
            if moment < end:
                changes[max(moment, start)] = rate
    return changes


def scheduled_rates(profiles: list[Profile], first: datetime, last: datetime) -> pd.DataFrame:
    """Rows of `basal` for this span, without a rate where the schedule is not known."""
    most = value_ranges("basal")["rate_u_per_h"][1]
    rows = []
    for start, end, profile, schedule in _in_force(profiles, first, last):
        changes = _daily_changes(schedule, profile.clock, start, end) if schedule else {start: nan}
        for moment, rate in changes.items():
            rate = rate * profile.share if rate * profile.share <= most else nan
            rows.append((moment, rate, profile.source_file, profile.source_line))
    return pd.DataFrame(rows, columns=["time", "rate_u_per_h", "source_file", "source_line"])
