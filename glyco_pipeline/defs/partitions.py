"""Patients and folds as dynamic partitions."""

from collections.abc import Iterable

import dagster as dg
from dagster._core.execution.backfill import BulkActionsFilter, BulkActionStatus

from glyco_pipeline.errors import InputError
from glyco_pipeline.store.home import partition_key

PATIENTS = dg.DynamicPartitionsDefinition(name="patients")
# Stands for all of a study's folds while they are unknown, which is until the warehouse is built.
# No fold has this key: see partition_key.
ALL_FOLDS = "all.folds"


class FormerPartition(InputError):
    """No patient or fold has this partition's key any more."""


def fold_partitions(study: str) -> dg.DynamicPartitionsDefinition:
    return dg.DynamicPartitionsDefinition(name=f"{study}_folds")


def _set_keys(instance: dg.DagsterInstance, name: str, keys: list[str]) -> None:
    for key in set(instance.get_dynamic_partitions(name)) - set(keys):
        instance.delete_dynamic_partition(name, key)
    instance.add_dynamic_partitions(name, keys)


def sync_patients(instance: dg.DagsterInstance, patients: Iterable[str]) -> None:
    _set_keys(instance, str(PATIENTS.name), [partition_key(patient) for patient in patients])


def _is_being_backfilled(instance: dg.DagsterInstance, study: str) -> bool:
    by_fold = {dg.AssetKey([study, "models"]), dg.AssetKey([study, "predictions"])}
    backfills = instance.get_backfills(BulkActionsFilter(statuses=[BulkActionStatus.REQUESTED]))
    return any(by_fold.intersection(backfill.asset_selection or ()) for backfill in backfills)


def sync_folds(instance: dg.DagsterInstance, study: str, folds: Iterable[str]) -> None:
    """Never leave a study without a partition: a backfill would then start at its metrics."""
    name = str(fold_partitions(study).name)
    keys = [partition_key(fold) for fold in folds] or [ALL_FOLDS]
    if _is_being_backfilled(instance, study):  # which fails if one of its partitions goes
        instance.add_dynamic_partitions(name, keys)
    else:
        _set_keys(instance, name, keys)


def name_of(key: str, names: Iterable[str]) -> str:
    """The patient or fold behind a partition key."""
    for name in names:
        if partition_key(name) == key:
            return name
    raise FormerPartition(f"partition {key} is no longer part of the cohort")
