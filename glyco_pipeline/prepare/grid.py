"""Put readings on the clock's 5-minute marks, and fill the edges of gaps."""

import numpy as np
import pandas as pd

from glyco_pipeline.settings.sections import SLOT_MIN

SLOT = pd.Timedelta(minutes=SLOT_MIN)


def nearest_slot(times: pd.Series) -> pd.Series:
    return (times + SLOT / 2).dt.floor(SLOT)


def snap_to_slots(glucose: pd.DataFrame) -> pd.Series:
    """Glucose by slot time. Half-way goes up; in one slot the nearest wins, then the earliest."""
    times, slots = glucose["time"].to_numpy(), nearest_slot(glucose["time"]).to_numpy()
    ranked = np.lexsort((times, np.abs(times - slots), slots))
    is_first = np.ones(len(ranked), bool)
    is_first[1:] = np.diff(slots[ranked]) > np.timedelta64(0)
    winners = ranked[is_first]
    values = glucose["glucose_mg_dl"].to_numpy(float)[winners]
    return pd.Series(values, pd.Index(slots[winners], name="slot"), name="glucose_mg_dl")


def fill_gaps(observed: np.ndarray, reach: int) -> tuple[np.ndarray, np.ndarray]:
    """Interpolate `reach` slots in from each side of every gap.

    Returns the values, NaN where still missing, and which slots lie in a gap that was
    closed entirely. Only those are trustworthy: the edge of a longer gap is a guess.
    """
    is_missing = np.isnan(observed)
    known = np.flatnonzero(~is_missing)
    filled = observed.copy()
    is_bridged = np.zeros(len(observed), dtype=bool)
    if len(known) < 2:
        return filled, is_bridged
    gaps = known[0] + np.flatnonzero(is_missing[known[0] : known[-1]])
    following = np.searchsorted(known, gaps)
    before, after = known[following - 1], known[following]
    edges = gaps[np.minimum(gaps - before, after - gaps) <= reach]
    filled[edges] = np.interp(edges, known, observed[known])
    is_bridged[gaps] = after - before - 1 <= 2 * reach
    return filled, is_bridged


def runs(flags: np.ndarray, min_length: int) -> tuple[np.ndarray, np.ndarray]:
    """Starts and exclusive ends of the runs of at least `min_length` true flags."""
    edges = np.flatnonzero(np.diff(flags.astype(np.int8), prepend=0, append=0))
    starts, ends = edges[::2], edges[1::2]
    is_long = ends - starts >= min_length
    return starts[is_long], ends[is_long]
