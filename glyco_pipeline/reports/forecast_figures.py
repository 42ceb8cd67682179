"""Figures of a forecast's report. `pairs` are forecasts joined to their readings."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from glyco_pipeline.prepare.grid import SLOT
from glyco_pipeline.reports.plotting import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    RED,
    as_png,
    glucose_ticks,
    new_figure,
)
from glyco_pipeline.reports.units import GlucoseUnit
from glyco_pipeline.scoring.error_grids import CLARKE_LINES, PARKES_ABOVE, PARKES_BELOW

_SHOWN = pd.Timedelta(hours=36)
_CHANCE_EDGES = [0, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 1]
_METHOD_COLOURS = {"network": BLUE, "adaptive_weight": ORANGE, "remain": RED}
_GRIDS = {
    "Clarke": (
        CLARKE_LINES,
        {"A": [(25, 30)], "B": [(375, 250), (275, 365)], "C": [(150, 370), (163, 15)],
         "D": [(25, 125), (375, 120)], "E": [(25, 370), (375, 25)]},
    ),
    "Parkes": (
        (*PARKES_ABOVE, *PARKES_BELOW),
        {"A": [(20, 20)], "B": [(375, 235), (235, 375)], "C": [(145, 375), (375, 130)],
         "D": [(70, 375), (375, 35)], "E": [(18, 375)]},
    ),
}  # fmt: skip


@as_png
def traces(pairs: pd.DataFrame, titles: dict[str, str], unit: GlucoseUnit) -> Figure:
    """The first hours of each named patient, at one horizon."""
    figure = new_figure(0.6 + 2 * len(titles))
    axes = figure.subplots(len(titles), squeeze=False, sharex=True)[:, 0]
    for axis, (patient, title) in zip(axes, titles.items(), strict=True):
        rows = pairs[pairs["patient_id"] == patient].drop_duplicates("slot").set_index("slot")
        start = rows.index.min()
        rows = rows.reindex(pd.date_range(start, start + _SHOWN, freq=SLOT))
        hours = (rows.index - start.normalize()) / pd.Timedelta(hours=1)
        # A line needs neighbours, which a 15-minute sensor's forecasts lack.
        drawn = rows.filter(like="mg_dl").interpolate(limit=2, limit_area="inside")
        band = drawn["lower_mg_dl"], drawn["upper_mg_dl"]
        axis.fill_between(hours, *band, color=BLUE, alpha=0.15, lw=0, label="prediction interval")
        axis.plot(hours, drawn["forecast_mg_dl"], c=BLUE, lw=1.1, label="forecast")
        axis.plot(hours, rows["glucose_mg_dl"], ".", c=INK, ms=2.5, label="reading")
        if "method" in rows:
            fallback = rows["forecast_mg_dl"].where(rows["method"] != "network")
            axis.plot(hours, fallback, "o", c=ORANGE, ms=3, label="fallback")
        axis.set(title=f"{title}: {patient[:40]}", ylabel=unit.name)
        glucose_ticks(axis.yaxis, unit)
    axes[-1].set_xlabel("Hours from the first scored day's midnight")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


@as_png
def around_gap(
    slots: pd.DataFrame, forecasts: pd.DataFrame, end: pd.Timestamp, unit: GlucoseUnit
) -> Figure:
    """`slots` have `time`, `observed_mg_dl` and `filled_mg_dl`, and a gap ends at `end`."""
    figure = new_figure(3.2)
    axis = figure.subplots()

    def dots(times: pd.Series, values: pd.Series, colour: str, label: str, size: int = 4) -> None:
        axis.plot(
            (times - end) / pd.Timedelta(hours=1), values, "o", c=colour, ms=size, label=label
        )

    dots(slots["time"], slots["observed_mg_dl"], INK, "reading", 2)
    dots(slots["time"], slots["filled_mg_dl"], GREEN, "filled, as later forecasts see it", 2)
    for method, colour in _METHOD_COLOURS.items():
        rows = forecasts[forecasts["method"] == method]
        times = rows["time"] + pd.to_timedelta(rows["horizon_min"], unit="min")
        dots(times, rows["forecast_mg_dl"], colour, method.replace("_", " "))
    axis.set(xlabel="Hours from the first reading after the gap", ylabel=unit.name)
    glucose_ticks(axis.yaxis, unit)
    figure.legend(loc="outside lower center", ncols=5)
    return figure


@as_png
def reliability(pairs: pd.DataFrame, limit: float) -> Figure:
    by_horizon, figure = list(pairs.groupby("horizon_min")), new_figure(3.6)
    axes = figure.subplots(1, len(by_horizon), squeeze=False)[0]
    for axis, (minutes, rows) in zip(axes, by_horizon, strict=True):
        rows = rows[["probability_hypo"]].assign(was_low=rows["glucose_mg_dl"] < limit)
        bins = rows.groupby(pd.cut(rows["probability_hypo"], _CHANCE_EDGES, include_lowest=True))
        axis.plot([0, 1], [0, 1], c=GREY, lw=0.8, ls="--")
        axis.plot(*bins.mean().to_numpy().T, ".-", c=BLUE)
        for point, count in zip(bins.mean().to_numpy(), bins.size(), strict=True):
            if point[0] > 0.03:  # the lower ones would overlap
                axis.annotate(f"{count:,}", point, (4, -9), textcoords="offset points", size=7)
        axis.set(title=f"{minutes} min", xlabel="Chance of a low", ylabel="Share that were low")
    return figure


@as_png
def error_grids(pairs: pd.DataFrame, unit: GlucoseUnit) -> Figure:
    by_horizon = list(pairs.groupby("horizon_min"))
    figure = new_figure(4.3 * len(by_horizon))
    axes = figure.subplots(len(by_horizon), 2, squeeze=False)
    edges = np.arange(0, 405, 4) - 0.5
    for row, (minutes, rows) in zip(axes, by_horizon, strict=True):
        y, x = (rows[name].clip(upper=400) for name in ("forecast_mg_dl", "glucose_mg_dl"))
        density = np.log1p(np.histogram2d(y, x, [edges, edges])[0])
        for axis, (name, (lines, letters)) in zip(row, _GRIDS.items(), strict=True):
            shades = np.ma.masked_equal(density, 0)
            axis.pcolormesh(edges, edges, shades, cmap="Blues", vmin=-0.3 * density.max())
            for line in lines:
                axis.plot(*np.array(line).T, c=INK, lw=0.8)
            for letter, places in letters.items():
                for place in places:
                    axis.text(*place, letter, c=RED, size=11, ha="center", va="center")
            axis.set(title=f"{name}, {minutes} min", xlim=(0, 400), ylim=(0, 400), aspect=1)
            axis.set(xlabel=f"Reading, {unit}", ylabel=f"Forecast, {unit}")
            glucose_ticks(axis.xaxis, unit)
            glucose_ticks(axis.yaxis, unit)
    return figure
