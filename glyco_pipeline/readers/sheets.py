"""Delimited text: find the header under any title rows, and take columns from the rows below."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import dropwhile, groupby, islice

import pandas as pd

from glyco_pipeline.errors import UnreadableFile
from glyco_pipeline.readers.source import Source

Record = tuple[int, list[str]]  # the line it starts on, and its cells

TOO_MANY_CELLS = "the row has more cells than the header"
CUT_SHORT = "the file ends in the middle of this row"
HEAD_ROWS = 100
MAX_SECTIONS = 1000
_LEAST_IN_PLACE = 4
_SEPARATORS = ",;\t|"
_CHUNK_ROWS = 50_000
_CLOCK = re.compile(r"\d:\d\d")
_PATIENT = re.compile(
    r"(patient|subject|participant|person|user|proband|paciente|pat|subj|pt)"
    r"_?(id|no|nr|num|number|code|identifier)?|u?subjid|pid|pnum|idpatient|idpaciente"
)


@lru_cache(maxsize=4096)
def key(cell: str) -> str:
    """A header without its case, accents, spacing and punctuation."""
    letters = unicodedata.normalize("NFKD", cell[:200].replace("ï»¿", "")).casefold()
    return "".join(char for char in letters if char.isalnum())


@dataclass(frozen=True)
class Header:
    cells: list[str]
    line: int = 1
    separator: str = ","
    above: tuple[list[str], ...] = ()

    def find_all(self, pattern: str | re.Pattern[str]) -> list[int]:
        """Positions of the columns whose `key` is the pattern."""
        matches = re.compile(pattern).fullmatch
        return [place for place, cell in enumerate(self.cells) if matches(key(cell))]

    def find(self, pattern: str | re.Pattern[str]) -> int | None:
        return next(iter(self.find_all(pattern)), None)

    def has(self, *patterns: str) -> bool:
        return all(self.find_all(pattern) for pattern in patterns)

    def locate(self, patterns: dict[str, str]) -> dict[str, int | None]:
        return {column: self.find(pattern) for column, pattern in patterns.items()}

    def locate_renamed(
        self, patterns: dict[str, str], usual: Mapping[str, int | None]
    ) -> dict[str, int | None]:
        """As `locate`, but a renamed column is found too, if the others are where they belong."""
        named = self.locate(patterns)
        shifts = [
            place - at
            for column, place in named.items()
            if place is not None and (at := usual.get(column)) is not None
        ]
        if len(shifts) < _LEAST_IN_PLACE or len(set(shifts)) > 1:
            return named
        for column, at in usual.items():
            place = -1 if at is None else at + shifts[0]
            is_free = place >= 0 and place not in named.values() and key(self.title(place))
            if named[column] is None and is_free:
                named[column] = place
        return named

    @property
    def width(self) -> int:
        """Without the blank cells at the end."""
        return max((place + 1 for place, cell in enumerate(self.cells) if cell.strip()), default=0)

    def title(self, place: int | None) -> str:
        return self.cells[place] if place is not None and place < len(self.cells) else ""

    @property
    def patient_column(self) -> int | None:
        return self.find(_PATIENT)


def beside_label(header: Header, label: str) -> str:
    """What follows this label in the rows above the header, as in `Name,Givenname`."""
    for cells in header.above:
        written, _, rest = cells[0].partition(":")
        if re.fullmatch(label, key(written)):
            return " ".join([rest, *cells[1:3]]).strip()
    return ""


def _split(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each row's last line and cells."""
    # StringIO would hold four bytes for each character.
    lines = io.TextIOWrapper(io.BytesIO(text.encode(errors="replace")), "utf-8", newline="\n")
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    return ((reader.line_num, cells) for cells in reader)


def _is_blank(cells: list[str]) -> bool:
    return not "".join(cells).strip()


def head(source: Source, separator: str) -> list[Record]:
    """The first rows that are not blank."""
    if separator in source.heads:
        return source.heads[separator]
    found, line = source.heads.setdefault(separator, []), 1
    with suppress(csv.Error):
        for last_line, cells in islice(_split(source.start, separator), HEAD_ROWS):
            if not _is_blank(cells):
                found.append((line, cells))
            line = last_line + 1
    return found


def find_header(source: Source, is_header: Callable[[Header], bool]) -> Header | None:
    """Counting separators is fooled by titles and decimal commas, so each is simply tried."""
    for separator in filter(source.start.__contains__, _SEPARATORS):
        above: list[list[str]] = []
        for line, cells in head(source, separator):
            header = Header(cells, line, separator, tuple(above))
            if len(cells) > 1 and is_header(header):
                return header
            above.append(cells)
    return None


def records(source: Source, header: Header) -> Iterator[Record]:
    """The rows below the header that are not blank."""

    def numbered() -> Iterator[Record]:
        line = 1
        try:
            for last_line, cells in _split(source.text, header.separator):
                if last_line > line > header.line and _swallows_rows(cells, header):
                    raise source.refusal(
                        "a quotation mark is not closed, and hides the next rows", line
                    )
                if not _is_blank(cells):
                    yield line, cells
                line = last_line + 1
        except csv.Error:
            raise source.refusal(
                "a cell is too long; is a quotation mark not closed?", line
            ) from None

    return dropwhile(lambda record: record[0] <= header.line, numbered())


def unquoted_records(source: Source, header: Header) -> Iterator[Record]:
    """`records` for a file whose last column is free text, with no quotation marks around it."""
    for line, text in enumerate(source.text.split("\n")[header.line :], header.line + 1):
        with suppress(csv.Error):
            cells = next(csv.reader([text], delimiter=header.separator, skipinitialspace=True))
            if not _is_blank(cells):
                yield line, cells[: len(header.cells)] if header.width > 3 else cells


def is_wordy(cells: list[str]) -> bool:
    """Whether the row could be a header or a title, as it has no number or time."""
    return not any(cell[:1].isdigit() or _CLOCK.search(cell) for cell in cells)


def sections(
    source: Source, first: Header, is_header: Callable[[Header], bool]
) -> Iterator[tuple[Header, Iterator[Record]]]:
    """Each header with its rows. A later header has the titles before it in `above`."""

    def under_headers() -> Iterator[tuple[Header, Record | None]]:
        header, titles = first, list[Record]()
        yield header, None
        for line, cells in records(source, first):
            if is_wordy(cells):
                if _is_blank(cells[1:]):
                    titles.append((line, cells))
                    continue
                above = tuple(title for _, title in titles)
                if is_header(following := replace(first, cells=cells, line=line, above=above)):
                    header, titles = following, []
                    yield header, None
                    continue
            if titles:
                yield from ((header, title) for title in titles)
                titles = []
            yield header, (line, cells)
        yield from ((header, title) for title in titles)

    for count, (header, rows) in enumerate(groupby(under_headers(), key=lambda pair: pair[0])):
        if count == MAX_SECTIONS:
            raise source.refusal(f"more than {MAX_SECTIONS} sections", header.line)
        yield header, (record for _, record in rows if record)


def distinct_cells(body: Iterable[Record], place: int | None) -> tuple[str, ...]:
    """What a column holds, as far as the rows can be read."""
    cells: dict[str, None] = {}
    with suppress(UnreadableFile):
        for _, row in body if place is not None else ():
            if place is not None and place < len(row):
                cells[row[place].strip()] = None
    return tuple(filter(None, cells))


def _swallows_rows(cells: list[str], header: Header) -> bool:
    """Tell a note of several lines from rows that a stray quotation mark has run together."""
    return any(
        line.count(header.separator) >= len(header.cells) - 1
        and (_CLOCK.search(line) or line[:9].isdigit())
        for cell in cells
        for line in cell.split("\n")[1:]
    )


def take_columns(
    source: Source, header: Header, places: dict[str, int | None], body: Iterable[Record]
) -> pd.DataFrame:
    """Trimmed text by column, blank where there is no cell, with `source_line` and `fault`."""
    places = {"patient_id": header.patient_column, **places}
    if places["patient_id"] is None:
        del places["patient_id"]
    body = iter(body)
    frames: list[pd.DataFrame] = []
    last: list[str] = []
    while (chunk := list(islice(body, _CHUNK_ROWS))) or not frames:
        columns = {
            column: [
                cells[place].strip() if place is not None and place < len(cells) else ""
                for _, cells in chunk
            ]
            for column, place in places.items()
        }
        columns["fault"] = [
            "" if _is_blank(cells[len(header.cells) :]) else TOO_MANY_CELLS for _, cells in chunk
        ]
        lines = pd.Series([line for line, _ in chunk], dtype="int64")
        frames.append(pd.DataFrame(columns, dtype="str").assign(source_line=lines))
        last = chunk[-1][1] if chunk else last
    rows = pd.concat(frames, ignore_index=True)
    # Only a cell that is used can be misread for having lost its last digits.
    is_short = len(last) < header.width and len(last) - 1 in places.values()
    if is_short and _ends_the_file(source, rows):
        rows.loc[len(rows) - 1, "fault"] = CUT_SHORT
    return rows


def _ends_the_file(source: Source, rows: pd.DataFrame) -> bool:
    """Whether the last row stops where the file does, without a line end."""
    return not source.text.endswith("\n") and (
        rows["source_line"].iloc[-1] == source.text.count("\n") + 1
    )


def read_rows(
    source: Source,
    header: Header,
    places: dict[str, int | None],
    body: Iterable[Record] | None = None,
) -> pd.DataFrame:
    """`take_columns` for all rows below the header, or for a section's. They must fit it."""
    rows = take_columns(source, header, places, records(source, header) if body is None else body)
    too_long = rows.loc[rows["fault"] == TOO_MANY_CELLS, "source_line"]
    if len(too_long) > max(1, len(rows) / 10):
        raise source.refusal(
            f"{len(too_long)} rows have more cells than the header; "
            "is a column's name missing, or a decimal comma not in quotation marks?",
            too_long.iloc[0],
        )
    return rows


def stack_sections(parts: list[pd.DataFrame]) -> pd.DataFrame:
    """One below the other, with blank text where a section lacks a column."""
    if len(parts) == 1:
        return parts[0]
    columns = list(dict.fromkeys(column for part in parts for column in part))
    filled = [part.assign(**{name: "" for name in columns if name not in part}) for part in parts]
    return pd.concat(filled, ignore_index=True)
