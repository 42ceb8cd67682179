"""What has become of the raw files that artifacts were made from. Reads only."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from pathlib import Path

import pandas as pd

from glyco_pipeline.errors import InputError
from glyco_pipeline.readers.files import UNREAD, file_digest, load_file, merge_patient, read_file
from glyco_pipeline.readers.options import Reading
from glyco_pipeline.readers.recording import STREAMS, RawFile, Recording
from glyco_pipeline.settings.project import Project, ordered_if_elsewhere
from glyco_pipeline.steps import used_rows
from glyco_pipeline.steps.clinical import read_clinical_file
from glyco_pipeline.steps.earlier_bytes import has_grown_from
from glyco_pipeline.store.artifacts import Stamp, code_version, read_stamp
from glyco_pipeline.store.atomic import file_identity

Use = tuple[str, str, str]  # a patient, a file's name, and the SHA-256 that the file had


def present_files(project: Project) -> dict[str, Path]:
    with suppress(InputError):
        return project.raw_files() | project.clinical_file()
    return project.clinical_file()


def _kind(name: str) -> str:
    return "clinical" if name.startswith("/clinical/") else "recording"


@dataclass(frozen=True)
class _Parsed:
    content: bytes
    recordings: list[Recording]
    rows: dict[str, pd.DataFrame]  # by patient


@lru_cache(maxsize=4)  # one file can hold a whole cohort
def _parse(name: str, path: Path, options_json: str, *identity: int) -> _Parsed:
    options = Reading.model_validate_json(options_json)
    if _kind(name) == "clinical":
        table = read_clinical_file(path, options)[0].assign(source_file=name)
        table = table.reindex(columns=["patient_id", "source_file", "name", "number", "category"])
        by_patient = table.groupby("patient_id")
        rows = {who: used_rows.describe_rows({"clinical": theirs}) for who, theirs in by_patient}
        return _Parsed(path.read_bytes(), [], rows)
    file = load_file(name, path, options)
    recordings = read_file(file, options)
    rows = {
        recording.patient_id: used_rows.describe_rows(
            {stream: recording.tables[stream] for stream in STREAMS}, recording.weight_kg
        )
        for recording in recordings
    }
    return _Parsed(file.content, recordings, rows)


@dataclass
class _RawFolder:
    """Without `verify`, contents are taken to be as the last scan found them."""

    project: Project
    verify: bool
    holders: dict[str, set[str]] = field(default_factory=dict)  # of files not yet scanned

    def __post_init__(self) -> None:
        manifest = read_stamp(self.project.home.manifest)
        self.scanned = manifest.details["files"] if manifest else {}
        self.paths = present_files(self.project)

    def content(self, name: str) -> str | None:
        if name not in self.paths:
            return None
        if self.verify or name not in self.scanned:
            digest = file_digest(name, self.paths[name])
            return None if digest == UNREAD else digest
        return self.scanned[name]["sha256"]

    @cached_property
    def contents(self) -> set[str | None]:
        return set(map(self.content, self.paths))

    def parsed(self, name: str, options: Reading) -> _Parsed | None:
        with suppress(InputError, OSError):
            path = self.paths[name]
            return _parse(name, path, options.model_dump_json(), *file_identity(path))
        return None

    def files_of(self, patient: str, kind: str, options: Reading) -> list[str]:
        def patients_in(name: str) -> Iterable[str]:
            if name in self.scanned and self.scanned[name]["sha256"] == self.content(name):
                return self.scanned[name]["patients"]
            if name not in self.holders:
                parsed = self.parsed(name, options)
                self.holders[name] = set(parsed.rows if parsed else ())
            return self.holders[name]

        return [name for name in self.paths if _kind(name) == kind and patient in patients_in(name)]


class _PatientsFiles:
    """One patient's recordings, or their clinical facts: as they were used, and as they are."""

    def __init__(self, raw: _RawFolder, patient: str, kind: str) -> None:
        self.raw, self.patient, self.kind = raw, patient, kind
        self.current = used_rows.current_generation(raw.project.home, patient, kind)
        self.log = used_rows.read_log(raw.project.home, patient, kind)
        self.options, settings = raw.project.settings.reading, {}
        if self.current:
            self.log, settings = self.log.extended_by(self.current), self.current.stamp.settings
        if "reading" in settings:  # as the rows were read, whatever has been set since
            self.options = Reading(**settings["reading"])
        self.reader = used_rows.reader_key(code_version(), settings)

    def _still_lacking(self, used: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
        for name in names:
            if self.current and self.current.files.get(name) == self.raw.content(name):
                rows = self.current.rows  # spares the parsing
                used = used_rows.rows_not_in(rows[rows["file"] == name], used)
                used = used_rows.rows_not_in(rows[rows["file"] == used_rows.ANY_FILE], used)
            if used.empty:
                break
            if (parsed := self.raw.parsed(name, self.options)) and self.patient in parsed.rows:
                used = used_rows.rows_not_in(parsed.rows[self.patient], used)
        return used

    @cached_property
    def _merged_basal(self) -> pd.DataFrame | None:
        """A profile's rates, and percentages of them, exist only once the files are merged."""
        parts = [
            (RawFile(name, parsed.content), recording)
            for name in self.raw.files_of(self.patient, self.kind, self.options)
            if (parsed := self.raw.parsed(name, self.options))
            for recording in parsed.recordings
            if recording.patient_id == self.patient
        ]
        if not any(recording.profiles for _, recording in parts):
            return None
        tables = merge_patient(parts, self.options).tables
        return used_rows.describe_rows({n: tables[n] for n in ("glucose", "basal", "temp_basal")})

    def _has_rows(self, name: str, used: pd.DataFrame) -> bool:
        if name in self.raw.paths:
            used = self._still_lacking(used, [name])
            if not used.empty and (merged := self._merged_basal) is not None:
                used = used_rows.rows_not_in(merged[merged["file"] == name], used)
            if used.empty or (used["file"] != used_rows.ANY_FILE).any():
                return used.empty
        # A new export may have a new name, and any of the patient's files may give the weight.
        others = self.raw.files_of(self.patient, self.kind, self.options)
        return bool(others) and self._still_lacking(used, others).empty

    def is_extended(self, name: str, digest: str, lasted_until: pd.Timestamp | None) -> bool:
        used = self.log.rows_of(digest)
        if used is not None and self._has_rows(name, used):
            return True
        if self.reader in self.log.readers_of(digest):
            return False
        # No rows were noted, or another release read them and may have read them otherwise.
        is_present = name in self.raw.paths
        names = [name] if is_present else self.raw.files_of(self.patient, self.kind, self.options)
        return any(
            parsed and has_grown_from(digest, parsed.content, parsed.recordings, lasted_until)
            for parsed in (self.raw.parsed(candidate, self.options) for candidate in names)
        )


def _states_in(project: Project, stamps: Iterable[Stamp], verify: bool) -> dict[Use, str]:
    raw = _RawFolder(project, verify)
    lasted_until: dict[Use, str | None] = {}
    for stamp in stamps:
        ends = stamp.details.get("recorded_until", {})
        for patient, files in stamp.sources.items():
            for name, digest in files.items():
                use = patient, name, digest
                lasted_until[use] = ends.get(patient) or lasted_until.get(use)

    states, differing = {}, defaultdict(list)
    for use in lasted_until:
        patient, name, digest = use
        if raw.content(name) == digest:
            states[use] = "unchanged" if verify else "present"
        elif digest in raw.contents:
            states[use] = "moved"
        else:
            differing[patient, _kind(name)].append(use)
    for (patient, kind), uses in differing.items():
        theirs = _PatientsFiles(raw, patient, kind)
        for use in uses:
            (_, name, digest), end = use, lasted_until[use]
            if theirs.is_extended(name, digest, pd.Timestamp(end) if end else None):
                states[use] = "extended"
            else:
                states[use] = "altered" if name in raw.paths else "removed"
    return states


def raw_states(project: Project, stamps: Sequence[Stamp], verify: bool) -> dict[Use, str]:
    """unchanged (present, if not verified), moved, extended, altered or removed.

    After a run on other inputs, a file also counts if it is among those of the standing orders.
    """
    states = _states_in(project, stamps, verify)
    lost = [use for use, state in states.items() if state in ("altered", "removed")]
    if lost and (ordered := ordered_if_elsewhere(project)):
        is_unscanned = ordered.raw != project.raw
        there = _states_in(ordered, stamps, verify or is_unscanned)
        states |= {use: there[use] for use in lost if there[use] != "removed"}
    return states
