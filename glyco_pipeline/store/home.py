"""Where everything lies in a home, and the format version that says so."""

import hashlib
import re
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path

from glyco_pipeline.errors import InputError
from glyco_pipeline.store.atomic import read_json, write_json
from glyco_pipeline.store.confinement import inside, refuse_hard_links, refuse_links

FORMAT_VERSION = 1
HOME_MARKER = "glyco-home.json"
COHORT, OVERVIEW = "cohort", "overview"  # these stand among the studies' reports
# What a home creates, replaces and deletes. Anything else in its folder is left alone.
ARTIFACT_FOLDERS = ("cohort", "patients", "studies", "reports", "registry")
_OWN_NAMES = (*ARTIFACT_FOLDERS, "warehouse.duckdb", "last_run.json", ".staging", ".locks")
# All that is ever written in a home. `raw` is only read, and may be a link.
_WRITTEN_NAMES = (
    *(*_OWN_NAMES, HOME_MARKER, "orders.toml", "dagster", "used_rows", ".purging"),
    *("simulated", "simulated-clinical.csv"),
)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:10]


def partition_key(name: str) -> str:
    """A patient or fold as Dagster shows it: its own name if that is plain, else a safe alias."""
    if re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{0,63}", name):
        return name
    # The dot cannot occur in a plain name, so an alias never collides with one.
    return f"{re.sub(r'[^A-Za-z0-9]+', '-', name).strip('-')[:24] or 'id'}.{_digest(name)}"


def folder_name(name: str) -> str:
    """Distinct also on a file system that ignores case."""
    key = partition_key(name)
    return key if key == key.lower() else f"{key.lower()}.{_digest(name)}"


@lru_cache(maxsize=131_072)  # a run asks for each many times
def _patient_folder(root: Path, patient_id: str, part: str) -> Path:
    return root / "patients" / folder_name(patient_id) / part


@dataclass(frozen=True)
class Home:
    root: Path

    @property
    def exists(self) -> bool:
        return (self.root / HOME_MARKER).is_file()

    @property
    def dagster(self) -> Path:
        return self.root / "dagster"

    @property
    def cluster_history(self) -> Path:
        """Dagster's folder while its storage is PostgreSQL."""
        return self.dagster / "cluster"

    @property
    def last_scan(self) -> Path:
        """How the raw folder looked from outside when its files were last hashed."""
        return self.dagster / "last_scan"

    @property
    def staging(self) -> Path:
        return self.root / ".staging"

    @property
    def last_run(self) -> Path:
        return self.root / "last_run.json"

    @cached_property
    def manifest(self) -> Path:
        return self.root / "cohort" / "manifest"

    @property
    def clinical(self) -> Path:
        return self.root / "cohort" / "clinical"

    @property
    def warehouse(self) -> Path:
        """The pipeline's own copy, which no user's session can lock or alter."""
        return self.root / "cohort" / "warehouse"

    @property
    def public_warehouse(self) -> Path:
        return self.root / "warehouse.duckdb"

    @property
    def front_page(self) -> Path:
        return self.root / "reports" / "index.html"

    @property
    def unfinished_purges(self) -> Path:
        """An empty file for each patient whose purge has begun and not ended."""
        return self.root / ".purging"

    def lock(self, name: str) -> Path:
        return self.root / ".locks" / f"{partition_key(name)}.lock"

    def patient(self, patient_id: str, part: str = "") -> Path:
        return _patient_folder(self.root, patient_id, part)

    def used_rows(self, patient_id: str) -> Path:
        """Outlasts the patient's artifacts, for the lineage of models trained on earlier files."""
        return self.root / "used_rows" / folder_name(patient_id)

    def study(self, study: str) -> Path:
        return inside(self.root / "studies", study)

    def fold(self, study: str, profile: str, fold: str) -> Path:
        # By profile, so that a quick run never overwrites hours of `published` training.
        return inside(self.study(study), profile) / folder_name(fold)

    def report(self, study: str) -> Path:
        return inside(self.root / "reports", study)

    def registry(self, study: str) -> Path:
        return inside(self.root / "registry", study)


def enclosing_home(history: Path) -> Home | None:
    """The home whose `dagster` or `cluster_history` folder this is."""
    return next((home for home in map(Home, history.resolve().parents[:2]) if home.exists), None)


def open_home(root: Path) -> Home:
    """Every command and every run starts here, so this is where links are refused."""
    home = Home(root.expanduser().resolve())
    if not home.exists:
        raise InputError(f"{root} is not a glyco home: it has no {HOME_MARKER}")
    refuse_links(home.root, _WRITTEN_NAMES)
    refuse_hard_links(home.root / ".locks")  # some releases of filelock empty the file
    version = read_json(home.root / HOME_MARKER).get("format_version")
    if version != FORMAT_VERSION:
        raise InputError(
            f"{root} has format version {version}, and this release reads {FORMAT_VERSION}; "
            "upgrade glyco_pipeline"
        )
    return home


def create_home(root: Path) -> Home:
    """Open the home at `root`, making it first if need be."""
    home = Home(root.expanduser().resolve())
    if not home.exists:
        if home.root.is_file():
            raise InputError(f"{root} is a file, and a home is a folder")
        taken = [name for name in _OWN_NAMES if (home.root / name).exists()]
        if taken and not home.exists:
            raise InputError(
                f"{root} is not a glyco home, and its {taken[0]} would be overwritten; "
                "choose a new or empty folder"
            )
        write_json(home.root / HOME_MARKER, {"format_version": FORMAT_VERSION})
    return open_home(root)
