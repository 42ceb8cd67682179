"""A forecast's errors, intervals and chances of a low, in each range of current glucose."""

from collections.abc import Iterator
from itertools import pairwise

import pandas as pd

from glyco_pipeline.models.intervals import RANGES_MG_DL
from glyco_pipeline.reports import forecast_figures
from glyco_pipeline.reports.blocks import Block, Evidence, Figure, Scores, Table, Text, number
from glyco_pipeline.reports.forecast_sections import series_of
from glyco_pipeline.scoring.forecast_errors import RANGE_ENDINGS, has_chances


def _ranges(
    evidence: Evidence, pairs: pd.DataFrame
) -> Iterator[tuple[dict[str, str], str, Scores, dict[str, Scores]]]:
    """For each row of a table: its first cells, its metrics' ending, the model and its rivals."""
    edges, series = [evidence.unit.number(at) for at in RANGES_MG_DL], series_of(evidence, pairs)
    between = [f"{start} to {end}" for start, end in pairwise(edges)]
    titles = [f"Under {edges[0]}", *between, f"{edges[-1]} or more", "No reading", "All"]
    for minutes in sorted(pairs["horizon_min"].unique()):
        rivals = {name: scores for (at, name), scores in series.items() if at == minutes}
        own = rivals.pop(evidence.study)
        for title, ending in zip(titles, [*RANGE_ENDINGS.values(), ""], strict=True):
            if (readings := own.value("readings" + ending)) > 0:
                cells = {"Minutes": str(minutes), "Glucose now": title}
                yield cells | {"Readings": f"{readings:,.0f}"}, ending, own, rivals


def _by_method_and_outcome(evidence: Evidence, pairs: pd.DataFrame) -> Table:
    actual, limits, unit = pairs["glucose_mg_dl"], evidence.cohort.preparation, evidence.unit
    methods = sorted(pairs["method"].unique()) if "method" in pairs else []
    groups = {
        "All": actual.notna(),
        **{f"By {name.replace('_', ' ')}": pairs["method"] == name for name in methods},
        f"Reading below {unit.number(limits.hypo_mg_dl)}": actual < limits.hypo_mg_dl,
        f"Reading above {unit.number(limits.hyper_mg_dl)}": actual > limits.hyper_mg_dl,
    }
    rows = [
        {
            "Minutes": str(minutes),
            "Forecasts": title,
            "Readings": f"{len(some):,}",
            "RMSE": unit.number((some["error"] ** 2).mean() ** 0.5, 1),
            "Mean error": format(unit.convert(some["error"].mean()), "+" + unit.style(1)),
            "Coverage": number(some.dropna(subset="lower_mg_dl")["is_covered"].mean(), ".1%"),
            "Mean width": unit.number((some["upper_mg_dl"] - some["lower_mg_dl"]).mean()),
        }
        for title, chosen in groups.items()
        for minutes, some in pairs[chosen].groupby("horizon_min")
    ]
    rows.sort(key=lambda row: int(row["Minutes"]))
    caption = (
        f"By what made the forecast and by what came, in {unit}. No interval can promise to hold "
        "readings that are picked for being extreme."
    )
    return Table(caption, rows, 2, key="interval_coverage")


def by_range(evidence: Evidence, pairs: pd.DataFrame) -> list[Block]:
    unit = evidence.unit
    rows = [
        cells
        | {"RMSE": own.text("rmse" + ending, unit.style(1))}
        | {
            f"RMSE of {name}": scores.text("rmse" + ending, unit.style(1))
            for name, scores in rivals.items()
        }
        | {
            "Mean error": own.text("mean_error" + ending, "+" + unit.style(1)),
            "Coverage": own.text("interval_coverage" + ending, ".1%"),
            "Below": own.text("below_interval" + ending, ".1%"),
            "Above": own.text("above_interval" + ending, ".1%"),
            "Mean width": own.text("interval_width_mg_dl" + ending, unit.style()),
        }
        for cells, ending, own, rivals in _ranges(evidence, pairs)
    ]
    caption = (
        f"By the reading when the forecast was made; pooled over patients, in {unit}. Below and "
        "above are the readings that the interval missed."
    )
    return [Table(caption, rows, 2, key="errors_by_range"), _by_method_and_outcome(evidence, pairs)]


def lows(evidence: Evidence, pairs: pd.DataFrame) -> list[Block]:
    limit, has_chance = evidence.cohort.preparation.hypo_mg_dl, has_chances(pairs)

    def of_chance(own: Scores, ending: str) -> dict[str, str]:
        return {
            "Expected": own.text("hypo_expected" + ending, ",.0f"),
            "Brier score": own.text("hypo_brier_score" + ending, ".4f"),
            "AP of the chance": own.text("hypo_average_precision" + ending),
        }

    rows = [
        cells
        | {"Lows": own.text("hypo_readings" + ending, ",.0f")}
        | (of_chance(own, ending) if has_chance else {})
        | {
            f"AP of {name}": scores.text("forecast_average_precision" + ending)
            for name, scores in ({"the forecast": own} | rivals).items()
        }
        for cells, ending, own, rivals in _ranges(evidence, pairs)
    ]
    text = (
        f"A low is a reading under {evidence.unit.text(limit)} at the time that a forecast is for. "
        "AP is average precision; a point forecast ranks lows by how low it is."
    )
    blocks: list[Block] = [Text(text), Table("Pooled over patients.", rows, 2, key="lows_by_range")]
    if has_chance:
        caption = "Calibration of the chance of a low. Each point has its number of forecasts."
        blocks.append(Figure(caption, forecast_figures.reliability(pairs, limit), "reliability"))
    return blocks
