"""Words that several formats use, as patterns for folded text."""

import pandas as pd

from glyco_pipeline.readers.values import fold

_LONG_BRANDS = (
    "lantus|levemir|tresiba|toujeo|a?basaglar|semglee|rezvoglar|awiqli|glargin[ae]?|detemir"
    r"|deglude[ck]|icodec|nph|isophane?|protaphane?|insulatard|(?:humulin|novolin)[ -]?[ni]\b"
)
LONG_ACTING = rf"{_LONG_BRANDS}|l[oaå]ng|\blent|depot|basal|intermediate"
FAST_ACTING = (
    "fast|r[aá]pid|short|schnell|kurz|snel|kort|snabb|hurtig|bolus|meal|correct|novolog|humalog"
    r"|fiasp|apidra|lyumjev|admelog|aspart|lispro|glulisin|regular|afrezza|(?:humulin|novolin) ?r\b"
)
SUSPENDED = (
    "suspen|sospe|stop|pause|unterbr|ausgesetzt|angehalten|onderbr|interr|arr[eê]t|avbr|afbr"
)
TEMPORARY = "temp|vor[uü]berg|tijdel|tillf|midlertid"
SERIAL_NUMBER = "(device)?serial(number|no)?|serie(n?num(mer|ber)|nr)|numero(de|di)serie"

SENSOR = (
    r"(?:^|[^a-z])(?:[rt]*cgms?|iscgm|fgm|egv|sgv?|cbg|isf)(?:$|[^a-z])|sens[oe]u?r|capteur|interstit"
    "|histor|continu|kontinu|automat|dexcom|libre|guardian|eversense|^(?:glu[ck]ose|auto)$"
)
METER = (
    r"(?:^|[^a-z])(?:smbg|bgm|mbg|bg|bz|cal|poc|lab|ysi)(?:$|[^a-z])|manu[ae]l|finger|stick|prick"
    r"|meter\b|[ck]alib|talonn|[ck]api?ll?a|strip|blood|blut|bloed|veno?us|messger|lecteur"
)
SURELY_METER = "finger|stick|smbg|[ck]alibra|capillary"


def says(text: pd.Series, pattern: str) -> pd.Series:
    return fold(text).str.contains(pattern)


def note_names_long_acting(note: pd.Series) -> pd.Series:
    """Only a note that is just the insulin's name: "forgot Lantus" may stand beside a bolus."""
    amount = r"[\d.,: ]*(?:(?:u|iu|ie|e|units?)\b)? ?"
    kind = f"(?:{_LONG_BRANDS}|basal|long[ -]?acting)(?: insulin)?"
    return fold(note).str.fullmatch(f"{amount}{kind}{amount}")
