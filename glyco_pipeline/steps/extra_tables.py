"""Per patient, the tables that only some studies need: doses on the grid, and the physiology."""

from functools import lru_cache
from pathlib import Path

import pandas as pd

from glyco_pipeline.prepare.clinical_columns import body_weights
from glyco_pipeline.prepare.doses import DOSE_SOURCES, dose_totals, doses_on_grid, missing_streams
from glyco_pipeline.settings.project import Project
from glyco_pipeline.settings.sections import Simulation
from glyco_pipeline.steps.clinical import clinical_step
from glyco_pipeline.steps.patients import content_of, recording_step
from glyco_pipeline.steps.validation import Unvalidated, Validated, require_published
from glyco_pipeline.store import contracts
from glyco_pipeline.store.artifacts import Step
from glyco_pipeline.store.home import Home
from glyco_pipeline.store.suites import Outcome
from glyco_pipeline.store.tables import read_frame


def read_extra(home: Home, name: str, patient: str) -> pd.DataFrame:
    return read_frame(home.patient(patient) / name, name)


def doses_step(project: Project, patient: str) -> Step:
    source = recording_step(project, patient)

    def work_out() -> Unvalidated:
        tables = {name: read_frame(source.folder, name) for name in DOSE_SOURCES}
        doses = doses_on_grid(tables)
        totals = [Outcome("doses", *total) for total in dose_totals(tables, doses)]
        return Unvalidated({"doses": doses}, own_checks=totals)

    return Step(
        kind="doses",
        label=f"doses of patient {patient}",
        folder=project.home.patient(patient) / "doses",
        revision=1,
        settings={},
        inputs=content_of(patient, require_published(source)),
        sources=source.sources,
        build=Validated(work_out),
    )


def simulate(doses: pd.DataFrame, weight_kg: float, settings: Simulation) -> pd.DataFrame:
    from glyco_pipeline.physiology.nights import simulate_nights

    return contracts.conform("physiology", simulate_nights(doses, weight_kg, settings))


@lru_cache(maxsize=1)
def _listed_weights(folder: Path, version: str, file_name: str) -> dict[str, float]:
    return body_weights(read_frame(folder, "clinical"), file_name)


def physiology_step(project: Project, patient: str) -> Step:
    doses, settings = doses_step(project, patient), project.settings.for_study("bedtime")
    recording = recording_step(project, patient).require().details
    weight, sources = recording["weight_kg"], doses.sources
    if weight is None and project.clinical:
        clinical = clinical_step(project)
        version = require_published(clinical).version
        if weight := _listed_weights(clinical.folder, version, project.clinical.name).get(patient):
            sources = {patient: sources[patient] | clinical.sources[patient]}
    weight = weight or settings.default_weight_kg
    # Without the records there is nothing to simulate, and the table is empty.
    lacks = missing_streams(recording["rows"], settings.thesis_streams)
    inputs = [doses.version, float(weight), sorted(sources[patient].values())]

    def work_out() -> Unvalidated:
        require_published(doses)
        nights = contracts.conform("physiology", pd.DataFrame())
        if not lacks:
            nights = simulate(read_frame(doses.folder, "doses"), weight, settings)
        return Unvalidated({"physiology": nights})

    return Step(
        kind="physiology",
        label=f"physiology of patient {patient}",
        folder=project.home.patient(patient) / "physiology",
        # Revision 1 carried temporary rates on where no other was known, and was else the same.
        revision=2 if recording["rows"]["temp_basal"] and not recording["rows"]["basal"] else 1,
        settings={"simulation": settings.model_dump(include=set(Simulation.model_fields))},
        inputs=[*inputs, lacks] if lacks else inputs,
        sources=sources,
        build=Validated(work_out),
    )


EXTRA_STEPS = {"doses": doses_step, "physiology": physiology_step}
