"""The gate: a version is promoted only if it works, and is shown to lose nothing that matters.

Two versions are compared first on what is later than both of their training data.
"""

from dataclasses import replace
from typing import Any

import pandas as pd

from glyco_pipeline.errors import GlycoError
from glyco_pipeline.scoring import comparison
from glyco_pipeline.settings.project import Project
from glyco_pipeline.steps.production import assessment_of, production_step
from glyco_pipeline.steps.study_data import open_for_study, training_sample
from glyco_pipeline.steps.versions import Version, open_version, since
from glyco_pipeline.store.artifacts import fingerprint, is_whole
from glyco_pipeline.store.registry import BY_HAND, Registry
from glyco_pipeline.store.warehouse import Cohort
from glyco_pipeline.studies.base import Study, predict
from glyco_pipeline.tasks.base import Task

GATE_REVISION = 3  # raise it when a change here could turn a refusal
_SHAPE = ("window_slots", "horizon_slots", "hypo_mg_dl", "hyper_mg_dl")
_WAITS = "`glyco promote` can still choose it"
# Of the episodes that the baseline warns of: a useless alarm's share, and a working one's.
_USELESS_BELOW, _WORKING_FROM = 0.25, 0.5


def _question(version: Version) -> list[Any]:
    task = version.task
    return [
        task.kind,
        *(getattr(task.preparation, name) for name in _SHAPE),
        *(getattr(task.settings, name, None) for name in task.question_settings),
    ]


def weigh(
    task: Task,
    new: pd.DataFrame,
    old: pd.DataFrame,
    cohort: Cohort,
    unseen_from: dict[str, str],
    tolerance: float,
) -> tuple[bool, str]:
    """From two versions' predictions: whether the new one may replace the old, and the grounds."""
    keys = [key for key in ("patient_id", "time", "event", "horizon_min") if key in new]
    shared = new[keys].merge(old[keys])

    def tallies(slots: pd.DataFrame) -> comparison.Versions:
        return comparison.Versions(
            task.tallies(new.merge(slots), cohort), task.tallies(old.merge(slots), cohort)
        )

    unseen_slots = since(shared, unseen_from)
    whole, unseen = tallies(shared), tallies(unseen_slots)
    count = len(unseen_slots.drop_duplicates(["patient_id", "time"]))
    opening = f"on {count:,} predictions that neither has trained on,"
    if objection := comparison.objection(unseen, whole, tolerance):
        return False, f"{opening} {objection}"
    counts = ", ".join(map(str, comparison.changes(unseen)))
    return True, f"{opening} it has no loss that is clear or large. All counts: {counts}"


def _compare(project: Project, new: Version, old: Version) -> tuple[bool, str]:
    patients = training_sample(project, list(new.stamp.sources))
    with (
        open_for_study(project, new.study, patients) as cohort,
        open_for_study(project, old.study, patients),
    ):
        groups = cohort.table("patients").set_index("patient_id")["group_id"]
        starts = [version.stamp.details["reserved_from"] for version in (new, old)]
        seen_until = pd.Series({p: max(starts[0][p], starts[1].get(p, "")) for p in patients})
        unseen_from = seen_until.groupby(groups).transform("max").to_dict()
        ours, theirs = (predict(version.load(), cohort) for version in (new, old))
        if theirs.empty:
            return True, f"{old.name} predicts nothing for today's patients"
        task = replace(new.task, scoring=project.settings.scoring)
        tolerance = project.settings.promotion.tolerance
        is_promoted, grounds = weigh(task, ours, theirs, cohort, unseen_from, tolerance)
    if is_promoted:
        return True, f"beside {old.name}, {grounds}"
    return False, f"{old.name} stays: {grounds}; {_WAITS}"


def _silent_on(assessment: dict[str, Any]) -> set[str]:
    return {noun for noun, is_silent in assessment["silent"].items() if is_silent}


def _never_warns(assessment: dict[str, Any]) -> bool:
    return 0 < len(_silent_on(assessment)) == len(assessment["silent"])


def _unopposed(assessment: dict[str, Any], why: str) -> tuple[bool, str]:
    """With no working version to compare it with, anything but a stuck alarm is promoted."""
    if stuck := assessment["stuck"]:
        return False, f"it is stuck on, with {' and '.join(stuck)} beside its baseline; {_WAITS}"
    return True, f"{why}. On its reserve: {' '.join(assessment['verdicts'])}"


def _is_useless_beside(earlier: dict[str, Any], assessment: dict[str, Any]) -> bool:
    """An alarm that warns of next to nothing must not hold its place by having no false alarms."""
    before, now = earlier["share_of_baselines_warnings"], assessment["share_of_baselines_warnings"]
    if before is None or now is None:
        return False
    return before < _USELESS_BELOW and now >= _WORKING_FROM


def _judge(project: Project, registry: Registry, candidate: str) -> tuple[bool, str]:
    new, current = open_version(registry, candidate), registry.promoted()
    assessment = assessment_of(project, new)
    if refusal := assessment["leak_check"]["refusal"]:
        return False, refusal
    if _never_warns(assessment):
        return False, "it is silent: it sounds no alarm on any of these recordings"
    if current is None:
        return _unopposed(assessment, "no other version is promoted")
    stamp = registry.versions().get(current)
    if stamp is None or not is_whole(registry.folder(current), stamp):
        return _unopposed(assessment, f"the files of {current} are missing or damaged")

    old = open_version(registry, current)
    if new.caveat and not old.caveat:
        return False, f"it {new.caveat}, and so may not displace {current}; {_WAITS}"
    if old.caveat and not new.caveat:
        # A leak flatters every score, so there is nothing to compare.
        chosen = [entry for entry in registry.history() if entry["version"] == current][-1]
        if chosen["reason"].startswith(BY_HAND):
            return (
                False,
                f"{current} leaks and cannot be compared, but was chosen by hand; {_WAITS}",
            )
        return _unopposed(assessment, f"{current} {old.caveat}")
    if _question(new) != _question(old):
        return False, f"its windows or limits differ from {current}'s, so they cannot be compared"
    try:
        earlier = assessment_of(project, old)
        if _never_warns(earlier):
            return _unopposed(assessment, f"{current} is silent")
        if lost := _silent_on(assessment) - _silent_on(earlier):
            return False, f"it never warns of {' or '.join(sorted(lost))}, and {current} does"
        if earlier["stuck"] and not assessment["stuck"]:  # it would win on episodes warned
            return _unopposed(assessment, f"{current} is stuck on")
        if _is_useless_beside(earlier, assessment):
            return _unopposed(assessment, f"{current} warns of next to nothing")
        return _compare(project, new, old)
    except GlycoError as error:
        return False, f"it cannot be compared with {current}: {error}"


def _rules(project: Project, registry: Registry) -> str:
    settings = project.settings
    rules = [GATE_REVISION, settings.promotion.tolerance, settings.scoring.model_dump()]
    return fingerprint([*rules, registry.promoted() is None])


def standing_decision(project: Project, registry: Registry, version: str) -> dict[str, Any] | None:
    """The last word on a version. A refusal stands while its rules do; a rollback for good."""
    entries = [entry for entry in registry.history() if entry["version"] == version]
    if not entries:
        return None
    if entries[-1]["action"] == "refused":
        return entries[-1] if entries[-1].get("rules") == _rules(project, registry) else None
    return entries[-1] if registry.promoted() or entries[-1]["action"] == "rolled_back" else None


def decide_promotion(project: Project, study: Study) -> dict[str, Any]:
    registry = Registry(project.home, study.name)
    step = production_step(project, study)
    step.require()
    candidate = step.folder.name
    # Judging takes time, and must not hold up a rollback. After one, it is done again.
    while not (decision := standing_decision(project, registry, candidate)):
        history, rules = registry.history(), _rules(project, registry)
        is_promoted, reason = _judge(project, registry, candidate)
        with registry.lock():
            if registry.history() == history:
                action = "promoted" if is_promoted else "refused"
                return registry.record(action, candidate, reason, rules)
    return decision
