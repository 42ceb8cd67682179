"""What the pump's basal rate was, as far as all of a patient's files together tell."""

import numpy as np
import pandas as pd

from glyco_pipeline.store import contracts

PERCENT_ONLY = "a percentage of the scheduled basal, which is not in the files"
_ROUNDING = pd.Timedelta(minutes=1)  # some exports give times and durations in whole minutes


def with_unknown_stretches(basal: pd.DataFrame) -> pd.DataFrame:
    """Sorted rows, with one that has no rate wherever a rate ends and no other follows."""
    until, following = basal["until"], basal["time"].shift(-1)
    is_gap = until.notna() & ~(following <= until + _ROUNDING)
    is_empty = is_gap & (until <= basal["time"])
    gaps = basal[is_gap & ~is_empty].assign(time=until, rate_u_per_h=np.nan)
    known = basal.assign(rate_u_per_h=basal["rate_u_per_h"].mask(is_empty))
    return contracts.conform("basal", pd.concat([known, gaps]).sort_values("time"))


def with_shares_as_rates(temp_basal: pd.DataFrame, basal: pd.DataFrame) -> pd.DataFrame:
    """A percentage follows the basal rate, so it is cut where that changes. NaN without one."""
    relative = temp_basal[temp_basal["share"].notna()]
    changes = basal["time"].to_numpy()
    first = changes.searchsorted(relative["start_time"].to_numpy(), "right")
    last = np.maximum(changes.searchsorted(relative["end_time"].to_numpy()), first)
    pieces = relative.loc[relative.index.repeat(last - first + 1)]
    # For each piece, how many changes lie before it.
    place = np.repeat(first, last - first + 1) + pieces.groupby(level=0).cumcount().to_numpy()
    edges = np.concatenate([[np.datetime64("0001", "us")], changes, [np.datetime64("9999", "us")]])
    rates = pieces["share"] * np.append(np.nan, basal["rate_u_per_h"])[place]
    pieces = pieces.assign(
        start_time=np.maximum(pieces["start_time"].to_numpy(), edges[place]),
        end_time=np.minimum(pieces["end_time"].to_numpy(), edges[place + 1]),
        rate_u_per_h=rates.where(rates <= contracts.value_ranges("temp_basal")["rate_u_per_h"][1]),
    )
    return contracts.conform("temp_basal", pd.concat([temp_basal.drop(relative.index), pieces]))
