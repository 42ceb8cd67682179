"""The data contracts: one Great Expectations suite a table, with its columns in `meta`.

Arrow schemas, the readers' row limits and the asset checks all come from these files.
"""

import json
import re
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

Columns = dict[str, Any]  # arrays of one length, by name

_PACKAGE = Path(__file__).parents[1]
# Inside the package in a wheel, beside it in a checkout.
_FOLDER = next(
    folder
    for folder in (_PACKAGE / "data_contracts", _PACKAGE.parent / "data_contracts")
    if folder.is_dir()
)


@cache
def contract(table: str) -> dict[str, Any]:
    return json.loads((_FOLDER / f"{table}.json").read_text(encoding="utf-8"))


def columns(table: str, present: list[str] | None = None) -> dict[str, dict[str, str]]:
    """Type and description by column. `{minutes}` in a name stands for matches in `present`."""
    by_name: dict[str, dict[str, str]] = {}
    for name, column in contract(table)["meta"]["columns"].items():
        if "{" in name and present is not None:
            pattern = name.replace("{minutes}", r"\d+")
            by_name |= {match: column for match in present if re.fullmatch(pattern, match)}
        else:
            by_name[name] = column
    return by_name


def value_ranges(table: str) -> dict[str, tuple[float, float]]:
    return {
        rule["kwargs"]["column"]: (rule["kwargs"]["min_value"], rule["kwargs"]["max_value"])
        for rule in contract(table)["expectations"]
        if rule["type"] == "expect_column_values_to_be_between"
    }


def required_columns(table: str) -> list[str]:
    return [
        rule["kwargs"]["column"]
        for rule in contract(table)["expectations"]
        if rule["type"] == "expect_column_values_to_not_be_null"
    ]


@cache
def _schema(table: str, present: tuple[str, ...]) -> pa.Schema:
    described = columns(table, list(present))
    return pa.schema({name: pa.type_for_alias(described[name]["type"]) for name in described})


def to_arrow(table: str, frame: pd.DataFrame | Columns) -> pa.Table:
    """The contract's columns with its types. A column the frame lacks is empty."""
    given = dict(frame.items())
    schema, count = _schema(table, tuple(given)), max(map(len, given.values()), default=0)
    arrays = []
    for name, kind in zip(schema.names, schema.types, strict=True):
        values = pa.array(_bare(given[name]), from_pandas=True) if name in given and count else None
        if values is None or values.null_count == count:
            values = pa.nulls(count, kind)
        arrays.append(values if values.type == kind else values.cast(kind))
    return pa.Table.from_arrays(arrays, schema=schema)


def _bare(column: Any) -> Any:
    """Arrow converts NumPy's arrays and its own much faster than pandas' wrappers of them."""
    values = column.array if isinstance(column, pd.Series) else column
    return values if hasattr(values, "__arrow_array__") else np.asarray(values)


def conform(table: str, frame: pd.DataFrame | Columns) -> pd.DataFrame:
    """The frame as it would come back from Parquet."""
    return to_arrow(table, frame).to_pandas(use_threads=False)
