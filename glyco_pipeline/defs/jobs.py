"""Jobs: one for each stage of the asset graph, and the few that operate a home."""

from collections.abc import Callable, Iterable
from typing import Any, Literal

import dagster as dg
from pydantic import Field

from glyco_pipeline.defs import driver, metadata
from glyco_pipeline.defs.patient_assets import PATIENT_JOBS
from glyco_pipeline.defs.resources import Glyco, typed_path
from glyco_pipeline.prepare.patient import PREPARED_TABLES
from glyco_pipeline.settings.orders import read_orders
from glyco_pipeline.steps import lineage
from glyco_pipeline.steps.front_page import write_front_page
from glyco_pipeline.steps.prediction import predict_recordings, write_predictions
from glyco_pipeline.steps.watching import snapshot, wait_until_settled
from glyco_pipeline.store.registry import Registry

_STUDY_STAGES = {
    "make_folds": ("folds",),
    "train_fold": ("models", "predictions"),
    "write_report": ("metrics", "report"),
    "release_model": ("production_model", "promotion"),
}


def stage_jobs(studies: Iterable[str]) -> list[Any]:
    stages = {
        "scan_raw_folder": [dg.AssetKey("cohort_manifest")],
        "read_clinical_file": [dg.AssetKey("clinical")],
        **{job: list(map(dg.AssetKey, assets)) for job, (assets, _) in PATIENT_JOBS.items()},
        "write_cohort_report": [dg.AssetKey("cohort")],
        "write_overview": [dg.AssetKey("overview")],
        "build_warehouse": [dg.AssetKey(name) for name in PREPARED_TABLES],
    }
    for study in studies:
        for stage, names in _STUDY_STAGES.items():
            stages[f"{study}_{stage}"] = [dg.AssetKey([study, name]) for name in names]
    return [
        dg.define_asset_job(
            name,
            keys,
            description="Internal: a stage that run_pipeline launches.",
        )
        for name, keys in stages.items()
    ]


class PipelineConfig(dg.Config):
    until: Literal["windows", "cohort", "report", "production"] = Field(
        default="production", description="The last stage to bring up to date."
    )
    folds: list[str] = Field(default=[], description="Train only these folds. Empty means all.")
    settled_snapshot: str | None = Field(
        default=None,
        description="Set by the sensor and the schedule: if the raw folder is not in this state, "
        "wait until it has stopped changing.",
    )


def pipeline_jobs(definitions: Callable[[], dg.Definitions]) -> list[dg.JobDefinition]:
    """run_pipeline, and the same job under the name that heads the UI's list."""

    @dg.op(out=dg.Out(dg.Nothing))
    def pipeline(
        context: dg.OpExecutionContext, config: PipelineConfig, glyco: dg.ResourceParam[Glyco]
    ) -> dg.Output[None]:
        with driver.exclusive(glyco.home, wait=True):
            project, until = glyco.project(), config.until
            has_studies = "studies" in glyco.config or read_orders(glyco.home).studies
            if until != "windows" and not has_studies:  # all have been retired
                until = "cohort"
            if config.settled_snapshot and config.settled_snapshot != snapshot(project):
                wait_until_settled(project)
            outcome = driver.run_pipeline(
                definitions, context.instance, project, until, config.folds, context.run
            )
        described: dict[str, Any] = {"runs_launched": outcome.runs}
        described["set_aside"] = metadata.table([{"file": file} for file in outcome.set_aside])
        for study in outcome.reports:
            described[f"{study}_report"] = dg.MetadataValue.asset(dg.AssetKey([study, "report"]))
        return dg.Output(None, metadata=described)

    @dg.job(description="Everything that is missing or out of date, from raw files to reports.")
    def run_pipeline() -> None:
        pipeline()

    @dg.job(
        description="Brings everything up to date, as run_pipeline does. The other jobs for "
        "people are _study_NAME for one study, predict, rollback and audit_lineage.",
        name="_start_here",  # the UI sorts jobs by name, and cannot filter them by tag
    )
    def start_here() -> None:
        pipeline()

    return [run_pipeline, start_here]


class LineageConfig(dg.Config):
    target: str = Field(default="", description="A study, a version, a path or a patient.")
    verify: bool = Field(default=True, description="Hash the files again to find altered ones.")


@dg.op(out=dg.Out(dg.Nothing))
def trace_lineage(config: LineageConfig, glyco: dg.ResourceParam[Glyco]) -> dg.Output[None]:
    records = lineage.trace(glyco.project_to_read(), config.target or None, verify=config.verify)
    columns = ("artifact", "run_id", "code_version", "seed", "is_stale")
    overview = [
        {name: record[name] for name in columns} | {"problems": "; ".join(record["problems"])}
        for record in records
    ]
    described = {"artifacts": metadata.table(overview), "details": dg.MetadataValue.json(records)}
    return dg.Output(None, metadata=described)


@dg.job(description="What made each report and model, and whether its raw files still match.")
def audit_lineage() -> None:
    trace_lineage()


class PredictConfig(dg.Config):
    path: str = Field(description="A file or folder of new recordings.")
    out: str = Field(description="The Parquet file to write.")
    study: str = "day_night"
    clinical: str | None = Field(default=None, description="A CSV with their body weights.")


@dg.op(out=dg.Out(dg.Nothing))
def score_recordings(config: PredictConfig, glyco: dg.ResourceParam[Glyco]) -> dg.Output[None]:
    clinical = typed_path(config.clinical) if config.clinical else None
    scored = predict_recordings(
        glyco.project_to_read(), typed_path(config.path), config.study, {}, clinical
    )
    write_predictions(scored, typed_path(config.out))
    described: dict[str, Any] = {
        "model_version": scored.model_version,
        "summary": metadata.table(scored.summary),
        "notes": metadata.table([{"note": note} for note in scored.set_aside + scored.warnings]),
    }
    return dg.Output(None, metadata=described)


@dg.job(description="Score new recordings with a study's promoted model.")
def predict() -> None:
    score_recordings()


class RollbackConfig(dg.Config):
    study: str = "day_night"
    reason: str = "rolled back in the UI"


@dg.op(out=dg.Out(dg.Nothing))
def restore_model(config: RollbackConfig, glyco: dg.ResourceParam[Glyco]) -> dg.Output[None]:
    restored = Registry(glyco.home, config.study).roll_back(config.reason)
    write_front_page(glyco.home)
    return dg.Output(None, metadata={"promoted": restored})


@dg.job(description="Return a study to the model that was promoted before the current one.")
def rollback() -> None:
    restore_model()
