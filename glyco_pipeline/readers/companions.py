"""Files that no reader knows: harmless companions of a download, or foreign ones."""

from glyco_pipeline.readers.options import best_pattern
from glyco_pipeline.readers.sheets import find_header
from glyco_pipeline.readers.source import Source

_COMPANION_NAMES = (
    *("readme*", "licen[cs]e*", "citation*", "changelog*", "*.md", "thumbs.db", "desktop.ini"),
    *("*.png", "*.jpg", "*.jpeg", "*.gif", "*.svg"),
    *("visual statistics/*", "*manuscript*", "*demographic*", "uombmi*"),  # AZT1D and T1D-UOM
    *("profile*.json", "devicestatus*.json"),  # Nightscout
    *("workout-routes/*", "electrocardiograms/*", "clinical-records/*"),  # Apple Health
    "*hourly-basal-delivery*",  # Tandem's sums of the doses in another file
)
_ADVICE = {
    b"7z\xbc\xaf": "a 7-Zip archive; unpack it",
    b"Rar!\x1a": "a RAR archive; unpack it",
    b"BZh9": "a bzip2 archive; unpack it",
    b"\xfd7zXZ": "an xz archive; unpack it",
    b"SQLite format": "a database; export the readings as CSV instead",
    b"%PDF": "a PDF; export the readings as CSV instead",
    b"version https://git-lfs": "a Git LFS pointer; fetch the file itself with git lfs pull",
}


def is_companion(source: Source) -> bool:
    """Ask only about a file that no reader recognises: a name never hides a recording."""
    if best_pattern(source.name, _COMPANION_NAMES) or source.content.strip() == b"[]":
        return True
    # T1D-UOM's activity and per-minute sleep files.
    return find_header(source, lambda header: header.has("activityts|sleepts")) is not None


def describe_foreign(source: Source) -> str | None:
    """What the file is and what to do, where its first bytes tell."""
    if source.content[257:262] == b"ustar":
        return "a tar archive; unpack it"
    return next((say for magic, say in _ADVICE.items() if source.content.startswith(magic)), None)
