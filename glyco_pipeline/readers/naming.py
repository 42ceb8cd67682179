"""What files and patients are called in the home."""

import hashlib
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import PurePosixPath

from glyco_pipeline.readers.identity import PLACEHOLDERS, Person, serial_keys
from glyco_pipeline.readers.options import best_pattern
from glyco_pipeline.readers.sheets import key
from glyco_pipeline.readers.source import Source, setting

# Vendors' own names for a download, which give the person away even if the file is broken.
_VENDOR_NAME = re.compile(
    r"clarity_export_[^\d_]+_\D*\d{4}-.*|\D+_glu[ck]ose_\d\d?-\d\d?-\d{4}.*"
    r"|export_[^\W\d_]+ [^\d_]+\.zip",
    re.IGNORECASE,
)
_TANDEM_NAME = re.compile(r".+_\d{5,}_\d\d?[^\W\d_]{3,4}\d{4}_\d{3,4}")
# What tells the files of one export apart, at the end of their names.
TANDEM_PART = r"(?<![a-z])(cgm|bg|bolus|basal[ _-]?doses|hourly[ _-]?basal[ _-]?delivery|basal)$"
GLOOKO_PART = (
    r"(?<![a-z])(cgm_carbs|manual_insulin|cgm|bg|alarms|carbs|basal|bolus|insulin|food|exercise"
    r"|notes|medication)_data(_\d+)?$"
)
_MASKED = re.compile(r"export-[0-9a-f]{10}")
_KEPT_SUFFIX = re.compile(r"(\.(csv|tsv|txt|json|xml|xlsx?|ods|zip))?(\.gz)?$", re.IGNORECASE)
_NOT_NAMES = {"cgm", "data", "export", "glucose", "libre", "libreview", "patient", "report"}


def _words(text: str) -> set[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFC", text))
    return {key(word) for word in re.findall(r"[^\W\d_]{2,}", spaced)}


def _name_words(fields: Iterable[str]) -> set[str]:
    # A field with a digit is a study code, which the user needs to see.
    words = {word for field in fields if not re.search(r"\d", field) for word in _words(field)}
    return words - _NOT_NAMES


@dataclass
class Secrets:
    """What the name of a file or folder must not give away."""

    words: set[str] = field(default_factory=set)  # as words of their own
    fragments: set[str] = field(default_factory=set)  # anywhere

    def add(self, other: "Secrets") -> None:
        self.words |= other.words
        self.fragments |= other.fragments

    def are_in(self, name: str) -> bool:
        letters = key(name)
        return bool(self.words & _words(name)) or any(part in letters for part in self.fragments)


@dataclass
class Disclosure:
    """What a file's content says about its person, by the names that are searched for it."""

    own: Secrets = field(default_factory=Secrets)  # the file's, and that of an archive around it
    nearby: Secrets = field(default_factory=Secrets)  # those of its neighbours and folders too
    part: str | None = None  # what must stay of the file's name


def disclosure(fields: list[str], person: Person | None, part: str | None) -> Disclosure:
    """`person` is given for an export whose folder and neighbours may be named after it."""
    words = _name_words(fields)
    own = Secrets(words, {word for word in words if len(word) > 3 or not word.isascii()})
    if person is None:
        return Disclosure(own)
    names = [name for name in person.names if _name_words([name])]
    joined = {key("".join(name.split()[::way])) for name in names for way in (1, -1) if " " in name}
    words = {word for word in _name_words(names) if not PLACEHOLDERS.fullmatch(word)}
    nearby = Secrets(words, serial_keys(person) | {name for name in joined if len(name) > 5})
    own.add(disclosure(names, None, None).own)
    own.add(nearby)
    return Disclosure(own, nearby, part)


def _pseudonym(text: str) -> str:
    return f"export-{hashlib.sha256(text.encode(errors='replace')).hexdigest()[:10]}"


def printable(name: str) -> str:
    """File names can hold control characters and bytes that are not text."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in name)


def without_person(name: str, secrets: Iterable[Secrets], part: str | None = None) -> str:
    """One file's or folder's name, or a digest of it if it says who the person is."""
    suffix = _KEPT_SUFFIX.search(name)[0]  # type: ignore[index]
    stem = name.removesuffix(suffix)
    if _MASKED.match(stem):
        return name
    if tandem := _TANDEM_NAME.match(stem):
        rest = stem[tandem.end() :]
        is_part = re.fullmatch(f"[ _-]*({TANDEM_PART})?", rest, re.IGNORECASE)
        return (_pseudonym(tandem[0]) + rest if is_part else _pseudonym(stem)) + suffix
    if part and (ending := re.search(f"[ _-]*{part}", stem, re.IGNORECASE)):
        start = stem[: ending.start()]
        is_personal = any(secret.are_in(start) for secret in secrets)
        return f"{_pseudonym(start)}{ending[0]}{suffix}" if is_personal else name
    if _VENDOR_NAME.fullmatch(name) or any(secret.are_in(stem) for secret in secrets):
        return _pseudonym(name) + suffix
    return name


def stored_names(files: list[tuple[str, Disclosure]], is_packed: bool = False) -> list[str]:
    """These relative paths as they may be shown and stored, all different."""
    paths = [tuple(printable(name).split("/")) for name, _ in files]
    below: dict[tuple[str, ...], Secrets] = defaultdict(Secrets)
    beside: dict[tuple[str, ...], Secrets] = defaultdict(Secrets)
    part_in: dict[tuple[str, ...], str] = {}
    for path, (_, disclosed) in zip(paths, files, strict=True):
        if disclosed.part:
            part_in[path[:-1]] = disclosed.part
        beside[path[:-1]].add(disclosed.nearby)
        for depth in range(1, len(path)):
            below[path[:depth]].add(disclosed.own if is_packed else disclosed.nearby)
    folders = {
        folder: without_person(folder[-1], [secrets])
        if secrets.words or secrets.fragments
        else folder[-1]
        for folder, secrets in below.items()
    }
    names: dict[str, None] = {}
    for path, (_, disclosed) in zip(paths, files, strict=True):
        neighbours = beside[path[:-1]]
        part = disclosed.part or (part_in.get(path[:-1]) if neighbours.are_in(path[-1]) else None)
        last = without_person(path[-1], [disclosed.own, neighbours], part)
        name = "/".join([*(folders[path[:depth]] for depth in range(1, len(path))), last])
        while name in names:  # a zip can hold one name twice
            name += f"~{len(names)}"
        names[name] = None
    return list(names)


def assigned_id(source: Source) -> str | None:
    by_file = source.options.patient_id_by_file
    pattern = best_pattern(source.name, by_file)
    return by_file[pattern].strip() if pattern else None


def stem_of(source: Source) -> str:
    return PurePosixPath(re.sub(r"(?<=[^/])\.gz$", "", source.name, flags=re.IGNORECASE)).stem


def id_from_path(source: Source, stem: str | None = None, subfolder: str | None = None) -> str:
    """The patient of a file that holds no id. Folders are part of it, so namesakes stay apart.

    An archive counts as a folder, though not as the person's own. `subfolder` is the pattern of
    those that an export brings along.
    """
    folders = source.name.split("/")[:-1]
    if folders and subfolder and re.fullmatch(subfolder, key(folders[-1])):
        folders.pop()
    is_packed = bool(folders) and folders[-1].lower().endswith(".zip")
    folders = [re.sub(r"(?<=.)\.zip$", "", folder, flags=re.IGNORECASE) for folder in folders]
    if source.options.patient_id_from == "folder" and folders:
        return "/".join(folders[:-1] if is_packed and folders[1:] else folders)
    if _MASKED.fullmatch(stem_of(source)) and not assigned_id(source):
        source.warn(
            "the file's name held a person's name and was replaced. Each such export is a patient; "
            + "to join one person's exports, put them in a folder of their own and "
            + setting('patient_id_from = "folder"')
        )
    stem = stem_of(source) if stem is None else stem
    return "/".join(
        folders if not stem or (is_packed and stem == folders[-1]) else [*folders, stem]
    )


def id_of_export(source: Source, part: str, otherwise: str, subfolder: str | None = None) -> str:
    """The files of one export are one patient: their names are alike but for the `part`."""
    pieces = re.sub(part, "/", stem_of(source), flags=re.IGNORECASE).split("/")
    stem = "_".join(filter(None, (piece.strip(" _-.") for piece in pieces)))
    return id_from_path(source, stem, subfolder) or otherwise
