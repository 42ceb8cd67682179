"""Dates and times in any usual spelling, put on the patient's clock."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from glyco_pipeline.readers.options import best_pattern
from glyco_pipeline.readers.source import Source, setting
from glyco_pipeline.readers.values import fold, numbers, to_float

NO_TIME_OF_DAY = "a date without a time of day"
SPARSE_MIN = 30

# English, then German, French, Spanish, Italian and Dutch where they differ.
_MONTHS = (
    "jan|jän|ene|gen", "feb|f[ée]v", "mar|mär|mrz|mrt|maa", "apr|avr|abr", "may|mai|mag|mei",
    "jun|juin|giu", "jul|juil|lug", "aug|ao[ûu]|ago", "sep|set", "oct|okt|ott", "nov",
    "dec|dez|déc|dic",
)  # fmt: skip
_STAMP = (
    r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?P<first>\d{1,4}|\pL{3,10})(?:st|nd|rd|th)?(?P<mark>[-/. 年]) ?"
    r"(?P<second>\d{1,2}|\pL{3,10})(?:st|nd|rd|th)?[-/., 月]{1,2}(?P<third>\d{4}|\d{1,2})[.日]?"
    r"(?:(?:[t_:]|,? (?:at |- )?|,)(?P<hour>\d{1,2})[:.h](?P<minute>\d\d)"
    r"(?:[:.](?P<seconds>\d\d)(?:[.,]\d+)?)?(?: ?(?P<half>[ap])\.? ?m\.?)?"
    r" ?(?P<zone>[a-z]{1,4})? ?(?:(?P<sign>[-+])(?P<zone_h>\d\d?):?(?P<zone_min>\d\d)?)?"
    r"(?: ?[(\[].*)?)?$"
)
_COMPACT = r"^((?:19|20)\d\d)([01]\d)([0-3]\d)[t _]?([0-2]\d):?([0-5]\d):?([0-5]\d)?"
_RESPELLINGS = {
    _COMPACT + r"($|[-+.z ])": r"\1-\2-\3 \4:\5:\6\7",
    r"(:\d\d):($|[-+z ])": r"\1\2",
    r"^(\d\d?)([a-z]{3})(\d\d)": r"\1-\2-\3",  # SAS: 14mar2025
}
_PLAIN_ISO = r"^(19|2[0-9])[0-9]{2}-[0-9]{2}-[0-9]{2}[ T][0-9]{2}:[0-9]{2}(:[0-9]{2})?$"
_PLAIN_DAY_FIRST = r"^[0-9]{2}-[0-9]{2}-(19|2[0-9])[0-9]{2} [0-9]{2}:[0-9]{2}:[0-9]{2}$"
_DAY_FIRST_TO_ISO = [6, 7, 8, 9, 5, 3, 4, 2, 0, 1, *range(10, 19)]  # where each letter comes from
# Year, month and day, as positions in the written date.
_ORDERS = {"day_first": (2, 1, 0), "month_first": (2, 0, 1), "year_first": (0, 1, 2)}
_FIRST_YEAR, _LAST_YEAR = 1900, 2999
READABLE_TIMES = pd.Timestamp(_FIRST_YEAR, 1, 1), pd.Timestamp(_LAST_YEAR, 12, 31)
_SPREADSHEET_DAYS_AT_1970 = 25_569
_DAY_S = 86_400
_LONGEST_STEP_S = 20 * 60  # of a trace that runs on


def _split(text: pd.Series) -> pd.DataFrame:
    """The parts of `_STAMP`; Arrow's regular expressions take linear time on any input."""
    for pattern, usual in _RESPELLINGS.items():
        if pc.any(pc.match_substring_regex(pa.array(text, pa.string()), pattern)).as_py():
            text = text.str.replace(pattern, usual, regex=True)
    found = pc.extract_regex(pa.array(text, pa.string()), _STAMP)
    return pa.Table.from_struct_array(found).to_pandas().fillna("").set_axis(text.index)


def _whole(text: pd.Series) -> pd.Series:
    return to_float(text, "[0-9]+")


def _year(text: pd.Series) -> pd.Series:
    year = _whole(text)
    return year.mask(text.str.len() == 2, year + np.where(year < 70, 2000, 1900))


def _day_number(year: pd.Series, month: pd.Series, day: pd.Series) -> pd.Series:
    """Days since 1970, NaN for a date that does not exist."""
    is_valid = year.between(_FIRST_YEAR, _LAST_YEAR) & month.between(1, 12) & (day >= 1)
    months = ((year - 1970) * 12 + month - 1).where(is_valid, 0).to_numpy("int64")
    start, end = (
        (months + ahead).astype("datetime64[M]").astype("datetime64[D]").astype("int64")
        for ahead in (0, 1)
    )
    return (start + day - 1).where(is_valid & (day <= end - start))


def _runs_across_midnight(days: pd.Series, seconds_of_day: pd.Series) -> bool:
    moments = np.sort((days * _DAY_S + seconds_of_day).dropna().to_numpy())
    return bool(((np.diff(moments // _DAY_S) > 0) & (np.diff(moments) <= _LONGEST_STEP_S)).any())


def _choose_order(
    source: Source,
    days: dict[str, pd.Series],
    seconds_of_day: pd.Series,
    lines: pd.Series,
    usual: str | None,
) -> str:
    """The only order that fits the dates; else what the user, the format or the trace says."""
    counts = {order: found.count() for order, found in days.items()}
    spans = {order: found.max() - found.min() for order, found in days.items()}
    best = max(("day_first", "month_first"), key=counts.__getitem__)
    other = "month_first" if best == "day_first" else "day_first"
    typos = max(1, len(lines) // 100)
    only_other = days[other].notna() & days[best].isna()
    if only_other.sum() > typos:
        cause = "some dates have the day first and others the month; export the file again"
        raise source.refusal(cause, lines[only_other].iloc[0])

    fitting = [best]
    lead = counts[best] - counts[other]
    # One mistyped date must not turn ten days of March into ten months.
    is_rival = lead == 0 or (lead <= typos and spans[other] < spans[best])
    if is_rival and not days[other].equals(days[best]):
        fitting.append(other)
    # 24-03-15 is a valid day-first date too, but read so, each day is a new year.
    option = source.options.date_order
    if counts["year_first"] >= counts[best] > 0:
        if spans["year_first"] < spans[best]:
            fitting, usual = [*fitting, "year_first"], None
        elif spans["year_first"] == spans[best] and option == "year_first":
            fitting.append("year_first")
    # An answer meant for the folder's other files must not overturn a format's own order.
    is_for_file = best_pattern(source.name, source.options.date_order_by_file)
    unbroken = [order for order in fitting if _runs_across_midnight(days[order], seconds_of_day)]
    by_trace = unbroken[0] if len(unbroken) == 1 else None
    preferred = (option, usual, by_trace) if is_for_file else (usual, by_trace, option)
    for order in (*preferred, best if len(fitting) == 1 else None):
        if order is not None and order in fitting:
            if order == by_trace != usual and option in fitting and option != order:
                source.warn(
                    f"the trace runs on across midnight only if dates are {order}, so date_order "
                    f"was not used; if that is wrong, {setting('date_order_by_file')}"
                )
            return order
    choices = " or ".join(f'"{order}"' for order in sorted(fitting))
    raise source.refusal(
        "the dates do not tell which number is the day and which the month; "
        + setting(f"date_order = {choices} (or date_order_by_file)"),
        lines.iloc[0],
    )


def _days(
    source: Source,
    parts: pd.DataFrame,
    seconds_of_day: pd.Series,
    lines: pd.Series,
    usual: str | None,
) -> pd.Series:
    written = [parts[place] for place in ("first", "second", "third")]
    values = [_whole(text) for text in written]
    is_word = [(text != "") & value.isna() for text, value in zip(written, values, strict=True)]
    for place in (0, 1):
        if is_word[place].any():
            for month, names in enumerate(_MONTHS, 1):
                values[place] = values[place].mask(written[place].str.match(f"({names})"), month)
    days = {
        order: _day_number(_year(written[year]), values[month], values[day])
        for order, (year, month, day) in _ORDERS.items()
    }
    starts_with_year = ~is_word[0] & (written[0].str.len() == 4)
    ends_with_year = written[2].str.len() >= 2
    evident = days["day_first"].where(is_word[1]).mask(is_word[0], days["month_first"])
    evident = evident.where(ends_with_year).mask(starts_with_year, days["year_first"])

    is_open = ends_with_year & ~(starts_with_year | is_word[0] | is_word[1])
    if not is_open.any():
        return evident
    if (parts.loc[is_open, "mark"] == ".").all():
        usual = "day_first"  # no country writes month.day.year
    candidates = {order: found[is_open] for order, found in days.items()}
    order = _choose_order(source, candidates, seconds_of_day[is_open], lines[is_open], usual)
    return evident.mask(is_open, days[order])


def _seconds_of_day(source: Source, parts: pd.DataFrame, lines: pd.Series) -> pd.Series:
    hour, minute = _whole(parts["hour"]), _whole(parts["minute"])
    seconds = _whole(parts["seconds"]).fillna(0)
    has_half = parts["half"] != ""
    if not has_half.any() and set(hour.dropna()) == set(range(1, 13)) and hour.count() > 288:
        raise source.refusal("the times are on a 12-hour clock but lack AM and PM", lines.iloc[0])
    hour = hour.mask(has_half & (hour <= 12), hour % 12 + 12 * (parts["half"] == "p"))
    total = hour * 3600 + minute * 60 + seconds
    return total.where((minute < 60) & (seconds <= 60) & (total <= _DAY_S))


def _utc_offset_s(parts: pd.DataFrame) -> pd.Series:
    """NaN for a time that does not say. A name such as CET only says that the time is local."""
    size = _whole(parts["zone_h"]) * 3600 + _whole(parts["zone_min"]).fillna(0) * 60
    offset = size.mask(parts["sign"] == "-", -size)
    return offset.mask(offset.isna() & parts["zone"].isin(["z", "utc", "gmt"]), 0)


def _counted_seconds(text: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Seconds since 1970 from Unix times of any resolution, and from spreadsheet day numbers."""
    count = numbers(text)
    unix = pd.Series(np.nan, index=text.index)
    for per_second in (1, 1e3, 1e6, 1e9):
        unix = unix.mask((count / per_second).between(3e8, 3e10), count // per_second)
    # Minutes since the start of a study would pass through this range too, but start below it.
    is_day = count.between(15_000, 120_000)
    is_day &= (count[is_day] % 1 > 0).any() and is_day.sum() >= 0.99 * count.count()
    return unix, ((count - _SPREADSHEET_DAYS_AT_1970) * _DAY_S).round().where(is_day)


def _timestamps(seconds: pd.Series) -> pd.Series:
    stamps = seconds.fillna(0).astype("int64").astype("datetime64[s]").astype("datetime64[us]")
    return stamps.where(seconds.notna())


def _plain_times(source: Source, text: pd.Series, usual_order: str | None) -> np.ndarray | None:
    """A shortcut for columns whose every cell is a valid time in one spelling that leaves no doubt.

    It gives what the general reading gives, ten times as fast.
    """
    cells = pa.array(text, pa.string())
    if isinstance(cells, pa.ChunkedArray):
        cells = cells.combine_chunks()

    def are_all(pattern: str) -> bool:
        return not cells.null_count and pc.all(pc.match_substring_regex(cells, pattern)).as_py()

    is_usual = usual_order == "day_first" and not source.options.date_order_by_file
    if is_usual and are_all(_PLAIN_DAY_FIRST):
        letters = cells.cast(pa.binary(len(_DAY_FIRST_TO_ISO)))
        grid = np.frombuffer(letters.buffers()[1], np.uint8).reshape(-1, len(_DAY_FIRST_TO_ISO))
        iso = grid[letters.offset :][: len(cells), _DAY_FIRST_TO_ISO].tobytes()
        cells = pa.Array.from_buffers(letters.type, len(cells), [None, pa.py_buffer(iso)])
    elif not are_all(_PLAIN_ISO):
        return None
    try:
        times = cells.cast(pa.string()).cast(pa.timestamp("us"))
    except pa.ArrowInvalid:  # such as 30 February
        return None
    hours = pc.min_max(pc.hour(times)).as_py()
    may_lack_am_pm = hours["min"] >= 1 and hours["max"] <= 12
    return None if may_lack_am_pm else times.to_numpy().copy()


def with_times(
    source: Source,
    rows: pd.DataFrame,
    *,
    usual_order: str | None = None,
    is_utc: bool = False,
) -> pd.DataFrame:
    """The rows with their `time` text made a local time, NaT where it cannot be read.

    `is_utc` says that the source is in UTC, so that an offset does not show the patient's clock.
    Times that name their instant also give `order`.
    """
    if rows.empty:
        return rows.assign(time=pd.Series(dtype="datetime64[us]"))
    if not is_utc and (plain := _plain_times(source, rows["time"], usual_order)) is not None:
        return rows.assign(time=plain)
    text, lines = fold(rows["time"]), rows["source_line"]
    parts = _split(text)
    seconds_of_day = _seconds_of_day(source, parts, lines)
    midnight = _days(source, parts, seconds_of_day, lines, usual_order) * _DAY_S
    written = midnight + seconds_of_day
    # Spreadsheets write midnight as a bare date; the neighbouring rows show when that is meant.
    is_bare = midnight.notna() & (parts["hour"] == "")
    gap = np.fmin((written.shift(1) - midnight).abs(), (written.shift(-1) - midnight).abs())
    written = written.mask(is_bare & (gap <= 15 * 60), midnight)

    offset = _utc_offset_s(parts)
    if (is_number := parts["first"] == "").any():
        unix, spreadsheet = _counted_seconds(text.where(is_number, ""))
        written, offset = written.fillna(unix).fillna(spreadsheet), offset.mask(unix.notna(), 0)
    if is_utc:
        written, offset = written - offset.fillna(0), offset.fillna(0) * 0
    offset = offset.where(written.notna())
    instant = written - offset

    time = _timestamps(written)
    if zone := source.options.time_zone:
        local = _timestamps(instant).dt.tz_localize("UTC").dt.tz_convert(zone).dt.tz_localize(None)
        time = local.fillna(time)
    elif (offset == 0).any() and not (offset.abs() == 3600).any():  # else it is a British winter
        source.warn(
            "times are in UTC, so days and nights may be misplaced; "
            + setting('time_zone = "Europe/Berlin" or the like (or time_zone_by_file)')
        )
    rows = rows.assign(time=time, fault=rows["fault"].mask(is_bare & time.isna(), NO_TIME_OF_DAY))
    return rows.assign(order=instant) if instant.count() == time.count() else rows


def as_written(source: Source, rows: pd.DataFrame, column: str, **how: Any) -> pd.Series:
    """The times in a column, moved to no zone and warned of nowhere."""
    options = source.options.model_copy(update={"time_zone": None})
    quiet = replace(source, options=options, warnings=[])
    return with_times(quiet, rows.assign(time=rows[column]), **how)["time"]


def with_local_times(source: Source, rows: pd.DataFrame) -> pd.DataFrame:
    """`with_times` for rows that have `utc`, and may have a local `time` or `offset` in minutes.

    A row with neither takes `time_zone`, else the offset of the rows around it.
    """
    instant = as_written(source, rows, "utc", is_utc=True)
    local = as_written(source, rows, "time")
    offset = minutes(numbers(rows["offset"])).fillna((local - instant).dt.round("15min"))
    offset = offset.where(offset.abs() <= pd.Timedelta(hours=14))
    # A device's own clock can be set wrong, and an offset is stated to put that right.
    local = local.mask(instant.notna() & offset.notna() & (rows["offset"] != ""))
    if (local.isna() & instant.notna()).any():
        if source.options.time_zone or offset.isna().all():
            moved = with_times(source, rows.assign(time=rows["utc"]), is_utc=True)["time"]
        else:
            moved = instant + offset[instant.sort_values(kind="stable").index].ffill().bfill()
        local = local.fillna(moved)
    order = (instant - pd.Timestamp(0)).dt.total_seconds()
    return rows.assign(time=local, order=order)


def is_sparse(times: pd.Series) -> bool:
    """Whether these are too far apart to be a sensor's, which reads at least every 15 minutes."""
    steps_min = np.diff(np.sort(times.to_numpy())) / np.timedelta64(1, "m")
    steps_min = steps_min[steps_min > 0]  # neither repeats nor missing times
    return len(steps_min) > 1 and bool(np.median(steps_min) > SPARSE_MIN)


def join_date_and_time(date: pd.Series, time: pd.Series) -> pd.Series:
    """One text from two columns. A time that has its own date needs no other."""
    is_clock = fold(time).str.fullmatch(r"\d\d?[:.h]\d\d([:.]\d\d([.,]\d+)?)?( ?[a-z+-].*)?|")
    day = date.str.replace(r"[ T]0?0:00(:00(\.0+)?)?$", "", regex=True)
    return time.mask(is_clock, (day + " " + time).str.strip())


def minutes(length: pd.Series) -> pd.Series:
    """Durations from minutes. An absurd one stays absurd but cannot overflow."""
    return pd.to_timedelta((length.clip(-1e7, 1e7) * 60).round(), unit="s").dt.as_unit("us")
