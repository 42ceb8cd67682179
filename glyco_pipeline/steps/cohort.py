"""The cohort report, which describes the recordings before any model sees them."""

from pathlib import Path
from typing import Any

import duckdb
import pandas as pd

from glyco_pipeline.readers.identity import describe_link
from glyco_pipeline.reports.units import GlucoseUnit
from glyco_pipeline.settings.project import Project
from glyco_pipeline.steps.clinical import clinical_step
from glyco_pipeline.steps.manifest import read_manifest, set_aside_files
from glyco_pipeline.steps.patients import reading_warnings
from glyco_pipeline.steps.warehouse import open_cohort, warehouse_step
from glyco_pipeline.store.artifacts import Sources, Stamp, Step, code_version, now
from glyco_pipeline.store.home import COHORT
from glyco_pipeline.store.tables import write_csv

_STREAMS = {"basal": "basal rates", "boluses": "boluses", "meals": "meals", "sleep": "sleep"}


def _traits(warehouse: duckdb.DuckDBPyConnection) -> dict[str, int]:
    queries = [
        "SELECT 'Format: ' || format, count(*) FROM patients WHERE is_valid GROUP BY 1 ORDER BY 1",
        *(
            f"SELECT 'With recorded {noun}', count(DISTINCT patient_id) FROM {table}"
            for table, noun in _STREAMS.items()
        ),
    ]
    return dict(row for query in queries for row in warehouse.sql(query).fetchall())


def _warnings(project: Project, manifest: Stamp, warehouse: Stamp, clinical: Stamp) -> pd.DataFrame:
    """What cost a whole file or person comes first."""
    people = warehouse.details["patients"]
    rows = [("", f"Set aside: {file}") for file in set_aside_files(manifest)]
    rows += [(name, "Left out: no CGM readings") for name in manifest.details["without_glucose"]]
    rows += [
        (name, f"Left out of the studies: {person['exclusion_reason']}")
        for name, person in people.items()
        if not person["is_included"]
    ]
    shared = "{shared_fraction:.1%} of their readings are also in {other_patient_id}"
    rows += [
        (pair["patient_id"], shared.format(**pair)) for pair in warehouse.details["shared_traces"]
    ]
    rows += [(pair["patient_id"], describe_link(pair)) for pair in warehouse.details["same_person"]]
    rows += [("", warning) for warning in clinical.details["warnings"]]
    rows += reading_warnings(project, list(people))
    return pd.DataFrame(rows, columns=["patient_id", "warning"], dtype="str")


def _sources(manifest: Stamp, clinical: Stamp) -> Sources:
    """Everybody whom the page may name, also those without a reading, so that a purge finds it."""
    sources: Sources = {name: dict(files) for name, files in clinical.sources.items()}
    for file_name, file in manifest.details["files"].items():
        for name in file["patients"]:
            sources.setdefault(name, {})[file_name] = file["sha256"]
    return dict(sorted(sources.items()))


def cohort_step(project: Project) -> Step:
    home, settings = project.home, project.settings
    warehouse = warehouse_step(project).require()
    manifest, clinical = read_manifest(home), clinical_step(project).require()

    def build(draft: Path) -> dict[str, Any]:
        from glyco_pipeline.reports.cohort import CohortReport, describe
        from glyco_pipeline.reports.cohort_flow import cohort_flow
        from glyco_pipeline.reports.page import render, simulation_notices, write_html

        people = [name for name, row in warehouse.details["patients"].items() if row["is_valid"]]
        without_glucose = len(manifest.details["without_glucose"])
        with open_cohort(project, people) as cohort:
            description = describe(
                (person.table("slots"), person.table("periods"))
                for _, person in cohort.one_by_one()
            )
            report = CohortReport(
                description,
                cohort_flow(cohort.connection, without_glucose, settings.preparation),
                _traits(cohort.connection),
                cohort.table("clinical"),
                _warnings(project, manifest, warehouse, clinical),
                settings.preparation,
                GlucoseUnit(settings.reports.glucose_unit),
            )
            notices = simulation_notices(cohort)
        metrics = description.metrics.stack().rename("value").reset_index()
        write_csv(draft / "metrics.csv", metrics)
        write_csv(draft / "warnings.csv", report.warnings)

        footer = f"Made {now()} by glyco_pipeline {code_version()}. metrics.csv holds the numbers."
        pages = report.pages()
        highlights = write_html(draft, next(pages)[1], "", notices, footer)
        for name, page in pages:
            (draft / name).write_text(render(page, "", notices, footer), encoding="utf-8")
        return highlights | {"warehouse": warehouse.version}

    return Step(
        kind="cohort_report",
        label="cohort report",
        folder=home.report(COHORT),
        revision=2,
        settings=warehouse.settings | settings.reports.for_stamp(),
        inputs=warehouse.version,
        sources=_sources(manifest, clinical),
        build=build,
    )
