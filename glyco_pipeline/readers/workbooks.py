"""Each sheet of an xlsx, xls or ods workbook as delimited text, which every format can read."""

import json
import subprocess
import sys
import zipfile
from functools import lru_cache
from io import BytesIO
from pathlib import Path

from glyco_pipeline.readers.archives import ZIP_MARKS
from glyco_pipeline.readers.source import Source, setting

MAX_SHEETS = 500
_OLD_OFFICE_MARK = b"\xd0\xcf\x11\xe0"
_XML_BYTES_A_BYTE_OF_TEXT = 5
_PROGRAM = Path(__file__).with_name("workbook_text.py")
_TOO_LARGE, _HAS_PASSWORD = 3, 4


def is_workbook(content: bytes) -> bool:
    """Or another office file: archives have been opened before this is asked."""
    return content.startswith((*ZIP_MARKS, _OLD_OFFICE_MARK))


def _unpacked_bytes(content: bytes) -> int:
    try:
        return sum(entry.file_size for entry in zipfile.ZipFile(BytesIO(content)).infolist())
    except (zipfile.BadZipFile, ValueError, OverflowError, NotImplementedError):
        return 0


@lru_cache(maxsize=1)  # a file is named, read and searched for its person in turn
def _convert(content: bytes, most_bytes: int) -> tuple[int, bytes]:
    if _unpacked_bytes(content) > _XML_BYTES_A_BYTE_OF_TEXT * most_bytes:
        return _TOO_LARGE, b""
    command = [sys.executable, "-P", str(_PROGRAM), str(most_bytes)]
    done = subprocess.run(command, input=content, capture_output=True, check=False)
    return done.returncode, done.stdout


def sheets_of(source: Source) -> list[Source]:
    """The sheets that hold anything. Raises `UnreadableFile`."""
    limit = source.options.max_file_mb
    status, output = _convert(source.content, limit * 2**20)
    if status == _TOO_LARGE:
        raise source.refusal(f"unpacks to more than {limit} MB; {setting('max_file_mb')}")
    if status == _HAS_PASSWORD:
        raise source.refusal("the workbook is protected by a password; save it without one")
    if status:
        raise source.refusal(
            "not a workbook that can be opened: broken, too large, or another kind of file; "
            "save the sheet as CSV, or if it is an archive unpack it"
        )
    sheets = [
        Source(
            source.name,
            text.encode(errors="replace"),
            source.options,
            source.warnings,
            number,
            title,
        )
        for number, (title, text) in enumerate(json.loads(output), 1)
        if text.strip(',\n "')
    ]
    if len(sheets) > MAX_SHEETS:
        raise source.refusal(f"more than {MAX_SHEETS} sheets; split the workbook")
    return sheets
