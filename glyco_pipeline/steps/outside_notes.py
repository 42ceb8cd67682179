"""What a report says about how a file of predictions was completed, and whom it leaves out."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import pandas as pd

from glyco_pipeline.readers.predictions import is_given, kind_of
from glyco_pipeline.reports.blocks import MOST_LISTED_PATIENTS, Block, Table, Text, plural
from glyco_pipeline.scoring.event_metrics import NOUNS
from glyco_pipeline.steps.outside_thresholds import PLAIN_THRESHOLD

_UNKNOWN = "in the file, but no patient of this home"
_ABSENT = "in the home, but not in the file"
_OFF_SLOTS = "no prediction slot from their first row to their last"


def listed(names: Iterable[str]) -> str:
    """Join names for a sentence, which has room for only so many."""
    names = list(names)
    text, more = ", ".join(names[:MOST_LISTED_PATIENTS]), len(names) - MOST_LISTED_PATIENTS
    return f"{text} and {more:,} more" if more > 0 else text


def left_out(
    in_file: set[str], scored: list[str], people: Mapping[str, dict[str, Any]]
) -> dict[str, list[str]]:
    """List who is not scored, by the reason. `people` are the rows of the home's patients."""
    included = {patient for patient, row in people.items() if row["is_included"]}
    groups = {
        _UNKNOWN: in_file - set(people),
        _OFF_SLOTS: (in_file & set(people)) - set(scored),
        _ABSENT: included - in_file,
    }
    return {
        reason: [patient or "(a blank id)" for patient in sorted(ids)]
        for reason, ids in groups.items()
        if ids
    }


def about_people(renamed: dict[str, str], left_out: dict[str, list[str]]) -> Iterator[str]:
    if renamed:
        pairs = listed(f"{theirs} as {ours}" for theirs, ours in sorted(renamed.items()))
        yield f"Ids that differ from the home's only by leading zeros were read so: {pairs}."
    for reason, ids in left_out.items():
        yield f"Not scored ({reason}): {listed(ids)}."


def _in_words(series: str | int) -> str:
    return NOUNS[series] if isinstance(series, str) else f"{series} minutes ahead"


def _about_filling(rows: pd.DataFrame) -> Iterator[str]:
    is_filled, by_series = rows["is_filled"], rows.groupby(kind_of(rows))
    filling = "no alarm" if "event" in rows else "the last reading"
    counts = "; ".join(
        f"{_in_words(series)}, {own['is_filled'].sum():,} of {len(own):,}"
        for series, own in by_series
    )
    yield (
        f"{is_filled.sum():,} of the {len(rows):,} rows scored ({is_filled.mean():.1%}) were "
        f"missing or blank, and were filled with {filling}: {counts}."
    )
    for series, own in by_series:
        is_mostly_filled = own.groupby("patient_id")["is_filled"].mean() > 0.5
        if is_mostly_filled.any():
            patients = listed(is_mostly_filled.index[is_mostly_filled])
            yield f"Most rows were filled for these patients ({_in_words(series)}): {patients}."


def about_rows(in_file: pd.DataFrame, placed: pd.DataFrame, rows: pd.DataFrame) -> Iterator[str]:
    """Count what was filled and what was not used. `rows` are `placed`, once completed."""
    is_filled, is_alarm, kind = rows["is_filled"], "event" in rows, kind_of(rows)
    if empty := sorted(set(in_file[kind].unique()) - set(rows[kind].unique())):
        yield f"Not scored (no value at any prediction slot): {listed(map(_in_words, empty))}."
    if is_filled.any():
        yield from _about_filling(rows)
    if not is_alarm:
        bounds = placed.reindex(columns=["lower_mg_dl"])["lower_mg_dl"]
        if points := (rows["lower_mg_dl"].notna() & (bounds.isna() | is_filled)).sum():
            yield (
                f"{plural(points, 'row')} without an interval got one of no width, which lowers "
                "both the coverage and the mean width."
            )
    if unused := is_given(in_file).sum() - (~placed["is_filled"]).sum():
        yield (
            f"Not scored: {unused:,} of the file's {is_given(in_file).sum():,} predictions, which "
            "are at no prediction slot of a patient here, or share one with a nearer row."
        )


def method(rows: pd.DataFrame, left_out: dict[str, list[str]]) -> list[Block]:
    filling = "no alarm."
    if "horizon_min" in rows:
        filling = "the last reading repeated; forecasts on a regular stride are scored on it."
    sentences = [
        "Each patient is scored at the prediction slots from their first row to their last. "
        f"There, a missing or blank row is {filling} {rows['is_filled'].sum():,} of "
        f"{len(rows):,} rows were filled. The baselines are judged on the same slots; those that "
        "need fitting are fitted without the patient."
    ]
    if "threshold" in rows:
        sentences.append(
            "Where the file has no decisions, each patient's threshold is the standard operating "
            f"point on the file's other patients, or {PLAIN_THRESHOLD} if they cannot give one."
        )
    people = [{"Id": name, "Reason": reason} for reason, ids in left_out.items() for name in ids]
    return [Text(" ".join(sentences)), Table("Patients and ids that are not scored.", people, 2)]
