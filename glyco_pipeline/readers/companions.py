"""Files that no reader knows: harmless companions of a download, or foreign ones."""

from glyco_pipeline.readers.options import best_pattern
from glyco_pipeline.readers.sheets import find_header
from glyco_pipeline.readers.source import Source

_COMPANION_NAMES = (
    *("readme*", "licen[cs]e*", "citation*", "changelog*", "*.md", "thumbs.db", "desktop.ini"),
    *("*.png", "*.jpg", "*.jpeg", "*.gif", "*.svg"),
    *("visual statistics/*", "*manuscript*", "*demographic*", "uombmi*"),  # AZT1D and T1D-UOM
    *("profile*.json", "devicestatus*.json"),  # Nightscout
)
_ADVICE = {
    b"PK\x03\x04": "a zip archive or a workbook; unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Office document; save the sheet as CSV",
    b"\x1f\x8b": "a gzip archive; unpack it",
    b"%PDF": "a PDF; export the readings as CSV instead",
    b"version https://git-lfs": "a Git LFS pointer; fetch the file itself with git lfs pull",
}


def is_companion(source: Source) -> bool:
    """Ask only about a file that no reader recognises: a name never hides a recording."""
    if best_pattern(source.name, _COMPANION_NAMES):
        return True
    # T1D-UOM's activity and per-minute sleep files.
    return find_header(source, lambda header: header.has("activityts|sleepts")) is not None


def describe_foreign(source: Source) -> str | None:
    """What the file is and what to do, where its first bytes tell."""
    return next((say for magic, say in _ADVICE.items() if source.content.startswith(magic)), None)
