"""Erase everything derived from participants who have withdrawn."""

import logging
import re
import shutil
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import dagster as dg

from glyco_pipeline.defs import deployment, history
from glyco_pipeline.defs.driver import exclusive
from glyco_pipeline.defs.partitions import PATIENTS
from glyco_pipeline.errors import GlycoError, InputError
from glyco_pipeline.settings.orders import orders_file, protect_orders
from glyco_pipeline.settings.project import Project, ordered_if_elsewhere
from glyco_pipeline.steps.front_page import write_front_page
from glyco_pipeline.steps.lineage import all_artifacts
from glyco_pipeline.steps.manifest import manifest_step
from glyco_pipeline.steps.used_rows import note_clinical_rows
from glyco_pipeline.store.artifacts import Stamp, ensure, read_stamp
from glyco_pipeline.store.atomic import hash_if_readable, remove_folder
from glyco_pipeline.store.home import ARTIFACT_FOLDERS, Home, folder_name, partition_key
from glyco_pipeline.store.registry import Registry
from glyco_pipeline.store.warehouse import DATABASE

log = logging.getLogger(__name__)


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


def _with_raw_folders(project: Project) -> list[Project]:
    """The last run may have looked at another folder than the schedule's, which may be gone."""
    both = filter(None, [project, ordered_if_elsewhere(project)])
    return [one for one in both if one.raw.exists()] or [project]


def _warn_of_mentions(home: Home, patients: list[str]) -> None:
    """Settings can hold an id. The orders are a person's to edit, and no run clears them."""
    path = orders_file(home)
    text = path.read_text("utf-8", "replace") if path.is_file() else ""
    for patient in patients:
        if re.search(f"[\"']{re.escape(patient)}[\"']", text):
            log.warning("%s still names %s; remove that by hand", path, patient)


def _was_scanned(home: Home, patient: str) -> bool:
    """A run that was killed may have left no more of them than this, and a draft."""
    manifest = read_stamp(home.manifest)
    files = manifest.details["files"].values() if manifest else ()
    return any(patient in file["patients"] for file in files)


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
    ours = deployment.our_share(instance, home)
    run_ids = [
        record.dagster_run.run_id
        for record in ours.runs
        if (record.end_time or joined) >= joined
        and not (
            record.dagster_run.job_name == "prepare_patient"
            and record.dagster_run.tags.get(history.PARTITION_TAG) in others
        )
    ]
    for partitions in ours.partition_sets:
        for key in keys:
            instance.delete_dynamic_partition(partitions, key)
    # Each asset caches its last event. The next run records again what is still valid.
    instance.wipe_assets(ours.assets)
    history.forget_backfills(instance, ours.backfills)
    history.forget_runs(instance, run_ids)


def _erase_public_warehouse(home: Home, used: list[tuple[Path, Stamp]]) -> None:
    """It stays only as the exact copy of one without them. A kill can leave it ahead of ours."""
    stamp, public = read_stamp(home.warehouse), home.public_warehouse
    is_clean = (
        stamp is not None
        and home.warehouse not in (folder for folder, _ in used)
        and hash_if_readable(public) == stamp.outputs[DATABASE]["sha256"]
    )
    for copy in [] if is_clean else [public, public.with_name(f"{public.name}.wal")]:
        copy.unlink(missing_ok=True)


def _erase(project: Project, patients: list[str], used: list[tuple[Path, Stamp]]) -> None:
    home, trash = project.home, project.home.staging / "purged"
    _erase_public_warehouse(home, used)
    for path in (home.public_warehouse, home.last_run, orders_file(home), home.front_page):
        for abandoned in path.parent.glob(f".{path.name}.*.tmp"):  # by a run that was killed
            abandoned.unlink()
    note_clinical_rows(home, {})  # the others' rows may go with the table
    for patient in patients:
        remove_folder(home.used_rows(patient), trash)
    for folder, stamp in used:
        if stamp.kind == "production_model":
            registry = Registry(home, stamp.details["study"])
            decisions = [(entry["version"], entry["action"]) for entry in registry.history()]
            if (folder.name, "purged") not in decisions[-1:]:
                registry.record("purged", folder.name, "trained on a participant who withdrew")
        remove_folder(folder, trash)
    for patient in patients:  # with any tables whose stamp is damaged
        remove_folder(home.patient(patient), trash)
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
        if shared := deployment.open_deployment(home):
            instances.append(opened.enter_context(shared))
        used = [pair for pair in all_artifacts(home) if set(patients) & set(pair[1].sources)]
        markers = {patient: home.unfinished_purges / folder_name(patient) for patient in patients}
        for patient, marker in markers.items():
            is_known = marker.exists() or _was_scanned(home, patient)
            if not is_known and not any(patient in stamp.sources for _, stamp in used):
                raise InputError(f"nothing here was made from patient {patient!r}")
        projects = _with_raw_folders(project)
        for one in projects:
            _require_files_gone(one, patients)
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
                runs = (record.dagster_run for record in deployment.our_share(instance, home).runs)
                if any(run.status == dg.DagsterRunStatus.STARTED for run in runs):
                    raise GlycoError("a run is in progress; purge when it has ended")
            protect_orders(home)  # while the promoted versions still show what was kept current
            home.unfinished_purges.mkdir(exist_ok=True)
            for marker in markers.values():
                marker.touch()
            for instance in instances:
                _forget_history(instance, home, patients)
            if projects[0].missing_consent():  # the names of its files may not enter the home
                remove_folder(home.manifest, home.staging / "purged")
            else:
                ensure(home, lambda: manifest_step(projects[0]), "purge")
            home.front_page.unlink(missing_ok=True)  # it quotes the reports
            _erase(project, patients, used)
            write_front_page(home)
            for marker in markers.values():
                marker.unlink()
    _warn_of_mentions(home, patients)
    return Purge([folder.relative_to(home.root).as_posix() for folder, _ in used], models)
