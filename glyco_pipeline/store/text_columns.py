"""pandas' columns of text, made without a Python object for each cell."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

_TEXT = pd.StringDtype("pyarrow", np.nan)


def as_text_column(cells: pa.Array) -> Any:
    return pd.arrays.ArrowStringArray(cells, dtype=_TEXT)


def repeated(texts: list[str], times: int) -> Any:
    """Each text that many times."""
    runs = [pa.repeat(pa.scalar(text, pa.large_string()), times) for text in texts]
    return as_text_column(pa.chunked_array(runs, pa.large_string()))


def constant_text(text: str, rows: int) -> Any:
    return repeated([text], rows)
