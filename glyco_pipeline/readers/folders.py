"""Read a whole folder into its patients' recordings. Writes nothing."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from glyco_pipeline.errors import UnreadableFile
from glyco_pipeline.readers.files import (
    find_files,
    load_file,
    merge_patient,
    names_its_person,
    person_in,
    pooled_person,
    read_file,
)
from glyco_pipeline.readers.identity import describe_link, same_person
from glyco_pipeline.readers.options import Reading
from glyco_pipeline.readers.recording import RawFile, Recording


def each_recording(
    raw: Path, options: Reading, set_aside: list[UnreadableFile]
) -> Iterator[Recording]:
    """One merged recording a patient. A pooled cohort's people are held only one at a time."""
    files_of: dict[str | None, dict[str, Path]] = defaultdict(dict)
    for name, path in find_files(raw).items():
        files_of[pooled_person(name, path)][name] = path
    parts: dict[str, list[tuple[RawFile, Recording]]] = defaultdict(list)
    exports = []

    def read(files: dict[str, Path]) -> set[str]:
        patients = set()
        for name, path in files.items():
            try:
                file = load_file(name, path, options)
                recordings = read_file(file, options)
            except UnreadableFile as error:
                set_aside.append(error)
                continue
            if options.link_exports and names_its_person(recordings):
                exports.append((recordings[0].patient_id, person_in(file, options)))
            file = file.abridged()
            for recording in recordings:
                parts[recording.patient_id].append((file, recording))
                patients.add(recording.patient_id)
        return patients

    def merged(patient: str) -> Recording:
        recording = merge_patient(parts.pop(patient), options)
        for pair in links:
            if patient in (pair["patient_id"], pair["other_patient_id"]):
                recording.warnings.append(describe_link(pair))
        return recording

    read(files_of.pop(None, {}))
    links = same_person(exports)
    for files in files_of.values():
        patients = read(files)
        if not options.patient_id_by_file:  # which may join people who are listed apart
            yield from map(merged, patients)
    yield from map(merged, list(parts))


def read_folder(raw: Path, options: Reading) -> tuple[list[Recording], list[UnreadableFile]]:
    """The recordings by patient id, and the files that were set aside."""
    set_aside: list[UnreadableFile] = []
    recordings = each_recording(raw, options, set_aside)
    return sorted(recordings, key=lambda recording: recording.patient_id), set_aside
