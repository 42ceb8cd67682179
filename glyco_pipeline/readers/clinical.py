"""A table of facts about patients: an id column, and any other columns of numbers or classes."""

import pandas as pd

from glyco_pipeline.readers.options import Reading
from glyco_pipeline.readers.recording import RawFile
from glyco_pipeline.readers.sheets import Header, find_header, key, read_rows
from glyco_pipeline.readers.source import Source
from glyco_pipeline.readers.values import fold, numbers
from glyco_pipeline.readers.workbooks import is_workbook, sheets_of

_BLANKS = ["", "na", "n/a", "nan", "null", "none", "-", "?", ".", "unknown", "missing", "#n/a"]
_MOST_COLUMNS = 200
_MOST_CLASSES = 10
_PERSONAL = (
    "(patient|full|last|first|sur)?name|(dateof)?birth(date|day)?|dob|.*(address|email|phone).*"
    "|mrn|ssn|(zip|post(al)?)code|notes?|comments?"
)


def _id_column(header: Header) -> int | None:
    return header.find("id") if header.patient_column is None else header.patient_column


def _parse_column(source: Source, title: str, text: pd.Series, lines: pd.Series) -> pd.DataFrame:
    """Its `number` or `category` in each row; no rows if the column must be left out."""
    words = fold(text)
    words = words.mask(words.isin(_BLANKS))
    values = numbers(words.fillna("").str.removesuffix("%").str.strip())
    is_stray = words.notna() & values.isna()
    if values.notna().sum() > is_stray.sum():
        if is_stray.any():
            cause = f"column {title!r} holds numbers, but this cell is none; correct or empty it"
            raise source.refusal(cause, lines[is_stray].iloc[0])
        return pd.DataFrame({"number": values})
    classes = words.nunique()
    # Free text is of no use to a model, and may be a name.
    if classes == 0 or classes > _MOST_CLASSES or classes == words.count() > 2:
        source.warn(f"column {title!r} is empty or free text, and was left out")
        return pd.DataFrame()
    return pd.DataFrame({"category": words})


def read_clinical(file: RawFile, options: Reading) -> tuple[pd.DataFrame, list[str]]:
    """One row for each patient and column, and any warnings. Raises `UnreadableFile`."""
    source = Source(file.name, file.content, options)
    if is_workbook(file.content):
        source = next(iter(sheets_of(source)), source)
    header = find_header(source, lambda candidate: _id_column(candidate) is not None)
    if header is None:
        raise source.refusal("a clinical file needs a patient_id column and at least one other", 1)
    places = [at for at, cell in enumerate(header.cells) if key(cell) and at != _id_column(header)]
    titles = [header.cells[place].strip() for place in places]
    if len(set(titles)) < len(titles) or len(titles) > _MOST_COLUMNS:
        cause = f"columns need distinct names, and there may be at most {_MOST_COLUMNS}"
        raise source.refusal(cause, header.line)
    wanted = {"patient_id": _id_column(header), **{str(place): place for place in places}}
    rows = read_rows(source, header, wanted)
    faults = rows["fault"].mask(rows["patient_id"].duplicated(), "this patient already has a row")
    faults = faults.mask(rows["patient_id"] == "", "the patient id is blank")
    for fault, line in zip(faults, rows["source_line"], strict=True):
        if fault:
            raise source.refusal(fault, line)

    columns = []
    for place, title in zip(places, titles, strict=True):
        if place in header.find_all(_PERSONAL):
            source.warn(f"column {title!r} identifies people, and was left out")
        elif len(values := _parse_column(source, title, rows[str(place)], rows["source_line"])):
            columns.append(rows[["patient_id", "source_line"]].join(values).assign(name=title))
    if not columns:
        raise source.refusal("no column holds numbers or classes", header.line)
    return pd.concat(columns, ignore_index=True), source.warnings
