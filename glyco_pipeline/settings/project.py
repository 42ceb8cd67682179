"""A home together with its inputs and settings: all that any step needs to know."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from glyco_pipeline.errors import InputError
from glyco_pipeline.readers.files import find_files
from glyco_pipeline.settings import consent
from glyco_pipeline.settings.loading import Settings, parse_settings
from glyco_pipeline.settings.orders import (
    ONLY_A_RECORD,
    orders_digest,
    orders_file,
    path_from,
    protect_orders,
    read_last_run,
    read_orders,
    stored_path,
)
from glyco_pipeline.store.atomic import read_json, write_json
from glyco_pipeline.store.home import Home
from glyco_pipeline.studies.base import Study
from glyco_pipeline.user_models import catalog
from glyco_pipeline.user_models.source import Source

_BEFORE_UPGRADE = "settings_before_upgrade"
_ORDERS_THEN = "orders_digest"

log = logging.getLogger(__name__)


def require_apart(raw: Path, root: Path) -> None:
    if raw == root:
        raise InputError(f"{raw} cannot be both the raw folder and the home")


@dataclass(frozen=True)
class Project:
    home: Home
    raw: Path
    settings: Settings
    clinical: Path | None = None
    # The inputs that the home itself named, rather than the user. See `require_consent`.
    stored_inputs: tuple[Path, ...] = ()
    # Where the standing orders take users' models from, whichever file was tried since.
    ordered_models: Mapping[str, Source] = field(default_factory=dict, hash=False)

    def studies(self) -> dict[str, Study]:
        """All that the home knows, chosen for this run or not."""
        return catalog.all_studies(self.home)

    def study(self, name: str) -> Study:
        if name not in (studies := self.studies()):
            raise InputError(catalog.no_such_study(name, studies))
        return studies[name]

    def missing_consent(self) -> consent.NotAllowed | None:
        in_use = (self.raw, self.clinical)
        return consent.refusal(self.home, (path for path in self.stored_inputs if path in in_use))

    def require_consent(self) -> None:
        """Call it before the inputs are watched or read into the home. Comparing needs none."""
        if refusal := self.missing_consent():
            raise refusal

    def raw_files(self) -> dict[str, Path]:
        """The clinical file may lie in the raw folder, but it is no recording."""
        if not self.raw.exists():
            raise InputError(
                f"{self.raw}: no such file or folder. Put the recordings there, or name their "
                f"folder with `glyco run RAW --home {self.home.root}` or as raw in "
                f"{orders_file(self.home)}. `glyco demo --home DIR` makes a home with simulated "
                "ones, which `dagster dev` serves if GLYCO_HOME is DIR"
            )
        files = find_files(self.raw)
        if self.clinical is None:
            return files
        return {name: path for name, path in files.items() if path.resolve() != self.clinical}

    def clinical_file(self) -> dict[str, Path]:
        """By the name that stamps give it, which no raw file can have."""
        return {f"/clinical/{self.clinical.name}": self.clinical} if self.clinical else {}

    def changed(
        self,
        raw: Path | None = None,
        changes: dict[str, Any] | None = None,
        clinical: Path | None = None,
    ) -> "Project":
        """With what the user has named on top."""
        raw, clinical = (path and path.expanduser().resolve() for path in (raw, clinical))
        return replace(
            self,
            raw=raw or self.raw,
            settings=parse_settings(self.settings.given(), changes) if changes else self.settings,
            clinical=clinical or self.clinical,
            stored_inputs=tuple(p for p in self.stored_inputs if p not in (raw, clinical)),
        )

    def note_consent(self) -> None:
        """Naming an input allows later commands, the sensor and the schedule to read it too."""
        for path in {self.raw, self.clinical or self.raw} - set(self.stored_inputs):
            try:
                consent.grant(self.home, path)
            except OSError as error:
                log.warning("Could not note that this home may read %s: %s", path, error)

    def remember(self) -> None:
        """As the last run, for the commands that look at what it made. It orders nothing."""
        require_apart(self.raw, self.home.root)
        protect_orders(self.home)
        last = {
            "raw": stored_path(self.home, self.raw),
            "clinical": stored_path(self.home, self.clinical) if self.clinical else None,
            "settings": self.settings.given(),
            _BEFORE_UPGRADE: settings_before_upgrade(self.home),
            ONLY_A_RECORD: True,
            _ORDERS_THEN: orders_digest(self.home),
        }
        write_json(self.home.last_run, last)


def settings_before_upgrade(home: Home) -> dict[str, Any]:
    """Those of the last run by a release whose versions did not hold their own operating point."""
    last = read_json(home.last_run) if home.last_run.exists() else {}
    return last.get(_BEFORE_UPGRADE, last.get("settings", {}))


def _stored_project(home: Home, raw: Path, settings: Settings, clinical: Path | None) -> Project:
    return Project(home, raw, settings, clinical, (raw, clinical) if clinical else (raw,))


def standing_project(home: Home) -> Project:
    """The project of the standing orders."""
    orders = read_orders(home)
    project = _stored_project(home, orders.raw, orders.settings, orders.clinical)
    return replace(project, ordered_models=orders.models)


def recall_project(
    home: Home,
    raw: Path | None = None,
    changes: dict[str, Any] | None = None,
    clinical: Path | None = None,
) -> Project:
    """The project as the home's last run left it, with any changes. Before any run, as ordered."""
    if not home.last_run.exists():
        return standing_project(home).changed(raw, changes, clinical)
    last = read_last_run(home)
    project = _stored_project(
        home,
        path_from(home, last["raw"]),
        parse_settings(last["settings"]),
        path_from(home, last["clinical"]) if last["clinical"] else None,
    )
    return project.changed(raw, changes, clinical)


def are_orders_newer(home: Home) -> bool:
    """Whether somebody has changed them since the last run."""
    return read_last_run(home).get(_ORDERS_THEN) != orders_digest(home)


def ordered_if_elsewhere(project: Project) -> Project | None:
    """The standing project if it has other inputs, as it does after a look at other files."""
    try:
        ordered = standing_project(project.home)
    except InputError:  # a broken edit must not stop a command that only reads
        return None
    return None if (ordered.raw, ordered.clinical) == (project.raw, project.clinical) else ordered
