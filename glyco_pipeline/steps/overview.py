"""The overview of every study that has a report of today's recordings."""

from pathlib import Path
from typing import Any

import pandas as pd

from glyco_pipeline.settings.project import Project
from glyco_pipeline.steps.warehouse import included_patients, open_cohort, warehouse_step
from glyco_pipeline.store.artifacts import OutOfDate, Stamp, Step, code_version, now, read_stamp
from glyco_pipeline.store.home import OVERVIEW
from glyco_pipeline.store.tables import read_frame
from glyco_pipeline.studies import STUDIES


def comparable_reports(project: Project) -> dict[str, Stamp]:
    """Those made from the warehouse's recordings and preparation, whatever their other settings."""
    warehouse = warehouse_step(project).require()

    def is_comparable(report: Stamp) -> bool:
        return (
            report.sources.keys() == warehouse.sources.keys()
            and all(
                files.items() <= report.sources[one].items()
                for one, files in warehouse.sources.items()
            )
            and all(report.settings[part] == value for part, value in warehouse.settings.items())
        )

    stamps = {name: read_stamp(project.home.report(name)) for name in STUDIES}
    return {name: stamp for name, stamp in stamps.items() if stamp and is_comparable(stamp)}


def _decisions(project: Project, studies: list[str]) -> dict[str, pd.DataFrame]:
    """Each study's own alarm, and the trend rule wherever any of them predicts."""
    from glyco_pipeline.scoring.night_evaluation import alarm_rows

    decisions, trend, keys = {}, [], ["patient_id", "time", "event"]
    for name in studies:
        rows = read_frame(project.home.report(name), "predictions")
        own = rows[rows["model"] == name]
        own = own[own["trained_on"] == own["trained_on"].min()]  # "all", where there is a choice
        decisions[name] = alarm_rows(own)[[*keys, "decision", "trained_on"]]
        trend.append(rows.loc[rows["model"] == "trend", [*keys, "decision"]])
    return decisions | {"trend": pd.concat(trend).drop_duplicates(keys)}


def overview_step(project: Project) -> Step:
    reports, settings = comparable_reports(project), project.settings
    if not reports:
        raise OutOfDate("no study has a report of these recordings; materialize one first")
    warehouse = warehouse_step(project).require()
    outdated = [
        name for name in STUDIES if name not in reports and project.home.report(name).exists()
    ]

    def build(draft: Path) -> dict[str, Any]:
        from glyco_pipeline.reports.overview import build_overview
        from glyco_pipeline.reports.page import simulation_notices, write_html

        alarms = [name for name in reports if STUDIES[name].is_alarm]
        decisions = _decisions(project, alarms) if alarms else {}
        night_only = {name for name in alarms if (decisions[name]["trained_on"] == "night").all()}
        others = {name: reports[name].details["verdict"] for name in reports if name not in alarms}
        questions = {name: STUDIES[name].question for name in reports}
        with open_cohort(project, included_patients(warehouse)) as cohort:
            page = build_overview(
                decisions, questions, night_only, others, cohort, settings.scoring, settings.seed
            )
            notices = simulation_notices(cohort)
        notices += [
            f"{name} is left out: its report is of other data or preparation." for name in outdated
        ]
        notices += [
            f"{name} has only {stamp.details['folds']} of {stamp.details['of_folds']} folds, so "
            "its tables cover only their patients."
            for name, stamp in reports.items()
            if stamp.details["folds"] < stamp.details["of_folds"]
        ]
        scope = ", ".join(
            f"{name} ({stamp.settings['profile']})" for name, stamp in reports.items()
        )
        return write_html(
            draft, page, f"{scope}.", notices, f"Made {now()} by glyco_pipeline {code_version()}."
        )

    return Step(
        kind="overview",
        label="overview",
        folder=project.home.report(OVERVIEW),
        revision=1,
        settings={"scoring": settings.scoring.model_dump(), "seed": settings.seed},
        inputs=[{name: stamp.version for name, stamp in reports.items()}, outdated],
        sources=warehouse.sources,
        build=build,
    )
