"""A home's standing orders: what the UI, the sensor and the schedule work from.

They are in orders.toml, which people edit too. last_run.json only says what the home's artifacts
were last made with, and stands in until a complete run or `glyco ui` has given orders.
"""

import logging
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomlkit
from pydantic import Field, field_validator

from glyco_pipeline.errors import InputError
from glyco_pipeline.settings.consent import real_path
from glyco_pipeline.settings.loading import Settings, parse_settings, read_toml, validated
from glyco_pipeline.settings.sections import Section, Service, can_be_scheduled
from glyco_pipeline.store.atomic import read_json, sha256, write_text
from glyco_pipeline.store.home import Home
from glyco_pipeline.store.registry import Registry
from glyco_pipeline.user_models import catalog
from glyco_pipeline.user_models.source import Source

Table = dict[str, Any]
# In last_run.json. Without it, the file is an earlier release's, for which it was the orders.
ONLY_A_RECORD = "is_only_a_record"
_OPENING = """\
# The standing orders of this home, which the UI, the sensor and the schedule follow. Edit freely.
# raw and clinical are paths; a relative one starts in this folder. studies are kept current, and
# [models] says where those of your own are. All else is as in a file for --config.

"""

log = logging.getLogger(__name__)


class _BesideSettings(Section):
    raw: str = Field(pattern=r"^[^\x00]+$")
    clinical: str = Field(default="", pattern=r"^[^\x00]*$")
    studies: list[str] = Settings().studies  # unlike a run's, there may be none
    models: dict[str, str] = Field(default={})

    @field_validator("models")
    @classmethod
    def _check_models(cls, models: dict[str, str]) -> dict[str, str]:
        for name, text in models.items():
            place, _, attribute = text.rpartition(":")
            is_module = "/" not in place and not place.endswith(".py")
            if not (
                place and attribute.isidentifier() and (is_module or Path(place).is_absolute())
            ):
                raise ValueError(f"{name}: give /full/path/FILE.py:NAME or package.module:NAME")
        return models


@dataclass(frozen=True)
class Orders:
    table: Table  # as in the file
    is_written: bool
    raw: Path
    clinical: Path | None
    studies: list[str]
    models: dict[str, Source]
    settings: Settings


def orders_file(home: Home) -> Path:
    return home.root / "orders.toml"


def stored_path(home: Home, path: Path) -> str:
    """Relative where it can be, so that a home with its inputs inside can be moved."""
    return str(path.relative_to(home.root) if path.is_relative_to(home.root) else path)


def path_from(home: Home, stored: str) -> Path:
    with suppress(RuntimeError):  # ~somebody, who has no account here
        stored = str(Path(stored).expanduser())
    return real_path(home.root / stored)


def read_last_run(home: Home) -> Table:
    last: Table = {"raw": "raw", "clinical": None, "settings": {}}
    if home.last_run.exists():
        last |= read_json(home.last_run)
    service = last["settings"].get("service", {})
    if "retrain_cron" in service and not can_be_scheduled(service["retrain_cron"]):
        # Earlier releases saved such a value, and their homes must still open.
        log.warning("Ignoring retrain_cron %r, which never comes", service.pop("retrain_cron"))
    return last


def promoted_studies(home: Home) -> list[str]:
    return [name for name in catalog.all_studies(home) if Registry(home, name).promoted()]


def models_among(home: Home, studies: list[str]) -> dict[str, str]:
    """Where the home now takes each user's model from."""
    return {name: str(source) for name, source in catalog.sources(home).items() if name in studies}


def _standing_in(home: Home) -> Table:
    last = read_last_run(home)
    studies = list(dict.fromkeys([*last["settings"].get("studies", []), *promoted_studies(home)]))
    more = {"clinical": last["clinical"], "studies": studies, "models": models_among(home, studies)}
    return {"raw": last["raw"]} | last["settings"] | {key: v for key, v in more.items() if v}


def _source(text: str) -> Source:
    """The reverse of `str`. Unlike --model, it looks for no file."""
    place, _, attribute = text.rpartition(":")
    path = Path(place)
    return Source(str(path.parent) if path.is_absolute() else None, path.name, attribute)


def _checked(home: Home, table: Table, is_written: bool) -> Orders:
    file = str(orders_file(home) if is_written else home.last_run)
    settings = dict(table)
    beside = {key: settings.pop(key) for key in _BesideSettings.model_fields if key in table}
    own = validated(_BesideSettings, beside, file)
    if (raw := path_from(home, own.raw)) == home.root:
        raise InputError(f"{file}: raw: the home itself cannot be the raw folder")
    if table.get("studies"):
        settings["studies"] = own.studies
    return Orders(
        table,
        is_written,
        raw,
        path_from(home, own.clinical) if own.clinical else None,
        list(dict.fromkeys(own.studies)),
        {name: _source(text) for name, text in own.models.items()},
        parse_settings(settings, source=file),
    )


def read_orders(home: Home) -> Orders:
    if orders_file(home).exists():
        return _checked(home, read_toml(orders_file(home)), is_written=True)
    return _checked(home, _standing_in(home), is_written=False)


def orders_digest(home: Home) -> str | None:
    return sha256(orders_file(home)) if orders_file(home).exists() else None


def ordered_service(home: Home) -> Service:
    """The definitions must load even if the orders are broken, so that each tick can say how."""
    try:
        return read_orders(home).settings.service
    except InputError:
        return Service()


def _make_equal(document: Any, table: Table) -> None:
    for key in set(document) - set(table):
        # A comment above a section's heading belongs to the section before, which must then stay.
        if isinstance(document[key], dict) and "#" in document[key].as_string():
            _make_equal(document[key], {})
        else:
            del document[key]
    for key, value in table.items():
        if isinstance(value, dict) and isinstance(document.get(key), dict):
            _make_equal(document[key], value)
        elif key not in document or document[key] != value:
            document[key] = value


def _filled(table: Table) -> Table:
    return {key: value for key, value in table.items() if value != {}}


def write_orders(home: Home, table: Table) -> None:
    """Touches only the lines that differ, so that a person's comments and layout stay."""
    _checked(home, table, is_written=True)
    path = orders_file(home)
    document = tomlkit.parse(path.read_text("utf-8-sig") if path.exists() else _OPENING)
    _make_equal(document, table)
    text = document.as_string()
    if _filled(tomlkit.parse(text).unwrap()) != _filled(table):  # a layout that tomlkit garbles
        text = _OPENING + tomlkit.dumps(table)
    write_text(path, text)


def secure_orders(home: Home) -> None:
    """Write down what stands in for the orders, before a one-off run replaces that."""
    if not orders_file(home).exists():
        write_orders(home, _standing_in(home))


def protect_orders(home: Home) -> None:
    """Secure them if there is something to lose: a promoted model, or an earlier release's."""
    if orders_file(home).exists() or not home.last_run.exists():
        return
    if ONLY_A_RECORD not in read_json(home.last_run) or promoted_studies(home):
        secure_orders(home)
