"""A study's production models: numbered, immutable versions, and which of them is promoted.

`promotions.json` is replaced in one rename, so a reader sees the old choice or the new one.
"""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import BaseFileLock, FileLock

from glyco_pipeline.errors import InputError
from glyco_pipeline.store.artifacts import Stamp, now, read_stamp
from glyco_pipeline.store.atomic import read_json, write_json
from glyco_pipeline.store.confinement import inside
from glyco_pipeline.store.home import Home

BY_HAND = "by hand: "  # how the reason of a person's promotion begins


@dataclass(frozen=True)
class Registry:
    home: Home
    study: str

    @property
    def _ledger_path(self) -> Path:
        return self.home.registry(self.study) / "promotions.json"

    def _ledger(self) -> dict[str, Any]:
        """`promoted` is a stack: the current version last, those to roll back to before it."""
        if not self._ledger_path.exists():
            return {"promoted": [], "history": []}
        return read_json(self._ledger_path)

    def lock(self) -> BaseFileLock:
        return FileLock(self.home.lock(f"registry-{self.study}"), is_singleton=True)

    def folder(self, version: str) -> Path:
        return inside(self.home.registry(self.study), version)

    def versions(self) -> dict[str, Stamp]:
        folders = sorted(self.home.registry(self.study).glob("v*"))
        return {folder.name: stamp for folder in folders if (stamp := read_stamp(folder))}

    def next_version(self) -> str:
        """A number is never used twice, even after a purge."""
        names = [folder.name for folder in self.home.registry(self.study).glob("v*")]
        names += [entry["version"] for entry in self.history()]
        numbers = [int(name[1:]) for name in names if re.fullmatch(r"v\d+", name)]
        return f"v{max(numbers, default=0) + 1:04}"

    def history(self) -> list[dict[str, Any]]:
        return self._ledger()["history"]

    def promoted(self) -> str | None:
        stack = self._ledger()["promoted"]
        return stack[-1] if stack else None

    def record(self, action: str, version: str, reason: str, rules: str = "") -> dict[str, Any]:
        """`promoted`, `refused`, `rolled_back` or `purged`, with its effect on the stack."""
        with self.lock():
            ledger = self._ledger()
            if action != "refused":
                ledger["promoted"] = [name for name in ledger["promoted"] if name != version]
            if action == "promoted":
                ledger["promoted"].append(version)
            entry = {"time": now(), "action": action, "version": version, "reason": reason}
            entry |= {"rules": rules} if rules else {}  # a digest of those that the gate applied
            ledger["history"].append(entry)
            write_json(self._ledger_path, ledger)
        return entry

    def promote(self, version: str, reason: str) -> None:
        with self.lock():
            if version not in (known := self.versions()):
                raise InputError(
                    f"{self.study} has no version {version!r}; it has: {', '.join(known) or 'none'}"
                )
            self.record("promoted", version, BY_HAND + reason)

    def roll_back(self, reason: str) -> str:
        """Return to the version that was promoted before this one."""
        with self.lock():
            stack = self._ledger()["promoted"]
            if len(stack) < 2:
                raise InputError(f"{self.study} has no earlier promoted version to roll back to")
            self.record("rolled_back", stack[-1], f"back to {stack[-2]}: {reason}")
        return stack[-2]
