"""Figures of an alarm study."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from glyco_pipeline.reports.blocks import Evidence
from glyco_pipeline.reports.plotting import (
    BLUE,
    GREEN,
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
from glyco_pipeline.scoring.baselines import BASELINES
from glyco_pipeline.settings.sections import EVENTS, SLOT_MIN, Preparation

EVENT_NAMES = {"hypo": "Lows", "hyper": "Highs"}
_NOTICES_MIN = (5, 15, 30)
_MOST_FALSE_ALARMS = 4
_ALARM_MARKS: dict[str, dict[str, Any]] = {
    "true": {"marker": "v", "color": GREEN, "label": "alarm, episode followed"},
    "false": {"marker": "x", "color": INK, "label": "false alarm"},
    "unknown": {"marker": ".", "color": GREY, "label": "alarm before a gap"},
}


def _say_if_empty(axis: Any, is_empty: bool) -> None:
    if is_empty:
        axis.text(0.5, 0.5, "none in this data", ha="center", color=GREY, transform=axis.transAxes)


@as_png
def precision_recall(evidence: Evidence) -> Figure:
    figure = new_figure(3.1 * len(evidence.events))
    curves = evidence.main_rows("precision_recall", [evidence.study, *BASELINES])
    scopes = {"all": ("all windows", ""), "in_range": ("reading still in range", "_in_range")}
    axes = figure.subplots(len(evidence.events), 2, squeeze=False).flat
    for axis, (event, scope) in zip(axes, product(evidence.events, scopes), strict=True):
        title, suffix = scopes[scope]
        chosen = curves[(curves["event"] == event) & (curves["windows"] == scope)]
        for model, curve in chosen.groupby("model"):
            area = evidence.scores(model, event).text(f"average_precision{suffix}")
            label = f"{model}, AP {area}"
            axis.plot(curve["recall"], curve["precision"], c=model_colour(model), label=label)
        axis.set(title=f"{EVENT_NAMES[event]}: {title}", xlabel="Recall", ylabel="Precision")
        axis.set(xlim=(0, 1), ylim=(0, 1.02))
        _say_if_empty(axis, chosen.empty)
        if not chosen.empty:
            axis.legend(loc="lower left" if scope == "all" else "upper right")
    return figure


@as_png
def lead_times(evidence: Evidence) -> Figure:
    figure = new_figure(3.1)
    episodes, rules = evidence.main_rows("episodes", [evidence.study, "trend"]), evidence.scoring
    episodes = episodes[episodes["is_scored"]]
    leads = np.arange(rules.max_lead_slots + 1) * SLOT_MIN
    for axis, event in zip(
        figure.subplots(1, len(evidence.events), squeeze=False).flat, evidence.events, strict=True
    ):
        chosen = episodes[episodes["event"] == event]
        counted = (rules.min_lead_slots - 0.5) * SLOT_MIN, leads[-1] + SLOT_MIN / 2
        axis.axvspan(*counted, color=GREEN, alpha=0.08, lw=0, label="counts as warned")
        for shift, model in ((-1, evidence.study), (1, "trend")):
            counts = chosen.loc[chosen["model"] == model, "lead_min"].value_counts()
            heights = counts.reindex(leads, fill_value=0)
            axis.bar(leads + shift, heights, 2, color=model_colour(model), label=model)
        axis.set_xticks(leads, ["none", *leads[1:]])
        axis.set(title=EVENT_NAMES[event], xlabel="Notice, minutes", ylabel="Episodes")
        axis.locator_params(axis="y", integer=True)
        _say_if_empty(axis, chosen.empty)
    figure.legend(*axis.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


@as_png
def day_against_night(evidence: Evidence) -> Figure:
    figure = new_figure(3.0)
    for axis, event in zip(figure.subplots(1, 2, sharey=True), EVENTS, strict=True):
        for place, period in enumerate(("day", "night")):
            series = [
                ("all-day model", BLUE, evidence.scores(evidence.study, event, period)),
                (
                    "model of that period",
                    GREEN,
                    evidence.scores(evidence.study, event, period, period),
                ),
                ("trend", ORANGE, evidence.scores("trend", event, period)),
            ]
            for shift, (label, colour, scores) in zip((-0.2, 0, 0.2), series, strict=True):
                axis.plot([place + shift] * 2, scores.interval("warning_f1"), c=colour)
                value = scores.value("warning_f1")
                axis.plot(place + shift, value, "o", c=colour, label=None if place else label)
        axis.set_xticks([0, 1], ["By day", "By night"])
        axis.set(title=EVENT_NAMES[event], xlim=(-0.5, 1.5), ylabel="Warning F1")
        axis.grid(axis="y", alpha=0.3)
    axis.set_ylim(bottom=0)
    figure.legend(*axis.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


@as_png
def trace(
    slots: pd.DataFrame,
    episodes: pd.DataFrame,
    alarms: pd.DataFrame,
    names: list[tuple[str, str]],
    preparation: Preparation,
    unit: GlucoseUnit,
) -> Figure:
    """Glucose above; below it one lane of alarms for each model and event."""
    figure = new_figure(3.9)
    glucose, lanes = figure.subplots(2, sharex=True, height_ratios=(3, 1.1))
    shades = {"hypo": RED, "hyper": ORANGE}
    # Months of episodes outside the picture would each cost two patches.
    ends = episodes["time"] + pd.to_timedelta(episodes["duration_min"], unit="min")
    episodes = episodes[(episodes["time"] <= slots["time"].max()) & (ends >= slots["time"].min())]
    for axis in (glucose, lanes):
        full_height = {"transform": axis.get_xaxis_transform(), "lw": 0}
        axis.fill_between(slots["time"], 1, where=slots["is_night"], color="#e9edf3", **full_height)
        for episode in episodes.itertuples():
            end = episode.time + pd.Timedelta(minutes=episode.duration_min)
            axis.axvspan(episode.time, end, color=shades[episode.event], alpha=0.28, lw=0)
    events = sorted({event for _, event in names}, reverse=True)
    for event in events:
        glucose.axhline(preparation.limit(event), color=shades[event], lw=0.8, ls="--")
    glucose.plot(
        slots["time"], slots["observed_mg_dl"].where(slots["is_kept"]), ".-", c=INK, ms=1.5, lw=0.9
    )
    glucose.plot(slots["time"], slots["observed_mg_dl"].mask(slots["is_kept"]), ".", c=GREY, ms=1.5)
    glucose_ticks(glucose.yaxis, unit)
    glucose.set(ylabel=unit.name, xlim=(slots["time"].iloc[0], slots["time"].iloc[-1]))

    for lane, (model, event) in enumerate(names):
        sounded = alarms[(alarms["model"] == model) & (alarms["event"] == event)]
        for verdict, mark in _ALARM_MARKS.items():
            times = sounded.loc[sounded["verdict"] == verdict, "time"]
            lanes.plot(times, [lane] * len(times), ls="", ms=5, **mark)
    lanes.set_yticks(range(len(names)), [f"{m}, {EVENT_NAMES[e].lower()}" for m, e in names])
    lanes.set_ylim(-0.7, len(names) - 0.3)
    lanes.xaxis.set_major_formatter(
        dates.ConciseDateFormatter(lanes.xaxis.get_major_locator(), show_offset=False)
    )
    handles = [
        *(Patch(color=shades[e], alpha=0.28, label=EVENT_NAMES[e].lower()) for e in events),
        Patch(color="#e9edf3", label="asleep"),
        *(Line2D([], [], ls="", **mark) for mark in _ALARM_MARKS.values()),
    ]
    figure.legend(handles=handles, loc="outside lower center", ncols=6)
    return figure


@as_png
def trade_off(evidence: Evidence) -> Figure:
    figure, curves = new_figure(2.8 * len(evidence.events)), evidence.tables["trade_off"]
    episodes = evidence.tables["episodes"].query("is_scored and trained_on == 'all'")
    notices = [at for at in _NOTICES_MIN if at <= evidence.scoring.max_lead_slots * SLOT_MIN]
    axes = figure.subplots(
        len(evidence.events), len(notices), sharex=True, sharey=True, squeeze=False
    ).flat
    for axis, (event, notice) in zip(axes, product(evidence.events, notices), strict=True):
        chosen = curves[(curves["event"] == event) & (curves["notice_min"] == notice)]
        for model, curve in chosen.groupby("model"):
            colour = model_colour(model)
            axis.plot(curve["false_alarms_per_day"], curve["recall"], c=colour, label=model)
            leads = episodes.loc[
                (episodes["model"] == model) & (episodes["event"] == event), "lead_min"
            ]
            rate = evidence.scores(model, event).value("false_alarms_per_day")
            axis.plot(rate, (leads >= notice).mean(), "o", c=colour)
        axis.set(title=f"{EVENT_NAMES[event]}, {notice} minutes' notice", ylim=(0, 1))
        axis.set(xlim=(0, _MOST_FALSE_ALARMS), xlabel="False alarms a day", ylabel="Share warned")
        _say_if_empty(axis, chosen["recall"].isna().all())
        axis.label_outer()
        axis.grid(alpha=0.3)
    figure.legend(*axis.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure


@as_png
def reliability(evidence: Evidence) -> Figure:
    figure, bins = new_figure(3.6), evidence.tables["reliability"]
    for axis, event in zip(figure.subplots(1, 2), EVENTS, strict=True):
        points = bins[bins["event"] == event]
        axis.plot([0, 1], [0, 1], c=GREY, lw=0.8, ls="--")
        axis.plot(points["predicted"], points["observed"], ".-", c=BLUE)
        for point in points[points["predicted"] > 0.1].itertuples():
            axis.annotate(
                f"{point.slots:,}", (point.predicted, point.observed), (4, -9),
                textcoords="offset points", fontsize=7,
            )  # fmt: skip
        axis.set(title=EVENT_NAMES[event], xlabel="Predicted chance", ylabel="Share that came true")
    return figure
