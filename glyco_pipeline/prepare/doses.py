"""Insulin and meals on the grid. A slot holds what was given in the 5 minutes up to it."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from glyco_pipeline.prepare.grid import SLOT
from glyco_pipeline.settings.sections import SLOTS_PER_DAY

DOSE_SOURCES = ("glucose", "basal", "temp_basal", "boluses", "long_acting", "meals")
_MARGIN = pd.Timedelta(days=1)  # bounded, or one mistyped year would make millions of slots
_HOUR = pd.Timedelta(hours=1)
# Column of the grid: the table that fills it, with that table's start, end and amount.
_AMOUNTS = {
    "bolus_u": ("boluses", "start_time", "end_time", "dose_u"),
    "long_acting_u": ("long_acting", "time", "time", "dose_u"),
    "carbs_g": ("meals", "time", "time", "carbs_g"),
}
_TABLES_OF_STREAM = {
    "basal": ("basal", "long_acting"),  # temporary rates alone leave the rest of the day unknown
    "boluses": ("boluses",),
    "meals": ("meals",),
}


def missing_streams(row_counts: Mapping[str, int], needed: Iterable[str]) -> str | None:
    """Why a patient with these rows in each table cannot take part, or None if they can."""
    absent = [
        stream for stream in needed if not any(row_counts[t] for t in _TABLES_OF_STREAM[stream])
    ]
    return f"the recording has no {' and no '.join(absent)}" if absent else None


def amounts_on_grid(
    times: pd.Series, starts: pd.Series, ends: pd.Series, amounts: pd.Series
) -> pd.Series:
    """Each amount in the first slot not before it, spread evenly if it took time."""
    grid = np.zeros(len(times))
    first, last = (((at.dt.ceil(SLOT) - times.iloc[0]) // SLOT).to_numpy() for at in (starts, ends))
    for begin, end, amount in zip(first, last, amounts, strict=True):
        begin += end > begin  # nothing has been delivered yet at the start of a span
        grid[max(begin, 0) : max(end + 1, 0)] += amount / (end - begin + 1)
    return pd.Series(grid, times.index)


def _constant_rates(
    origin: pd.Timestamp, marks: np.ndarray, basal: pd.DataFrame, temp_basal: pd.DataFrame
) -> tuple[np.ndarray, np.ndarray]:
    """The rate between each two edges, NaN if unknown, and the edges, which include the marks.

    Marks and edges are hours since `origin`. A temporary rate replaces the scheduled one, and
    ends any earlier temporary rate, as on a pump.
    """

    def hours(column: pd.Series) -> np.ndarray:
        return ((column - origin) / _HOUR).to_numpy(float)

    def latest(changes: np.ndarray, values: np.ndarray, at: np.ndarray) -> np.ndarray:
        return np.append(np.nan, values)[changes.searchsorted(at, side="right")]

    basal, temp = basal.sort_values("time"), temp_basal.sort_values("start_time", kind="stable")
    set_at, starts, ends = hours(basal["time"]), hours(temp["start_time"]), hours(temp["end_time"])
    edges = np.unique(np.concatenate([marks, set_at, starts, ends]).clip(marks[0], marks[-1]))
    pieces = edges[:-1]
    rates = np.where(
        pieces < latest(starts, ends, pieces),
        latest(starts, temp["rate_u_per_h"].to_numpy(float), pieces),
        latest(set_at, basal["rate_u_per_h"].to_numpy(float), pieces),
    )
    return rates, edges


def basal_on_grid(times: pd.Series, basal: pd.DataFrame, temp_basal: pd.DataFrame) -> pd.Series:
    """The exact integral of the rate over each slot; NaN where no rate is known."""
    marks = np.append(-SLOT / _HOUR, ((times - times.iloc[0]) / _HOUR).to_numpy(float))
    rates, edges = _constant_rates(times.iloc[0], marks, basal, temp_basal)
    slot = marks.searchsorted(edges[:-1], side="right") - 1
    delivered = pd.Series(rates * np.diff(edges)).groupby(slot).sum(min_count=1)
    return delivered.set_axis(times.index)


def basal_between(
    start: pd.Timestamp, end: pd.Timestamp, basal: pd.DataFrame, temp_basal: pd.DataFrame
) -> tuple[float | None, float]:
    """U delivered while the rate is known, None if it never is, and that share of the time."""
    rates, edges = _constant_rates(start, np.array([0, (end - start) / _HOUR]), basal, temp_basal)
    is_known, hours = ~np.isnan(rates), np.diff(edges)
    if not is_known.any():
        return None, 0
    return float(rates[is_known] @ hours[is_known]), float(hours[is_known].sum() / hours.sum())


def doses_on_grid(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """The `doses` table, from one patient's `DOSE_SOURCES`."""
    read_at = tables["glucose"]["time"]
    span = read_at.min().floor(SLOT) - _MARGIN, read_at.max().ceil(SLOT) + _MARGIN
    times = pd.Series(pd.date_range(*span, freq=SLOT))
    amounts = {
        column: amounts_on_grid(times, *(tables[table][name] for name in names))
        for column, (table, *names) in _AMOUNTS.items()
    }
    return pd.DataFrame(
        {
            "patient_id": tables["glucose"]["patient_id"].iloc[0],
            "time": times,
            "basal_u": basal_on_grid(times, tables["basal"], tables["temp_basal"]),
            **amounts,
        }
    )


def dose_totals(
    tables: Mapping[str, pd.DataFrame], doses: pd.DataFrame
) -> list[tuple[str, bool, str]]:
    """For each amount: what is expected of its total, whether that holds, and what was found."""
    opens, closes = doses["time"].iloc[0] - SLOT, doses["time"].iloc[-1]
    totals = []
    for column, (table, start, end, amount) in _AMOUNTS.items():
        rows = tables[table]
        is_outside = (rows[start] <= opens) | (rows[end] > closes)
        recorded, outside = float(rows[amount].sum()), float(rows.loc[is_outside, amount].sum())
        on_grid = float(doses[column].sum())
        is_conserved = recorded - outside - 1e-6 <= on_grid <= recorded + 1e-6
        observed = f"{on_grid:g} of {recorded:g}, with {outside:g} recorded outside the grid"
        totals.append((f"the total of {column} to be conserved", is_conserved, observed))
    return totals


def background_insulin(doses: pd.DataFrame) -> pd.Series:
    """U in each slot from the basal rate and from long-acting doses, spread over the next day.

    A slot without a rate takes that of the last day that has one at this hour, else stays NaN.
    Only a day that is known throughout lends its rates, so a temporary one is never carried on.
    """
    injected = doses["long_acting_u"].to_numpy()
    released = np.convolve(injected, np.append(0, np.full(SLOTS_PER_DAY, 1 / SLOTS_PER_DAY)))
    spread = pd.Series(released[: len(doses)], doses.index)
    known = doses["basal_u"].add(spread.where(spread > 0), fill_value=0)
    stretch = known.groupby(known.isna().cumsum()).transform("count")
    lent = known.where(stretch >= SLOTS_PER_DAY).groupby(np.arange(len(known)) % SLOTS_PER_DAY)
    return known.fillna(lent.ffill())
