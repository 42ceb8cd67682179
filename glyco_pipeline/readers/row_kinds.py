"""Which of a plain table's glucose values are a sensor's, which a finger's, and which neither."""

import re

import numpy as np
import pandas as pd

from glyco_pipeline.readers.naming import stem_of
from glyco_pipeline.readers.sheets import Header
from glyco_pipeline.readers.source import Source, setting
from glyco_pipeline.readers.times import is_sparse
from glyco_pipeline.readers.values import fold
from glyco_pipeline.readers.vocabulary import METER, SENSOR, SURELY_METER

SENSOR_ROW, METER_ROW, OTHER_ROW = "sensor", "meter", "other"
KIND_HEADERS = (
    "(event|record|entry|reading|measurement|data|glucose|row|bg|value|sample|device)?"
    "(type?|kind|source|category|method|origin)|description|event|device|art|tipo|soort|quelle"
)
_FLAG_HEADERS = "(is|was)?([ck]alibrat(ion|ed)|manual|fingerstick|smbg|userentered)(reading|flag)?"
_FREE_TEXT = ".*(note|comment|remark|kommentar|notiz|name).*"
_NO_READING = r"scan|al[ae]r[mt]|keton|insulin|bolus|basal|carb|predict|forecast|target|heart|step"
_YES = ("1", "1.0", "true", "yes", "y", "x", "m", "ja")
_MOST_SEARCHED, _MOST_WORDS = 12, 50
_IGNORE = setting('columns = {"its header" = "ignore"}')


def kind_columns(header: Header, taken: set[int | None], by_values: bool) -> dict[str, int]:
    """The columns that may tell kinds of row: by their header, or perhaps by what they hold."""
    named = [place for place in header.find_all(KIND_HEADERS) if place not in taken]
    flags = [place for place in header.find_all(_FLAG_HEADERS) if place not in taken]
    rest = set(range(header.width)) - taken - {*named, *flags, *header.find_all(_FREE_TEXT)}
    columns = {"kind": named, "flag": flags, "other": sorted(rest)[: _MOST_SEARCHED * by_values]}
    return {f"{role}:{place}": place for role, places in columns.items() for place in places}


def _is_off_cadence(times: pd.Series) -> pd.Series:
    """Whether each row lies between two of a sensor's readings, and not in the place of one."""
    steps = times.sort_values().diff()
    return (np.fmin(steps, steps.shift(-1)) < 0.8 * steps.median()).reindex(times.index)


def _by_words(cells: pd.Series) -> pd.Series:
    """Blank where the word is not known."""
    words = fold(cells)
    is_meter = words.str.contains(METER) & ~words.str.contains("cgm|egv|sgv|^sensor(?!.*[ck]alib)")
    tests = [is_meter, words.str.contains(_NO_READING), words.str.contains(SENSOR)]
    return pd.Series(np.select(tests, [METER_ROW, OTHER_ROW, SENSOR_ROW], ""), cells.index)


def patients_of(rows: pd.DataFrame) -> pd.Series:
    return rows.get("patient_id", pd.Series("", rows.index))


def is_dense(times: pd.Series, patients: pd.Series) -> bool:
    """Whether these are a sensor's by their spacing, in any patient."""
    return any(len(own) > 2 and not is_sparse(own) for _, own in times.groupby(patients))


def _strays(rows: pd.DataFrame, cells: pd.Series, patients: pd.Series) -> pd.Series:
    """Rows whose word marks occasional values between the readings, and is no mere label."""
    is_between = rows["time"].groupby(patients).transform(_is_off_cadence)
    words = is_between.groupby(cells).mean().loc[lambda share: share > 0.7].index
    words = words.difference(cells.mode())[:_MOST_WORDS]
    return cells.isin([w for w in words if not is_dense(rows["time"][cells == w], patients)])


def _by_column(source: Source, rows: pd.DataFrame, column: str) -> pd.Series:
    """Each row's kind by this column; blank where it does not tell."""
    (role, place), cells = column.split(":"), rows[column]
    patients, untold = patients_of(rows), pd.Series("", rows.index)
    if role == "flag":
        return untold.mask(fold(cells).isin(_YES), METER_ROW)
    words = pd.Series(cells.unique(), dtype="str")
    kind_of = dict(zip(words, _by_words(words), strict=True))
    if role == "other":
        return cells.map(kind_of) if {SENSOR_ROW, METER_ROW} <= {*kind_of.values()} else untold
    if SENSOR_ROW not in kind_of.values():
        # "BG" and "blood glucose" are often said of a sensor's values too.
        for word in [word for word, kind in kind_of.items() if kind == METER_ROW][:_MOST_WORDS]:
            is_vague = not re.search(SURELY_METER, word.lower())
            if is_vague and is_dense(rows["time"][cells == word], patients):
                kind_of[word] = SENSOR_ROW
    if SENSOR_ROW not in kind_of.values():  # then "bolus" may only label a reading
        kind_of = {word: "" if kind == OTHER_ROW else kind for word, kind in kind_of.items()}
    kinds = cells.map(kind_of)
    is_open = kinds.isin(["", SENSOR_ROW])
    if cells[is_open].nunique() < 2:
        return kinds
    is_stray = _strays(rows[is_open], cells[is_open], patients) & (kinds[is_open] == "")
    strays = is_stray.index[is_stray]
    if len(strays) and SENSOR_ROW not in kind_of.values() and "" not in kind_of:
        raise source.refusal(
            f"column {int(place) + 1} tells kinds of row, but not in words that say which are a "
            "sensor's; write cgm there for those and manual for finger sticks, or if all are a "
            f"sensor's, {_IGNORE}",
            rows.loc[strays[0], "source_line"],
        )
    return kinds.mask(kinds.index.isin(strays), OTHER_ROW)


def row_kinds(source: Source, rows: pd.DataFrame) -> pd.Series:
    """For rows with times and their `kind_columns`: `SENSOR_ROW`, `METER_ROW` or `OTHER_ROW`."""
    kinds = pd.Series(SENSOR_ROW, rows.index)
    rows = rows[(rows["glucose"] != "") & rows["time"].notna()]
    for column in rows.filter(like=":") if len(rows) else ():
        told = _by_column(source, rows, column)
        if len(told := told[told.isin([METER_ROW, OTHER_ROW])]):
            source.warn(
                f"column {int(column.split(':')[1]) + 1} marks {len(told)} row(s) as finger sticks "
                f"or the like, which stay out of the series; if they belong there, {_IGNORE}"
            )
            kinds[told.index] = told
            rows = rows.drop(told.index)
            if rows.empty:
                break
    return kinds


def section_kind(
    source: Source, header: Header, place: int | None, rows: pd.DataFrame, is_first: bool
) -> str:
    """Whose values the glucose column at `place` holds, by its headings and their spacing."""
    times, patients = rows.loc[rows["glucose"] != "", "time"], patients_of(rows)
    column = header.title(place).lower()
    titles = [*(cells[0] for cells in header.above[-1:]), source.sheet_title, stem_of(source)]
    headings = " ".join([column, *titles]).lower()
    if is_first and times.empty:
        return SENSOR_ROW
    if not re.search(SURELY_METER, column):
        if is_dense(times, patients):
            return SENSOR_ROW
        is_too_short_to_tell = not any(is_sparse(own) for _, own in times.groupby(patients))
        if (
            is_first
            and is_too_short_to_tell
            and not re.search(SURELY_METER, source.sheet_title.lower())
        ):
            return SENSOR_ROW
    names_sensor = re.search(SENSOR, column.removeprefix("glucose"))
    if column and re.search(METER, headings) and not names_sensor:
        example = 'columns = {"their header" = "glucose"}'
        source.warn(
            f"the values below line {header.line} were taken for finger sticks, by their heading "
            f"and spacing; if the table has a sensor's, {setting(example)}"
        )
        return METER_ROW
    if is_first or names_sensor:
        return SENSOR_ROW
    if len(times) or (rows[["basal", "bolus", "carbs"]] == "").all(axis=None):
        source.warn(
            f"the section from line {header.line} is not known to be a sensor's, and left out"
        )
    return OTHER_ROW
