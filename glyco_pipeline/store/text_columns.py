"""pandas' columns of text, made without a Python object for each cell."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

_TEXT = pd.StringDtype("pyarrow", np.nan)


def as_text_column(cells: pa.Array) -> Any:
    return pd.arrays.ArrowStringArray(cells, dtype=_TEXT)


def constant_text(text: str, rows: int) -> Any:
    return as_text_column(pa.repeat(pa.scalar(text, pa.large_string()), rows))
