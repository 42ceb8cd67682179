"""The overview of every study that has a report of today's recordings."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from glyco_pipeline.prepare.splits import sample_patients
from glyco_pipeline.reports.blocks import Block, Link, Page, plural
from glyco_pipeline.reports.overview import (
    AlarmContest,
    Contest,
    Venue,
    forecast_contest,
    how_to_read,
)
from glyco_pipeline.reports.page import simulation_notices, write_html
from glyco_pipeline.scoring.baselines import TREND_RULES
from glyco_pipeline.scoring.event_metrics import NOUNS
from glyco_pipeline.settings.project import Project
from glyco_pipeline.steps.front_page import is_of_present_data, stored_reports
from glyco_pipeline.steps.study_data import task_of
from glyco_pipeline.steps.warehouse import included_patients, open_cohort, warehouse_step
from glyco_pipeline.store.artifacts import OutOfDate, Stamp, Step, code_version, now
from glyco_pipeline.store.home import OVERVIEW
from glyco_pipeline.store.predictions import FILE, Predictions
from glyco_pipeline.store.warehouse import Cohort
from glyco_pipeline.tasks.night_alarm import NightAlarmTask

_MOST_FORECAST_WINDOWS = 2_000_000  # forecasts are compared in memory
_DECISION = ["time", "event", "decision"]


def _study_reports(project: Project) -> dict[str, Stamp]:
    """Ours first."""
    order = list(project.studies())
    reports = {k: v for k, v in stored_reports(project.home).items() if v.kind == "report"}
    return dict(sorted(reports.items(), key=lambda pair: [*order, pair[0]].index(pair[0])))


def _is_file(report: Stamp) -> bool:
    """Say whether `glyco score` made it."""
    return report.settings["profile"] == "outside"


def comparable_reports(project: Project) -> dict[str, Stamp]:
    """Those of the warehouse's recordings and preparation, and of this release's revisions."""
    warehouse, studies = warehouse_step(project).require(), project.studies()
    return {
        name: report
        for name, report in _study_reports(project).items()
        if is_of_present_data(report, warehouse)
        and (name not in studies or report.details.get("revisions") == studies[name].revisions)
        # Earlier releases scored a file only where it had rows, which could flatter it.
        and (not _is_file(report) or "filled_rows" in report.details)
    }


def _stored(project: Project, reports: dict[str, Stamp], kind: str) -> dict[str, Predictions]:
    names = (name for name, stamp in reports.items() if stamp.details["task"] == kind)
    return {name: Predictions([project.home.report(name) / FILE]) for name in names}


def _main_venue(reports: dict[str, Stamp], names: Collection[str]) -> Venue:
    """Hold it on the studies' slots, or without a study on those of the files that have all."""
    files = [name for name in names if _is_file(reports[name])]
    studies = [name for name in names if name not in files]
    return Venue(studies or [name for name in files if reports[name].details["coverage"] == 1])


def _night_task(project: Project, name: str, report: Stamp) -> NightAlarmTask:
    """With the horizons of its report, one of which sounds the paper's alarm."""
    task = task_of(project, project.study(name))
    assert isinstance(task, NightAlarmTask)
    horizons = {"horizons_min": report.settings[name]["horizons_min"]}
    return replace(task, settings=task.settings.model_copy(update=horizons))


def _decisions(
    frames: dict[str, pd.DataFrame], night_tasks: dict[str, NightAlarmTask]
) -> dict[str, pd.DataFrame]:
    """Pick each report's own alarm from one patient's rows, and a night study's paper's too."""
    entrants = {}
    for name, rows in frames.items():
        rows = rows[rows["model"] == name]
        if (is_main := rows["trained_on"] == "all").any():
            rows = rows[is_main]
        entrants[name] = rows[_DECISION]
        if task := night_tasks.get(name):
            entrants[name] = task.sounding(rows)[_DECISION]
            entrants[task.paper_alarm] = task.sounding(task.paper_rows(rows))[_DECISION]
    return entrants


def _rules(frames: dict[str, pd.DataFrame], venue: Venue) -> dict[str, pd.DataFrame]:
    """Take the rules' decisions from the hosts alone: a guest's may be tuned otherwise."""
    if not (hosts := [frames[name] for name in venue.hosts if name in frames]):
        return {}
    rules = {}
    for rule in TREND_RULES:
        ruled = pd.concat(rows.loc[rows["model"] == rule, _DECISION] for rows in hosts)
        rules[rule] = ruled.drop_duplicates(["time", "event"])
    return rules


def _judge_alarms(
    contests: list[AlarmContest],
    stored: dict[str, Predictions],
    night_tasks: dict[str, NightAlarmTask],
    cohort: Cohort,
) -> None:
    for patient_id, patient in cohort.one_by_one() if contests else ():
        frames = {name: rows for name in stored if len(rows := stored[name].of(patient_id))}
        decisions = _decisions(frames, night_tasks)
        for contest in contests:
            contest.add(patient, decisions | _rules(frames, contest.venue))


def _all_day_contests(
    project: Project, reports: dict[str, Stamp], cohort: Cohort
) -> Iterator[Contest]:
    stored, rules = _stored(project, reports, "alarm"), project.settings.scoring
    groups, seed, venue = cohort.groups(), project.settings.seed, _main_venue(reports, stored)
    main = [AlarmContest(event, noun, venue, rules) for event, noun in NOUNS.items() if stored]
    _judge_alarms(main, stored, {}, cohort)
    apart = []
    for contest in main:
        if result := contest.result(groups, seed):
            yield result
        apart += [
            AlarmContest(contest.event, contest.noun, Venue([name], name), rules)
            for name in stored
            if _is_file(reports[name]) and not (result and name in result.entrants)
        ]
    _judge_alarms(apart, stored, {}, cohort)
    yield from filter(None, (contest.result(groups, seed) for contest in apart))


def _whose_alarm(task: NightAlarmTask, stored: Predictions) -> str:
    """Say which model a night study's name stands for. Only our alarm's rows have a threshold."""
    frames = (stored.of(patient, ["model", "threshold"]) for patient in stored.patients)
    if any(task.name in rows.dropna()["model"].unique() for rows in frames if "threshold" in rows):
        return (
            f"The alarm {task.name} is our own logistic regression, not the paper's model, which "
            f"is {task.paper_alarm}."
        )
    return f"The alarm {task.name} is the paper's model, as no fold could fit ours."


def _night_contests(
    project: Project, reports: dict[str, Stamp], cohort: Cohort
) -> Iterator[Contest]:
    if not (nights := _stored(project, reports, "night_alarm")):
        return
    stored = _stored(project, reports, "alarm") | nights
    tasks = {name: _night_task(project, name, reports[name]) for name in nights}
    note = " ".join(_whose_alarm(task, nights[name]) for name, task in tasks.items())
    venue = _main_venue(reports, stored)
    contest = AlarmContest("hypo", "night lows", venue, project.settings.scoring)
    _judge_alarms([contest], stored, tasks, cohort)
    if result := contest.result(cohort.groups(), project.settings.seed, note):
        yield result


def _forecasts_ahead(
    forecasts: dict[str, pd.DataFrame], minutes: int, venue: Venue
) -> dict[str, pd.DataFrame]:
    """Pick each model's rows at one horizon, and the hosts' persistence; none without a host."""
    ahead = {name: rows[rows["horizon_min"] == minutes] for name, rows in forecasts.items()}
    series = {name: rows[rows["model"] == name] for name, rows in ahead.items() if len(rows)}
    if not (hosts := [ahead[name] for name in venue.hosts if name in series]):
        return {}
    persistence = pd.concat(rows[rows["model"] == "persistence"] for rows in hosts)
    return series | {"persistence": persistence.drop_duplicates(["patient_id", "time"])}


def _forecast_contests(
    project: Project, reports: dict[str, Stamp], cohort: Cohort
) -> Iterator[Contest]:
    if len(stored := _stored(project, reports, "forecast")) < 2:
        return
    windows_of = cohort.table("patients").set_index("patient_id")["windows"].to_dict()
    sample = sample_patients(windows_of, _MOST_FORECAST_WINDOWS, project.settings.seed)
    forecasts = {name: predictions.frame_of(sample) for name, predictions in stored.items()}
    files = [name for name in stored if _is_file(reports[name])]
    levels = {
        name: reports[name].settings[name]["interval_level"] for name in stored if name not in files
    }
    venues = [_main_venue(reports, stored), *(Venue([name], name) for name in files)]
    of_sample = f" That is on a sample of {len(sample):,} of {len(windows_of):,} patients."
    for minutes in sorted(
        {at for rows in forecasts.values() for at in rows["horizon_min"].unique()}
    ):
        in_main: list[str] = []
        for venue in venues:
            if venue.apart in in_main or not (ahead := _forecasts_ahead(forecasts, minutes, venue)):
                continue
            contest = forecast_contest(
                minutes, ahead, levels, venue, cohort.only(sample), project.settings
            )
            if venue.apart is None:
                in_main = contest.entrants
            if len(sample) < len(windows_of):
                contest = replace(contest, sentence=contest.sentence + of_sample)
            yield contest


def _own_verdicts(reports: dict[str, Stamp]) -> Iterator[str]:
    """Quote the reports that have no other of their kind to meet. A file displaces no study's."""
    for name, stamp in reports.items():
        kind = stamp.details["task"]
        peers = [
            other
            for other in reports.values()
            if other.details["task"] == kind and (_is_file(stamp) or not _is_file(other))
        ]
        if "alarm" not in kind and len(peers) == 1:
            yield f"{name}: {' '.join(stamp.details['verdict'])}"


def _notices(reports: dict[str, Stamp], outdated: list[str]) -> Iterator[str]:
    for name in outdated:
        yield f"{name} is left out: its report is of other data, preparation or code."
    for name, details in ((name, stamp.details) for name, stamp in reports.items()):
        if details["folds"] < details["of_folds"]:
            yield (
                f"{name} has only {details['folds']} of {details['of_folds']} folds, so its tables "
                "cover only their patients."
            )
        if details["caveat"]:
            yield f"{name} {details['caveat']}."
        if filled := details.get("filled_rows"):
            yield f"{name} lacks {plural(filled, 'row')} of those slots, filled as its report says."
        yield from (f"{name}: {warning}" for warning in details.get("warnings", ()))


def overview_step(project: Project) -> Step:
    reports, settings = comparable_reports(project), project.settings
    if not reports:
        raise OutOfDate("no study has a report of these recordings; materialize one first")
    warehouse = warehouse_step(project).require()
    outdated = [name for name in _study_reports(project) if name not in reports]

    def build(draft: Path) -> dict[str, Any]:
        with open_cohort(project, included_patients(warehouse)) as cohort:
            contests = [
                *_all_day_contests(project, reports, cohort),
                *_night_contests(project, reports, cohort),
                *_forecast_contests(project, reports, cohort),
            ]
            notices = [*simulation_notices(cohort), *_notices(reports, outdated)]
        verdict = [*(contest.sentence for contest in contests), *_own_verdicts(reports)]
        tables = [table for contest in contests for table in contest.tables]
        links: list[Block] = [
            Link(f"../{name}/index.html", name, stamp.details["question"])
            for name, stamp in reports.items()
        ]
        page = Page(
            title="The studies side by side",
            question="Which model does best on the same data?",
            verdict=verdict,
            sections={
                "Verdict": [*tables, how_to_read(settings.scoring)] if tables else [],
                "The reports": links,
            },
        )
        scope = ", ".join(
            f"{name} ({stamp.settings['profile']})" for name, stamp in reports.items()
        )
        footer = f"Made {now()} by glyco_pipeline {code_version()}."
        return write_html(draft, page, f"{scope}.", notices, footer)

    return Step(
        kind="overview",
        label="overview",
        folder=project.home.report(OVERVIEW),
        revision=3,
        settings={"scoring": settings.scoring.model_dump(), "seed": settings.seed}
        | settings.reports.for_stamp(),
        inputs=[{name: stamp.version for name, stamp in reports.items()}, outdated],
        sources=warehouse.sources,
        build=build,
    )
