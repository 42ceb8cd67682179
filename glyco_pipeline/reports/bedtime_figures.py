"""Figures of the `bedtime` report. `rows` are predictions joined to their outcomes."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from sklearn.metrics import roc_curve

from glyco_pipeline.reports import plotting
from glyco_pipeline.reports.plotting import BLUE, GREY, INK, ORANGE, RED, as_png, new_figure
from glyco_pipeline.reports.units import GlucoseUnit
from glyco_pipeline.settings.sections import SLOT_MIN
from glyco_pipeline.store.model_files import Arrays

_TITLES = {
    "cgm": "CGM, {unit}",
    "rai": "Rai, pmol/kg/min",
    "ra": "Ra, mg/kg/min",
    "glut4": "GLUT4, %",
}
_COLOURS = {"bedtime:thesis": ORANGE, "recent_nights": RED}
_AXIS = "Hours from bedtime"


def _hours(name: str, count: int, step_min: int) -> np.ndarray:
    """The middle of each step."""
    return (np.arange(count) + 0.5 - count * (name == "cgm")) * step_min / 60


def _shares(rows: pd.DataFrame, name: str) -> np.ndarray:
    """Attention as a multiple of an equal share."""
    shares = rows.filter(like=f"attention_{name}_step_").to_numpy(float)
    return shares * shares.shape[1]


@as_png
def roc_curves(rows: pd.DataFrame, models: tuple[str, ...], splits: dict[str, str]) -> Figure:
    figure = new_figure(3.7)
    for axis, (ending, title) in zip(
        figure.subplots(1, len(splits), squeeze=False)[0], splits.items(), strict=True
    ):
        for model in models:
            nights = rows[rows["model"] == model + ending]
            if nights["label"].nunique() > 1:
                curve = roc_curve(nights["label"], nights["score"])[:2]
                colour = _COLOURS.get(model, plotting.model_colour(model))
                axis.plot(*curve, c=colour, label=model)
        axis.plot([0, 1], [0, 1], c=INK, lw=0.7, ls=":")
        axis.set(title=title, xlabel="1 - specificity", ylabel="Sensitivity", aspect=1)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure


@as_png
def worked_examples(panels: dict[str, tuple[str, dict[str, np.ndarray]]]) -> Figure:
    """By its title, each panel's unit and its curves by the minute."""
    figure = new_figure(5)
    axes = figure.subplots(2, (len(panels) + 1) // 2).ravel()
    for axis, (title, (unit, curves)) in zip(axes, panels.items(), strict=True):
        for (label, values), colour in zip(curves.items(), (BLUE, ORANGE), strict=False):
            axis.plot(values, c=colour, label=label)
        axis.set(title=title, xlabel="Minutes", ylabel=unit, ylim=(0, None))
        axis.legend()
    return figure


@as_png
def uncertainty(rows: pd.DataFrame) -> Figure:
    figure, is_right = new_figure(3), rows["decision"] == rows["label"]
    spread, against_risk, by_outcome = figure.subplots(1, 3)
    spread.hist(rows["probability_sd"], 20, color=BLUE)
    spread.set(xlabel="SD over the dropout passes", ylabel="Nights")
    for label, chosen, colour in (("right", is_right, BLUE), ("wrong", ~is_right, RED)):
        risk = rows.loc[chosen, "probability"]
        against_risk.plot(risk, rows.loc[chosen, "probability_sd"], ".", c=colour, ms=4, alpha=0.6)
        by_outcome.hist(risk, np.linspace(0, 1, 21), color=colour, alpha=0.55, label=label)
    against_risk.set(xlabel="Mean risk", ylabel="SD", xlim=(0, 1))
    by_outcome.set(xlabel="Mean risk", ylabel="Nights")
    by_outcome.legend(title="Decision")
    return figure


@as_png
def attention_maps(rows: pd.DataFrame, inputs: Sequence[str], step_min: int) -> Figure:
    figure, rows = new_figure(4.8), rows.sort_values("probability")
    axes = figure.subplots(2, len(inputs), squeeze=False, sharex="col", sharey="row")
    for (heat, mean), name in zip(axes.T, inputs, strict=True):
        shares = _shares(rows, name)
        hours = _hours(name, shares.shape[1], step_min)
        nights = np.arange(len(rows))
        mesh = heat.pcolormesh(hours, nights, shares, cmap="Blues", vmin=0, vmax=2.5)
        heat.set_title(_TITLES[name].partition(",")[0])
        for label, is_low, colour in (("a low followed", True, RED), ("none did", False, GREY)):
            chosen = pd.DataFrame(shares[rows["label"] == is_low], columns=hours)
            mean.plot(hours, chosen.mean(), c=colour, label=label)
        mean.axhline(1, c=INK, lw=0.7, ls=":")
        mean.set_xlabel(_AXIS)
    axes[0, 0].set_ylabel("Nights, by rising risk")
    axes[1, 0].set(ylabel="Mean attention", ylim=(0, None))
    figure.colorbar(mesh, ax=axes[0], extend="max", pad=0.01)
    figure.legend(*mean.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure


@as_png
def examples(
    cases: dict[str, tuple[pd.DataFrame, Arrays] | None],
    inputs: Sequence[str],
    step_min: int,
    unit: GlucoseUnit,
) -> Figure:
    """For each outcome, one night's row and its inputs."""
    figure = new_figure(1.9 * len(cases))
    panels = figure.subfigures(len(cases), squeeze=False)[:, 0]
    for panel, (title, case) in zip(panels, cases.items(), strict=True):
        if case is None:
            panel.suptitle(f"{title}: there was none", x=0.01, ha="left", size=10)
            continue
        row, series = case
        night = row.iloc[0]
        panel.suptitle(
            f"{title}: risk {night['probability']:.2f} ± {night['probability_sd']:.2f}, threshold "
            f"{night['threshold']:.2f}; the night's lowest was {unit.text(night['lowest_mg_dl'])}",
            x=0.01,
            ha="left",
            size=10,
        )
        axes = panel.subplots(1, len(inputs), squeeze=False)[0]
        for axis, name in zip(axes, inputs, strict=True):
            shares, values = _shares(row, name)[0], series[name][0]
            bars = axis.twinx()
            hours = _hours(name, len(shares), step_min)
            bars.fill_between(hours, shares, step="mid", color=BLUE, alpha=0.25, lw=0)
            bars.set(ylim=(0, max(3, shares.max())), yticks=[])
            axis.plot(_hours(name, len(values), SLOT_MIN), values, c=INK, lw=1)
            axis.set(ylabel=_TITLES[name].format(unit=unit), xlabel=_AXIS)
            if name == "cgm":
                plotting.glucose_ticks(axis.yaxis, unit)
    return figure
