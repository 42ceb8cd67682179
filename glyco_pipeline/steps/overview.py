"""The overview of every study that has a report of today's recordings."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from glyco_pipeline.prepare.splits import sample_patients
from glyco_pipeline.reports import overview
from glyco_pipeline.reports.blocks import Block, Link, Page
from glyco_pipeline.reports.page import simulation_notices, write_html
from glyco_pipeline.reports.units import GlucoseUnit
from glyco_pipeline.scoring.baselines import TREND_RULES
from glyco_pipeline.scoring.event_metrics import NOUNS
from glyco_pipeline.settings.project import Project
from glyco_pipeline.steps.front_page import is_of_present_data, stored_reports
from glyco_pipeline.steps.warehouse import included_patients, open_cohort, warehouse_step
from glyco_pipeline.store.artifacts import OutOfDate, Stamp, Step, code_version, now
from glyco_pipeline.store.home import OVERVIEW
from glyco_pipeline.store.predictions import FILE, Predictions
from glyco_pipeline.store.warehouse import Cohort

_LEAST_COVERAGE = 0.9  # outside predictions with less would shrink every comparison to their slots
_MOST_FORECAST_WINDOWS = 2_000_000  # forecasts are compared in memory
_DECISION = ["time", "event", "decision"]


def _study_reports(project: Project) -> dict[str, Stamp]:
    """Ours first."""
    order = list(project.studies())
    reports = {k: v for k, v in stored_reports(project.home).items() if v.kind == "report"}
    return dict(sorted(reports.items(), key=lambda pair: [*order, pair[0]].index(pair[0])))


def comparable_reports(project: Project) -> dict[str, Stamp]:
    """Those of the warehouse's recordings and preparation, and of this release's revisions."""
    warehouse, studies = warehouse_step(project).require(), project.studies()
    return {
        name: report
        for name, report in _study_reports(project).items()
        if is_of_present_data(report, warehouse)
        and (name not in studies or report.details.get("revisions") == studies[name].revisions)
    }


def _decisions(stored: dict[str, Predictions], patient: str) -> dict[str, pd.DataFrame]:
    """One patient's, of each alarm that has any, and then of the rules."""
    frames = {name: rows for name in stored if len(rows := stored[name].of(patient))}
    entrants = {}
    for name, rows in frames.items():
        rows = rows[rows["model"] == name]
        if (is_main := rows["trained_on"] == "all").any():
            rows = rows[is_main]
        entrants[name] = rows[_DECISION]
    for rule in TREND_RULES if frames else ():
        ruled = pd.concat(rows.loc[rows["model"] == rule, _DECISION] for rows in frames.values())
        entrants[rule] = ruled.drop_duplicates(["time", "event"])
    return entrants


def _contests(
    project: Project, reports: dict[str, Stamp], cohort: Cohort
) -> Iterator[overview.Contest]:
    rules, seed = project.settings.scoring, project.settings.seed

    def predictions(*kinds: str) -> dict[str, Predictions]:
        names = (name for name, stamp in reports.items() if stamp.details["task"] in kinds)
        return {name: Predictions([project.home.report(name) / FILE]) for name in names}

    all_day, nights = predictions("alarm"), predictions("night_alarm")
    for stored, nouns in ((all_day, NOUNS), (nights and all_day | nights, {"hypo": "night lows"})):
        contests = {event: overview.AlarmContest(event, rules) for event in nouns}
        for name, patient in cohort.one_by_one() if stored else ():
            decisions = _decisions(stored, name)
            for contest in contests.values():
                contest.add(patient, decisions)
        yield from (c.result(nouns[event], seed) for event, c in contests.items() if c.entrants)
    if len(forecasts := predictions("forecast")) > 1:
        yield from _forecast_contests(project, forecasts, cohort)


def _forecast_contests(
    project: Project, stored: dict[str, Predictions], cohort: Cohort
) -> Iterator[overview.Contest]:
    settings, unit = project.settings, GlucoseUnit(project.settings.reports.glucose_unit)
    windows_of = cohort.table("patients").set_index("patient_id")["windows"].to_dict()
    sample = sample_patients(windows_of, _MOST_FORECAST_WINDOWS, settings.seed)
    forecasts = {name: predictions.frame_of(sample) for name, predictions in stored.items()}
    series = {name: rows[rows["model"] == name] for name, rows in forecasts.items()}
    series["persistence"] = pd.concat(
        rows[rows["model"] == "persistence"] for rows in forecasts.values()
    ).drop_duplicates(["patient_id", "time", "horizon_min"])
    of_sample = f" That is on a sample of {len(sample):,} of {len(windows_of):,} patients."
    judging = cohort.only(sample), settings.scoring, settings.seed
    for minutes in sorted(series["persistence"]["horizon_min"].unique()):
        ahead = {name: rows[rows["horizon_min"] == minutes] for name, rows in series.items()}
        sentence, tables = overview.forecast_contest(
            minutes, {k: v for k, v in ahead.items() if len(v)}, unit, *judging
        )
        yield sentence + of_sample * (len(sample) < len(windows_of)), tables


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
        if details.get("coverage", 1) < _LEAST_COVERAGE:
            yield f"{name} covers too few of the slots to be in a table."


def overview_step(project: Project) -> Step:
    reports, settings = comparable_reports(project), project.settings
    if not reports:
        raise OutOfDate("no study has a report of these recordings; materialize one first")
    warehouse = warehouse_step(project).require()
    outdated = [name for name in _study_reports(project) if name not in reports]

    def build(draft: Path) -> dict[str, Any]:
        full = {k: v for k, v in reports.items() if v.details.get("coverage", 1) >= _LEAST_COVERAGE}
        with open_cohort(project, included_patients(warehouse)) as cohort:
            contests = list(_contests(project, full, cohort))
            notices = [*simulation_notices(cohort), *_notices(reports, outdated)]
        kinds = [stamp.details["task"] for stamp in full.values()]
        verdict = [sentence for sentence, _ in contests] + [
            f"{name}: {stamp.details['verdict'][0]}"
            for name, stamp in full.items()
            if "alarm" not in (kind := stamp.details["task"]) and kinds.count(kind) == 1
        ]
        tables = [table for _, tables in contests for table in tables]
        links: list[Block] = [
            Link(f"../{name}/index.html", name, stamp.details["question"])
            for name, stamp in reports.items()
        ]
        page = Page(
            title="The studies side by side",
            question="Which model does best on the same data?",
            verdict=verdict,
            sections={
                "Verdict": [*tables, overview.how_to_read(settings.scoring)] if tables else [],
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
        revision=2,
        settings={"scoring": settings.scoring.model_dump(), "seed": settings.seed}
        | settings.reports.for_stamp(),
        inputs=[{name: stamp.version for name, stamp in reports.items()}, outdated],
        sources=warehouse.sources,
        build=build,
    )
