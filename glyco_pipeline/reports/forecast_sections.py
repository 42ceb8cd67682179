"""The sections of any forecast's report. `pairs` are its forecasts, joined to their readings."""

import pandas as pd

from glyco_pipeline.readers.files import POOLED_ID
from glyco_pipeline.reports import forecast_figures
from glyco_pipeline.reports.blocks import Block, Evidence, Figure, Scores, Table, Text, number
from glyco_pipeline.scoring.comparison import LEAST_PATIENTS_FOR_A_CLAIM
from glyco_pipeline.scoring.error_grids import ZONES
from glyco_pipeline.scoring.forecast_errors import BASELINES, EVENT, MEAN

_BASELINE_NAMES = {"persistence": "the last reading", "ridge": "ridge regression"}


def scores_at(evidence: Evidence, model: str, minutes: int, period: str = "all") -> Scores:
    return evidence.scores(model, EVENT, period, "all", minutes)


def _baselines(evidence: Evidence) -> list[str]:
    """The simplest first."""
    present = set(evidence.tables["metrics"]["model"]) - {evidence.study}
    return [name for name in BASELINES if name in present]


def _series(evidence: Evidence, pairs: pd.DataFrame) -> dict[tuple[int, str], Scores]:
    return {
        (minutes, model): scores_at(evidence, model, minutes)
        for minutes in sorted(pairs["horizon_min"].unique())
        for model in (evidence.study, *_baselines(evidence)[::-1])
    }


def ratio_verdict(scores: Scores, rival: str, patients: int) -> str:
    low, high = scores.interval(f"rmse_over_{rival}")
    if patients < LEAST_PATIENTS_FOR_A_CLAIM:
        return "too few patients"
    return "better" if high < 1 else "worse" if low > 1 else "level"


def verdict(evidence: Evidence, pairs: pd.DataFrame, interval_level: float | None) -> list[str]:
    baselines, sentences = _baselines(evidence), []
    for minutes in sorted(pairs["horizon_min"].unique()):
        scores = scores_at(evidence, evidence.study, minutes)
        others = " and ".join(
            f"{scores_at(evidence, name, minutes).text('rmse' + MEAN, '.1f')} for "
            + _BASELINE_NAMES[name]
            for name in baselines
        )
        rival = baselines[-1]
        comparison = {
            "too few patients": "There are too few patients to say which is better.",
            "level": f"Neither it nor {rival} is clearly better.",
            "better": f"It does better than {rival}.",
            "worse": f"It does worse than {rival}.",
        }[ratio_verdict(scores, rival, pairs["patient_id"].nunique())]
        level = f"{interval_level:.0%} " if interval_level else ""
        held = (
            f" Its {level}intervals held {scores.text('interval_coverage', '.1%')} of the readings."
        )
        sentences.append(
            f"{minutes} minutes ahead, the model's RMSE is {scores.text('rmse' + MEAN, '.1f')} "
            f"mg/dL, against {others}. {comparison}"
            + held
            * bool(pairs["lower_mg_dl"].notna().any())
        )
    return sentences


def headline(evidence: Evidence, pairs: pd.DataFrame) -> list[Block]:
    rows = [
        {
            "Minutes": str(minutes),
            "Model": model,
            "RMSE": scores.with_interval("rmse" + MEAN, ".1f"),
            "MAE": scores.with_interval("mae" + MEAN, ".1f"),
        }
        | {
            f"RMSE over {name}": scores.with_interval(f"rmse_over_{name}")
            for name in _baselines(evidence)
        }
        | {
            f"By {period}": scores_at(evidence, model, minutes, period).text("rmse" + MEAN, ".1f")
            for period in ("day", "night")
        }
        for (minutes, model), scores in _series(evidence, pairs).items()
    ]
    caption = (
        "Errors in mg/dL, as means over patients. In brackets, 95% bootstrap intervals over them."
    )
    unscored = [
        {"Patient": patient, "Reason": "too few readings to train on or to score"}
        for patient in sorted(set(evidence.scored_patients) - set(pairs["patient_id"]))
    ]
    return [Table(caption, rows, 2, key="forecast_errors"), Table("Not scored.", unscored, 2)]


def per_patient(evidence: Evidence, pairs: pd.DataFrame) -> list[Block]:
    series = _series(evidence, pairs)
    rows = [
        {"Patient": patient}
        | {
            f"{name}, {at} min": of.text("rmse", ".1f", patient)
            for (at, name), of in series.items()
        }
        | {
            f"Coverage, {at} min": of.text("interval_coverage", ".1%", patient)
            for (at, name), of in series.items()
            if name == evidence.study
        }
        for patient in [*sorted(pairs["patient_id"].unique()), POOLED_ID]
    ]
    return [
        Table("RMSE in mg/dL, and the intervals' coverage. The last row pools all readings.", rows)
    ]


def traces(pairs: pd.DataFrame) -> list[Block]:
    figures: list[Block] = []
    for minutes in sorted({pairs["horizon_min"].min(), pairs["horizon_min"].max()}):
        rows = pairs[pairs["horizon_min"] == minutes]
        ranked = (rows["error"] ** 2).groupby(rows["patient_id"]).mean().sort_values().index
        titles = {ranked[0]: "Lowest RMSE", ranked[len(ranked) // 2]: "Median RMSE"}
        picture = forecast_figures.traces(rows, titles | {ranked[-1]: "Highest RMSE"})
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
        for (minutes, model), scores in _series(evidence, pairs).items()
    ]
    return [
        Text(
            "Zone A is accurate, B wrong but harmless, C leads to needless treatment, D misses a "
            "danger, and E suggests the opposite of what is needed."
        ),
        Table("Share of all scored readings in each zone.", rows, 2, key="error_zones"),
        Figure("Darker is denser.", forecast_figures.error_grids(pairs), key="error_grids"),
    ]


def by_range(evidence: Evidence, pairs: pd.DataFrame) -> list[Block]:
    actual, limits = pairs["glucose_mg_dl"], evidence.cohort.preparation
    methods = sorted(pairs["method"].unique()) if "method" in pairs else []
    groups = {
        "All": actual.notna(),
        **{f"By {name.replace('_', ' ')}": pairs["method"] == name for name in methods},
        f"Reading below {limits.hypo_mg_dl}": actual < limits.hypo_mg_dl,
        f"Reading above {limits.hyper_mg_dl}": actual > limits.hyper_mg_dl,
    }
    rows = [
        {
            "Minutes": str(minutes),
            "Forecasts": title,
            "Readings": f"{len(some):,}",
            "RMSE": f"{(some['error'] ** 2).mean() ** 0.5:.1f}",
            "Mean error": f"{some['error'].mean():+.1f}",
            "Coverage": number(some.dropna(subset="lower_mg_dl")["is_covered"].mean(), ".1%"),
            "Mean width": number((some["upper_mg_dl"] - some["lower_mg_dl"]).mean(), ".0f"),
        }
        for title, chosen in groups.items()
        for minutes, some in pairs[chosen].groupby("horizon_min")
    ]
    rows.sort(key=lambda row: int(row["Minutes"]))
    return [
        Text("Forecasts lean to the middle, so intervals hold fewer of the lows and highs."),
        Table("Pooled over patients, in mg/dL.", rows, 2, key="interval_coverage"),
    ]
