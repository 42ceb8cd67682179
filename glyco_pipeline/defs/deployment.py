"""A home as one code location of a team's own Dagster deployment, whose history others share."""

import os
from pathlib import Path

import dagster as dg

from glyco_pipeline.defs.history import OWNER_KEY, is_homes_own, owner_of
from glyco_pipeline.defs.partitions import PATIENTS
from glyco_pipeline.errors import InputError
from glyco_pipeline.store.atomic import write_text
from glyco_pipeline.store.home import Home, enclosing_home

# What `dagster dev` makes without DAGSTER_HOME, and deletes when it stops.
_TEMPORARY = ".tmp_dagster_home"


def _note(home: Home) -> Path:
    """Tells a purge that there is another history. Its text is shown, and never followed."""
    return home.dagster / "deployment"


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
    has_scanned = owner or instance.has_asset_key(dg.AssetKey("raw_files"))
    if not has_scanned and instance.get_dynamic_partitions(str(PATIENTS.name)):
        raise InputError(
            f'this Dagster deployment has partitions named "{PATIENTS.name}" of its own, which a '
            f"scan would replace; serve {home.root} with `glyco ui` instead"
        )


def claim(instance: dg.DagsterInstance, home: Home) -> None:
    """Have a deployment and the home know of each other, before any patient is recorded there."""
    require_room(instance, home)
    if is_deployment(instance, home):
        write_text(_note(home), instance.root_directory)
        instance.daemon_cursor_storage.set_cursor_values({OWNER_KEY: str(home.root)})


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
        f"the history of the Dagster deployment in {note.read_text(errors='replace')[:300]!r} has "
        "previews of this home's data. Set DAGSTER_HOME to a folder outside the home that has its "
        f"dagster.yaml. If that history is gone, or is another copy's, delete {note}"
    )
