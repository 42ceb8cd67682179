"""The sections of any forecast's report. `pairs` are its forecasts, joined to their readings."""

import pandas as pd

from glyco_pipeline.readers.files import POOLED_ID
from glyco_pipeline.reports import forecast_figures
from glyco_pipeline.reports.blocks import (
    Block,
    Evidence,
    Figure,
    Scores,
    Table,
    Text,
    difference_cell,
)
from glyco_pipeline.reports.units import GlucoseUnit
from glyco_pipeline.scoring.error_grids import ZONES
from glyco_pipeline.scoring.forecast_errors import BASELINES, EVENT, MEAN

_BASELINE_NAMES = {"persistence": "the last reading", "ridge": "ridge regression"}


def in_unit(rows: pd.DataFrame, unit: GlucoseUnit) -> Scores:
    """From rows of metrics.csv, with the errors in the reader's unit."""
    is_error = rows["metric"].str.match(r"(rmse(?!_over_)|mae|mean_error|interval_width)")
    numbers = rows[["value", "ci_low", "ci_high"]]
    return Scores(rows.assign(**numbers.mask(is_error, unit.convert(numbers), axis=0)))


def scores_at(evidence: Evidence, model: str, minutes: int, period: str = "all") -> Scores:
    return in_unit(evidence.scores(model, EVENT, period, "all", minutes).rows, evidence.unit)


def _baselines(evidence: Evidence) -> list[str]:
    """The simplest first."""
    present = set(evidence.tables["metrics"]["model"]) - {evidence.study}
    return [name for name in BASELINES if name in present]


def series_of(evidence: Evidence, pairs: pd.DataFrame) -> dict[tuple[int, str], Scores]:
    return {
        (minutes, model): scores_at(evidence, model, minutes)
        for minutes in sorted(pairs["horizon_min"].unique())
        for model in (evidence.study, *_baselines(evidence)[::-1])
    }


def _on_intervals(scores: Scores, level: float | None, unit: GlucoseUnit) -> str:
    """With their width, as any interval holds everything if it is wide enough."""
    if pd.isna(scores.value("interval_coverage")):
        return ""
    intervals = f"{level:.0%} intervals" if level else "intervals"
    return (
        f" Its {intervals} held {scores.text('interval_coverage', '.1%')} of the readings, and "
        f"were {scores.text('interval_width_mg_dl', unit.style(0))} {unit} wide on average."
    )


def _on_lows(scores: Scores) -> str:
    if pd.isna(scores.value("hypo_average_precision")):
        return ""
    return (
        " Its chance of a low has an average precision of "
        f"{scores.text('hypo_average_precision', '.2f')}, against "
        f"{scores.text('forecast_average_precision', '.2f')} for ranking by the forecast."
    )


def verdict(evidence: Evidence, pairs: pd.DataFrame, interval_level: float | None) -> list[str]:
    baselines, sentences, style = _baselines(evidence), [], evidence.unit.style(1)
    for minutes in sorted(pairs["horizon_min"].unique()):
        scores = scores_at(evidence, evidence.study, minutes)
        others = " and ".join(
            f"{scores_at(evidence, name, minutes).text('rmse' + MEAN, style)} for "
            + _BASELINE_NAMES[name]
            for name in baselines
        )
        judged = evidence.verdicts(evidence.study, horizon_min=minutes)[baselines[-1]]
        sentences.append(
            f"{minutes} minutes ahead, the model's RMSE is {scores.text('rmse' + MEAN, style)} "
            f"{evidence.unit}, against {others}. {judged['sentence']}"
            + _on_intervals(scores, interval_level, evidence.unit)
            + _on_lows(scores)
        )
    return sentences


def headline(evidence: Evidence, pairs: pd.DataFrame) -> list[Block]:
    style = evidence.unit.style(1)
    rows = [
        {
            "Minutes": str(minutes),
            "Model": model,
            "RMSE": scores.with_interval("rmse" + MEAN, style),
            "MAE": scores.with_interval("mae" + MEAN, style),
        }
        | {
            f"RMSE over {name}": scores.with_interval(f"rmse_over_{name}")
            for name in _baselines(evidence)
        }
        | {
            f"By {period}": scores_at(evidence, model, minutes, period).text("rmse" + MEAN, style)
            for period in ("day", "night")
        }
        for (minutes, model), scores in series_of(evidence, pairs).items()
    ]
    caption = (
        f"Errors in {evidence.unit}, as means over patients. In brackets, 95% bootstrap intervals "
        "over them."
    )
    unscored = [
        {"Patient": patient, "Reason": "too few readings to train on or to score"}
        for patient in sorted(set(evidence.scored_patients) - set(pairs["patient_id"]))
    ]
    return [
        Table(caption, rows, 2, key="forecast_errors"),
        _verdict_table(evidence, sorted(pairs["horizon_min"].unique())),
        Table("Not scored.", unscored, 2),
    ]


def _verdict_table(evidence: Evidence, horizons: list[int]) -> Table:
    rows, unit = [], evidence.unit
    for minutes in horizons:
        for rival, row in evidence.verdicts(evidence.study, horizon_min=minutes).items():
            converted = {
                key: unit.convert(value) for key, value in row.items() if "_difference" in key
            }
            cells = {"Pooled RMSE": difference_cell(converted, "rmse", f"+{unit.style(2)}")}
            labels = {"Minutes": str(minutes), "Against": rival, "Verdict": row["verdict"]}
            rows.append(labels | cells)
    caption = (
        f"The model minus each baseline, in {unit}. In brackets, the paired jackknife intervals "
        "over people that decide the verdict, at 97.5%. A difference matters from 1% of the "
        "baseline's RMSE, and the baselines have no intervals, so ours are not judged here."
    )
    return Table(caption, rows, label_columns=3, key="gain_over_baselines")


def per_patient(evidence: Evidence, pairs: pd.DataFrame) -> list[Block]:
    series = series_of(evidence, pairs)
    rows = [
        {"Patient": patient}
        | {
            f"{name}, {at} min": of.text("rmse", evidence.unit.style(1), patient)
            for (at, name), of in series.items()
        }
        | {
            f"Coverage, {at} min": of.text("interval_coverage", ".1%", patient)
            for (at, name), of in series.items()
            if name == evidence.study
        }
        | {
            f"Width, {at} min": of.text("interval_width_mg_dl", evidence.unit.style(), patient)
            for (at, name), of in series.items()
            if name == evidence.study
        }
        for patient in [*sorted(pairs["patient_id"].unique()), POOLED_ID]
    ]
    caption = f"RMSE and the intervals' mean width are in {evidence.unit}. The last row is pooled."
    return [Table(caption, rows)]


def traces(pairs: pd.DataFrame, unit: GlucoseUnit) -> list[Block]:
    figures: list[Block] = []
    for minutes in sorted({pairs["horizon_min"].min(), pairs["horizon_min"].max()}):
        rows = pairs[pairs["horizon_min"] == minutes]
        ranked = (rows["error"] ** 2).groupby(rows["patient_id"]).mean().sort_values().index
        titles = {ranked[0]: "Lowest RMSE", ranked[len(ranked) // 2]: "Median RMSE"}
        picture = forecast_figures.traces(rows, titles | {ranked[-1]: "Highest RMSE"}, unit)
        caption = f"Forecasts made {minutes} minutes before, drawn at the time they are for."
        figures.append(Figure(caption, picture, key=f"traces_{minutes}_min"))
    return figures


def error_grids(evidence: Evidence, pairs: pd.DataFrame) -> list[Block]:
    rows = [
        {"Minutes": str(minutes), "Model": model}
        | {
            f"{grid.title()} {zone.upper()}": scores.text(f"{grid}_{zone}", ".2%")
            for grid in ("clarke", "parkes")
            for zone in ZONES
        }
        for (minutes, model), scores in series_of(evidence, pairs).items()
    ]
    return [
        Text(
            "Zone A is accurate, B wrong but harmless, C leads to needless treatment, D misses a "
            "danger, and E suggests the opposite of what is needed."
        ),
        Table("Share of all scored readings in each zone.", rows, 2, key="error_zones"),
        Figure(
            "Darker is denser.",
            forecast_figures.error_grids(pairs, evidence.unit),
            key="error_grids",
        ),
    ]
