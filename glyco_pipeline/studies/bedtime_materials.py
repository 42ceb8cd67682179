"""The thesis's chapter 5 on our data: the days used, the imputation, and the simulated curves."""

import math

import numpy as np
import pandas as pd

from glyco_pipeline.physiology.insulin import absorb_insulin
from glyco_pipeline.physiology.meals import glucose_appearance
from glyco_pipeline.physiology.signalling import signal
from glyco_pipeline.prepare.splits import start_of_testing
from glyco_pipeline.reports import bedtime_figures
from glyco_pipeline.reports.blocks import Block, Figure, Folded, Table, number
from glyco_pipeline.reports.units import GlucoseUnit
from glyco_pipeline.store.warehouse import Cohort
from glyco_pipeline.studies.bedtime_network import imputed
from glyco_pipeline.tasks.bedtime import BedtimeTask

_RECORDS = {
    "Basal rates": ("basal", "time"),
    "Temporary rates": ("temp_basal", "start_time"),
    "Boluses": ("boluses", "start_time"),
    "Meals": ("meals", "time"),
}
_NEIGHBOURS = (3, 5, 7, 10)
_MOST_IMPUTED_DAYS = 500  # the time grows with their square


def count_days(task: BedtimeTask, patient: Cohort) -> list[dict[str, object]]:
    """One patient's earlier and later days, before and after those with long gaps are left out."""
    settings, evenings, readings = task.settings, task.evenings(patient), patient.table("glucose")
    days, rows = evenings.series["cgm"], evenings.rows
    is_low = np.fmin.reduce(days[:, : settings.night_slots], axis=1) < task.preparation.hypo_mg_dl
    rows = rows.assign(
        missing=np.isnan(days).sum(axis=1),
        has_low_reading=np.append(is_low[1:], False),  # a night opens the next bedtime's day
        is_kept=rows["is_usable"] & rows["has_low"].notna(),
    )
    first = readings["time"].min() + pd.Timedelta(days=1)
    last = readings["time"].max() - pd.Timedelta(hours=settings.night_hours)
    rows = rows[rows["time"].between(first, last) | rows["is_kept"]]
    start = start_of_testing(readings, settings.test_days)
    are_later = {k: patient.table(table)[time] >= start for k, (table, time) in _RECORDS.items()}
    is_second = settings.is_in_second_cohort(patient.patients[0])
    return [
        {
            "Patient": patient.patients[0],
            "Part": "second cohort" if is_second else "later" if is_later else "earlier",
            "Days": len(some),
            "Slots missing": some["missing"].sum(),
            **{title: (flags == is_later).sum() for title, flags in are_later.items()},
            "Lows": some["has_low_reading"].sum(),
            "Days kept": some["is_kept"].sum(),
            "Lows kept": int(some.loc[some["is_kept"], "has_low"].sum()),
        }
        for is_later in (False, True)
        for some in [rows[rows["is_later"] == is_later]]
    ]


def _days(task: BedtimeTask, cohort: Cohort) -> list[Block]:
    counts = pd.DataFrame(row for _, one in cohort.one_by_one() for row in count_days(task, one))

    def table(caption: str, keys: list[str]) -> Table:
        sums = counts.groupby(keys).sum(numeric_only=True)
        rates = {
            "Rate": sums["Lows"] / sums["Days"],
            "Rate kept": sums["Lows kept"] / sums["Days kept"],
        }
        cells = sums.map("{:,}".format).assign(**{k: v.map(number) for k, v in rates.items()})
        return Table(caption, cells.reset_index().to_dict("records"), len(keys))

    return [
        table(
            "Days and the lows that followed, before and after leaving out those with long gaps "
            "(the thesis's Table 3). It kept 352 of 526 earlier days, with a low after 0.321, and "
            "77 of 110 later ones, with 0.195.",
            ["Part"],
        ),
        table("For each patient (its Tables 2 and 7).", ["Patient", "Part"]),
    ]


def _imputation(task: BedtimeTask, cohort: Cohort, unit: GlucoseUnit) -> Table:
    nights = task.nights(cohort)
    stride = math.ceil(len(nights.rows) / _MOST_IMPUTED_DAYS)
    nights = nights.where(nights.rows.index % stride == 0)
    rows = [
        {
            "Neighbours": str(count),
            "Variance": f"{values.var():,.3f}",
            "Mean": f"{values.mean():.3f}",
        }
        for count in _NEIGHBOURS
        for filled in [imputed(nights, nights.series["cgm"], count)]
        for values in [unit.convert(filled.series["cgm"])]
    ]
    caption = (
        f"Glucose in {unit} on {len(nights.rows):,} days, once their gaps are filled from that "
        "many others (the thesis's Table 4). It took 3, which kept the most variance."
    )
    return Table(caption, rows, is_compact=True)


def _given(minutes: int, amounts: dict[int, float]) -> np.ndarray:
    return np.bincount(list(amounts), list(amounts.values()), minutes + 1)


def _worked_examples() -> Figure:
    insulin = absorb_insulin(np.zeros(721), _given(720, {0: 2.5, 180: 10, 420: 6.5}), 75)
    one_meal = glucose_appearance(_given(120, {0: 30}), 85)
    three_meals = glucose_appearance(_given(360, {0: 25, 120: 10, 240: 17}), 85)
    glut4 = signal(np.where(np.arange(61) < 15, 1e-5, 0))[:, -1]
    under_skin = {"Isc1": insulin.states[:, 0], "Isc2": insulin.states[:, 1]}
    panels = {
        "30 g eaten, at 85 kg": ("mg/kg/min", {"Ra": one_meal}),
        "25, 10 and 17 g": ("mg/kg/min", {"Ra": three_meals}),
        "Insulin at 10 µM for 15 min": ("%", {"Surface GLUT4": glut4}),
        "2.5, 10 and 6.5 U, at 75 kg": ("pmol/kg", under_skin),
        "Those doses appearing": ("pmol/kg/min", {"Rai": insulin.appearance_pmol_kg_min}),
        "Those doses in plasma": ("pmol/L", {"I": insulin.plasma_pmol_l}),
    }
    caption = (
        "Simulated, with the amounts of the thesis's Figures 21 to 25. The times of the second and "
        "third meal and dose are ours."
    )
    return Figure(caption, bedtime_figures.worked_examples(panels))


def materials(task: BedtimeTask, cohort: Cohort, unit: GlucoseUnit) -> list[Block]:
    """`cohort` is the people on whom the thesis's network was scored."""
    return [
        Folded(
            "The days used, and their gaps", [*_days(task, cohort), _imputation(task, cohort, unit)]
        ),
        Folded("The physiological models at work", [_worked_examples()]),
    ]
