"""A program: a workbook on standard input, and each sheet's title and CSV text as JSON on output.

It runs apart, and imports nothing of the package, because a damaged workbook or one with a cell in
its far corner makes the library ask for more memory than there is, which ends the process.
"""

import csv
import io
import json
import resource
import sys
from contextlib import suppress
from datetime import datetime, time, timedelta

TOO_LARGE, HAS_PASSWORD = 3, 4  # exit statuses
_HALF_A_SECOND = timedelta(milliseconds=500)


def _text(cell: object) -> str:
    """Times are stored as fractions of a day, so 08:05 can come back as 08:04:59.999."""
    if isinstance(cell, datetime):
        return (cell + _HALF_A_SECOND).isoformat(" ", "seconds")
    if isinstance(cell, time):
        return f"{datetime.combine(datetime.min, cell) + _HALF_A_SECOND:%H:%M:%S}"
    if isinstance(cell, timedelta):
        seconds = round(cell.total_seconds())
        return f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    if isinstance(cell, float):
        return f"{cell:.15g}"
    return str(cell).replace("\r", "").replace("\n", " ")  # so that a row is a line


def main(most_bytes: int) -> int:
    limits = {
        resource.RLIMIT_AS: 2**29 + 10 * most_bytes,
        resource.RLIMIT_CPU: 10 + most_bytes // 2**20,
        resource.RLIMIT_CORE: 0,
    }
    for kind, limit in limits.items():
        with suppress(ValueError, OSError):
            resource.setrlimit(kind, (limit, limit))
    from python_calamine import CalamineWorkbook, PasswordError, SheetTypeEnum

    try:
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(sys.stdin.buffer.read()))
    except PasswordError:
        return HAS_PASSWORD
    sheets = []
    for number, about in enumerate(workbook.sheets_metadata):
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        if about.typ == SheetTypeEnum.WorkSheet:
            for row in workbook.get_sheet_by_index(number).to_python(skip_empty_area=False):
                most_bytes -= writer.writerow(map(_text, row))
                if most_bytes < 0:
                    return TOO_LARGE
        sheets.append((about.name, text.getvalue()))
    json.dump(sheets, sys.stdout)
    return 0


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1])))
