"""Why a study has no report, or no production model, of the present data.

The reason is an artifact, so that it goes out of date with the data and is erased by a purge.
"""

from pathlib import Path
from typing import Literal

from glyco_pipeline.settings.project import Project
from glyco_pipeline.steps.folds import model_settings
from glyco_pipeline.steps.front_page import write_front_page
from glyco_pipeline.store.artifacts import Step, code_version, ensure, require_stamp
from glyco_pipeline.store.atomic import remove_folder
from glyco_pipeline.studies.base import Study

# Either can be made without the other: one patient is enough for a model, but not for folds.
Product = Literal["report", "production_model"]


def _folder(project: Project, study: Study, product: Product) -> Path:
    return project.home.study(study.name) / f"no_{product}"


def _skip_step(project: Project, study: Study, product: Product, reason: str = "") -> Step:
    warehouse = require_stamp(project.home.warehouse, "warehouse")
    shared = project.settings.model_dump(mode="json", include={"folds", "scoring", "promotion"})
    details = {"study": study.name, "product": product, "warehouse": warehouse.version}
    return Step(
        kind="skip",
        label=f"reason to skip {study.name}",
        folder=_folder(project, study, product),
        revision=1,
        settings=model_settings(project, study, with_decisions=True) | shared,
        inputs=[warehouse.version, code_version()],
        sources=warehouse.sources,
        build=lambda _: details | {"reason": reason},
    )


def record_skip(project: Project, study: Study, product: Product, reason: str, run_id: str) -> None:
    ensure(project.home, lambda: _skip_step(project, study, product, reason), run_id)
    write_front_page(project.home)


def reason_to_skip(project: Project, study: Study, product: Product) -> str | None:
    """What an earlier step found out about the same data and settings."""
    if not _folder(project, study, product).exists():
        return None
    stamp = _skip_step(project, study, product).current()
    return stamp.details["reason"] if stamp else None


def forget_skip(project: Project, study: Study, product: Product) -> None:
    """Call it once the product is made after all, as it can be with other settings."""
    folder = _folder(project, study, product)
    if folder.exists():
        remove_folder(folder, project.home.staging / f"{study.name}-{folder.name}")
        write_front_page(project.home)
