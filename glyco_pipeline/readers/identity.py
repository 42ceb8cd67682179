"""Whose export a file is. Names and serial numbers are compared in memory, and never stored."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

from glyco_pipeline.readers.sheets import key

# What stands in for a name or a serial number that was removed, or never there.
PLACEHOLDERS = re.compile(
    r"x+|0+|na|n|a|none|null|unknown|anon\w*|de|deidentified|identified|redacted|removed|hidden"
    "|test|demo|sample|user|patient|subject|participant|study|name|first|last|firstname|lastname"
    "|serial|number|serialnumber"
)
_PRODUCT = re.compile("dex|libre|camaps|omnipod|minimed|tandem|android|phone|ios|app|health|manual")
_MOST_NAMES_OF_A_DEVICE = 2  # with more, it is a clinic's, lent to one person after another


@dataclass(frozen=True)
class Person:
    names: tuple[str, ...] = ()  # each a whole name
    serials: tuple[str, ...] = ()


def serial_keys(person: Person) -> set[str]:
    """Without the products' names that some exports give for a serial number."""
    return {
        serial
        for serial in map(key, person.serials)
        if len(serial) >= 5
        and not PLACEHOLDERS.fullmatch(serial)
        and (re.search(r"\d{4}", serial) or not _PRODUCT.search(serial))
    }


def _name_keys(person: Person) -> set[str]:
    """In any order of its words. A first name alone is shared by too many."""
    keys = set()
    for name in person.names:
        words = sorted(map(key, re.findall(r"[^\W_]+", unicodedata.normalize("NFC", name))))
        is_unspaced_script = any(unicodedata.east_asian_width(char) == "W" for char in name)
        is_whole = len(words) > 1 or is_unspaced_script or re.search(r"[^\W\d].*\d", name)
        if is_whole and not all(map(PLACEHOLDERS.fullmatch, words)):
            keys.add(" ".join(words))
    return keys


def same_person(exports: Iterable[tuple[str, Person]]) -> list[dict[str, str]]:
    """Pairs of patient ids that are one person, each with the kind of `evidence`."""
    patients_of = defaultdict(set)
    names_of: dict[str, set[str]] = defaultdict(set)
    for patient, person in exports:
        names = _name_keys(person)
        for name in names:
            patients_of["name", name].add(patient)
        for serial in serial_keys(person):
            patients_of["device serial number", serial].add(patient)
            names_of[serial] |= names
    evidence_of = defaultdict(set)
    for (evidence, value), patients in patients_of.items():
        if len(names_of.get(value, ())) <= _MOST_NAMES_OF_A_DEVICE:
            first, *others = sorted(patients)
            for other in others:
                evidence_of[first, other].add(evidence)
    return [
        {"patient_id": first, "other_patient_id": other, "evidence": " and ".join(sorted(kinds))}
        for (first, other), kinds in sorted(evidence_of.items())
    ]


def describe_link(pair: dict[str, str]) -> str:
    return (
        "{patient_id} and {other_patient_id} have the same {evidence} in their exports, "
        "so they are taken for one person and held out together".format(**pair)
    )
