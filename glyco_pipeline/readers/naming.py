"""What files and patients are called in the home."""

import hashlib
import re
import unicodedata
from pathlib import PurePosixPath

from glyco_pipeline.readers.options import best_pattern
from glyco_pipeline.readers.sheets import key
from glyco_pipeline.readers.source import Source, setting

# Clarity's and LibreView's own file names, which give the person away even if the file is broken.
_VENDOR_NAME = re.compile(
    r"clarity_export_[^\d_]+_\D*\d{4}-.*|\D+_glu[ck]ose_\d\d?-\d\d?-\d{4}.*", re.IGNORECASE
)
_MASKED = re.compile(r"export-[0-9a-f]{10}")
_NOT_NAMES = {"cgm", "data", "export", "glucose", "libre", "libreview", "patient", "report"}


def _words(text: str) -> set[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFC", text))
    return {key(word) for word in re.findall(r"[^\W\d_]{2,}", spaced)}


def without_person(name: str, personal_fields: list[str]) -> str:
    """The name, with a digest for its last part if that says who the person is."""
    path = PurePosixPath(name)
    # A field with a digit is a study code, which the user needs to see.
    words = {
        word for field in personal_fields if not re.search(r"\d", field) for word in _words(field)
    }
    is_personal = _VENDOR_NAME.fullmatch(path.name) or any(
        word in _words(path.stem)
        or ((len(word) > 3 or not word.isascii()) and word in key(path.stem))
        for word in words - _NOT_NAMES
    )
    if not is_personal or _MASKED.fullmatch(path.stem):
        return name
    digest = hashlib.sha256(path.name.encode(errors="replace")).hexdigest()[:10]
    suffix = path.suffix if path.suffix.lower() in (".csv", ".tsv", ".txt") else ""
    return str(path.with_name(f"export-{digest}{suffix}"))


def assigned_id(source: Source) -> str | None:
    by_file = source.options.patient_id_by_file
    pattern = best_pattern(source.name, by_file)
    return by_file[pattern].strip() if pattern else None


def id_from_path(source: Source, stem: str | None = None) -> str:
    """The patient of a file that holds no id. Folders are part of it, so namesakes stay apart."""
    path = PurePosixPath(source.name)
    if source.options.patient_id_from == "folder" and len(path.parts) > 1:
        return str(path.parent)
    if _MASKED.fullmatch(path.stem) and not assigned_id(source):
        source.warn(
            "the file's name held a person's name and was replaced. Each such export is a patient; "
            + "to join one person's exports, put them in a folder of their own and "
            + setting('patient_id_from = "folder"')
        )
    return str(path.parent / (path.stem if stem is None else stem))
