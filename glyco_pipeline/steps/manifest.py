"""The cohort manifest: every raw file, its content hash, and whose data it holds."""

import logging
from collections import defaultdict
from pathlib import Path
from typing import Any

from glyco_pipeline.errors import UnreadableFile
from glyco_pipeline.readers.files import load_file, read_file
from glyco_pipeline.readers.options import Reading
from glyco_pipeline.settings.project import Project
from glyco_pipeline.store.artifacts import OutOfDate, Sources, Stamp, Step, read_stamp
from glyco_pipeline.store.atomic import sha256
from glyco_pipeline.store.home import Home

READER_REVISION = 1
log = logging.getLogger(__name__)


def content_hash(path: Path, options: Reading) -> str:
    """SHA-256, or a stand-in for a file that will be set aside unread."""
    try:
        if path.is_file() and path.stat().st_size <= options.max_file_mb * 2**20:
            return sha256(path)
    except OSError:
        pass
    return "unread"


def _describe_file(name: str, path: Path, options: Reading) -> dict[str, Any]:
    try:
        recordings = read_file(load_file(name, path, options), options)
    except UnreadableFile as error:
        return {"status": "set_aside", "line": error.line, "cause": error.cause, "patients": {}}
    # Rejected readings count too: their patient should fail the contract, not vanish.
    has_glucose = {
        one.patient_id: not one.tables["glucose"].empty
        or bool((one.tables["rejected_rows"]["stream"] == "glucose").any())
        for one in recordings
    }
    return {"status": "read" if recordings else "ignored", "patients": has_glucose}


def manifest_step(project: Project) -> Step:
    options = project.settings.reading
    settings = {"reading": options.model_dump(mode="json")}
    paths = project.raw_files()
    hashes = {name: content_hash(path, options) for name, path in paths.items()}

    def build(_: Path) -> dict[str, Any]:
        last = read_stamp(project.home.manifest)
        known = {}
        if last and last.settings == settings and last.details["revision"] == READER_REVISION:
            known = last.details["files"]
        files = {}
        for number, (name, digest) in enumerate(hashes.items(), 1):
            if digest != "unread" and known.get(name, {}).get("sha256") == digest:
                files[name] = known[name]
                continue
            if number % 50 == 0:
                log.info("Reading file %d of %d", number, len(hashes))
            files[name] = {"sha256": digest, **_describe_file(name, paths[name], options)}
        owned: Sources = defaultdict(dict)
        with_glucose = set()
        for name, file in files.items():
            for patient, has_glucose in file["patients"].items():
                owned[patient][name] = file["sha256"]
                if has_glucose:
                    with_glucose.add(patient)
        return {
            "revision": READER_REVISION,
            "files": files,
            "patients": {patient: owned[patient] for patient in sorted(with_glucose)},
            "without_glucose": sorted(set(owned) - with_glucose),
        }

    return Step(
        "manifest",
        "cohort manifest",
        project.home.manifest,
        READER_REVISION,
        settings,
        hashes,
        build,
    )


def read_manifest(home: Home) -> Stamp:
    stamp = read_stamp(home.manifest)
    if stamp is None:
        raise OutOfDate("the raw folder has not been scanned; materialize cohort_manifest first")
    return stamp


def patient_files(home: Home) -> Sources:
    """The cohort as of the last scan."""
    return read_manifest(home).details["patients"]


def set_aside_files(manifest: Stamp) -> list[UnreadableFile]:
    return [
        UnreadableFile(name, file["cause"], file["line"])
        for name, file in manifest.details["files"].items()
        if file["status"] == "set_aside"
    ]
