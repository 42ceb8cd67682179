"""The home's dagster.yaml, which is written anew whenever the history is opened.

That file can name classes for Dagster to load, servers to store runs on, and telemetry. A home may
come from somebody else, so only the sections that can do none of this are taken over from it.
"""

import logging
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from glyco_pipeline.defs import cluster
from glyco_pipeline.store.artifacts import fingerprint
from glyco_pipeline.store.atomic import write_text

_FIXED = {
    "telemetry": {"enabled": False},
    "python_logs": {"python_log_level": "INFO"},
    "nux": {"enabled": False},
    # Progress goes to the event log. Capturing stdout as well costs four processes a run.
    "compute_logs": {
        "module": "dagster.core.storage.noop_compute_log_manager",
        "class": "NoOpComputeLogManager",
    },
    "run_coordinator": {"module": "glyco_pipeline.defs.run_queue", "class": "RunQueue"},
    "instance_class": {
        "module": "glyco_pipeline.defs.guarded_instance",
        "class": "GuardedInstance",
    },
}
_ON_CLUSTER = {"storage": {"postgres": {"postgres_url": {"env": cluster.POSTGRES_URL}}}}
_DEFAULTS = {"concurrency": {"runs": {"max_concurrent_runs": 2}}}
_EDITABLE = ("concurrency", "retention", "code_servers", "sensors", "schedules")
_HEADER = f"# Written by glyco, which keeps your edits only in: {', '.join(_EDITABLE)}.\n"
log = logging.getLogger(__name__)


def _sections(content: bytes) -> dict[Any, Any]:
    with suppress(yaml.YAMLError):
        if isinstance(sections := yaml.safe_load(content) or {}, dict):
            return sections
    return {"unreadable text": content}


def write_instance_settings(folder: Path, on_cluster: bool = False) -> None:
    path = folder / "dagster.yaml"
    content = path.read_bytes() if path.is_file() else b""
    stored = _sections(content)
    edits = {name: stored[name] for name in _EDITABLE if name in stored}
    settings = _FIXED | (_ON_CLUSTER if on_cluster else {}) | _DEFAULTS | edits
    if ignored := [str(name) for name in stored if stored[name] != settings.get(name)]:
        copy = path.with_name(f"{path.name}.{fingerprint(content.hex())[:8]}.ignored")
        path.replace(copy)
        log.warning(
            "Ignoring %s in %s; the file is kept as %s", ", ".join(ignored), path, copy.name
        )
    write_text(path, _HEADER + yaml.safe_dump(settings, sort_keys=False))
