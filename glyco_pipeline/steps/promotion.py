"""The gate: a version is promoted only if it works, and is shown to lose nothing that matters.

Two versions are compared first on what is later than both of their training data.
"""

from dataclasses import replace
from itertools import takewhile
from typing import Any

import pandas as pd

from glyco_pipeline.errors import GlycoError
from glyco_pipeline.scoring import gate
from glyco_pipeline.settings.project import Project
from glyco_pipeline.steps.production import assessment_of, production_step
from glyco_pipeline.steps.study_data import open_for_study, training_sample
from glyco_pipeline.steps.versions import Version, open_version, since
from glyco_pipeline.store.artifacts import fingerprint, is_whole
from glyco_pipeline.store.registry import BY_HAND, Registry
from glyco_pipeline.store.warehouse import Cohort
from glyco_pipeline.studies.base import Study, predict
from glyco_pipeline.tasks.alarm import AlarmTask
from glyco_pipeline.tasks.base import Task

GATE_REVISION = 4  # raise it when a change here could turn a refusal
_SHAPE = ("window_slots", "horizon_slots", "hypo_mg_dl", "hyper_mg_dl")
_WAITS = "`glyco promote` can still choose it"


def _question(version: Version) -> list[Any]:
    task = version.task
    return [
        task.kind,
        *(getattr(task.preparation, name) for name in _SHAPE),
        *(getattr(task.settings, name, None) for name in task.question_settings),
    ]


def _weigh(
    task: Task,
    old_task: Task,
    new: pd.DataFrame,
    old: pd.DataFrame,
    cohort: Cohort,
    unseen_from: dict[str, str],
) -> tuple[gate.Contenders, gate.Contenders]:
    """Tally two versions' predictions of the same slots: those that neither has seen, and all."""
    keys = [key for key in ("patient_id", "time", "event", "horizon_min") if key in new]
    shared = new[keys].merge(old[keys])
    new, old = new.merge(shared), old.merge(shared)
    whole = gate.Contenders(task.tallies(new, cohort), task.tallies(old, cohort))
    unseen = gate.Contenders(
        task.tallies(since(new, unseen_from), cohort), task.tallies(since(old, unseen_from), cohort)
    )
    if not (isinstance(task, AlarmTask) and isinstance(old_task, AlarmTask) and len(shared)):
        return unseen, whole
    rule = task.tallies(task.baselines(old, cohort).query("model == 'trend'"), cohort)
    stand_ins = gate.fair_bar(unseen, whole, rule, task.budget, old_task.budget)
    on_unseen = {
        measure: gate.StandIn(name, since(rows, unseen_from))
        for measure, (name, rows) in stand_ins.items()
    }
    return unseen._replace(stand_ins=on_unseen), whole._replace(stand_ins=stand_ins)


def _compare(project: Project, new: Version, old: Version) -> tuple[bool, str]:
    patients = training_sample(project, list(new.stamp.sources))
    with (
        open_for_study(project, new.study, patients) as cohort,
        open_for_study(project, old.study, patients),
    ):
        starts = [version.stamp.details["reserved_from"] for version in (new, old)]
        seen_until = pd.Series({p: max(starts[0][p], starts[1].get(p, "")) for p in patients})
        unseen_from = seen_until.groupby(cohort.groups()).transform("max").to_dict()
        ours, theirs = (predict(version.load(), cohort) for version in (new, old))
        if theirs.empty:
            return True, f"{old.name} predicts nothing for today's patients"
        task = replace(new.task, scoring=project.settings.scoring)
        unseen, whole = _weigh(task, old.task, ours, theirs, cohort, unseen_from)
    where = "on the days that neither has trained on"
    if objection := gate.objection(unseen, whole, project.settings.promotion.tolerance):
        return False, f"{old.name} stays: {where}, {objection}; {_WAITS}"
    counts = ", ".join(map(str, gate.changes(unseen)))
    return True, f"beside {old.name}, it has no clear or large loss. All counts {where}: {counts}"


def _silent_on(assessment: dict[str, Any]) -> set[str]:
    return {noun for noun, is_silent in assessment["silent"].items() if is_silent}


def _never_warns(assessment: dict[str, Any]) -> bool:
    return 0 < len(_silent_on(assessment)) == len(assessment["silent"])


def _refuse_as_stuck(assessment: dict[str, Any]) -> tuple[bool, str]:
    counts = " and ".join(assessment["stuck"])
    return False, f"it is stuck on, with {counts} beside its baseline; {_WAITS}"


def _unopposed(assessment: dict[str, Any], why: str) -> tuple[bool, str]:
    """With no working version to compare it with, anything but a stuck alarm is promoted."""
    if assessment["stuck"]:
        return _refuse_as_stuck(assessment)
    caveats = [f"It {warning}." for warning in assessment["warnings"]]
    on_reserve = [f"On its reserve, {verdict}" for verdict in assessment["verdicts"]]
    return True, " ".join([f"{why}.", *caveats, *on_reserve])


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
        is_promoted, reason = _compare(project, new, old)
    except GlycoError as error:
        return False, f"it cannot be compared with {current}: {error}"
    # Each retraining may add some false alarms, and such steps add up.
    becomes_stuck = assessment["stuck"] and not earlier["stuck"]
    if is_promoted and becomes_stuck and project.settings.promotion.tolerance < 1:
        return _refuse_as_stuck(assessment)
    return is_promoted, reason


def _rules(project: Project, registry: Registry) -> str:
    settings = project.settings
    rules = [GATE_REVISION, settings.promotion.tolerance, settings.scoring.model_dump()]
    return fingerprint([*rules, registry.promoted() is None])


def _is_displaced_by_gate(registry: Registry, version: str) -> bool:
    """As by a trial with other settings or code, after which this is the candidate again."""
    changes = [entry for entry in registry.history() if entry["action"] != "refused"]
    since_then = list(takewhile(lambda entry: entry["version"] != version, reversed(changes)))
    return bool(since_then) and all(
        entry["action"] == "promoted" and not entry["reason"].startswith(BY_HAND)
        for entry in since_then
    )


def standing_decision(project: Project, registry: Registry, version: str) -> dict[str, Any] | None:
    """The last word on a version. A refusal stands while its rules do; a rollback for good."""
    entries = [entry for entry in registry.history() if entry["version"] == version]
    if not entries:
        return None
    if version == registry.promoted():  # perhaps through a rollback, after a refusal
        return [entry for entry in entries if entry["action"] != "refused"][-1]
    if entries[-1]["action"] == "refused":
        return entries[-1] if entries[-1].get("rules") == _rules(project, registry) else None
    if entries[-1]["action"] == "promoted" and _is_displaced_by_gate(registry, version):
        return None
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
