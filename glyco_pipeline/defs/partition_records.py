"""Report an asset's partitions from an op, with all that a run of the asset itself would record."""

import time
from collections.abc import Iterable, Mapping
from typing import Any

import dagster as dg
from dagster._core.definitions.asset_checks.asset_check_evaluation import (
    AssetCheckEvaluationTargetMaterializationData as CheckTarget,
)

from glyco_pipeline.defs.event_log import all_or_nothing, in_bulk
from glyco_pipeline.defs.history import (
    DATA_VERSION_TAG,
    last_materialization,
    partition_positions,
    partition_versions,
)

Made = tuple[dg.MaterializeResult, Iterable[dg.AssetCheckResult]]
_Record = tuple[int, str | None]  # a place in the event log, and a data version


class PartitionRecorder:
    def __init__(self, context: dg.OpExecutionContext | dg.AssetExecutionContext) -> None:
        self.context, self.instance = context, context.instance
        self.run_id = context.run.run_id

    def _records_of(
        self, asset: dg.AssetsDefinition, key: dg.AssetKey, partitions: set[str]
    ) -> dict[str, _Record]:
        positions = partition_positions(self.instance, key, partitions)
        needs_all = isinstance(asset.get_partition_mapping(key), dg.AllPartitionMapping)
        if needs_all or not positions:  # its last record holds for all
            return dict.fromkeys(partitions, last_materialization(self.instance, key))
        versions = partition_versions(self.instance, key, partitions)
        return {name: (positions.get(name, 0), versions.get(name)) for name in partitions}

    def _tags(self, asset: dg.AssetsDefinition, made: Mapping[str, Made]) -> dict[str, Any]:
        """With the inputs' versions, which the UI compares with the present ones."""
        inputs = {key: self._records_of(asset, key, set(made)) for key in asset.dependency_keys}
        by_partition = {}
        for partition, (result, _) in made.items():
            assert result.data_version
            by_partition[partition] = tags = {
                DATA_VERSION_TAG: result.data_version.value,
                "dagster/data_version_is_user_provided": "true",
                "dagster/code_version": asset.code_versions_by_key[asset.key] or self.run_id,
            }
            for key, records in inputs.items():
                (position, version), name = records[partition], key.to_user_string()
                tags[f"dagster/input_data_version/{name}"] = version or "INITIAL"
                tags[f"dagster/input_event_pointer/{name}"] = str(position or "NULL")
        return by_partition

    def record(self, asset: dg.AssetsDefinition, made: Mapping[str, Made]) -> None:
        """`made` is by partition."""
        if not made:
            return
        key, log_event = asset.key, self.context.log_event
        with all_or_nothing(self.instance):
            with in_bulk(self.instance):
                for partition, tags in self._tags(asset, made).items():
                    shown = made[partition][0].metadata
                    log_event(dg.AssetMaterialization(key, None, shown, partition, tags=tags))
            with in_bulk(self.instance):
                for partition, at in partition_positions(self.instance, key, set(made)).items():
                    target = CheckTarget(storage_id=at, run_id=self.run_id, timestamp=time.time())
                    for check in made[partition][1]:
                        evaluation = dg.AssetCheckEvaluation(
                            *(key, str(check.check_name), check.passed, check.metadata, target),
                            severity=check.severity,
                            description=check.description,
                            blocking=False,
                            partition=partition,
                        )
                        log_event(evaluation)  # type: ignore[arg-type]
