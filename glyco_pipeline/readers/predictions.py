"""Predictions made elsewhere, from Parquet or CSV, as `glyco score` takes them."""

import io
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from glyco_pipeline.errors import InputError
from glyco_pipeline.readers.decoding import decode
from glyco_pipeline.readers.options import Reading
from glyco_pipeline.readers.prediction_times import is_repeated_hour, local_times
from glyco_pipeline.readers.source import Source

_EVENTS = {"hypo": "hypo", "low": "hypo", "hyper": "hyper", "high": "hyper"}
_DECISIONS = dict.fromkeys(("true", "t", "yes", "1", "1.0"), 1.0)
_DECISIONS |= dict.fromkeys(("false", "f", "no", "0", "0.0"), 0.0)
_BLANK = ("", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", "nat")
_OUR_BASELINES = ("threshold", "trend", "trend_tuned", "persistence", "ridge")
_LAYOUT = (
    "patient_id, time, and either event with decision or probability, "
    "or horizon_min with forecast_mg_dl"
)


class PredictionFile(NamedTuple):
    rows: pd.DataFrame  # patient_id, time, event or horizon_min, and values, which are NaN if blank
    renamed: dict[str, str]  # the home's id for each that differs from it by leading zeros
    notes: list[str]  # what was assumed in reading it


def kind_of(rows: pd.DataFrame) -> str:
    """Name the column that tells a patient's series apart."""
    return "horizon_min" if "forecast_mg_dl" in rows else "event"


def is_given(rows: pd.DataFrame) -> pd.Series:
    """Mark the rows that predict something, and so are not blank."""
    return rows.filter(["forecast_mg_dl", "decision", "probability"]).notna().any(axis=1)


def _table(path: Path, encoding: str) -> tuple[pd.DataFrame, str]:
    """All cells as text, indexed by their place in the file; and what such a place is called."""
    try:
        content = path.read_bytes()
        if content.startswith(b"PAR1"):
            table = pd.read_parquet(io.BytesIO(content))
            table = table.reset_index(drop=table.index.names == [None])
            return table.astype("str").fillna("").set_axis(table.index + 1), "row"
        text, _ = decode(content, encoding)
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


def _without_zeros(patient: str) -> str:
    return patient.lstrip("0") if patient.isdecimal() else patient


def _as_the_home_spells(ids: pd.Series, known: Collection[str]) -> pd.Series:
    """Undo what tools do to any id: a table of numbers turns 105 into 105.0."""
    spelling = {
        patient: re.sub(r"^(\d+)\.0$", r"\1", unicodedata.normalize("NFC", patient))
        for patient in ids.unique()
        if patient not in known
    }
    return ids.replace(spelling)


def _renamed(written: Collection[str], known: Collection[str]) -> dict[str, str]:
    """Match ids that differ by leading zeros, where neither side has a second such id."""
    homes = defaultdict(list)
    for patient in known:
        homes[_without_zeros(patient)].append(patient)
    in_file = Counter(map(_without_zeros, written))
    return {
        patient: homes[bare][0]
        for patient in written
        if patient not in known
        and len(homes[bare := _without_zeros(patient)]) == in_file[bare] == 1
    }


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
    "event": (lambda text: text.str.lower().map(_EVENTS), "hypo or hyper"),
    "decision": (lambda text: text.str.lower().map(_DECISIONS), "true or false"),
    "probability": (_numbers(0, 1), "a number from 0 to 1"),
    "score": (_numbers(-1e30, 1e30), "a number"),
    "horizon_min": (_horizons, "a multiple of 5, up to 480"),
    **dict.fromkeys(("forecast_mg_dl", "lower_mg_dl", "upper_mg_dl"), _GLUCOSE),
}


def _refuse_first(
    is_wrong: pd.Series, where: str, cause: str, cells: pd.Series | None = None
) -> None:
    """Raise for the first wrong row. `where` ends in "line" or "row"; `cause` may quote a cell."""
    if is_wrong.any():
        at = is_wrong.idxmax()
        raise InputError(f"{where} {at}: {cause if cells is None else cause.format(cells[at])}")


def _parsed(table: pd.DataFrame, times: pd.DataFrame, where: str) -> pd.DataFrame:
    """Turn text into values. A blank row needs a time and a series to count, but is no mistake."""
    rows, has_values = table[["patient_id"]].join(times), is_given(table)
    is_wrong = rows["time"].isna() & has_values
    cause = "time is {!r}, not a time such as 2024-03-01 08:05"
    _refuse_first(is_wrong, where, cause, table["time"])
    for column in (column for column in _COLUMNS if column in table):
        parse, expected = _COLUMNS[column]
        text = table[column].fillna("")
        rows[column] = parse(text)
        is_needed = has_values & (table[column].notna() | (column == kind_of(table)))
        cause = f"{column} is {{!r}}, not {expected}"
        _refuse_first(is_needed & rows[column].isna(), where, cause, text)
    return rows.dropna(subset=["time", kind_of(rows)])


def _check_forecasts(rows: pd.DataFrame, path: Path, where: str) -> None:
    rows = rows[is_given(rows)]
    if np.median(rows["forecast_mg_dl"]) < 35:
        raise InputError(f"{path}: forecast_mg_dl looks like mmol/L; multiply it by 18")
    cause = "an interval needs both lower_mg_dl and upper_mg_dl"
    if ("lower_mg_dl" in rows) != ("upper_mg_dl" in rows):
        raise InputError(f"{path}: {cause}")
    if "lower_mg_dl" in rows:
        lower, upper = rows["lower_mg_dl"], rows["upper_mg_dl"]
        _refuse_first(lower.isna() != upper.isna(), where, cause)
        cause = (
            f"lower_mg_dl is above upper_mg_dl, as in {(lower > upper).sum():,} of {len(rows):,} "
            "rows; swap the columns, or sort quantiles that cross"
        )
        _refuse_first(lower > upper, where, cause)


def _one_for_each_time(rows: pd.DataFrame, source: Source, where: str) -> pd.DataFrame:
    series = ["patient_id", kind_of(rows)]
    is_second = pd.concat(is_repeated_hour(own) for _, own in rows.groupby(series))
    if is_second.any():
        source.warn(
            f"{is_second.sum():,} row(s) repeat an hour in which the clock was set back. As with "
            "readings, the first pass is kept."
        )
    rows = rows[~is_second.reindex(rows.index)].drop(columns="order").drop_duplicates()
    key = [*series, "time"]
    is_clash = rows[is_given(rows)].duplicated(key)
    place = where.rpartition(" ")[2]
    _refuse_first(is_clash, where, f"an earlier {place} predicts otherwise for that time")
    given_first = is_given(rows).sort_values(ascending=False, kind="stable").index
    return rows.loc[given_first].drop_duplicates(key).sort_index()


def _needed_columns(table: pd.DataFrame, path: Path) -> pd.DataFrame:
    """Keep the key and the columns that have values, with blank values made NaN."""
    kind = kind_of(table)
    names = ["decision", "probability", "score"]
    if kind == "horizon_min":
        names = ["forecast_mg_dl", "lower_mg_dl", "upper_mg_dl"]
    values = table.filter(names)
    values = values.mask(values.apply(lambda column: column.str.lower().isin(_BLANK)))
    if not {"patient_id", "time", kind} <= set(table) or not is_given(values).any():
        raise InputError(f"{path} needs values in {_LAYOUT}; it has: {', '.join(table.columns)}")
    return table[["patient_id", "time", kind]].join(values.dropna(axis=1, how="all"))


def read_predictions(
    path: Path,
    name: str,
    options: Reading | None = None,
    zone_of: Mapping[str, str | None] | None = None,
) -> PredictionFile:
    """Read an alarm's or a forecast's rows, with the ids and the clock of a home.

    `options` are the home's, and `zone_of` has each of its patients with their time zone.
    """
    source, zone_of = Source(str(path), b"", options or Reading()), zone_of or {}
    table, place = _table(path, source.options.encoding)
    table.columns = [re.sub(r"\W+", "_", str(column).strip().lower()) for column in table.columns]
    if table.columns.has_duplicates:
        raise InputError(
            f"{path}: two columns are called {table.columns[table.columns.duplicated()][0]}"
        )
    table = _of_one_model(table.apply(lambda column: column.str.strip()), path, name)
    table, where = _needed_columns(table, path), f"{path}, {place}"
    ids = _as_the_home_spells(table["patient_id"], zone_of)
    renamed = _renamed(list(ids.unique()), zone_of)
    table["patient_id"] = ids.replace(renamed)

    rows = _parsed(table, local_times(source, table, zone_of), where)
    if (kind := kind_of(rows)) == "horizon_min":
        _check_forecasts(rows, path, where)
    rows = _one_for_each_time(rows, source, where)
    rows = rows.astype({kind: "str" if kind == "event" else int}).reset_index(drop=True)
    notes = [f"In {path.name}, {text.removeprefix(f'{path}: ')}" for text in source.warnings]
    return PredictionFile(rows, renamed, notes)
