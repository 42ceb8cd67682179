"""Write a study's promoted networks for use without this package.

Nothing of a patient goes with them: no reading, id or file name. They are checked on a simulated
person, who also supplies the test vectors.
"""

import inspect
import logging
import tempfile
import tomllib
from dataclasses import replace
from importlib.resources import files
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from glyco_pipeline.errors import InputError
from glyco_pipeline.models.export import PortableNetwork, write_export
from glyco_pipeline.physiology.demo_cohort import write_cohort
from glyco_pipeline.readers.files import POOLED_ID
from glyco_pipeline.readers.folders import read_folder
from glyco_pipeline.readers.options import Reading
from glyco_pipeline.reports.blocks import DISCLAIMER
from glyco_pipeline.settings.project import Project
from glyco_pipeline.steps.live_cohort import live_cohort
from glyco_pipeline.steps.prediction import version_warnings
from glyco_pipeline.steps.versions import Version, promoted_version
from glyco_pipeline.store.warehouse import Cohort
from glyco_pipeline.tasks.base import Model, Tables
from glyco_pipeline.user_models.study import trust_stored_code

_SIMULATED_DAYS = 5
_NAMES_PATIENTS = {"second_cohort"}
log = logging.getLogger(__name__)


def _simulated_person() -> tuple[Tables, float | None]:
    """With their weight. No patient can have their id, so no personal network is applied."""
    with tempfile.TemporaryDirectory() as folder:
        write_cohort(Path(folder), patients=1, days=_SIMULATED_DAYS)
        ((recording,), _) = read_folder(Path(folder), Reading())
    tables = {name: rows.assign(patient_id=POOLED_ID) for name, rows in recording.tables.items()}
    return tables, recording.weight_kg


def _on_the_grid(person: Cohort) -> dict[str, Any]:
    glucose = person.table("slots").set_index("time")["observed_mg_dl"].rename("glucose_mg_dl")
    doses = person.table("doses").set_index("time").drop(columns="patient_id")
    slots = doses.join(glucose)
    columns = slots.astype(object).where(slots.notna(), None).to_dict("list")
    return {"first_slot": slots.index[0].isoformat(), **columns}


def _with_recipe(network: PortableNetwork) -> PortableNetwork:
    recipes = tomllib.loads((files(__package__) / "export_recipes.toml").read_text("utf-8"))
    chosen = [recipes[name] for name in ("grid", *network.recipes)]
    before, after, code = (
        [" ".join(line.split()) for recipe in chosen for line in recipe.get(key, ())]
        for key in ("before", "after", "code")
    )
    recipe = {
        "how_to_prepare_input": before,
        "how_to_use_output": after,
        "reference_code": {
            name: inspect.getsource(resolve_name(f"glyco_pipeline.{name}")).splitlines()
            for name in code
        },
    }
    return replace(network, description=network.description | recipe)


def portable_networks(model: Model) -> tuple[list[PortableNetwork], dict[str, Any]]:
    """With their recipes, and the simulated recording that their checks come from."""
    tables, weight_kg = _simulated_person()
    with live_cohort({POOLED_ID: tables}, model.task, {POOLED_ID: weight_kg}) as person:
        networks = [_with_recipe(network) for network in model.networks(person)]
        return networks, {"is_simulated": True, "weight_kg": weight_kg, **_on_the_grid(person)}


def _description(version: Version) -> dict[str, Any]:
    stamp, task = version.stamp, version.task
    digests = {digest for by_name in stamp.sources.values() for digest in by_name.values()}
    return {
        "study": task.name,
        "question": version.study.question,
        "caveats": [DISCLAIMER, *version.warnings],
        "scores_on_reserve": stamp.details.get("assessment", {}).get("scores"),
        "lineage": {
            "version": version.name,
            "content_version": stamp.version,
            "created": stamp.created,
            "run_id": stamp.run_id,
            "code_version": stamp.code_version,
            "profile": stamp.settings["profile"],
            "seed": task.seed,
            "patients": len(stamp.sources),
            "raw_files_sha256": sorted(digests),
        },
        "settings": task.settings.model_dump(mode="json", exclude=_NAMES_PATIENTS),
        "preparation": task.preparation.model_dump(mode="json"),
        "scoring": task.scoring.model_dump(mode="json"),
    }


def export_networks(project: Project, study: str, folder: Path, trust_code: bool) -> dict[str, Any]:
    """Returns what model.json holds."""
    version = promoted_version(project, study)
    if folder.resolve().is_relative_to(version.registry.folder(version.name).parents[1].resolve()):
        raise InputError(f"{folder} lies in the home's registry; give a folder outside it")
    if trust_code:
        trust_stored_code(project.home, version.registry.folder(version.name))
    for warning in version_warnings(project, version):
        log.warning("Note: %s", warning)
    networks, recording = portable_networks(version.load())
    if not networks:
        raise InputError(
            f"{study} {version.name} has no network to export. Keras models have one, and so has "
            'night_features with learner = "network"'
        )
    return write_export(networks, _description(version), folder, {"test_recording": recording})
