"""A home together with its raw folder and settings: all that any step needs to know."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from glyco_pipeline.config import Settings, parse_settings
from glyco_pipeline.errors import InputError
from glyco_pipeline.store.atomic import read_json, write_json
from glyco_pipeline.store.home import Home


def require_apart(raw: Path, root: Path) -> None:
    if raw == root:
        raise InputError(f"{raw} cannot be both the raw folder and the home")


@dataclass(frozen=True)
class Project:
    home: Home
    raw: Path
    settings: Settings

    def remember(self) -> None:
        """The UI, the sensor and the schedule carry on with what the last run used."""
        require_apart(self.raw, self.home.root)
        # Relative where it can be, so that a home with its raw folder inside can be moved.
        is_inside = self.raw.is_relative_to(self.home.root)
        raw = self.raw.relative_to(self.home.root) if is_inside else self.raw
        write_json(self.home.last_run, {"raw": str(raw), "settings": self.settings.given()})


def recall_project(
    home: Home, raw: Path | None = None, changes: dict[str, Any] | None = None
) -> Project:
    """The project as the home's last run left it, with any changes."""
    last = read_json(home.last_run) if home.last_run.exists() else {"raw": "raw", "settings": {}}
    settings = parse_settings(last["settings"], changes or {})
    return Project(home, raw.expanduser().resolve() if raw else home.root / last["raw"], settings)
