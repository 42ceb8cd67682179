"""Great Expectations' verdict on frames: one alone, or many patients' in one go."""

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from glyco_pipeline.store import contracts

Rule = dict[str, Any]  # an entry of a contract's `expectations`

_BETWEEN, _UNIQUE = "expect_column_values_to_be_between", "expect_column_values_to_be_unique"
_COLUMNS_MATCH = "expect_table_columns_to_match_set"
# Rules that hold for some patients' rows together exactly if they hold for each patient's.
_ROW_BY_ROW = {
    _BETWEEN,
    "expect_column_values_to_not_be_null",
    "expect_column_values_to_be_in_set",
    "expect_column_pair_values_a_to_be_greater_than_b",
}
_UNIQUENESS = {_UNIQUE, "expect_compound_columns_to_be_unique"}
_OPTIONAL = {"clinical"}  # without rows, not worth the seconds that the library takes to load
_STATISTICS = {
    "expect_table_row_count_to_be_between": lambda frame, _: len(frame),
    "expect_column_median_to_be_between": lambda frame, column: frame[column].median(),
    "expect_column_min_to_be_between": lambda frame, column: frame[column].min(),
}


@dataclass(frozen=True)
class Outcome:
    """What one expectation found."""

    table: str
    expectation: str
    passed: bool
    observed: str

    def __str__(self) -> str:
        return f"{self.table}: expected {self.expectation}; found {self.observed}"


def load_library() -> None:
    _validator()


@cache
def _validator() -> Any:
    # Read when the library is imported and when a context is made: nothing may phone home.
    os.environ["GX_ANALYTICS_ENABLED"] = "false"
    import great_expectations as gx
    from great_expectations.data_context.types import base

    logging.getLogger("great_expectations").setLevel(logging.ERROR)
    context = gx.get_context(
        mode="ephemeral",
        project_config=base.DataContextConfig(
            store_backend_defaults=base.InMemoryStoreBackendDefaults(),
            progress_bars=base.ProgressBarsConfig(globally=False),
            analytics_enabled=False,
        ),
    )
    frames = context.data_sources.add_pandas("frames").add_dataframe_asset("frame")
    return frames.add_batch_definition_whole_dataframe("whole")


def _results(rules: list[Rule], frame: pd.DataFrame) -> list[Any]:
    """In the order of the rules."""
    batch = _validator().get_batch({"dataframe": frame})
    import great_expectations as gx

    numbered = [
        {"type": rule["type"], "kwargs": dict(rule["kwargs"]), "meta": {"place": place}}
        for place, rule in enumerate(rules)
    ]
    results = batch.validate(gx.ExpectationSuite("rules", expectations=numbered)).results
    return sorted(results, key=lambda result: result.expectation_config.meta["place"])


def _rules(table: str, frame: pd.DataFrame) -> list[Rule]:
    expected = list(contracts.columns(table, list(frame.columns)))
    columns_match = {"type": _COLUMNS_MATCH, "kwargs": {"column_set": expected}}
    return [*contracts.contract(table)["expectations"], columns_match]


def _described(rule: Rule) -> str:
    name = rule["type"].removeprefix("expect_").replace("_", " ")
    arguments = [f"{key}={value}" for key, value in rule["kwargs"].items() if key != "column_set"]
    return f"{name} ({', '.join(arguments)})" if arguments else name


def _observed(details: dict[str, Any]) -> str:
    if "observed_value" in details:
        return str(details["observed_value"])
    if "element_count" not in details:
        return "nothing it could test"
    counted = f"{details['unexpected_count']} of {details['element_count']} rows unexpected"
    examples = details.get("partial_unexpected_list")
    return f"{counted}, such as {examples[0]}" if examples else counted


def _validate_alone(table: str, frame: pd.DataFrame) -> list[Outcome]:
    rules = _rules(table, frame)
    return [
        Outcome(table, _described(rule), bool(result.success), _observed(result.result))
        for rule, result in zip(rules, _results(rules, frame), strict=True)
    ]


@cache
def _validate_empty(table: str, types: tuple[tuple[str, Any], ...]) -> list[Outcome]:
    """Most recordings lack several streams, and a suite costs as much without rows as with."""
    empty = pd.DataFrame({name: pd.Series(dtype=kind) for name, kind in types})
    return _validate_alone(table, empty)


def validate(table: str, frame: pd.DataFrame) -> list[Outcome]:
    """Run the table's suite on the frame, and check that it has exactly the contract's columns."""
    if len(frame) == 0 and table in _OPTIONAL:
        return []
    if len(frame) == 0:
        return list(_validate_empty(table, tuple(frame.dtypes.items())))
    return _validate_alone(table, frame)


def _named_columns(rule: Rule) -> list[str]:
    named = [rule["kwargs"].get(key) for key in ("column", "column_A", "column_B")]
    return [*filter(None, named), *rule["kwargs"].get("column_list", ())]


def _passing_together(table: str, frames: Sequence[pd.DataFrame]) -> list[list[Outcome]] | None:
    """Each frame's outcomes if all surely pass, else None.

    Uniqueness is tested on a hash of the frame's number and the values, and a statistic on a table
    with a row for each frame.
    """
    *rules, columns_match = _rules(table, frames[0])
    expected = set(columns_match["kwargs"]["column_set"])
    if any(set(frame.columns) != expected for frame in frames):
        return None
    tested = {column for rule in rules for column in _named_columns(rule)}
    rows = {
        name: pd.concat([frame[name] for frame in frames], ignore_index=True) for name in tested
    }
    owners = np.repeat(np.arange(len(frames)), list(map(len, frames)))
    of_rows, of_frames, statistics = [], [], {}
    for place, rule in enumerate(rules):
        name, kind, arguments = f"rule {place}", rule["type"], rule["kwargs"]
        if "mostly" in arguments or kind not in {*_ROW_BY_ROW, *_UNIQUENESS, *_STATISTICS}:
            return None
        if kind in _ROW_BY_ROW:
            of_rows.append(rule)
        elif kind in _UNIQUENESS:
            key = {"frame": owners} | {column: rows[column] for column in _named_columns(rule)}
            rows[name] = pd.util.hash_pandas_object(pd.DataFrame(key, copy=False), index=False)
            of_rows.append({"type": _UNIQUE, "kwargs": {"column": name}})
        else:
            measure = _STATISTICS[kind]
            statistics[name] = [measure(frame, arguments.get("column")) for frame in frames]
            of_frames.append({"type": _BETWEEN, "kwargs": arguments | {"column": name}})
    if any(pd.isna(values).any() for values in statistics.values()):
        return None
    for some_rules, columns in ((of_rows, rows), (of_frames, statistics)):
        results = _results(some_rules, pd.DataFrame(columns, copy=False)) if some_rules else ()
        if not all(result.success for result in results):
            return None

    def outcomes(number: int, frame: pd.DataFrame) -> list[Outcome]:
        measured = {name: str(values[number]) for name, values in statistics.items()}
        counted = _observed({"unexpected_count": 0, "element_count": len(frame)})
        observed = [measured.get(f"rule {place}", counted) for place in range(len(rules))]
        return [
            Outcome(table, _described(rule), True, seen)
            for rule, seen in zip(
                [*rules, columns_match], [*observed, str(sorted(frame.columns))], strict=True
            )
        ]

    return [outcomes(number, frame) for number, frame in enumerate(frames)]


def _validate_filled(table: str, frames: Sequence[pd.DataFrame]) -> list[list[Outcome]]:
    """A batch with a fault is halved until the frames that have it stand alone."""
    if len(frames) < 2:
        return [validate(table, frame) for frame in frames]
    half = len(frames) // 2
    return _passing_together(table, frames) or [
        *_validate_filled(table, frames[:half]),
        *_validate_filled(table, frames[half:]),
    ]


def validate_each(table: str, frames: Sequence[pd.DataFrame]) -> list[list[Outcome]]:
    """What `validate` says of each. A suite takes long to start, so they share one run of it."""
    filled = iter(_validate_filled(table, [frame for frame in frames if len(frame)]))
    return [next(filled) if len(frame) else validate(table, frame) for frame in frames]
