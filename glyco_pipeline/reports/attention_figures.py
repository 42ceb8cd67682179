"""Figures of the `night_attention` report."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from glyco_pipeline.prepare.night_windows import NightWindowing
from glyco_pipeline.reports.blocks import Evidence
from glyco_pipeline.reports.plotting import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    RED,
    as_png,
    glucose_ticks,
    model_colour,
    new_figure,
)
from glyco_pipeline.reports.units import GlucoseUnit
from glyco_pipeline.settings.sections import SLOT_MIN


@as_png
def by_horizon(evidence: Evidence, models: list[str], horizons: list[int]) -> Figure:
    figure = new_figure(3.3)
    panels = {"roc_auc": "All windows", "roc_auc_in_range": "Not yet low"}
    for axis, (metric, title) in zip(
        figure.subplots(1, 2, sharey=True), panels.items(), strict=True
    ):
        for model in models:
            scores = [evidence.scores(model, "hypo", horizon_min=minutes) for minutes in horizons]
            values = [at_horizon.value(metric) for at_horizon in scores]
            axis.plot(horizons, values, ".-", c=model_colour(model), label=model)
            if model == evidence.study:
                low, high = np.array([at_horizon.interval(metric) for at_horizon in scores]).T
                axis.fill_between(horizons, low, high, color=BLUE, alpha=0.12, lw=0)
        axis.set(title=title, xlabel="Horizon, minutes", ylabel="ROC AUC", xticks=horizons)
        axis.grid(axis="y", alpha=0.3)
    figure.legend(*axis.get_legend_handles_labels(), loc="outside lower center", ncols=len(models))
    return figure


@as_png
def rates_by_horizon(evidence: Evidence, horizons: list[int]) -> Figure:
    figure = new_figure(2.8)
    axis = figure.subplots()
    scores = [evidence.scores(evidence.study, "hypo", horizon_min=minutes) for minutes in horizons]
    for metric, shift, colour in (("sensitivity", -0.2, BLUE), ("specificity", 0.2, ORANGE)):
        values = [at_horizon.value(metric) for at_horizon in scores]
        axis.bar(np.arange(len(horizons)) + shift, values, 0.4, color=colour, label=metric)
    axis.set_xticks(range(len(horizons)), map(str, horizons))
    axis.set(xlabel="Horizon, minutes", ylim=(0, 1))
    axis.grid(axis="y", alpha=0.3)
    figure.legend(loc="outside lower center", ncols=2)
    return figure


@as_png
def night_profile(profile: pd.DataFrame, windowing: NightWindowing, unit: GlucoseUnit) -> Figure:
    figure = new_figure(3)
    level, lows = figure.subplots(1, 2, sharex=True)
    for has_low, rows in profile.groupby("has_low"):
        colour, label = (RED, "nights with a low") if has_low else (GREY, "nights without")
        level.plot(rows["minute"], rows["mean_mg_dl"], c=colour, label=label)
        if has_low:
            lows.plot(rows["minute"], 100 * rows["share_low"], c=colour)
    minutes = range(0, windowing.span // pd.Timedelta(minutes=1) + 1, 120)
    start = pd.Timestamp(f"2000-01-01 {windowing.start}")
    level.set_xticks(minutes, [f"{start + pd.Timedelta(minutes=at):%H:%M}" for at in minutes])
    level.set(title="Mean glucose", ylabel=unit.name)
    lows.set(title="Readings below the limit", ylabel="%", ylim=(0, None))
    glucose_ticks(level.yaxis, unit)
    figure.legend(loc="outside lower center", ncols=2)
    return figure


def outcomes_of(rows: pd.DataFrame, windowing: NightWindowing) -> dict[str, pd.DataFrame]:
    """Complete windows that are not yet low, by what came of the shortest horizon's decision."""
    rows = rows[rows["is_in_range"] & (rows[windowing.inputs] > 0).all(axis=1)]
    is_low = rows[windowing.labels[0]].astype(bool)
    is_on = rows[f"decision_{windowing.horizons_min[0]}_min"].astype(bool)
    return {
        "Low foreseen": rows[is_low & is_on],
        "Low missed": rows[is_low & ~is_on],
        "False warning": rows[~is_low & is_on],
        "Rightly quiet": rows[~is_low & ~is_on],
    }


def _shares(rows: pd.DataFrame, minutes: int) -> tuple[np.ndarray, pd.DataFrame]:
    shares = rows.filter(like=f"attention_{minutes}_min_lag_")
    return -SLOT_MIN * np.arange(shares.shape[1]), shares


@as_png
def mean_attention(rows: pd.DataFrame, windowing: NightWindowing) -> Figure:
    """`rows` are the network's predictions, joined to their labelled windows."""
    figure = new_figure(3.1)
    for axis, at in zip(figure.subplots(1, 2, sharey=True), (0, -1), strict=True):
        is_low = rows[windowing.labels[at]].astype(bool)
        groups = {
            "a low follows": (is_low & rows["is_in_range"], BLUE),
            "no low follows": (~is_low & rows["is_in_range"], GREY),
            "already low": (~rows["is_in_range"], RED),
        }
        for label, (chosen, colour) in groups.items():
            lags, shares = _shares(rows[chosen], windowing.horizons_min[at])
            axis.plot(lags, shares.mean(), ".-", c=colour, label=label)
        axis.axhline(1 / len(lags), c=INK, lw=0.7, ls=":", label="equal shares")
        axis.set(title=f"{windowing.horizons_min[at]}-minute network", ylabel="Share of attention")
        axis.set_xlabel("Minutes from the prediction")
    axis.set_ylim(bottom=0)
    figure.legend(*axis.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


@as_png
def attention_examples(rows: pd.DataFrame, windowing: NightWindowing, unit: GlucoseUnit) -> Figure:
    """Of each outcome, the window with the median probability, so that none is hand-picked."""
    figure, minutes = new_figure(2.8), windowing.horizons_min[0]
    outcomes = outcomes_of(rows, windowing)
    for axis, (title, chosen) in zip(figure.subplots(1, 4), outcomes.items(), strict=True):
        ranked = chosen.sort_values(f"probability_{minutes}_min")
        if ranked.empty:
            axis.set(title=f"{title}: none", xticks=[], yticks=[])
            continue
        example = ranked.iloc[[len(ranked) // 2]]
        lags, shares = _shares(example, minutes)
        bars = axis.twinx()
        bars.bar(lags, shares.iloc[0], 4, color=BLUE, alpha=0.3)
        bars.set(ylim=(0, 1), yticks=[])
        glucose = example[windowing.inputs].to_numpy()[0, ::-1]
        axis.plot(-SLOT_MIN * np.arange(len(glucose)), glucose, ".-", c=INK)
        axis.axhline(windowing.limit_mg_dl, c=RED, lw=0.8, ls="--")
        chance = example[f"probability_{minutes}_min"].iloc[0]
        axis.set(title=f"{title}, p = {chance:.2g}", xlabel="Minutes", ylabel=unit.name)
        glucose_ticks(axis.yaxis, unit)
    return figure
