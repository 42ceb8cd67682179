"""The cohort report's tables. `metrics` is always a frame from `consensus_metrics`."""

from collections.abc import Callable
from functools import partial

import pandas as pd

from glyco_pipeline.readers.files import POOLED_ID
from glyco_pipeline.reports.blocks import UNDEFINED, Table, number
from glyco_pipeline.reports.drawings import range_names
from glyco_pipeline.reports.units import GlucoseUnit
from glyco_pipeline.scoring import cohort_metrics as consensus
from glyco_pipeline.scoring.cohort_metrics import HIGH, LOW, VERY_HIGH, VERY_LOW

Style = Callable[[float], str]
PERIODS = {"all": "24 hours", "day": "Day", "night": "Night"}
whole: Style = partial(number, style=",.0f")
tenths: Style = partial(number, style=",.1f")
hundredths: Style = partial(number, style=".2f")
_EVENT_NAMES = {
    "low_level_1": "Low, level 1",
    "low_level_2": "Low, level 2",
    "extended_low": "Extended low",
    "high_level_1": "High, level 1",
    "high_level_2": "High, level 2",
}


def by_person(metrics: pd.DataFrame) -> pd.DataFrame:
    return metrics.xs("all", level="period").drop(POOLED_ID)


def median_and_quartiles(values: pd.Series, style: Style) -> str:
    values = values.dropna()
    if len(values) < 2:
        return style(values.iloc[0]) if len(values) else UNDEFINED
    return "{1} ({0} to {2})".format(*map(style, values.quantile([0.25, 0.5, 0.75])))


def count_and_share(count: int, total: int) -> str:
    if total == 1:
        return "yes" if count else "no"
    return f"{count:,} ({count / total:.0%})"


def shortfall(person: pd.Series) -> str:
    """What the recording lacks by the consensus, judged on the figures as they are shown."""
    flags = {
        f"under {consensus.LEAST_DAYS} days": round(person["days"], 1) < consensus.LEAST_DAYS,
        f"wear under {consensus.LEAST_WEAR_PERCENT}%": round(person["wear_percent"], 1)
        < consensus.LEAST_WEAR_PERCENT,
    }
    return ", ".join(flag for flag, is_raised in flags.items() if is_raised)


def _glucose_metrics(unit: GlucoseUnit) -> dict[str, tuple[str, Style]]:
    ranges = range_names(unit)
    tight = f"{unit.number(LOW)} to {unit.text(consensus.TIGHT)}"
    return {
        "very_high_percent": (f"Very high, {ranges['very_high']} {unit}, %", tenths),
        "high_percent": (f"High, {ranges['high']} {unit}, %", tenths),
        "time_in_range_percent": (f"In range, {ranges['time_in_range']} {unit}, %", tenths),
        "tight_range_percent": (f"In tight range, {tight}, %", tenths),
        "low_percent": (f"Low, {ranges['low']} {unit}, %", tenths),
        "very_low_percent": (f"Very low, {ranges['very_low']} {unit}, %", tenths),
        "mean_mg_dl": (f"Mean glucose, {unit}", unit.number),
        "sd_mg_dl": (f"Standard deviation, {unit}", unit.number),
        "cv_percent": ("Coefficient of variation (CV), %", tenths),
        "gmi_percent": ("Glucose management indicator (GMI), %", tenths),
        "gri": ("Glycemia risk index (GRI)", tenths),
    }


def _clinical_cells(clinical: pd.DataFrame, people: int) -> list[tuple[str, str]]:
    cells = []
    for name, column in clinical.groupby("name", sort=False):
        numbers, classes = column["number"].dropna(), column["category"].dropna()
        if len(numbers):
            style = hundredths if numbers.abs().median() < 2 else tenths
            cells.append((name, median_and_quartiles(numbers, style)))
        for category, count in classes.value_counts().sort_index().items():
            cells.append((f"{name}: {category}", count_and_share(count, people)))
        if unknown := people - len(numbers) - len(classes):
            cells.append((f"{name}: not given", count_and_share(unknown, people)))
    return cells


def characteristics_table(
    metrics: pd.DataFrame, traits: dict[str, int], clinical: pd.DataFrame, unit: GlucoseUnit
) -> Table:
    """The table that a paper opens with. `traits` counts the people of whom something holds."""
    people = by_person(metrics)
    measures = {
        "days": ("Days from first reading to last", tenths),
        "wear_percent": ("Sensor wear, %", tenths),
        "readings": ("Readings", whole),
        **(_glucose_metrics(unit) if len(people) > 1 else {}),  # else the pooled table has them
    }
    cells = [
        ("People", whole(len(people))),
        *_clinical_cells(clinical[clinical["patient_id"].isin(people.index)], len(people)),
        *((trait, count_and_share(count, len(people))) for trait, count in traits.items()),
        *(
            (label, median_and_quartiles(people[metric], style))
            for metric, (label, style) in measures.items()
        ),
    ]
    return Table(
        "Number of people (share), or median over people (first to third quartile)."
        if len(people) > 1
        else "The recording.",
        [{"Characteristic": label, "Value": value} for label, value in cells],
        key="characteristics",
        is_compact=True,
    )


def period_table(metrics: pd.DataFrame, unit: GlucoseUnit) -> Table:
    measures = _glucose_metrics(unit) | {
        "wear_percent": ("Sensor wear, %", tenths),
        "readings": ("Readings", whole),
    }
    pooled = metrics.loc[POOLED_ID]
    rows = [
        {"Metric": label}
        | {title: style(pooled.at[period, metric]) for period, title in PERIODS.items()}
        for metric, (label, style) in measures.items()
    ]
    return Table("All readings pooled.", rows, key="consensus_metrics", is_compact=True)


def targets_table(metrics: pd.DataFrame, unit: GlucoseUnit) -> Table:
    people = by_person(metrics)
    under = people["very_low_percent"] + people["low_percent"]
    over = people["very_high_percent"] + people["high_percent"]
    targets = {
        "In range over 70% of the time": people["time_in_range_percent"] > 70,
        f"Under {unit.text(LOW)} less than 4%": under < 4,
        f"Under {unit.text(VERY_LOW)} less than 1%": people["very_low_percent"] < 1,
        f"Over {unit.text(HIGH)} less than 25%": over < 25,
        f"Over {unit.text(VERY_HIGH)} less than 5%": people["very_high_percent"] < 5,
        "CV at most 36%": people["cv_percent"] <= 36,
    }
    heading = "People who meet it" if len(people) > 1 else "Met"
    rows = [
        {"Target": target, heading: count_and_share(is_met.sum(), len(people))}
        for target, is_met in targets.items()
    ]
    caption = "The consensus targets for most adults. Pregnancy and old age have others."
    return Table(caption, rows, is_compact=True)


def events_table(metrics: pd.DataFrame, unit: GlucoseUnit) -> Table:
    pooled, people, rows = metrics.loc[POOLED_ID], by_person(metrics), []
    for event, kind in consensus.EVENT_KINDS.items():
        length = "over 120" if event == "extended_low" else kind.least_min
        side = "under" if kind.is_low else "over"
        rates = pooled[f"{event}_per_day"]
        row = {
            "Event": f"{_EVENT_NAMES[event]}: {length} min {side} {unit.text(kind.limit_mg_dl)}",
            "Events": whole(pooled.at["all", f"{event}_events"]),
            "Rate": hundredths(rates["all"]),
            "By day": hundredths(rates["day"]),
            "By night": hundredths(rates["night"]),
            "Mean length, min": whole(pooled.at["all", f"{event}_mean_min"]),
        }
        if len(people) > 1:
            affected = (people[f"{event}_events"] > 0).sum()
            row["People with one"] = count_and_share(affected, len(people))
            row["Rate over people"] = median_and_quartiles(people[f"{event}_per_day"], hundredths)
        rows.append(row)
    return Table("Rates are per 24 hours of data, also by day and by night.", rows, key="events")


def people_table(people: pd.DataFrame, unit: GlucoseUnit) -> Table:
    rows = [
        {
            "Person": name,
            "Days": tenths(person["days"]),
            "Wear, %": tenths(person["wear_percent"]),
            "Very low, %": tenths(person["very_low_percent"]),
            "Low, %": tenths(person["low_percent"]),
            "In range, %": tenths(person["time_in_range_percent"]),
            "High, %": tenths(person["high_percent"]),
            "Very high, %": tenths(person["very_high_percent"]),
            f"Mean, {unit}": unit.number(person["mean_mg_dl"]),
            "CV, %": tenths(person["cv_percent"]),
            "GMI, %": tenths(person["gmi_percent"]),
            "GRI": whole(person["gri"]),
            "Lows a day": hundredths(person["low_level_1_per_day"]),
            "Highs a day": hundredths(person["high_level_1_per_day"]),
        }
        for name, person in people.iterrows()
    ]
    return Table("Over 24 hours. metrics.csv has each person's days and nights too.", rows)
