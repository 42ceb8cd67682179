"""A home as one code location of a team's own Dagster deployment, whose history others share."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import dagster as dg

from glyco_pipeline.defs.history import (
    BACKFILL_TAG,
    OWNER_KEY,
    is_homes_own,
    owner_of,
    partition_set_names,
)
from glyco_pipeline.defs.partitions import PATIENTS, fold_partitions
from glyco_pipeline.errors import InputError
from glyco_pipeline.prepare.patient import PREPARED_TABLES
from glyco_pipeline.steps.patient_batches import PATIENT_STEPS
from glyco_pipeline.store.atomic import write_text
from glyco_pipeline.store.home import COHORT, OVERVIEW, Home, enclosing_home
from glyco_pipeline.user_models import catalog

# What `dagster dev` makes without DAGSTER_HOME, and deletes when it stops.
_TEMPORARY = ".tmp_dagster_home"
_OUR_RUNS = {".dagster/glyco": "true"}  # the prefix hides the tag in the UI


def _note(home: Home) -> Path:
    """Tells a purge that there is another history. Its text is shown, and never followed."""
    return home.dagster / "deployment"


def _noted(home: Home) -> str | None:
    return _note(home).read_text(errors="replace")[:1000] if _note(home).is_file() else None


def _our_partition_sets(home: Home) -> list[str]:
    folds = (fold_partitions(study) for study in catalog.all_studies(home))
    return [str(partitions.name) for partitions in (PATIENTS, *folds)]


def _names_in_use(instance: dg.DagsterInstance, home: Home) -> list[str]:
    """Those of our partitions and assets that the deployment already has."""
    shared = ("clinical", *PATIENT_STEPS, *PREPARED_TABLES, COHORT, OVERVIEW)
    reports = ([study, "report"] for study in catalog.all_studies(home))
    keys = filter(instance.has_asset_key, map(dg.AssetKey, (*shared, *reports)))
    sets = filter(instance.get_dynamic_partitions, _our_partition_sets(home))
    return [
        *(f'partitions named "{name}"' for name in sets),
        *(f'an asset named "{key.to_user_string()}"' for key in keys),
    ]


def is_deployment(instance: dg.DagsterInstance, home: Home) -> bool:
    is_lasting = not Path(instance.root_directory).name.startswith(_TEMPORARY)
    return not instance.is_ephemeral and is_lasting and not is_homes_own(instance, home)


def require_room(instance: dg.DagsterInstance, home: Home) -> None:
    """Partitions belong to the whole deployment, and a scan replaces all that have our name."""
    if not is_deployment(instance, home) or (owner := owner_of(instance)) == str(home.root):
        return
    if owner and Home(Path(owner)).exists:  # or else the home was moved
        raise InputError(
            f"this Dagster deployment already serves the home {owner}, and has room for one; "
            f"give {home.root} another DAGSTER_HOME, or serve it with `glyco ui`"
        )
    if (other := _noted(home)) not in (None, instance.root_directory):
        raise InputError(
            f"{home.root} is already served by the Dagster deployment in {other!r}, and a purge "
            "can clear only one. If that history is gone, or is another copy's, delete "
            f"{_note(home)}"
        )
    has_scanned = owner or instance.has_asset_key(dg.AssetKey("raw_files"))
    if not has_scanned and (taken := _names_in_use(instance, home)):
        raise InputError(
            f"this Dagster deployment has {' and '.join(taken)} of its own, which we would "
            f"replace; serve {home.root} with `glyco ui` instead"
        )


def claim(instance: dg.DagsterInstance, home: Home, run_id: str) -> None:
    """Before a run records anything in a deployment, see to it that a purge will find it."""
    require_room(instance, home)
    if is_deployment(instance, home):
        write_text(_note(home), instance.root_directory)
        instance.daemon_cursor_storage.set_cursor_values({OWNER_KEY: str(home.root)})
        instance.add_run_tags(run_id, _OUR_RUNS)


@dataclass(frozen=True)
class Share:
    """What of a history is ours to erase."""

    runs: Sequence[dg.RunRecord]
    assets: Sequence[dg.AssetKey]
    partition_sets: Sequence[str]
    backfills: list[str]


def our_share(instance: dg.DagsterInstance, home: Home) -> Share:
    backfills, sets = instance.get_backfills(), partition_set_names(instance)
    if is_homes_own(instance, home):
        ids = [backfill.backfill_id for backfill in backfills]
        return Share(instance.get_run_records(), instance.all_asset_keys(), sets, ids)
    runs = instance.get_run_records(dg.RunsFilter(tags=_OUR_RUNS))
    run_ids = {record.dagster_run.run_id for record in runs}
    assets = [
        entry.asset_key
        for entry in (record.asset_entry for record in instance.get_asset_records())
        if entry.last_materialization and entry.last_materialization.run_id in run_ids
    ]
    ours = _our_partition_sets(home)
    launchers = {record.dagster_run.tags.get(BACKFILL_TAG) for record in runs}
    return Share(
        runs,
        assets,
        [name for name in sets if name in ours],
        [backfill.backfill_id for backfill in backfills if backfill.backfill_id in launchers],
    )


def open_deployment(home: Home) -> dg.DagsterInstance | None:
    """The deployment that has served the home, if one has.

    Its dagster.yaml can name code, so only the user's own DAGSTER_HOME says where it is.
    """
    note, folder = _note(home), Path(os.environ.get("DAGSTER_HOME", ""))
    if not note.is_file():
        return None
    if folder.is_absolute() and folder.is_dir() and enclosing_home(folder) != home:
        instance = dg.DagsterInstance.from_config(str(folder))
        if owner_of(instance) == str(home.root):
            return instance
        instance.dispose()
    raise InputError(
        f"the history of the Dagster deployment in {_noted(home)!r} has "
        "previews of this home's data. Set DAGSTER_HOME to a folder outside the home that has its "
        f"dagster.yaml. If that history is gone, or is another copy's, delete {note}"
    )
