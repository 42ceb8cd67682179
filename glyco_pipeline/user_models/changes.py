"""Find a value that differs between two tables that were made of the same rows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

# From a column before and after, how far each of its earlier values may move.
Tolerance = Callable[[np.ndarray, np.ndarray], np.ndarray]
_SHARE_OF_SD = 1e-4
_MOST_FROM_OTHER_ROWS = 0.01
_SENTINELS = 2  # different ones in a column
_TINY = 1e-3


@dataclass(frozen=True)
class Change:
    column: Any
    time: pd.Timestamp
    before: float
    after: float

    def __str__(self) -> str:
        return f"{self.column!r} at {self.time} goes from {self.before:.7g} to {self.after:.7g}"

    @property
    def hint(self) -> str:
        """A sentence to end a message with, if rounding could be the cause."""
        if abs(self.after - self.before) >= _TINY * max(1, abs(self.before)):  # which NaN never is
            return ""
        return (
            ". If that is only rounding, as in the root of a Fourier transform's near-zeros, "
            "compute in float64, round the values, or use a filter such as scipy.signal.lfilter"
        )


def _ordinary(values: np.ndarray) -> np.ndarray:
    """The numbers without those of the largest sizes, which may stand for "unknown"."""
    numbers = values[np.isfinite(values)]
    largest = np.unique(np.abs(numbers))[-_SENTINELS:]
    return numbers[np.abs(numbers) < largest.min(initial=np.inf)]


def _spread(numbers: np.ndarray) -> float:
    """The SD without the outermost values."""
    return float(numbers.clip(*np.quantile(numbers, [0.01, 0.99])).std()) if len(numbers) else 0


def feature_tolerance(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Each value's own rounding, and that of arithmetic on a whole column, such as an FFT.

    The second has a ceiling, so that huge values in other rows cannot hide a change.
    """
    own = np.where(np.isfinite(before), np.abs(before), 0)
    numbers = np.concatenate([before, after])
    with np.errstate(over="ignore"):
        is_single = np.array_equal(numbers.astype(np.float32), numbers, equal_nan=True)
        spread = _spread(_ordinary(before))
    precision = 1e-6 if is_single else 1e-12
    of_column = _SHARE_OF_SD * spread + precision * np.abs(_ordinary(numbers)).max(initial=0)
    return precision * own + np.fmin(of_column, _MOST_FROM_OTHER_ROWS)


def _by_name(table: pd.DataFrame) -> dict[tuple[Any, int], np.ndarray]:
    """The columns, by their name and by how many before them have that name."""
    names = list(table.columns)
    columns = enumerate(table.to_numpy(float).T)
    return {(names[at], names[:at].count(names[at])): values for at, values in columns}


def _paired(whole: pd.DataFrame, other: pd.DataFrame) -> tuple[list[Any], np.ndarray, np.ndarray]:
    """Names, and both tables' values with the columns that belong together in the same places.

    A model takes columns by position, so names count only if one table has more. A column that
    the other lacks, such as a dummy of what has not happened yet, must be zero or NaN.
    """
    if whole.shape[1] == other.shape[1]:
        return list(whole.columns), whole.to_numpy(float), other.to_numpy(float)
    before, after = _by_name(whole), _by_name(other)

    def blank(values: np.ndarray, rows: int) -> np.ndarray:
        return np.resize(np.where(np.isnan(values), np.nan, 0), rows)

    keys = list(before | after)
    old = [before[key] if key in before else blank(after[key], len(whole)) for key in keys]
    new = [after[key] if key in after else blank(before[key], len(other)) for key in keys]
    return [name for name, _ in keys], np.column_stack(old), np.column_stack(new)


def first_change(
    whole: pd.DataFrame, other: pd.DataFrame, rows: int, tolerance: Tolerance = feature_tolerance
) -> Change | None:
    """A value among the first `rows` that is not the same in both. `whole` is indexed by time."""
    names, before, after = _paired(whole, other)
    old, new = before[:rows], after[:rows]
    is_unequal = (old != new) & ~(np.isnan(old) & np.isnan(new))
    for at in np.flatnonzero(is_unequal.any(axis=0)):
        allowed = tolerance(before[:, at], after[:, at])[:rows]
        is_same = np.isclose(old[:, at], new[:, at], rtol=0, atol=allowed, equal_nan=True)
        if not is_same.all():
            row = int(np.argmin(is_same))
            return Change(names[at], whole.index[row], old[row, at], new[row, at])
    return None
