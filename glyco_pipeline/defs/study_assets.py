"""The same seven assets for every study, and the overview of them all."""

import warnings
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import dagster as dg

from glyco_pipeline.defs import metadata
from glyco_pipeline.defs.partitions import fold_partitions, name_of, sync_partitions
from glyco_pipeline.defs.resources import Glyco
from glyco_pipeline.errors import ModelError
from glyco_pipeline.prepare.patient import PREPARED_TABLES
from glyco_pipeline.prepare.splits import Fold
from glyco_pipeline.readers.files import POOLED_ID
from glyco_pipeline.settings.project import Project
from glyco_pipeline.steps import folds as fold_steps
from glyco_pipeline.steps import production, results
from glyco_pipeline.steps import promotion as gate
from glyco_pipeline.steps.feature_check import feature_check_step, has_features
from glyco_pipeline.steps.front_page import write_front_page
from glyco_pipeline.steps.overview import overview_step
from glyco_pipeline.steps.versions import open_version
from glyco_pipeline.store.artifacts import fingerprint
from glyco_pipeline.store.predictions import FILE, Predictions
from glyco_pipeline.store.registry import Registry
from glyco_pipeline.store.tables import read_frame
from glyco_pipeline.studies.base import Study

Context = dg.AssetExecutionContext
Resource = dg.ResourceParam[Glyco]
Results = Iterator[dg.MaterializeResult | dg.AssetCheckResult | dg.AssetCheckEvaluation]
_LEAK_CHECK = "no_future_leak"


def _fold(context: Context, project: Project, study: Study) -> Fold:
    if own := fold_steps.personal_fold(project, study, context.partition_key):
        return own
    folds = {fold.name: fold for fold in fold_steps.current_folds(project, study)}
    return folds[name_of(context.partition_key, folds)]


def _asset(study: Study, revision: int, **options: Any) -> Any:
    return dg.asset(
        key_prefix=study.name, group_name=study.name, code_version=str(revision), **options
    )


def _leak_spec(study: Study, asset: str, partitions: Any = None) -> list[dg.AssetCheckSpec]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*partitions_def on an AssetCheckSpec")
        spec = dg.AssetCheckSpec(
            _LEAK_CHECK,
            asset=dg.AssetKey([study.name, asset]),
            description="Predictions stay the same when later data is cut away.",
            blocking=True,
            partitions_def=partitions,
        )
    return [spec]


def _leak_results(check: dict[str, Any]) -> Iterator[dg.AssetCheckResult]:
    """A leak that the settings declare only warns, as does a check that could compare nothing."""
    only_warns = not check["passed"] and not check["refusal"]
    severity = dg.AssetCheckSeverity.WARN if only_warns else dg.AssetCheckSeverity.ERROR
    yield dg.AssetCheckResult(passed=check["passed"], severity=severity, description=check["note"])
    if check["refusal"]:
        raise ModelError(check["refusal"])


def _feature_refusal(context: Context, project: Project, study: Study, asset: str) -> Results:
    """Fail the leak check of `asset`, and this step, if the study's feature function is refused."""
    if not has_features(study):
        return
    stamp, _ = metadata.make(context, project, partial(feature_check_step, project, study))
    if refusal := stamp.details["leak_check"]["refusal"]:
        # An evaluation rather than a result, as the check may belong to a step that now never runs.
        yield dg.AssetCheckEvaluation(
            dg.AssetKey([study.name, asset]),
            _LEAK_CHECK,
            passed=False,
            description=refusal,
            blocking=True,
            partition=context.partition_key if context.has_partition_key else None,
        )
        raise ModelError(refusal)


def overview_asset(studies: Iterable[str]) -> dg.AssetsDefinition:
    @dg.asset(deps=[dg.AssetKey([name, "report"]) for name in studies], group_name="overview")
    def overview(context: Context, glyco: Resource) -> dg.MaterializeResult:
        """The studies that have been run, side by side on the same episodes."""
        project = glyco.project()
        stamp, folder = metadata.make(context, project, partial(overview_step, project))
        return metadata.page_result(project, stamp, folder)

    return overview


def evaluation_assets(study: Study) -> list[dg.AssetsDefinition]:
    partitions, (training, scoring) = fold_partitions(study.name), study.revisions

    @_asset(study, training, deps=list(PREPARED_TABLES), kinds={"scikitlearn"})
    def folds(context: Context, glyco: Resource) -> dg.MaterializeResult:
        """Who is held out of which fold. This adds and removes the fold partitions."""
        project = glyco.project()
        stamp, folder = metadata.make(
            context, project, partial(fold_steps.folds_step, project, study)
        )
        planned = [Fold(**fold) for fold in stamp.details["folds"]]
        sync_partitions(context.instance, partitions, [fold.name for fold in planned])
        rows = [
            {
                "fold": fold.name,
                "held_out": ", ".join(fold.held_out),
                "training": len(fold.training),
            }
            for fold in planned
        ]
        return metadata.result(stamp, folder, {"folds": metadata.table(rows)})

    # Named directly: a backfill does not follow partitions across the unpartitioned warehouse.
    by_patient = [
        dg.AssetDep(name, partition_mapping=dg.AllPartitionMapping())
        for name in ("prepared", *study.model.extra_tables)
    ]

    @_asset(
        study,
        training,
        deps=[folds, "windows", *by_patient],
        partitions_def=partitions,
        kinds={"tensorflow"},
    )
    def models(context: Context, glyco: Resource) -> Results:
        """A fold's models, with scaler, settings, seed, training patients and learning curve."""
        project = glyco.project()
        yield from _feature_refusal(context, project, study, "predictions")
        plan = partial(fold_steps.model_step, project, study, _fold(context, project, study))
        stamp, folder = metadata.make(context, project, plan)
        yield metadata.result(stamp, folder, {"models": metadata.table(stamp.details["models"])})

    @_asset(
        study,
        scoring,
        deps=[models],
        partitions_def=partitions,
        kinds={"parquet"},
        check_specs=_leak_spec(study, "predictions", partitions),
    )
    def predictions(context: Context, glyco: Resource) -> Results:
        """The fold's models and the baselines, applied to its held-out patients."""
        project = glyco.project()
        yield from _feature_refusal(context, project, study, "predictions")
        plan = partial(fold_steps.predictions_step, project, study, _fold(context, project, study))
        stamp, folder = metadata.make(context, project, plan)
        if not stamp.details["leak_check"]["refusal"]:
            stored = Predictions([folder / FILE])
            described = metadata.preview(stored.head()) | {"dagster/row_count": len(stored)}
            yield metadata.result(stamp, folder, described)
        yield from _leak_results(stamp.details["leak_check"])

    @_asset(study, scoring, deps=[predictions], kinds={"scikitlearn"})
    def metrics(context: Context, glyco: Resource) -> dg.MaterializeResult:
        """Scores of the finished folds: pooled, per patient, by day and by night."""
        project = glyco.project()
        if study.experiment:
            metadata.make(context, project, partial(results.experiment_step, project, study))
        stamp, folder = metadata.make(
            context, project, partial(results.metrics_step, project, study)
        )
        rows = read_frame(folder, "metrics")
        pooled = rows[(rows["patient_id"] == POOLED_ID) & (rows["model"] == study.name)]
        described = metadata.preview(rows) | {"preview": metadata.table(pooled)}
        return metadata.result(stamp, folder, described)

    @_asset(study, scoring, deps=[metrics], kinds={"matplotlib"})
    def report(context: Context, glyco: Resource) -> dg.MaterializeResult:
        """One offline HTML page, with metrics.csv and predictions.parquet beside it."""
        project = glyco.project()
        stamp, folder = metadata.make(
            context, project, partial(results.report_step, project, study)
        )
        return metadata.page_result(project, stamp, folder)

    return [folds, models, predictions, metrics, report]


def production_assets(study: Study) -> list[dg.AssetsDefinition]:
    @_asset(
        study,
        study.training_revision,
        deps=["windows", *study.model.extra_tables],
        kinds={"tensorflow"},
        check_specs=_leak_spec(study, "production_model"),
    )
    def production_model(context: Context, glyco: Resource) -> Results:
        """A model trained on everybody, registered as an immutable version."""
        project = glyco.project()
        yield from _feature_refusal(context, project, study, "production_model")
        version, stamp = production.register(project, study, context.run.run_id)
        registry = Registry(project.home, study.name)
        folder = registry.folder(version)
        card = dg.MetadataValue.md((folder / "model_card.md").read_text(encoding="utf-8"))
        yield metadata.result(stamp, folder, {"version": version, "model_card": card})
        assessment = production.assessment_of(project, open_version(registry, version))
        yield from _leak_results(assessment["leak_check"])

    @_asset(study, gate.GATE_REVISION, deps=[production_model], kinds={"python"})
    def promotion(glyco: Resource) -> dg.MaterializeResult:
        """Promotes the new version if it works, and has no clear or large loss."""
        project = glyco.project()
        decision = gate.decide_promotion(project, study)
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
