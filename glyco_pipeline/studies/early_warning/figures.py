"""Figures of the `early_warning` report."""

from itertools import product

from matplotlib.figure import Figure

from glyco_pipeline.reports.alarm_figures import EVENT_NAMES
from glyco_pipeline.reports.blocks import Evidence
from glyco_pipeline.reports.plotting import BLUE, GREY, as_png, model_colour, new_figure
from glyco_pipeline.settings.sections import EVENTS, SLOT_MIN

_NOTICES_MIN = (5, 15, 30)
_MOST_FALSE_ALARMS = 4


@as_png
def trade_off(evidence: Evidence) -> Figure:
    figure, curves = new_figure(5.6), evidence.tables["trade_off"]
    episodes = evidence.tables["episodes"].query("is_scored")
    notices = [one for one in _NOTICES_MIN if one <= evidence.scoring.max_lead_slots * SLOT_MIN]
    axes = figure.subplots(2, len(notices), sharex=True, sharey=True).flat
    for axis, (event, notice) in zip(axes, product(EVENTS, notices), strict=True):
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
        axis.set(xlim=(0, _MOST_FALSE_ALARMS), xlabel="False alarms a day", ylabel="Recall")
        axis.label_outer()
        axis.grid(alpha=0.3)
    figure.legend(*axis.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure


@as_png
def reliability(evidence: Evidence) -> Figure:
    figure, bins = new_figure(3.6), evidence.tables["reliability"]
    for axis, event in zip(figure.subplots(1, 2), EVENTS, strict=True):
        own = bins[bins["event"] == event]
        axis.plot([0, 1], [0, 1], c=GREY, lw=0.8, ls="--")
        axis.plot(own["predicted"], own["observed"], ".-", c=BLUE)
        for point in own[own["predicted"] > 0.1].itertuples():
            axis.annotate(
                f"{point.slots:,}", (point.predicted, point.observed), (4, -9),
                textcoords="offset points", fontsize=7,
            )  # fmt: skip
        axis.set(title=EVENT_NAMES[event], xlabel="Predicted chance", ylabel="Share that came true")
    return figure
