"""The lighter way than "Materialize all": a job for each study, and a notice that leads there."""

from collections.abc import Collection

import dagster as dg

from glyco_pipeline.defs import resources


def study_jobs(pipeline: dg.JobDefinition, studies: Collection[str]) -> list[dg.JobDefinition]:
    """Make run_pipeline again for each study, with the launchpad filled in."""
    return [
        pipeline.graph.to_job(
            name=f"_study_{study}",  # listed next after _start_here
            description=f"{study} alone, from the raw files to its report.",
            config={
                "ops": {"pipeline": {"config": {"until": "report"}}},
                "resources": {resources.KEY: {"config": {"studies": [study]}}},
            },
        )
        for study in studies
    ]


def cost_notice(studies: Collection[str]) -> dg.AssetSpec:
    """Dagster's button and dialog take no text of ours. Beside them it shows only group names."""
    return dg.AssetSpec(
        "about_materialize_all",
        group_name=f"all_{len(studies)}_studies_over_1h_CPU",
        description=(
            f'"Materialize all" trains all {len(studies)} studies, which takes over an hour of CPU '
            "for 12 people. For one study from the raw files to its report, launch its job "
            "instead, such as `_study_day_night`."
        ),
    )
