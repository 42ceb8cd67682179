"""The times of predictions made elsewhere, put on the clock of the recordings."""

import calendar
from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from glyco_pipeline.readers.clock_changes import is_second_pass
from glyco_pipeline.readers.source import Source, setting
from glyco_pipeline.readers.times import with_times

_ZONED = r"(?i):\d\d.*(?:z|utc|gmt|[+-]\d)"
_HOUR = pd.Timedelta(hours=1)


def local_times(
    source: Source, table: pd.DataFrame, zone_of: Mapping[str, str | None]
) -> pd.DataFrame:
    """Read `time` in each patient's zone, NaT where it is no time. `order` is the instant, if told.

    `table` is indexed by line, and `source` is warned of whatever was assumed.
    """
    # R writes midnight as a bare date, and the rows around it may be a long stride away.
    text = table["time"].str.replace(r"^(\d{4}-\d\d-\d\d)$", r"\1 00:00", regex=True)
    rows = pd.DataFrame({"time": text, "source_line": table.index, "fault": ""})
    zones = {
        patient: zone_of.get(patient, source.options.time_zone) or ""
        for patient in table["patient_id"].unique()
    }
    parts = []
    for zone, written in rows.groupby(table["patient_id"].map(zones)):
        options = source.options.model_copy(update={"time_zone": zone or None})
        zoned = replace(source, options=options, warnings=[])
        parts.append(with_times(zoned, written))
        # Its warning of UTC is meant for recordings, and ours also covers other offsets.
        source.warnings.extend(text for text in zoned.warnings if "time_zone" not in text)
        if "order" in parts[-1] or written["time"].str.contains(_ZONED).any():
            source.warn(_about_zone(zone))
    return pd.concat(parts).reindex(index=table.index, columns=["time", "order"])


def _about_zone(zone: str) -> str:
    if zone:
        return f"times that name a zone were moved to the clock of {zone}, as the recordings' are."
    return (
        "times name a zone, but the home has no time_zone, so their clock was taken as written. "
        "If that is not the patient's clock, every score is wrong: "
        + setting('time_zone = "Europe/Berlin" or the like')
        + " of `glyco run`, and score again."
    )


def is_repeated_hour(rows: pd.DataFrame) -> pd.Series:
    """Mark the rows, of one patient and event or horizon, that come after a clock was set back.

    As with readings, the first pass stays.
    """
    timing = rows[["time", "order"] if rows["order"].notna().all() else ["time"]]
    is_second = is_second_pass(timing)
    # That misses the turn in a file that is sorted by the clock, or has a long stride.
    rest = rows[~is_second].sort_values("order", kind="stable").drop_duplicates()
    is_again = rest["time"].duplicated()
    is_later_instant = rest["order"].notna() & ~rest.duplicated(["time", "order"])
    is_turn = is_later_instant | (rest["order"].isna() & _may_be_set_back(rest["time"]))
    is_second[rest.index[is_again & is_turn]] = True
    return is_second


def _may_be_set_back(times: pd.Series) -> pd.Series:
    """Summer time ends early on a Sunday, in the autumn of either hemisphere."""
    later = (times + _HOUR).dt
    return (
        (later.hour <= 4) & (later.day_of_week == calendar.SUNDAY) & later.month.isin([4, 10, 11])
    )
