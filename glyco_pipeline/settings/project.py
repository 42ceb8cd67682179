"""A home together with its inputs and settings: all that any step needs to know."""

import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from glyco_pipeline.errors import InputError
from glyco_pipeline.readers.files import find_files
from glyco_pipeline.settings.loading import Settings, parse_settings
from glyco_pipeline.settings.sections import can_be_scheduled
from glyco_pipeline.store.atomic import read_json, write_json
from glyco_pipeline.store.home import Home
from glyco_pipeline.studies.base import Study
from glyco_pipeline.user_models import catalog

_BEFORE_UPGRADE = "settings_before_upgrade"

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

    def studies(self) -> dict[str, Study]:
        """All that the home knows, chosen for this run or not."""
        return catalog.all_studies(self.home)

    def study(self, name: str) -> Study:
        if name not in (studies := self.studies()):
            raise InputError(catalog.no_such_study(name, studies))
        return studies[name]

    def raw_files(self) -> dict[str, Path]:
        """The clinical file may lie in the raw folder, but it is no recording."""
        files = find_files(self.raw)
        if self.clinical is None:
            return files
        return {name: path for name, path in files.items() if path.resolve() != self.clinical}

    def clinical_file(self) -> dict[str, Path]:
        """By the name that stamps give it, which no raw file can have."""
        return {f"/clinical/{self.clinical.name}": self.clinical} if self.clinical else {}

    def remember(self) -> None:
        """The UI, the sensor and the schedule carry on with what the last run used."""
        require_apart(self.raw, self.home.root)

        def stored(path: Path) -> str:
            # Relative where it can be, so that a home with its inputs inside can be moved.
            is_inside = path.is_relative_to(self.home.root)
            return str(path.relative_to(self.home.root) if is_inside else path)

        clinical = stored(self.clinical) if self.clinical else None
        last = {"raw": stored(self.raw), "clinical": clinical, "settings": self.settings.given()}
        write_json(self.home.last_run, last | {_BEFORE_UPGRADE: settings_before_upgrade(self.home)})


def settings_before_upgrade(home: Home) -> dict[str, Any]:
    """Those of the last run by a release whose versions did not hold their own operating point."""
    last = read_json(home.last_run) if home.last_run.exists() else {}
    return last.get(_BEFORE_UPGRADE, last.get("settings", {}))


def recall_project(
    home: Home,
    raw: Path | None = None,
    changes: dict[str, Any] | None = None,
    clinical: Path | None = None,
) -> Project:
    """The project as the home's last run left it, with any changes."""
    last: dict[str, Any] = {"raw": "raw", "clinical": None, "settings": {}}
    if home.last_run.exists():
        last |= read_json(home.last_run)
    service = last["settings"].get("service", {})
    if "retrain_cron" in service and not can_be_scheduled(service["retrain_cron"]):
        # Earlier releases saved such a value, and their homes must still open.
        log.warning("Ignoring retrain_cron %r, which never comes", service.pop("retrain_cron"))

    def chosen(given: Path | None, key: str) -> Any:
        return given.expanduser().resolve() if given else last[key] and home.root / last[key]

    settings = parse_settings(last["settings"], changes or {})
    return Project(home, chosen(raw, "raw"), settings, chosen(clinical, "clinical"))
