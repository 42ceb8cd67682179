"""reports/index.html, which leads to every report and model card that a home has.

It is no artifact: it is read off the stamps again whenever one of them may have changed.
"""

from filelock import FileLock

from glyco_pipeline.reports.blocks import Block, Folded, Link, Markdown, Page, Teaser, Text, plural
from glyco_pipeline.reports.page import render
from glyco_pipeline.store import atomic
from glyco_pipeline.store.artifacts import STAMP, Stamp, read_stamp
from glyco_pipeline.store.home import COHORT, OVERVIEW, Home
from glyco_pipeline.store.registry import Registry


def stored_reports(home: Home) -> dict[str, Stamp]:
    folders = sorted(path.parent for path in home.front_page.parent.glob(f"*/{STAMP}"))
    return {folder.name: stamp for folder in folders if (stamp := read_stamp(folder))}


def is_of_present_data(report: Stamp, warehouse: Stamp) -> bool:
    """Made from the warehouse's recordings and preparation, whatever its other settings."""
    if report.kind == "cohort_report":
        return report.details.get("warehouse") == warehouse.version
    return (
        report.sources.keys() == warehouse.sources.keys()
        and all(
            files.items() <= report.sources[name].items()
            for name, files in warehouse.sources.items()
        )
        and all(
            report.settings.get(part, value) == value for part, value in warehouse.settings.items()
        )
    )


def _teaser(name: str, report: Stamp, warehouse: Stamp | None) -> Teaser:
    page = report.details
    notices = page.get("notices", [])
    if warehouse and not is_of_present_data(report, warehouse):
        notices = ["Out of date: the data or its preparation has changed since.", *notices]
    made = f"Made {report.created[:16].replace('T', ' ')} UTC."
    note = f"{page.get('question', '')} {made}".strip()
    title = {COHORT: "The cohort", OVERVIEW: "The studies side by side"}.get(name, name)
    return Teaser(Link(f"{name}/index.html", title, note), notices, page.get("verdict", []))


def _skips(home: Home, warehouse: Stamp | None) -> list[Block]:
    """Say which studies do not apply to the present data, and why."""
    lacking: dict[tuple[str, str], list[str]] = {}
    for path in sorted(home.root.glob(f"studies/*/no_*/{STAMP}"), reverse=True):
        skip = read_stamp(path.parent)
        if not (skip and warehouse and skip.details["warehouse"] == warehouse.version):
            continue
        study, product = skip.details["study"], skip.details["product"].replace("_", " ")
        report = read_stamp(home.report(study))
        if product == "report" and report and is_of_present_data(report, warehouse):
            continue  # it was made with other settings
        reason = skip.details["reason"].removeprefix(f"no {product}: ")
        lacking.setdefault((study, reason), []).append(product)
    return [
        Text(f"{study} has no {' or '.join(products)} of this data: {reason}.")
        for (study, reason), products in sorted(lacking.items())
    ]


def _model_cards(home: Home) -> list[Block]:
    """A link to each, and the promoted ones in full: a browser shows Markdown as raw text."""
    blocks: list[Block] = []
    for folder in sorted((home.root / "registry").glob("*/")):
        registry = Registry(home, folder.name)
        for version, stamp in reversed(registry.versions().items()):
            name, card = f"{folder.name} {version}", registry.folder(version) / "model_card.md"
            if version == registry.promoted() and card.is_file():
                text = card.read_text(encoding="utf-8", errors="replace")
                blocks.append(Folded(f"{name} is promoted. Its card", [Markdown(text)]))
            note = (
                f"trained on {plural(len(stamp.sources), 'person', 'people')}, {stamp.created[:10]}"
            )
            blocks.append(Link(f"../{card.relative_to(home.root).as_posix()}", name, note))
    return blocks


def write_front_page(home: Home) -> None:
    """Leaves the file alone if nothing has changed, and removes it if it would lead nowhere."""
    with FileLock(home.lock("front-page")):
        warehouse, cards = read_stamp(home.warehouse), _model_cards(home)
        teasers = {
            name: _teaser(name, stamp, warehouse) for name, stamp in stored_reports(home).items()
        }
        skips = _skips(home, warehouse)
        if not (teasers or cards or skips):
            home.front_page.unlink(missing_ok=True)
            return
        cohort: list[Block] = [teasers.pop(COHORT)] if COHORT in teasers else []
        studies: list[Block] = [teasers[name] for name in sorted(teasers, key=OVERVIEW.__ne__)]
        sections = {
            "The cohort": cohort,
            "Studies": studies or [Text("No study has a report yet. glyco run makes one.")],
            **({"Skipped": skips} if skips else {}),
            **({"Model cards": cards} if cards else {}),
        }
        page = Page(
            "Reports", "Everything that this home has made.", [], sections, has_contents=False
        )
        atomic.write_text(home.front_page, render(page, "", [], ""))
