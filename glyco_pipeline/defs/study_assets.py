"""The same seven assets for every study, and the overview of them all."""

from functools import partial
from typing import Any

import dagster as dg

from glyco_pipeline.defs import metadata
from glyco_pipeline.defs.partitions import fold_partitions, name_of, sync_partitions
from glyco_pipeline.defs.resources import Glyco
from glyco_pipeline.prepare.patient import PREPARED_TABLES
from glyco_pipeline.prepare.splits import Fold
from glyco_pipeline.readers.files import POOLED_ID
from glyco_pipeline.settings.project import Project
from glyco_pipeline.steps import folds as fold_steps
from glyco_pipeline.steps import production, results
from glyco_pipeline.steps.front_page import write_front_page
from glyco_pipeline.steps.overview import overview_step
from glyco_pipeline.store.artifacts import fingerprint
from glyco_pipeline.store.registry import Registry
from glyco_pipeline.store.tables import read_frame
from glyco_pipeline.studies import STUDIES
from glyco_pipeline.studies.base import Study

Context = dg.AssetExecutionContext
Resource = dg.ResourceParam[Glyco]


def _fold(context: Context, project: Project, study: Study) -> Fold:
    folds = {fold.name: fold for fold in fold_steps.current_folds(project, study)}
    return folds[name_of(context.partition_key, folds)]


def _asset(study: Study, **options: Any) -> Any:
    version = str(study.revision)
    return dg.asset(key_prefix=study.name, group_name=study.name, code_version=version, **options)


@dg.asset(deps=[dg.AssetKey([name, "report"]) for name in STUDIES], group_name="overview")
def overview(context: Context, glyco: Resource) -> dg.MaterializeResult:
    """The studies that have been run, side by side on the same episodes."""
    project = glyco.project()
    stamp, folder = metadata.make(context, project, partial(overview_step, project))
    return metadata.page_result(project, stamp, folder)


def evaluation_assets(study: Study) -> list[dg.AssetsDefinition]:
    partitions = fold_partitions(study.name)

    @_asset(study, deps=list(PREPARED_TABLES), kinds={"scikitlearn"})
    def folds(context: Context, glyco: Resource) -> dg.MaterializeResult:
        """Who is held out of which fold. This adds and removes the fold partitions."""
        project = glyco.project()
        stamp, folder = metadata.make(
            context, project, partial(fold_steps.folds_step, project, study)
        )
        found = [Fold(**fold) for fold in stamp.details["folds"]]
        sync_partitions(context.instance, partitions, [fold.name for fold in found])
        rows = [
            {
                "fold": fold.name,
                "held_out": ", ".join(fold.held_out),
                "training": len(fold.training),
            }
            for fold in found
        ]
        return metadata.result(stamp, folder, {"folds": metadata.table(rows)})

    # Named directly: a backfill does not follow partitions across the unpartitioned warehouse.
    by_patient = [
        dg.AssetDep(name, partition_mapping=dg.AllPartitionMapping())
        for name in ("prepared", *study.extra_tables)
    ]

    @_asset(
        study, deps=[folds, "windows", *by_patient], partitions_def=partitions, kinds={"tensorflow"}
    )
    def models(context: Context, glyco: Resource) -> dg.MaterializeResult:
        """A fold's models, with scaler, settings, seed, training patients and learning curve."""
        project = glyco.project()
        plan = partial(fold_steps.model_step, project, study, _fold(context, project, study))
        stamp, folder = metadata.make(context, project, plan)
        return metadata.result(stamp, folder, {"models": metadata.table(stamp.details["models"])})

    @_asset(study, deps=[models], partitions_def=partitions, kinds={"parquet"})
    def predictions(context: Context, glyco: Resource) -> dg.MaterializeResult:
        """The fold's models and the baselines, applied to its held-out patients."""
        project = glyco.project()
        plan = partial(fold_steps.predictions_step, project, study, _fold(context, project, study))
        stamp, folder = metadata.make(context, project, plan)
        return metadata.result(stamp, folder, metadata.preview(read_frame(folder, "predictions")))

    @_asset(study, deps=[predictions], kinds={"scikitlearn"})
    def metrics(context: Context, glyco: Resource) -> dg.MaterializeResult:
        """Scores of the finished folds: pooled, per patient, by day and by night."""
        project = glyco.project()
        stamp, folder = metadata.make(
            context, project, partial(results.metrics_step, project, study)
        )
        rows = read_frame(folder, "metrics")
        pooled = rows[(rows["patient_id"] == POOLED_ID) & (rows["model"] == study.name)]
        described = metadata.preview(rows) | {"preview": metadata.table(pooled)}
        return metadata.result(stamp, folder, described)

    @_asset(study, deps=[metrics], kinds={"matplotlib"})
    def report(context: Context, glyco: Resource) -> dg.MaterializeResult:
        """One offline HTML page, with metrics.csv and predictions.parquet beside it."""
        project = glyco.project()
        stamp, folder = metadata.make(
            context, project, partial(results.report_step, project, study)
        )
        return metadata.page_result(project, stamp, folder)

    return [folds, models, predictions, metrics, report]


def production_assets(study: Study) -> list[dg.AssetsDefinition]:
    @_asset(study, deps=["windows", *study.extra_tables], kinds={"tensorflow"})
    def production_model(context: Context, glyco: Resource) -> dg.MaterializeResult:
        """A model trained on everybody, registered as an immutable version."""
        project = glyco.project()
        version, stamp = production.register(project, study, context.run.run_id)
        folder = Registry(project.home, study.name).folder(version)
        card = dg.MetadataValue.md((folder / "model_card.md").read_text(encoding="utf-8"))
        return metadata.result(stamp, folder, {"version": version, "model_card": card})

    @_asset(study, deps=[production_model], kinds={"python"})
    def promotion(glyco: Resource) -> dg.MaterializeResult:
        """Promotes the new version if it is no worse on data that neither version has seen."""
        project = glyco.project()
        decision = production.decide_promotion(project, study)
        write_front_page(project.home)
        registry = Registry(project.home, study.name)
        return dg.MaterializeResult(
            data_version=dg.DataVersion(fingerprint(registry.history())),
            metadata={
                "promoted": registry.promoted(),
                "decision": "{version} {action}: {reason}".format(**decision),
                "history": metadata.table(registry.history()[::-1]),
            },
        )

    return [production_model, promotion]
