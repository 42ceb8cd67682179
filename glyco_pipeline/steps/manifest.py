"""The cohort manifest: every raw file, its content hash, and whose data it holds."""

import logging
from collections import Counter, defaultdict
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

from glyco_pipeline.errors import UnreadableFile
from glyco_pipeline.processes import in_batches, in_processes
from glyco_pipeline.readers.files import (
    UNREAD,
    file_digest,
    file_size,
    load_file,
    names_its_person,
    person_in,
    read_file,
)
from glyco_pipeline.readers.identity import Person, describe_link, same_person
from glyco_pipeline.readers.options import Reading
from glyco_pipeline.settings.project import Project
from glyco_pipeline.steps.parsed_files import ParsedFiles, parsed_files
from glyco_pipeline.store.artifacts import OutOfDate, Sources, Stamp, Step, read_stamp
from glyco_pipeline.store.home import Home

READER_REVISION = 3
_BATCH_FILES, _BATCH_BYTES = 50, 8 * 2**20  # about half a second's work
log = logging.getLogger(__name__)


def _describe_file(
    name: str, path: Path, options: Reading, parsed: ParsedFiles | None
) -> dict[str, Any]:
    try:
        file = load_file(name, path, options)
        recordings = read_file(file, options)
    except UnreadableFile as error:
        return {"status": "set_aside", "line": error.line, "cause": error.cause, "patients": {}}
    if parsed:
        parsed.put(file, recordings)
    # Rejected readings count too: their patient should fail the contract, not vanish.
    has_glucose = {
        recording.patient_id: not recording.tables["glucose"].empty
        or bool((recording.tables["rejected_rows"]["stream"] == "glucose").any())
        for recording in recordings
    }
    return {
        "status": "read" if recordings else "ignored",
        "patients": has_glucose,
        "readings": sum(len(recording.tables["glucose"]) for recording in recordings),
        "names_its_person": names_its_person(recordings),
    }


def _describe_batch(
    options: Reading, parsed: ParsedFiles | None, batch: list[tuple[str, Path]]
) -> dict[str, dict[str, Any]]:
    return {name: _describe_file(name, path, options, parsed) for name, path in batch}


def _describe_files(paths: dict[str, Path], options: Reading) -> dict[str, dict[str, Any]]:
    sizes = {(name, path): file_size(name, path) for name, path in paths.items()}
    describe = partial(_describe_batch, options, parsed_files())
    described: dict[str, dict[str, Any]] = {}
    for more in in_processes(describe, in_batches(sizes, _BATCH_FILES, _BATCH_BYTES)):
        described |= more
        log.info("Read %d of %d files", len(described), len(paths))
    return described


@lru_cache(maxsize=16_384)
def _person(name: str, path: Path, digest: str, encoding: str, max_file_mb: int) -> Person:
    options = Reading(encoding=encoding, max_file_mb=max_file_mb)
    return person_in(load_file(name, path, options), options)


def _same_person(
    files: dict[str, Any], paths: dict[str, Path], options: Reading
) -> list[dict[str, str]]:
    """Every scan looks into the exports again, since even a digest of a name can be guessed."""
    return same_person(
        (patient, _person(name, paths[name], file["sha256"], options.encoding, options.max_file_mb))
        for name, file in files.items()
        if options.link_exports and file.get("names_its_person")
        for patient in file["patients"]
    )


def manifest_step(project: Project) -> Step:
    options = project.settings.reading
    settings = {"reading": options.model_dump(mode="json")}
    paths = project.raw_files()
    hashes = {name: file_digest(name, path, options) for name, path in paths.items()}

    def build(_: Path) -> dict[str, Any]:
        last = read_stamp(project.home.manifest)
        known = {}
        if last and last.settings == settings and last.details["revision"] == READER_REVISION:
            known = last.details["files"]
        changed = {
            name: paths[name]
            for name, digest in hashes.items()
            if digest == UNREAD or known.get(name, {}).get("sha256") != digest
        }
        described = known | _describe_files(changed, options)
        files = {name: {"sha256": digest, **described[name]} for name, digest in hashes.items()}
        owned: Sources = defaultdict(dict)
        with_glucose = set()
        for name, file in files.items():
            for patient, has_glucose in file["patients"].items():
                owned[patient][name] = file["sha256"]
                if has_glucose:
                    with_glucose.add(patient)
        links = _same_person(files, paths, options)
        for pair in links:
            log.warning("%s", describe_link(pair))
        return {
            "same_person": links,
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


def readings_by_patient(home: Home) -> dict[str, int]:
    """Roughly, and in the order of their files, in which they are quickest to read."""
    readings: Counter[str] = Counter()
    for file in read_manifest(home).details["files"].values():
        for patient in file["patients"]:
            readings[patient] += file.get("readings", 0) // len(file["patients"])
    return readings


def set_aside_files(manifest: Stamp) -> list[UnreadableFile]:
    return [
        UnreadableFile(name, file["cause"], file["line"])
        for name, file in manifest.details["files"].items()
        if file["status"] == "set_aside"
    ]
