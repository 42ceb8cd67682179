"""The three things that change the standing orders. Each gives the lines that say what changed."""

import json
from typing import Any

from filelock import FileLock

from glyco_pipeline.errors import InputError
from glyco_pipeline.settings.orders import (
    Orders,
    Table,
    models_among,
    orders_file,
    promoted_studies,
    read_orders,
    stored_path,
    write_orders,
)
from glyco_pipeline.settings.project import Project
from glyco_pipeline.store.home import Home
from glyco_pipeline.studies import STUDIES

Entries = dict[tuple[str, ...], Any]  # by key, or by section and key
_OPERATIONAL = ("service", "cluster")  # they decide no result


def _entries(table: Table) -> Entries:
    entries: Entries = {}
    for key, value in table.items():
        if isinstance(value, dict):
            entries |= {(key, inner): setting for inner, setting in value.items()}
        elif key != "studies":
            entries[(key,)] = value
    return entries


def _shown(value: Any) -> str:
    return "the default" if value is None else json.dumps(value, ensure_ascii=False)


def describe(orders: Orders) -> list[str]:
    settings = _entries(orders.settings.given()).items()
    studies = [f"{s} ({orders.models[s]})" if s in orders.models else s for s in orders.studies]
    return [
        f"  raw: {orders.raw}",
        f"  clinical: {orders.clinical or 'none'}",
        f"  studies: {', '.join(studies) or 'none'}",
        "  settings: "
        + (", ".join(f"{'.'.join(key)} = {_shown(v)}" for key, v in settings) or "the defaults"),
    ]


def _changes(old: Orders, new: Orders) -> list[str]:
    lines = []
    for verb, have, lack in (("added", new, old), ("removed", old, new)):
        if names := [name for name in have.studies if name not in lack.studies]:
            lines.append(f"  studies: {verb} {', '.join(names)}")
    before, after = _entries(old.table), _entries(new.table)
    for key in before | after:
        absent = "none" if key[0] in ("clinical", "models") else "the default"
        was, now = (_shown(side[key]) if key in side else absent for side in (before, after))
        if was != now:
            lines.append(f"  {'.'.join(key)}: {was} -> {now}")
    return lines


def _amend(home: Home, old: Orders, changes: Entries, studies: list[str] | None) -> list[str]:
    """A change to None removes the entry."""
    table = {key: dict(v) if isinstance(v, dict) else v for key, v in old.table.items()}
    for (*section, key), value in changes.items():
        if value is not None:
            (table.setdefault(section[0], {}) if section else table)[key] = value
        elif section:
            table.get(section[0], {}).pop(key, None)
        else:
            table.pop(key, None)
    table = {key: value for key, value in table.items() if value != {} or key in STUDIES}
    write_orders(home, table if studies is None else table | {"studies": studies})
    new = read_orders(home)
    if not old.is_written:
        return [f"Wrote the standing orders to {orders_file(home)}:", *describe(new)]
    lines = _changes(old, new)
    return [f"Changed the standing orders in {orders_file(home)}:", *lines] if lines else []


def _with_studies(home: Home, orders: Orders, more: list[str]) -> list[str]:
    """Those that only stood in, like the default one, stay if they have a promoted version."""
    kept = orders.studies
    if not (orders.is_written and "studies" in orders.table):
        promoted = promoted_studies(home)
        kept = [name for name in kept if name in promoted]
    return list(dict.fromkeys([*kept, *more]))


def _inputs_of(project: Project, orders: Orders) -> Table:
    """Those that differ, so that a path stays as a person wrote it."""
    paths = {"raw": (project.raw, orders.raw), "clinical": (project.clinical, orders.clinical)}
    return {
        key: path and stored_path(project.home, path)
        for key, (path, ordered) in paths.items()
        if path != ordered
    }


def after_complete_run(project: Project, at_start: Orders) -> list[str]:
    """Order what the run used. Only what differs from `at_start`, so that edits since then stay.

    What it does not mention goes back to the default, as in the run itself. But the operational
    settings stay, as do the sections of other studies, and the clinical file of the same people.
    """
    home, ran, given = project.home, project.settings.studies, project.settings.given()
    kept = {*_OPERATIONAL, *(name for name in STUDIES if name not in ran and name not in given)}
    ordered, used = _entries(at_start.settings.given()), _entries(given)
    changes: Entries = {key: None for key in ordered if key not in used and key[0] not in kept}
    changes |= {key: value for key, value in used.items() if ordered.get(key) != value}
    changes |= _entries(_inputs_of(project, at_start))
    for name, source in models_among(home, ran).items():
        if source != str(at_start.models.get(name)):
            changes["models", name] = source
    notes, clinical = [], at_start.clinical
    if clinical and not project.clinical and project.raw == at_start.raw and clinical.exists():
        del changes[("clinical",)]
        notes.append(
            f"This run had no clinical file, but the standing orders keep {clinical}. "
            f"To do without it, delete its line in {orders_file(home)}"
        )
    with FileLock(home.lock("orders")):
        now = read_orders(home)
        if not now.is_written:  # this run's record has replaced the one that stood in
            now = at_start
        retired = set(at_start.studies) - set(now.studies)
        studies = _with_studies(home, now, [name for name in ran if name not in retired])
        return _amend(home, now, changes, studies) + notes


def order(project: Project, settings: Table) -> list[str]:
    """For `glyco ui`: the project's inputs, and these settings on top of those that stand."""
    home, named = project.home, settings.get("studies", [])
    with FileLock(home.lock("orders")):
        now = read_orders(home)
        changes = _entries(
            settings | _inputs_of(project, now) | {"models": models_among(home, named)}
        )
        for name in now.models:  # naming a study says nothing of its file
            changes.pop(("models", name), None)
        return _amend(home, now, changes, _with_studies(home, now, named) if named else None)


def retire(home: Home, study: str) -> list[str]:
    with FileLock(home.lock("orders")):
        now = read_orders(home)
        if study not in now.studies:
            listed = ", ".join(now.studies) or "no study"
            raise InputError(f"{study!r} is not in the standing orders, which have: {listed}")
        rest = [name for name in now.studies if name != study]
        return _amend(home, now, {("models", study): None}, rest)
