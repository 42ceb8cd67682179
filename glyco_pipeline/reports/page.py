"""Write a page as one HTML file that loads nothing from anywhere."""

import base64
from functools import cache
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined, Template
from markdown_it import MarkdownIt

from glyco_pipeline.reports.blocks import DISCLAIMER, Evidence, Figure, Page, Table
from glyco_pipeline.store.warehouse import Cohort


def simulation_notices(cohort: Cohort) -> list[str]:
    is_simulated = cohort.table("patients")["is_simulated"]
    if not is_simulated.any():
        return []
    return [
        f"SIMULATED DATA: {is_simulated.sum()} of {len(is_simulated)} patients are "
        "computer-generated. These figures say nothing about real people."
    ]


def _notices(evidence: Evidence) -> list[str]:
    patients, notices = evidence.cohort.table("patients"), simulation_notices(evidence.cohort)
    notices += evidence.notices
    if len(evidence.models) < evidence.total_folds:
        notices.append(
            f"Partial result: {len(evidence.models)} of {evidence.total_folds} folds are finished."
        )
    left_out = int((~patients["is_included"]).sum()) + len(evidence.lacking_streams)
    if evidence.set_aside or left_out:
        notices.append(
            f"{len(evidence.set_aside)} file(s) were set aside and {left_out} patient(s) left out. "
            "The coverage section says why."
        )
    return notices


def write_page(folder: Path, page: Page, evidence: Evidence) -> dict[str, Any]:
    scope = (
        f"Study {evidence.study}, profile {evidence.settings['profile']}, "
        f"{len(evidence.scored_patients)} patient(s) scored in {len(evidence.models)} fold(s)."
    )
    footer = (
        f"Made {evidence.made}. metrics.csv, verdicts.csv and predictions.parquet hold the numbers."
    )
    return write_html(folder, page, scope, _notices(evidence), footer)


@cache
def _template() -> Template:
    environment = Environment(
        loader=PackageLoader("glyco_pipeline.reports"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
    markdown = MarkdownIt("js-default").disable(["link", "image", "autolink"])  # escapes HTML
    environment.filters["markdown"] = markdown.render
    environment.filters["kind"] = lambda block: type(block).__name__
    return environment.get_template("page.html")


def render(page: Page, scope: str, notices: list[str], footer: str) -> str:
    return _template().render(
        page=page, scope=scope, footer=footer, notices=notices, disclaimer=DISCLAIMER
    )


def write_html(
    folder: Path, page: Page, scope: str, notices: list[str], footer: str
) -> dict[str, Any]:
    """Write index.html, and return the highlights that the Dagster UI shows."""
    (folder / "index.html").write_text(render(page, scope, notices, footer), encoding="utf-8")

    tables, figures = {}, {}
    for block in (block for blocks in page.sections.values() for block in blocks):
        if isinstance(block, Table) and block.key:
            tables[block.key] = block.rows
        if isinstance(block, Figure) and block.key:
            figures[block.key] = f"figures/{block.key}.png"
            (folder / "figures").mkdir(exist_ok=True)
            (folder / figures[block.key]).write_bytes(block.png)
    words = {"question": page.question, "notices": notices, "verdict": page.verdict}
    return words | {"tables": tables, "figures": figures}
