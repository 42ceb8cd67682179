"""What a production model does beside its baselines: for its card, its caveats and the gate."""

import math
from collections import Counter
from typing import Any

import pandas as pd

from glyco_pipeline.errors import UnsuitableData
from glyco_pipeline.scoring import gate
from glyco_pipeline.scoring.verdicts import Comparison, Measure, listed
from glyco_pipeline.steps.leak_check import check_for_leaks
from glyco_pipeline.steps.versions import before_reserve, since
from glyco_pipeline.store.warehouse import Cohort
from glyco_pipeline.studies import base
from glyco_pipeline.tasks.base import Model


def _shortfall(reserve: gate.Contenders, whole: gate.Contenders, baseline: str) -> list[str]:
    """What a user of the model must be told: where it does less than the baseline."""
    on_reserve, on_all = gate.changes(reserve), gate.changes(whole)
    if losses := [change for change in on_reserve if change.is_clear_loss()]:
        where, changes = "On its reserve it is", on_reserve
    elif losses := [change for change in on_all if change.is_large_loss()]:
        where, changes = "Even with its training data it is far", on_all
    elif not any(change.is_gain for change in on_reserve):
        losses = [change for change in on_reserve if change.is_loss()]
        where, changes = "Its reserve is too small to be sure, but there it is", on_reserve
    if not losses:
        return []
    behind = f"{where} behind on {listed(losses)}"
    if gains := [change for change in changes if change.is_gain]:
        opening = f"loses to its baseline, {baseline}, on some counts"
        return [f"{opening}. {behind}, and ahead on {listed(gains)}"]
    return [f"loses to its baseline, {baseline}. {behind}"]


def _stuck_counts(comparisons: dict[str, Comparison]) -> list[str]:
    """In words, the false alarms of each event for which it is stuck on for all people together."""
    return [
        str(difference)
        for each in comparisons.values()
        for difference in each.differences
        if each.pooled_failure == "stuck" and not difference.measure.is_higher_better
    ]


def _failures(comparisons: dict[str, Comparison]) -> list[str]:
    """Warnings that it is stuck on, or silent, for some people."""
    return [
        f"is {how} for {noun} in {count:,} of its {each.people:,} people"
        for noun, each in comparisons.items()
        for how, count in Counter((each.failed or {}).values()).items()
    ]


def _shown(measure: Measure, rows: pd.DataFrame) -> str | None:
    value = gate.value_of(measure, rows)
    return None if math.isnan(value) else format(value, measure.style)


def assess(model: Model, cohort: Cohort, reserved_from: dict[str, str]) -> dict[str, Any]:
    """Score a model on its reserve, and see whether it is silent, stuck or leaks."""
    task = model.task
    rows = base.predict_with_baselines(model, cohort, before_reserve(cohort, reserved_from))
    if rows.empty:
        raise UnsuitableData("no production model: there is no reading at which it predicts")
    by_model = {name: some for name, some in rows.groupby("model") if ":" not in name}
    by_model |= dict(iter(task.paper_rows(rows).groupby("model")))
    reserved = {name: since(some, reserved_from) for name, some in by_model.items()}
    tallies = {name: task.tallies(some, cohort) for name, some in reserved.items()}

    rival = task.baseline
    if task.strong_baseline and task.strong_baseline in set(reserved) - {task.name}:
        rival = task.strong_baseline
    on_reserve = task.compare(reserved[task.name], reserved[rival], cohort)
    on_all = task.compare(by_model[task.name], by_model[rival], cohort)
    silent = task.silent_on(by_model[task.name], cohort)
    reserve = gate.Contenders(tallies[task.name], tallies[task.baseline])
    whole = gate.Contenders(
        task.tallies(by_model[task.name], cohort), task.tallies(by_model[task.baseline], cohort)
    )
    return {
        "scores": {
            name: {measure.name: _shown(measure, rows) for measure, rows in tallies[name].items()}
            for name in sorted(tallies, key=lambda name: name != task.name)
        },
        "verdicts": [f"for {title}: {each.in_words(rival)}" for title, each in on_reserve.items()],
        "warnings": [
            *(f"never warns of {noun}" for noun, is_silent in silent.items() if is_silent),
            *_failures(on_all),
            *_shortfall(reserve, whole, task.baseline),
        ],
        "silent": silent,
        "stuck": _stuck_counts(on_all) or _stuck_counts(on_reserve),
        "leak_check": check_for_leaks(model, cohort),
    }
