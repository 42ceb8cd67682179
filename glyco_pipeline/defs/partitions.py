"""Patients and folds as dynamic partitions."""

from collections.abc import Iterable

import dagster as dg

from glyco_pipeline.errors import InputError
from glyco_pipeline.store.home import partition_key

PATIENTS = dg.DynamicPartitionsDefinition(name="patients")


def fold_partitions(study: str) -> dg.DynamicPartitionsDefinition:
    return dg.DynamicPartitionsDefinition(name=f"{study}_folds")


def sync_partitions(
    instance: dg.DagsterInstance, partitions: dg.DynamicPartitionsDefinition, names: Iterable[str]
) -> None:
    assert partitions.name
    wanted = [partition_key(name) for name in names]
    for key in set(instance.get_dynamic_partitions(partitions.name)) - set(wanted):
        instance.delete_dynamic_partition(partitions.name, key)
    instance.add_dynamic_partitions(partitions.name, wanted)


def name_of(key: str, names: Iterable[str]) -> str:
    """The patient or fold behind a partition key."""
    for name in names:
        if partition_key(name) == key:
            return name
    raise InputError(f"partition {key} is no longer part of the cohort")
