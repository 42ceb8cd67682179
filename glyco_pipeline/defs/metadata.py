"""Describe artifacts to the Dagster UI."""

import base64
import io
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Any

import dagster as dg
import pandas as pd
from PIL import Image

from glyco_pipeline.reports.blocks import DISCLAIMER
from glyco_pipeline.reports.model_card import markdown_text
from glyco_pipeline.settings.project import Project
from glyco_pipeline.steps.front_page import write_front_page
from glyco_pipeline.store import contracts
from glyco_pipeline.store.artifacts import Stamp, Step, ensure
from glyco_pipeline.store.confinement import inside

PREVIEW_ROWS = 5
MOST_ROWS = 200
_DIALOG_PIXELS = 1000  # the UI shows a picture at its own size


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return value
    return "" if pd.isna(value) else f"{value:.6g}" if isinstance(value, float) else str(value)


@lru_cache(maxsize=64)
def _schema_of(names: tuple[str, ...]) -> dg.TableSchema:
    return dg.TableSchema([dg.TableColumn(name) for name in names])


def table(rows: pd.DataFrame | list[dict[str, Any]]) -> dg.MetadataValue:
    shown = rows[:MOST_ROWS]
    records = shown.to_dict("records") if isinstance(shown, pd.DataFrame) else shown
    if not (names := list(dict.fromkeys(name for row in records for name in row))):
        return dg.MetadataValue.text("none")
    return dg.MetadataValue.table(
        [dg.TableRecord({name: _cell(row.get(name)) for name in names}) for row in records],
        _schema_of(tuple(names)),
    )


def picture(path: Path) -> dg.MetadataValue:
    with Image.open(path) as image, io.BytesIO() as smaller:
        image.thumbnail((_DIALOG_PIXELS, image.height))
        image.save(smaller, "PNG")
        encoded = base64.b64encode(smaller.getvalue()).decode()
    return dg.MetadataValue.md(f"![{path.stem}](data:image/png;base64,{encoded})")


def contract_schema(name: str) -> dict[str, dg.TableSchema]:
    columns = [
        dg.TableColumn(column, described["type"], described["description"])
        for column, described in contracts.columns(name).items()
    ]
    return {"dagster/column_schema": dg.TableSchema(columns)}


def preview(frame: pd.DataFrame) -> dict[str, Any]:
    columns = [dg.TableColumn(name, str(kind)) for name, kind in frame.dtypes.items()]
    return {
        "dagster/row_count": len(frame),
        "dagster/column_schema": dg.TableSchema(columns),
        "preview": table(frame.head(PREVIEW_ROWS)),
    }


def source_table(stamp: Stamp) -> dg.MetadataValue:
    return table(
        [
            {"patient_id": patient, "file": name, "sha256": digest}
            for patient, files in stamp.sources.items()
            for name, digest in files.items()
        ]
    )


def result(
    stamp: Stamp, folder: Path, extra: dict[str, Any], key: str | None = None
) -> dg.MaterializeResult:
    """A materialization versioned like its artifact, and carrying its lineage."""
    lineage: dict[str, Any] = {
        "folder": dg.MetadataValue.path(folder),
        "made_by_run": dg.MetadataValue.dagster_run(stamp.run_id),
        "code_version": stamp.code_version,
        "settings": dg.MetadataValue.json(stamp.settings),
    }
    if stamp.sources:
        lineage["raw_files"] = source_table(stamp)
    return dg.MaterializeResult(
        asset_key=key, data_version=dg.DataVersion(stamp.version), metadata=extra | lineage
    )


def page_result(project: Project, stamp: Stamp, folder: Path) -> dg.MaterializeResult:
    """The materialization of a report, with its link and its highlights. Updates the front page."""
    write_front_page(project.home)
    page, port = stamp.details, project.settings.service.report_port
    paragraphs = [*page["notices"], *page["verdict"], DISCLAIMER]
    described = {
        "open_report": dg.MetadataValue.url(f"http://127.0.0.1:{port}/{folder.name}/index.html"),
        "report_file": dg.MetadataValue.path(folder / "index.html"),
        "verdict": dg.MetadataValue.md("\n\n".join(map(markdown_text, paragraphs))),
        **{name: table(rows) for name, rows in page["tables"].items()},
        **{name: picture(inside(folder, path)) for name, path in page["figures"].items()},
    }
    return result(stamp, folder, described)


def make(
    context: dg.AssetExecutionContext, project: Project, plan: Callable[[], Step]
) -> tuple[Stamp, Path]:
    """Bring an artifact up to date in this run."""
    steps: list[Step] = []

    def noted_plan() -> Step:  # planning a large cohort takes long, so its last plan is kept
        steps.append(plan())
        return steps[-1]

    stamp, is_new = ensure(project.home, noted_plan, context.run.run_id)
    if not is_new:
        context.log.info("Already up to date; nothing was rewritten.")
    return stamp, steps[-1].folder
