"""The gate between a step's frames and its Parquet files."""

from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd

from glyco_pipeline.errors import GlycoError
from glyco_pipeline.store import contracts
from glyco_pipeline.store.artifacts import Stamp, Step
from glyco_pipeline.store.tables import write_table


def publish_if_valid(
    draft: Path, tables: dict[str, pd.DataFrame], further: Iterable[contracts.Outcome] = ()
) -> dict[str, Any]:
    """Write the tables only if all meet their contracts. The outcomes are kept either way."""
    outcomes = {name: contracts.validate(name, frame) for name, frame in tables.items()}
    for outcome in further:
        outcomes[outcome.table].append(outcome)
    failures = [
        str(outcome) for suite in outcomes.values() for outcome in suite if not outcome.passed
    ]
    if not failures:
        for name, frame in tables.items():
            write_table(draft, name, frame)
    return {
        "contracts": {
            name: [asdict(outcome) for outcome in suite] for name, suite in outcomes.items()
        },
        "refusal": f"failed its contract: {'; '.join(failures)}" if failures else None,
        "rows": {name: len(frame) for name, frame in tables.items()},
    }


def require_published(step: Step) -> Stamp:
    """The stamp of an artifact that is up to date and met its contracts."""
    stamp = step.require()
    if stamp.details["refusal"]:
        raise GlycoError(f"{step.label}: {stamp.details['refusal']}")
    return stamp
