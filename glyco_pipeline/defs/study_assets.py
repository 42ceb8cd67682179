"""The same seven assets for every study, and the overview of them all."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import dagster as dg

from glyco_pipeline.defs import metadata
from glyco_pipeline.defs.history import BACKFILL_TAG
from glyco_pipeline.defs.partition_records import PartitionRecorder
from glyco_pipeline.defs.partitions import (
    ALL_FOLDS,
    FormerPartition,
    fold_partitions,
    name_of,
    sync_folds,
)
from glyco_pipeline.defs.resources import Glyco
from glyco_pipeline.defs.skipping import Results, is_backfill, skipped, unless_unsuitable
from glyco_pipeline.errors import InputError, ModelError
from glyco_pipeline.prepare.patient import PREPARED_TABLES
from glyco_pipeline.prepare.splits import Fold
from glyco_pipeline.readers.files import POOLED_ID
from glyco_pipeline.settings.orders import read_orders
from glyco_pipeline.settings.project import Project
from glyco_pipeline.steps import folds as fold_steps
from glyco_pipeline.steps import production, results
from glyco_pipeline.steps import promotion as gate
from glyco_pipeline.steps.feature_check import feature_check_step, has_features
from glyco_pipeline.steps.front_page import write_front_page
from glyco_pipeline.steps.overview import comparable_reports, overview_step
from glyco_pipeline.steps.skips import Product, forget_skip, reason_to_skip
from glyco_pipeline.steps.versions import open_version
from glyco_pipeline.steps.watching import has_other_source
from glyco_pipeline.store.artifacts import fingerprint
from glyco_pipeline.store.home import partition_key
from glyco_pipeline.store.predictions import FILE, Predictions
from glyco_pipeline.store.registry import Registry
from glyco_pipeline.store.tables import read_frame
from glyco_pipeline.studies.base import Study
from glyco_pipeline.user_models import catalog

Context = dg.AssetExecutionContext
Resource = dg.ResourceParam[Glyco]
_LEAK_CHECK = "no_future_leak"


def _fold(context: Context, project: Project, study: Study) -> Fold:
    if own := fold_steps.personal_fold(project, study, context.partition_key):
        return own
    folds = {fold.name: fold for fold in fold_steps.current_folds(project, study)}
    return folds[name_of(context.partition_key, folds)]


def _all_folds(
    context: Context, project: Project, study: Study, make: Callable[[Fold], Results]
) -> Results:
    """Make every fold in this run, and record each under its own partition."""
    folds = fold_steps.current_folds(project, study)
    recorder, has_passed = PartitionRecorder(context), True
    for fold in folds:
        made = list(unless_unsuitable(context, project, study, "report", make(fold)))
        (result,) = (each for each in made if isinstance(each, dg.MaterializeResult))
        checks = [each for each in made if isinstance(each, dg.AssetCheckResult)]
        recorder.record(context.assets_def, {partition_key(fold.name): (result, checks)})
        has_passed &= all(check.passed for check in checks)
    yield dg.MaterializeResult(metadata={"folds": len(folds)})
    if context.selected_asset_check_keys:
        yield dg.AssetCheckResult(passed=has_passed, severity=dg.AssetCheckSeverity.WARN)


def _for_partition(
    context: Context, project: Project, study: Study, make: Callable[[Fold], Results]
) -> Results:
    yield from _feature_refusal(context, project, study, "predictions")
    if context.partition_key == ALL_FOLDS:
        yield from _all_folds(context, project, study, make)
        return
    try:
        fold = _fold(context, project, study)
    except FormerPartition:
        if not is_backfill(context):
            raise
        yield from _all_folds(context, project, study, make)  # they have changed since the click
    else:
        yield from make(fold)


def _other_source(project: Project, name: str) -> str | None:
    """The definitions have loaded the model already, so only run_pipeline can change it back."""
    if not has_other_source(project, name):
        return None
    return (
        f"{name} was last run from {catalog.sources(project.home).get(name)}, but the standing "
        f"orders name {project.ordered_models[name]}. Launch _study_{name} to go back to that"
    )


def _reason_to_leave_out(context: Context, project: Project, name: str) -> str | None:
    """A user's model that is not as ordered must not hold up a backfill of other things too."""
    if not (is_backfill(context) and name in catalog.notes_of(project.home)):
        return None
    backfill = context.instance.get_backfill(context.run.tags[BACKFILL_TAG])
    selected = backfill.asset_selection if backfill else None
    if all(key.path[0] == name for key in selected or ()):
        return None
    if name not in read_orders(project.home).studies:  # its file may be long gone
        return f"{name} is not in the standing orders"
    return _other_source(project, name)


def _asset(study: Study, revision: int, product: Product = "report", **options: Any) -> Any:
    """Define one of the assets that lead to a study's `product`, from a function that makes it."""

    def define(make: Callable[[Context, Project], Results]) -> dg.AssetsDefinition:
        @dg.asset(
            key=[study.name, make.__name__],
            description=make.__doc__,
            group_name=study.name,
            code_version=str(revision),
            **options,
        )
        def compute(context: Context, glyco: Resource) -> Results:
            project = glyco.project()
            if reason := _reason_to_leave_out(context, project, study.name):
                yield from skipped(context, reason)
                return
            if problem := _other_source(project, study.name):
                raise InputError(problem)
            yield from unless_unsuitable(context, project, study, product, make(context, project))

        return compute

    return define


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


def _train(context: Context, project: Project, study: Study, fold: Fold) -> Results:
    plan = partial(fold_steps.model_step, project, study, fold)
    stamp, folder = metadata.make(context, project, plan)
    yield metadata.result(stamp, folder, {"models": metadata.table(stamp.details["models"])})


def _predict(context: Context, project: Project, study: Study, fold: Fold) -> Results:
    plan = partial(fold_steps.predictions_step, project, study, fold)
    stamp, folder = metadata.make(context, project, plan)
    if not stamp.details["leak_check"]["refusal"]:
        stored = Predictions([folder / FILE])
        described = metadata.preview(stored.head()) | {"dagster/row_count": len(stored)}
        yield metadata.result(stamp, folder, described)
    yield from _leak_results(stamp.details["leak_check"])


def overview_asset(studies: Mapping[str, Study]) -> dg.AssetsDefinition:
    @dg.asset(deps=[dg.AssetKey([name, "report"]) for name in studies], group_name="overview")
    def overview(context: Context, glyco: Resource) -> Results:
        """The studies that have been run, side by side on the same episodes."""
        project = glyco.project()
        if not comparable_reports(project) and any(
            reason_to_skip(project, study, "report") for study in studies.values()
        ):
            yield from skipped(context, "no study has a report of this data")
            return
        stamp, folder = metadata.make(context, project, partial(overview_step, project))
        yield metadata.page_result(project, stamp, folder)

    return overview


def evaluation_assets(study: Study) -> list[dg.AssetsDefinition]:
    partitions, (training, scoring) = fold_partitions(study.name), study.revisions

    @_asset(study, training, deps=list(PREPARED_TABLES), kinds={"scikitlearn"})
    def folds(context: Context, project: Project) -> Results:
        """Who is held out of which fold. This adds and removes the fold partitions."""
        stamp, folder = metadata.make(
            context, project, partial(fold_steps.folds_step, project, study)
        )
        planned = [Fold(**fold) for fold in stamp.details["folds"]]
        sync_folds(context.instance, study.name, [fold.name for fold in planned])
        rows = [
            {
                "fold": fold.name,
                "held_out": ", ".join(fold.held_out),
                "training": len(fold.training),
            }
            for fold in planned
        ]
        yield metadata.result(stamp, folder, {"folds": metadata.table(rows)})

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
    def models(context: Context, project: Project) -> Results:
        """A fold's models, with scaler, settings, seed, training patients and learning curve."""
        return _for_partition(context, project, study, partial(_train, context, project, study))

    @_asset(
        study,
        scoring,
        deps=[models],
        partitions_def=partitions,
        kinds={"parquet"},
        check_specs=_leak_spec(study, "predictions", partitions),
    )
    def predictions(context: Context, project: Project) -> Results:
        """The fold's models and the baselines, applied to its held-out patients."""
        return _for_partition(context, project, study, partial(_predict, context, project, study))

    @_asset(study, scoring, deps=[predictions], kinds={"scikitlearn"})
    def metrics(context: Context, project: Project) -> Results:
        """Scores of the finished folds: pooled, per patient, by day and by night."""
        if study.experiment:
            metadata.make(context, project, partial(results.experiment_step, project, study))
        stamp, folder = metadata.make(
            context, project, partial(results.metrics_step, project, study)
        )
        rows = read_frame(folder, "metrics")
        pooled = rows[(rows["patient_id"] == POOLED_ID) & (rows["model"] == study.name)]
        described = metadata.preview(rows) | {"preview": metadata.table(pooled)}
        yield metadata.result(stamp, folder, described)

    @_asset(study, scoring, deps=[metrics], kinds={"matplotlib"})
    def report(context: Context, project: Project) -> Results:
        """One offline HTML page, with metrics.csv and predictions.parquet beside it."""
        stamp, folder = metadata.make(
            context, project, partial(results.report_step, project, study)
        )
        forget_skip(project, study, "report")
        yield metadata.page_result(project, stamp, folder)

    return [folds, models, predictions, metrics, report]


def production_assets(study: Study) -> list[dg.AssetsDefinition]:
    @_asset(
        study,
        study.training_revision,
        "production_model",
        deps=["windows", *study.model.extra_tables],
        kinds={"tensorflow"},
        check_specs=_leak_spec(study, "production_model"),
    )
    def production_model(context: Context, project: Project) -> Results:
        """A model trained on everybody, registered as an immutable version."""
        yield from _feature_refusal(context, project, study, "production_model")
        version, stamp = production.register(project, study, context.run.run_id)
        forget_skip(project, study, "production_model")
        registry = Registry(project.home, study.name)
        folder = registry.folder(version)
        card = dg.MetadataValue.md((folder / "model_card.md").read_text(encoding="utf-8"))
        assessment = production.assessment_of(project, open_version(registry, version))
        yield metadata.result(stamp, folder, {"version": version, "model_card": card})
        yield from _leak_results(assessment["leak_check"])

    @_asset(
        study, gate.GATE_REVISION, "production_model", deps=[production_model], kinds={"python"}
    )
    def promotion(context: Context, project: Project) -> Results:
        """Promotes the new version if it works, and has no clear or large loss."""
        decision = gate.decide_promotion(project, study)
        write_front_page(project.home)
        registry = Registry(project.home, study.name)
        yield dg.MaterializeResult(
            data_version=dg.DataVersion(fingerprint(registry.history())),
            metadata={
                "promoted": registry.promoted(),
                "decision": "{version} {action}: {reason}".format(**decision),
                "history": metadata.table(registry.history()[::-1]),
            },
        )

    return [production_model, promotion]
