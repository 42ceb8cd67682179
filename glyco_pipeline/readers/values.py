"""Numbers and glucose values as people and devices write them."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from glyco_pipeline.readers.sheets import key
from glyco_pipeline.readers.source import Source, setting

MG_DL, MMOL_L = "mg/dL", "mmol/L"
MG_DL_PER_MMOL_L = 18.0156
LOW_MG_DL, HIGH_MG_DL = 40, 400

_LOW = r"lo|low|niedrig|tief|baj[oa]|bas|basse|bass[oa]|laag|baix[oa]|låg|lågt|lav|below range"
_HIGH = r"hi|high|hoch|alt[oa]|haute?|[ée]lev[ée]e?|hoog|hög|högt|høy|høj|above range"
_UNIT_SUFFIX = r" ?(mg ?/ ?dl|mmol(/l)?|u/hr?|units?|iu|ie|u|grams?|g)$"
_NUMBER = r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]{1,3})?"
_PLAIN_OR_BLANK = r"^([0-9]{1,15}(\.[0-9]{1,20})?)?$"
# The median of a person's glucose lies in these ranges. Where they overlap, values cannot tell.
_MEDIANS = {MG_DL: (20, 600), MMOL_L: (2, 35)}


def fold(text: pd.Series) -> pd.Series:
    """Lower case, with plain digits and single plain spaces."""
    if not text.str.isascii().all():
        text = text.str.normalize("NFKC").str.replace("\u2212", "-")
        text = text.str.replace("[\u200b\u200e\u200f\ufeff]", "", regex=True)
    return text.str.lower().str.replace(r"\s\s+|[\t\n]", " ", regex=True).str.strip(" '")


def to_float(text: pd.Series, pattern: str) -> pd.Series:
    """NaN where the text is not the pattern. Arrow's cast is several times quicker than pandas'."""
    matching = pa.array(text.where(text.str.fullmatch(pattern)), pa.large_string())
    return pd.Series(matching.cast(pa.float64()).to_numpy(zero_copy_only=False), index=text.index)


def _distinct(text: pd.Series) -> tuple[pd.Series, Callable[[pd.Series], pd.Series]]:
    """The few different cells of a column, and what takes their results back to its rows."""
    codes, cells = text.factorize(use_na_sentinel=False)
    return pd.Series(cells), lambda found: pd.Series(found.to_numpy()[codes], text.index)


def numbers(text: pd.Series) -> pd.Series:
    """NaN where there is no number. Nothing here reaches thousands, so a comma is decimal."""
    cells = pa.array(text, pa.large_string())
    if pc.all(pc.match_substring_regex(cells, _PLAIN_OR_BLANK)).as_py():  # nothing to tidy
        given = pc.if_else(pc.equal(cells, ""), None, cells).cast(pa.float64())
        return pd.Series(given.to_numpy(zero_copy_only=False), text.index, copy=True)
    distinct, spread = _distinct(text)
    plain = fold(distinct).str.replace(_UNIT_SUFFIX, "", regex=True).str.replace(",", ".")
    values = to_float(plain, _NUMBER)
    return spread(values.where(np.isfinite(values)))


def amounts(text: pd.Series) -> pd.Series:
    """NaN for no entry. An unreadable one becomes -1, which screening rejects and counts."""
    is_blank = fold(text).isin(["", "na", "n/a", "nan", "null", "none", "-"])
    return numbers(text).clip(-1e12, 1e12).fillna(-1).mask(is_blank)


def unit_in(text: str) -> str | None:
    """The glucose unit that a header or a cell names."""
    letters = key(text)
    return MMOL_L if "mmol" in letters else MG_DL if "mgdl" in letters else None


def evident_units(values: pd.Series, patients: pd.Series) -> pd.Series:
    """For each value, the unit that its patient's median leaves no doubt about; else NaN."""
    medians = values.where(values > 0).groupby(patients).transform("median")
    is_mg_dl, is_mmol_l = (medians.between(*_MEDIANS[unit]) for unit in (MG_DL, MMOL_L))
    units = pd.Series(np.where(is_mg_dl, MG_DL, MMOL_L), index=values.index, dtype="str")
    return units.where(is_mg_dl != is_mmol_l)


def decide_unit(
    source: Source,
    values: pd.Series,
    lines: pd.Series,
    stated: str | None = None,
    usual: str | None = None,
) -> str:
    """The unit that the file `stated`, or that its values, the options or its format imply."""
    is_positive, option = values.to_numpy(float) > 0, source.options.unit
    if not is_positive.any():
        return stated or option or usual or MG_DL
    median = np.median(values.to_numpy(float)[is_positive])
    possible = [unit for unit, (least, most) in _MEDIANS.items() if least <= median <= most]
    if stated is None and len(possible) == 1:
        return possible[0]
    for unit in (stated, option, usual):
        if unit is not None and unit in possible:
            return unit
    line = lines[values > 0].iloc[0]
    if not possible:
        raise source.refusal(
            f"a median of {median:.4g} is glucose in neither mg/dL nor mmol/L", line
        )
    if stated:
        cause = f"the file says {stated}, but its median glucose is {median:.4g}"
        example = f'unit = "{possible[0]}"'
    else:
        cause = f"a median glucose of {median:.4g} could be mg/dL or mmol/L"
        example = 'unit = "mg/dL" or "mmol/L"'
    raise source.refusal(f"{cause}; {setting(f'{example} (or unit_by_file)')}", line)


def in_mg_dl(values: pd.Series, unit: str | pd.Series) -> pd.Series:
    return values * np.where(unit == MMOL_L, MG_DL_PER_MMOL_L, 1)


def sensor_readings(
    text: pd.Series, unit: str | pd.Series, values: pd.Series | None = None
) -> dict[str, pd.Series]:
    """The columns of `glucose`. A reading beyond the sensor's range is kept at the limit.

    `values` are the text's `numbers`, if they are at hand.
    """
    values = in_mg_dl(numbers(text) if values is None else values, unit)
    if not (values.isna() & (text != "")).any():
        return {"glucose_mg_dl": values, "is_clipped": pd.Series(False, text.index)}
    distinct, spread = _distinct(text)
    words = fold(distinct)
    is_low = words.str.fullmatch(rf"({_LOW})\.?|(<|<=|≤) ?(40|39|2[.,]2+)\b.*")
    is_high = words.str.fullmatch(rf"({_HIGH})\.?|(>|>=|≥) ?([45]0[01]|22[.,]2+|27[.,]8)\b.*")
    is_low, is_high = spread(is_low), spread(is_high)
    values = values.mask(is_low, LOW_MG_DL).mask(is_high, HIGH_MG_DL)
    return {"glucose_mg_dl": values, "is_clipped": is_low | is_high}
