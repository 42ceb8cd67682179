"""Report an asset's partitions from an op, with all that a run of the asset itself would record."""

import time
from collections.abc import Iterable

import dagster as dg
from dagster._core.definitions.asset_checks.asset_check_evaluation import (
    AssetCheckEvaluationTargetMaterializationData as CheckTarget,
)

from glyco_pipeline.defs.history import (
    DATA_VERSION_TAG,
    last_materialization,
    partition_positions,
    partition_versions,
)

_Record = tuple[int, str | None]  # a place in the event log, and a data version


class PartitionRecorder:
    def __init__(self, context: dg.OpExecutionContext) -> None:
        self.context, self.instance = context, context.instance
        self._records: dict[dg.AssetKey, dict[str | None, _Record]] = {}

    def _records_of(self, key: dg.AssetKey) -> dict[str | None, _Record]:
        """By partition. An asset without any has its record under None."""
        if key not in self._records:
            versions = partition_versions(self.instance, key)
            self._records[key] = {
                partition: (position, versions.get(partition))
                for partition, position in partition_positions(self.instance, key).items()
            } or {None: last_materialization(self.instance, key)}
        return self._records[key]

    def _provenance(self, asset: dg.AssetsDefinition, partition: str) -> dict[str, str]:
        """What the UI compares with the inputs' present versions to call a partition stale."""
        tags = {"dagster/code_version": self.context.run.run_id}
        for key in asset.dependency_keys:
            records = self._records_of(key)
            position, version = records.get(partition) or records.get(None) or (0, None)
            tags[f"dagster/input_data_version/{key.to_user_string()}"] = version or "INITIAL"
            tags[f"dagster/input_event_pointer/{key.to_user_string()}"] = str(position or "NULL")
        return tags

    def record(
        self,
        asset: dg.AssetsDefinition,
        partition: str,
        result: dg.MaterializeResult,
        checks: Iterable[dg.AssetCheckResult],
    ) -> None:
        assert result.data_version
        key, version = asset.key, result.data_version.value
        tags = {DATA_VERSION_TAG: version, "dagster/data_version_is_user_provided": "true"}
        tags |= self._provenance(asset, partition)
        self.context.log_event(
            dg.AssetMaterialization(key, None, result.metadata, partition, tags=tags)
        )
        position = partition_positions(self.instance, key, partition)[partition]
        self._records_of(key)[partition] = position, version
        target = CheckTarget(
            storage_id=position, run_id=self.context.run.run_id, timestamp=time.time()
        )
        for check in checks:
            self.context.log_event(
                dg.AssetCheckEvaluation(
                    asset_key=key,
                    check_name=str(check.check_name),
                    passed=check.passed,
                    metadata=check.metadata,
                    target_materialization_data=target,
                    blocking=False,
                    partition=partition,
                )
            )
