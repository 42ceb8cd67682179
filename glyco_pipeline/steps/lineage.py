"""Trace artifacts to what made them, and patients to all that used them. Reads only."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from glyco_pipeline.errors import InputError
from glyco_pipeline.settings.project import Project
from glyco_pipeline.steps.raw_states import Use, raw_states
from glyco_pipeline.store.artifacts import STAMP, Stamp, read_stamp
from glyco_pipeline.store.atomic import hash_if_readable
from glyco_pipeline.store.home import ARTIFACT_FOLDERS, Home
from glyco_pipeline.store.registry import Registry

_MAIN_KINDS = ("cohort_report", "report", "overview", "production_model", "model")
_VERDICTS = {
    **dict.fromkeys(("unchanged", "present", "moved"), "unchanged"),
    "extended": "extended",
    "altered": "changed",
    "removed": "missing",
}


def all_artifacts(home: Home) -> Iterator[tuple[Path, Stamp]]:
    for top in ARTIFACT_FOLDERS:
        for path in sorted((home.root / top).rglob(STAMP)):
            if stamp := read_stamp(path.parent):
                yield path.parent, stamp


def _files(stamp: Stamp, states: dict[Use, str]) -> list[dict[str, Any]]:
    return [
        {"patient_id": patient, "file": name, "sha256": digest}
        | {"state": (state := states[patient, name, digest]), "verdict": _VERDICTS[state]}
        for patient, files in stamp.sources.items()
        for name, digest in files.items()
    ]


def _problems(files: list[dict[str, Any]]) -> list[str]:
    failing = (file for file in files if file["verdict"] in ("changed", "missing"))
    return list(dict.fromkeys("{file} was {state}".format(**file) for file in failing))


def raw_problems(project: Project, stamp: Stamp, verify: bool) -> list[str]:
    """Why an artifact is stale: raw files that no longer hold all that it was made from."""
    return _problems(_files(stamp, raw_states(project, [stamp], verify)))


def _describe(
    project: Project, folder: Path, stamp: Stamp, states: dict[Use, str], verify: bool
) -> dict[str, Any]:
    files = _files(stamp, states)
    problems = _problems(files)
    if verify:
        problems += [
            f"its own file {name} was altered or removed"
            for name, output in stamp.outputs.items()
            if hash_if_readable(folder / name) != output["sha256"]
        ]
    study = stamp.details.get("study")
    reading = {"reading": stamp.details["reading"]} if "reading" in stamp.details else {}
    return {
        "artifact": folder.relative_to(project.home.root).as_posix(),
        "kind": stamp.kind,
        "study": study,
        "is_promoted": stamp.kind == "production_model"
        and Registry(project.home, str(study)).promoted() == folder.name,
        "is_stale": bool(problems),
        "problems": problems,
        "version": stamp.version,
        "created": stamp.created,
        "run_id": stamp.run_id,
        "code_version": stamp.code_version,
        "seed": stamp.settings.get("seed"),
        "settings": stamp.settings | reading,
        "patients": list(stamp.sources),
        "files": files,
    }


def _is_target(home: Home, folder: Path, stamp: Stamp, target: str) -> bool:
    """A study, a version such as v0002, or a path at, in or above the artifact."""
    if target == stamp.details.get("study"):
        return stamp.kind in _MAIN_KINDS
    if stamp.kind == "production_model" and target == folder.name:
        return True
    paths = [(home.root / target).resolve(), Path(target).resolve()]
    if folder == home.warehouse and home.public_warehouse in paths:
        return True
    return any(
        path.exists() and (path.is_relative_to(folder) or folder.is_relative_to(path))
        for path in paths
        if path.is_relative_to(home.root)
    )


def trace(
    project: Project, target: str | None = None, patient: str | None = None, verify: bool = False
) -> list[dict[str, Any]]:
    """One record an artifact. With neither target nor patient: every report and model."""
    artifacts = list(all_artifacts(project.home))
    chosen = artifacts
    if target is not None:
        chosen = [pair for pair in artifacts if _is_target(project.home, *pair, target)]
        if not chosen:
            chosen = [pair for pair in artifacts if target in pair[1].sources]
        if not chosen:
            raise InputError(f"{target!r} is no study, model version, artifact or patient here")
    if patient is not None:
        chosen = [pair for pair in chosen if patient in pair[1].sources]
        if not chosen:
            raise InputError(f"nothing here was made from patient {patient!r}")
    if target is None and patient is None:
        chosen = [pair for pair in artifacts if pair[1].kind in _MAIN_KINDS]
        chosen = chosen or [pair for pair in artifacts if pair[1].kind == "warehouse"]
    states = raw_states(project, [stamp for _, stamp in chosen], verify)
    return [_describe(project, folder, stamp, states, verify) for folder, stamp in chosen]
