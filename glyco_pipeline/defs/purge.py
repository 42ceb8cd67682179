"""Erase everything derived from participants who have withdrawn."""

import shutil
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import dagster as dg

from glyco_pipeline.defs import history
from glyco_pipeline.defs.build import build_definitions
from glyco_pipeline.defs.driver import exclusive
from glyco_pipeline.defs.partitions import PATIENTS, fold_partitions
from glyco_pipeline.errors import GlycoError, InputError
from glyco_pipeline.settings.project import Project
from glyco_pipeline.steps.front_page import write_front_page
from glyco_pipeline.steps.lineage import all_artifacts
from glyco_pipeline.steps.manifest import manifest_step
from glyco_pipeline.steps.used_rows import note_clinical_rows
from glyco_pipeline.store.artifacts import Stamp, ensure
from glyco_pipeline.store.atomic import remove_folder
from glyco_pipeline.store.home import ARTIFACT_FOLDERS, Home, partition_key
from glyco_pipeline.store.registry import Registry
from glyco_pipeline.studies import STUDIES


@dataclass(frozen=True)
class Purge:
    artifacts: list[str]
    models_to_retrain: list[str]


def _require_files_gone(project: Project, patients: list[str]) -> None:
    """Scans without publishing, so that a dry run changes nothing."""
    files = manifest_step(project).build(project.home.staging)["files"]
    for patient in patients:
        if remaining := [name for name, file in files.items() if patient in file["patients"]]:
            raise InputError(
                f"patient {patient} is still in the raw folder, and the next run would bring "
                f"them back; first remove: {', '.join(remaining)}"
            )


def _model_name(home: Home, folder: Path, stamp: Stamp) -> str:
    study = stamp.details["study"]
    if stamp.kind == "model":
        return f"{study} fold {stamp.details['fold']} ({stamp.settings['profile']})"
    is_promoted = Registry(home, study).promoted() == folder.name
    return f"{study} {folder.name}" + (" (promoted)" if is_promoted else "")


def _forget_history(instance: dg.DagsterInstance, home: Home, patients: list[str]) -> None:
    """Previews, plots and logs of any cohort-wide run since they joined can show their data."""
    keys = [partition_key(patient) for patient in patients]
    first = instance.fetch_materializations(
        dg.AssetRecordsFilter(dg.AssetKey("raw_files"), asset_partitions=keys), 1, ascending=True
    ).records
    joined = first[0].timestamp if first else 0
    others = set(instance.get_dynamic_partitions(str(PATIENTS.name))) - set(keys)
    run_ids = [
        record.dagster_run.run_id
        for record in instance.get_run_records()
        if (record.end_time or joined) >= joined
        and not (
            record.dagster_run.job_name == "prepare_patient"
            and record.dagster_run.tags.get(history.PARTITION_TAG) in others
        )
    ]
    for partitions in (PATIENTS, *map(fold_partitions, STUDIES)):
        for key in keys:
            instance.delete_dynamic_partition(str(partitions.name), key)
    # Each asset caches its last event. The next run records again what is still valid.
    instance.wipe_assets(
        [spec.key for spec in build_definitions(home.root).resolve_all_asset_specs()]
    )
    history.forget_runs(instance, run_ids)


def _erase(project: Project, patients: list[str], used: list[tuple[Path, Stamp]]) -> None:
    home = project.home
    note_clinical_rows(home, {})  # the others' rows go with the table
    for patient in patients:
        remove_folder(home.used_rows(patient), home.staging / "purged")
    # Their own tables go last: while those exist, an interrupted purge can be run again.
    for folder, stamp in sorted(used, key=lambda pair: pair[1].kind == "recording"):
        if stamp.kind == "production_model":
            registry = Registry(home, stamp.details["study"])
            registry.record("purged", folder.name, "trained on a participant who withdrew")
        if stamp.kind == "warehouse":
            for copy in [*home.root.glob("warehouse.duckdb*"), *home.root.glob(".warehouse.*")]:
                if copy.name.removesuffix(".wal") == "warehouse.duckdb" or copy.suffix == ".tmp":
                    copy.unlink()
        remove_folder(folder, home.staging / "purged")
    shutil.rmtree(home.staging, ignore_errors=True)
    for top in ARTIFACT_FOLDERS:
        for folder in sorted((home.root / top).rglob("*/"), reverse=True):
            if not any(folder.iterdir()):
                folder.rmdir()


def purge_patients(project: Project, patients: list[str], dry_run: bool) -> Purge:
    home = project.home
    with exclusive(home, wait=False), ExitStack() as opened:
        instances = [opened.enter_context(history.open_instance(home))]
        if home.cluster_history.exists():
            instances.append(opened.enter_context(history.open_instance(home, on_cluster=True)))
        used = [pair for pair in all_artifacts(home) if set(patients) & set(pair[1].sources)]
        for patient in patients:
            if not any(patient in stamp.sources for _, stamp in used):
                raise InputError(f"nothing here was made from patient {patient!r}")
        _require_files_gone(project, patients)
        models = [_model_name(home, *pair) for pair in used if pair[1].kind.endswith("model")]
        # The fold that held them out never saw their data, but it bears their id.
        used += [
            (folder, stamp)
            for folder, stamp in all_artifacts(home)
            if stamp.details.get("fold") in patients and not set(patients) & set(stamp.sources)
        ]
        if not dry_run:
            for instance in instances:
                history.close_dead_runs(instance, home)
                if instance.get_runs_count(dg.RunsFilter(statuses=[dg.DagsterRunStatus.STARTED])):
                    raise GlycoError("a run is in progress; purge when it has ended")
            for instance in instances:
                _forget_history(instance, home, patients)
            ensure(home, lambda: manifest_step(project), "purge")
            home.front_page.unlink(missing_ok=True)  # it quotes the reports
            _erase(project, patients, used)
            write_front_page(home)
    return Purge([folder.relative_to(home.root).as_posix() for folder, _ in used], models)
