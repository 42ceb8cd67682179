"""The gate between a step's frames and its Parquet files."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from glyco_pipeline.errors import GlycoError
from glyco_pipeline.store import suites
from glyco_pipeline.store.artifacts import Stamp, Step, ensure
from glyco_pipeline.store.home import Home
from glyco_pipeline.store.tables import write_table

Outcomes = dict[str, list[suites.Outcome]]  # by table


@dataclass(frozen=True)
class Unvalidated:
    """What a step has worked out, and not yet written."""

    tables: dict[str, pd.DataFrame]
    details: dict[str, Any] = field(default_factory=dict)  # for its stamp
    own_checks: Sequence[suites.Outcome] = ()  # of what no suite can express


def _validate(batch: Sequence[Unvalidated]) -> list[Outcomes]:
    frames = defaultdict(list)
    for made in batch:
        for name, frame in made.tables.items():
            frames[name].append(frame)
    outcomes = {name: iter(suites.validate_each(name, frames[name])) for name in frames}
    return [
        {
            name: next(outcomes[name]) + [own for own in made.own_checks if own.table == name]
            for name in made.tables
        }
        for made in batch
    ]


def _publish_if_valid(made: Unvalidated, outcomes: Outcomes, draft: Path) -> dict[str, Any]:
    """Write the tables only if all meet their contracts. The outcomes are kept either way."""
    failures = [
        str(outcome) for suite in outcomes.values() for outcome in suite if not outcome.passed
    ]
    if not failures:
        for name, frame in made.tables.items():
            write_table(draft, name, frame)
    return {
        "contracts": {name: list(map(vars, suite)) for name, suite in outcomes.items()},
        "refusal": f"failed its contract: {'; '.join(failures)}" if failures else None,
        "rows": {name: len(frame) for name, frame in made.tables.items()},
        **made.details,
    }


@dataclass(frozen=True)
class Validated:
    """The `build` of a step whose tables have contracts."""

    work_out: Callable[[], Unvalidated]

    def __call__(self, draft: Path) -> dict[str, Any]:
        made = self.work_out()
        return _publish_if_valid(made, _validate([made])[0], draft)


def ensure_together(home: Home, plans: Sequence[Callable[[], Step]], run_id: str) -> list[Stamp]:
    """`ensure` for each of some `Validated` steps, with one validation for all."""
    steps = [plan() for plan in plans]
    made = {
        step.version: step.build.work_out()
        for step in steps
        if isinstance(step.build, Validated) and not step.current()
    }
    outcomes = dict(zip(made, _validate(list(made.values())), strict=True))

    def with_work_done(plan: Callable[[], Step]) -> Step:
        step = plan()
        if step.version not in made:  # up to date, or an input has changed since
            return step
        publish = partial(_publish_if_valid, made[step.version], outcomes[step.version])
        return replace(step, build=publish)

    return [ensure(home, partial(with_work_done, plan), run_id)[0] for plan in plans]


class Unpublished(GlycoError):
    """What a step needs has failed a contract."""


def require_published(step: Step) -> Stamp:
    """The stamp of an artifact that is up to date and met its contracts."""
    stamp = step.require()
    if stamp.details["refusal"]:
        raise Unpublished(f"{step.label}: {stamp.details['refusal']}")
    return stamp
