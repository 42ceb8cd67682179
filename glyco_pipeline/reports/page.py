"""Write a page as one HTML file that loads nothing from anywhere."""

import base64
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from glyco_pipeline.reports.blocks import DISCLAIMER, Evidence, Figure, Page, Table


def _notices(evidence: Evidence) -> list[str]:
    patients = evidence.cohort.table("patients")
    notices = []
    if simulated := int(patients["is_simulated"].sum()):
        notices.append(
            f"SIMULATED DATA: {simulated} of {len(patients)} patients are computer-generated. "
            "These figures say nothing about real people."
        )
    if len(evidence.models) < evidence.total_folds:
        notices.append(
            f"Partial result: {len(evidence.models)} of {evidence.total_folds} folds are finished."
        )
    left_out = int((~patients["is_included"]).sum())
    if evidence.set_aside or left_out:
        notices.append(
            f"{len(evidence.set_aside)} file(s) were set aside and {left_out} patient(s) left out. "
            "The coverage section says why."
        )
    return notices


def write_page(folder: Path, page: Page, evidence: Evidence) -> dict[str, Any]:
    """Write index.html, and return the highlights that the Dagster UI shows."""
    environment = Environment(
        loader=PackageLoader("glyco_pipeline.reports"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
    environment.filters["kind"] = lambda block: type(block).__name__
    notices = _notices(evidence)
    html = environment.get_template("page.html").render(
        page=page, evidence=evidence, notices=notices, disclaimer=DISCLAIMER
    )
    (folder / "index.html").write_text(html, encoding="utf-8")

    tables, figures = {}, {}
    (folder / "figures").mkdir()
    for block in (block for blocks in page.sections.values() for block in blocks):
        if isinstance(block, Table) and block.key:
            tables[block.key] = block.rows
        if isinstance(block, Figure) and block.key:
            figures[block.key] = f"figures/{block.key}.png"
            (folder / figures[block.key]).write_bytes(block.png)
    return {"notices": notices, "verdict": page.verdict, "tables": tables, "figures": figures}
