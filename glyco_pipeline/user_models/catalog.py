"""The users' models that a home knows, each noted in studies/NAME/model.json.

The note is enough to show a model's assets and to plan its steps, without running its code.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from glyco_pipeline.errors import GlycoError, InputError, ModelError
from glyco_pipeline.store.atomic import read_json, write_json
from glyco_pipeline.store.home import Home
from glyco_pipeline.studies import STUDIES
from glyco_pipeline.studies.base import Study
from glyco_pipeline.user_models import trust
from glyco_pipeline.user_models.learners import learner_for
from glyco_pipeline.user_models.source import (
    Code,
    Source,
    are_unchanged,
    offered_models,
    parse_source,
)
from glyco_pipeline.user_models.study import Declared, settings_class, trusted_code, user_study
from glyco_pipeline.user_models.trial import try_estimator

_NOTE = "model.json"
_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,47}")
# Other pages, the baselines, and the sections that stand beside a study's in a stamp.
_TAKEN = {
    *(*STUDIES, "overview", "cohort", "threshold", "trend", "trend_tuned", "persistence"),
    *("profile", "seed", "preparation", "reading", "scoring", "training", "folds", "reports"),
    "reserve_fraction",
}


class UnworkableModel(InputError, ModelError):
    """A declared model cannot work on any data, which is bad usage."""


def check_name(name: str) -> None:
    if not _NAME.fullmatch(name):
        raise InputError(
            f"{name!r} cannot name a model: use up to 48 letters, digits and _, with a letter first"
        )
    if name.lower() in _TAKEN:
        raise InputError(f"{name!r} cannot name a model, as the package uses it; choose another")


def notes_of(home: Home) -> dict[str, dict[str, Any]]:
    paths = sorted(home.study("*").parent.glob(f"*/{_NOTE}"))
    names = {path.parent.name: path for path in paths}
    return {
        name: read_json(path)
        for name, path in names.items()
        if _NAME.fullmatch(name) and name.lower() not in _TAKEN
    }


def sources(home: Home) -> dict[str, Source]:
    return {name: Source(**note["source"]) for name, note in notes_of(home).items()}


def all_studies(home: Home) -> dict[str, Study]:
    """Ours, and those of the users' models that have been imported once."""
    return STUDIES | {
        name: user_study(home, name, note["declared"], Source(**note["source"]))
        for name, note in notes_of(home).items()
        if "declared" in note
    }


def add(home: Home, name: str, source: Source) -> None:
    """For a source that the user has just named, which is what allows it to run."""
    notes = notes_of(home)
    if clash := next((n for n in notes if n != name and n.lower() == name.lower()), None):
        raise InputError(f"{name} and {clash} differ only in case, and would share a folder")
    trust.grant(home, source)
    write_json(home.study(name) / _NOTE, notes.get(name, {}) | {"source": asdict(source)})


def checked(code: Code, tried_digest: str | None = None) -> Declared:
    """The model's keywords, once they and its estimator have been found to work."""
    declaration = code.declaration
    keywords = {field.name: getattr(declaration, field.name) for field in fields(declaration)}
    with code.running("checking it"):
        learner_for(keywords.pop("estimator"))
        if (features := keywords.pop("features")) is not None and not callable(features):
            raise GlycoError("features must be a function of one data frame")
        try:
            declared = settings_class(declaration.kind)(
                kind=declaration.kind, digest=code.digest, has_features=bool(features), **keywords
            )
        except ValidationError as error:
            problems = (f"{problem['loc'][0]}: {problem['msg']}" for problem in error.errors())
            raise GlycoError("; ".join(problems)) from None
        if code.digest != tried_digest:
            try_estimator(code)
    return declared


def refresh(home: Home, name: str) -> None:
    """Import the model, and note what it is now."""
    source = sources(home)[name]
    code = trusted_code(home, source)
    try:
        declared = checked(code, notes_of(home)[name].get("tried_digest"))
    except ModelError as error:
        raise UnworkableModel(str(error)) from None
    files = {str(path): digest for path, digest in code.files.items()}
    note = {"source": asdict(source), "files": files, "declared": declared.model_dump(mode="json")}
    write_json(home.study(name) / _NOTE, note | {"tried_digest": code.digest})


def admit(
    root: Path, studies: Sequence[str], models: Sequence[str], config: Path | None = None
) -> dict[str, Source]:
    """The sources that a command names, by --model or as a study that a package offers.

    `config` is the file that named the studies, unless flags did.
    """
    known, offered = [*STUDIES, *notes_of(Home(root.expanduser()))], offered_models()
    named = dict(map(parse_source, models))
    if len(named) < len(set(map(parse_source, models))):
        raise InputError("--model: two models have the same name; rename one in its file")
    for name in (name for name in studies if name not in named):
        if name in offered and name not in STUDIES:
            named[name] = offered[name]
        elif name not in known:
            raise InputError(f"{config or '--study'}: {no_such_study(name, [*known, *offered])}")
    for name in named:
        check_name(name)
    return named


def no_such_study(name: str, known: Iterable[str]) -> str:
    return f"there is no study {name!r}; name one or more of: {', '.join(known)}"


def is_noted_as_it_is(home: Home, name: str) -> bool:
    """False if a user's file has changed since it was last imported."""
    files = notes_of(home).get(name, {}).get("files", {})
    return are_unchanged({Path(path): digest for path, digest in files.items()})
