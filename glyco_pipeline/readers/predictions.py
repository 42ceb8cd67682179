"""Predictions made elsewhere, from Parquet or CSV, as `glyco score` takes them."""

import io
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from glyco_pipeline.errors import InputError
from glyco_pipeline.readers.decoding import decode

_EVENTS = {"hypo": "hypo", "low": "hypo", "hyper": "hyper", "high": "hyper"}
_DECISIONS = dict.fromkeys(("true", "t", "yes", "1", "1.0"), 1.0)
_DECISIONS |= dict.fromkeys(("false", "f", "no", "0", "0.0"), 0.0)
_BLANK = ("", "na", "nan", "null", "none", "<na>", "nat")
_OUR_BASELINES = ("threshold", "trend", "trend_tuned", "persistence", "ridge")
_LAYOUT = (
    "patient_id, time, and either event with decision or probability, "
    "or horizon_min with forecast_mg_dl"
)


def _table(path: Path) -> tuple[pd.DataFrame, str]:
    """All cells as text, indexed by their place in the file; and what such a place is called."""
    try:
        content = path.read_bytes()
        if content.startswith(b"PAR1"):
            table = pd.read_parquet(io.BytesIO(content))
            table = table.reset_index(drop=table.index.names == [None])
            return table.astype("str").fillna("").set_axis(table.index + 1), "row"
        text, _ = decode(content, "cp1252")
        separator = max(",;\t", key=text.partition("\n")[0].count)
        table = pd.read_csv(
            io.StringIO(text), sep=separator, dtype="str", na_filter=False, skip_blank_lines=False
        )
    except (OSError, ValueError, pa.ArrowException) as error:
        raise InputError(f"{path}: neither Parquet nor CSV: {error}") from None
    table = table.fillna("").set_axis(range(2, len(table) + 2))
    return table[(table != "").any(axis=1)], "line"


def _of_one_model(table: pd.DataFrame, path: Path, name: str) -> pd.DataFrame:
    """A report's own predictions.parquet also holds baselines, and networks for day and night."""
    if "model" in table and table["model"].nunique() > 1:
        models = [model for model in table["model"].unique() if model not in _OUR_BASELINES]
        models = [name] if name in models else [model for model in models if ":" not in model]
        if len(models) != 1:
            listed = ", ".join(table["model"].unique())
            raise InputError(f"{path} holds several models ({listed}); keep one, or --name it")
        table = table[table["model"] == models[0]]
    if "trained_on" in table and (is_main := table["trained_on"] == "all").any():
        table = table[is_main]
    return table


def _times(text: pd.Series) -> pd.Series:
    """The clock as written: a zone is dropped, since a home's times are local and have none."""
    local = text.str.replace(r"(?<=:\d\d)(\.\d+)? ?(Z|UTC|[+-]\d\d:?\d\d)$", "", regex=True)
    return pd.to_datetime(local, format="ISO8601", errors="coerce")


def _numbers(lowest: float, highest: float) -> Callable[[pd.Series], pd.Series]:
    def parse(text: pd.Series) -> pd.Series:
        values = pd.to_numeric(text.str.replace(",", "."), errors="coerce").astype(float)
        return values.where(values.between(lowest, highest))

    return parse


def _horizons(text: pd.Series) -> pd.Series:
    minutes = _numbers(5, 480)(text)
    return minutes.where(minutes % 5 == 0)


_GLUCOSE = _numbers(-1000, 2000), "a glucose value in mg/dL"
_COLUMNS: dict[str, tuple[Callable[[pd.Series], pd.Series], str]] = {
    "time": (_times, "a time such as 2024-03-01 08:05"),
    "event": (lambda text: text.str.lower().map(_EVENTS), "hypo or hyper"),
    "decision": (lambda text: text.str.lower().map(_DECISIONS), "true or false"),
    "probability": (_numbers(0, 1), "a number from 0 to 1"),
    "score": (_numbers(-1e30, 1e30), "a number"),
    "horizon_min": (_horizons, "a multiple of 5, up to 480"),
    **dict.fromkeys(("forecast_mg_dl", "lower_mg_dl", "upper_mg_dl"), _GLUCOSE),
}


def read_predictions(path: Path, name: str) -> pd.DataFrame:
    """An alarm's or a forecast's rows. One whose values are all blank is no prediction."""
    table, place = _table(path)
    table.columns = [re.sub(r"\W+", "_", str(column).strip().lower()) for column in table.columns]
    if table.columns.has_duplicates:
        raise InputError(
            f"{path}: two columns are called {table.columns[table.columns.duplicated()][0]}"
        )
    table = _of_one_model(table.apply(lambda column: column.str.strip()), path, name)
    is_forecast = "forecast_mg_dl" in table
    kind = "horizon_min" if is_forecast else "event"
    asked = ("forecast_mg_dl",) if is_forecast else ("decision", "probability")
    optional = ("lower_mg_dl", "upper_mg_dl") if is_forecast else ("score",)
    is_blank = table.apply(lambda column: column.str.lower().isin(_BLANK))
    values = [column for column in asked if column in table and not is_blank[column].all()]
    if not values or not {"patient_id", "time", kind} <= set(table):
        raise InputError(f"{path} needs values in {_LAYOUT}; it has: {', '.join(table.columns)}")
    table = table[~is_blank[values].all(axis=1)]
    values += [column for column in optional if column in table and not is_blank[column].all()]

    rows = table[["patient_id"]].copy()
    for column in ("time", kind, *values):
        parse, expected = _COLUMNS[column]
        rows[column] = parse(table[column])
        for at in rows.index[rows[column].isna()][:1]:
            raise InputError(
                f"{path}, {place} {at}: {column} is {table[column][at]!r}, not {expected}"
            )
    rows = rows.drop_duplicates()
    for at in rows.index[rows.duplicated(["patient_id", "time", kind])][:1]:
        raise InputError(
            f"{path}, {place} {at}: an earlier {place} predicts otherwise for that time"
        )
    if is_forecast and np.median(rows["forecast_mg_dl"]) < 35:
        raise InputError(f"{path}: forecast_mg_dl looks like mmol/L; multiply it by 18")
    if ("lower_mg_dl" in rows) != ("upper_mg_dl" in rows):
        raise InputError(f"{path}: an interval needs both lower_mg_dl and upper_mg_dl")
    return rows.astype({kind: int if is_forecast else "str"}).reset_index(drop=True)
