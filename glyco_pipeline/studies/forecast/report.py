"""The `forecast` report."""

import numpy as np
import pandas as pd

from glyco_pipeline.readers.files import POOLED_ID
from glyco_pipeline.reports.alarm_verdict import LEAST_PATIENTS_FOR_A_CLAIM
from glyco_pipeline.reports.blocks import (
    Block,
    Evidence,
    Figure,
    Folded,
    Page,
    Scores,
    Table,
    Text,
    number,
)
from glyco_pipeline.reports.coverage import coverage, settings_table
from glyco_pipeline.scoring.error_grids import ZONES
from glyco_pipeline.studies.forecast import figures
from glyco_pipeline.studies.forecast.evaluation import EVENT, MEAN, scored_pairs
from glyco_pipeline.studies.forecast.settings import BASELINES, NAME, Forecast

_MODELS = (NAME, *BASELINES[::-1])
# Table 5: test points, then RMSE and MAE at 30 and at 60 minutes.
_PAPER = {
    "540": (2884, 20.996, 15.244, 38.219, 28.675),
    "544": (2704, 16.687, 11.679, 27.424, 19.522),
    "552": (2352, 16.918, 12.726, 30.109, 23.340),
    "567": (2377, 21.934, 14.698, 37.155, 27.324),
    "584": (2653, 21.881, 15.417, 33.913, 25.362),
    "596": (2731, 15.871, 11.258, 25.358, 18.777),
}
_PAPER_MEAN = (np.nan, 19.048, 13.503, 32.029, 23.833)
_PAPER_COLUMNS = ("readings", "RMSE, 30 min", "MAE, 30 min", "RMSE, 60 min", "MAE, 60 min")


def _scores(evidence: Evidence, model: str, minutes: int, period: str = "all") -> Scores:
    return evidence.scores(model, EVENT, period, "all", minutes)


def _verdict(evidence: Evidence, minutes: int, patients: int, settings: Forecast) -> str:
    own, ridge, persistence = (_scores(evidence, model, minutes) for model in _MODELS)
    low, high = own.interval("rmse_over_ridge")
    comparison = "Neither it nor ridge is clearly better."
    if patients < LEAST_PATIENTS_FOR_A_CLAIM:
        comparison = "There are too few patients to say which is better."
    elif high < 1 or low > 1:
        comparison = f"It does {'better' if high < 1 else 'worse'} than ridge."
    rmse = [scores.text("rmse" + MEAN, ".1f") for scores in (own, persistence, ridge)]
    return (
        f"{minutes} minutes ahead, the network's RMSE is {rmse[0]} mg/dL, against {rmse[1]} for "
        f"the last reading and {rmse[2]} for ridge regression. {comparison} Its "
        f"{settings.interval_level:.0%} intervals held {own.text('interval_coverage', '.1%')} of "
        "the readings."
    )


def _headline(evidence: Evidence, horizons: list[int]) -> Table:
    rows = []
    for minutes in horizons:
        for model in _MODELS:
            scores = _scores(evidence, model, minutes)
            rows.append(
                {
                    "Minutes": str(minutes),
                    "Model": model,
                    "RMSE": scores.with_interval("rmse" + MEAN, ".1f"),
                    "MAE": scores.with_interval("mae" + MEAN, ".1f"),
                    "RMSE over persistence": scores.with_interval("rmse_over_persistence"),
                    "RMSE over ridge": scores.with_interval("rmse_over_ridge"),
                }
                | {
                    f"By {period}": _scores(evidence, model, minutes, period).text(
                        "rmse" + MEAN, ".1f"
                    )
                    for period in ("day", "night")
                }
            )
    caption = (
        "Errors in mg/dL on each patient's later days, as means over patients. In brackets, 95% "
        "bootstrap intervals over patients."
    )
    return Table(caption, rows, label_columns=2, key="forecast_errors")


def _table_5(evidence: Evidence, horizons: list[int], patients: list[str], runs: int) -> Table:
    each_run = {
        minutes: [_scores(evidence, f"{NAME}:run_{run + 1}", minutes) for run in range(runs)]
        for minutes in horizons
    }

    def ours(title: str, members: list[str]) -> dict[str, str]:
        first = each_run[horizons[0]][0]
        readings = first.value("readings", members[0]) if len(members) == 1 else np.nan
        cells = {"Patient": title, "Readings": number(readings, ",.0f")}
        for minutes, scores in each_run.items():
            for metric in ("rmse", "mae"):
                values = pd.DataFrame([[run.value(metric, p) for p in members] for run in scores])
                spread = f" ± {values.std().mean():.3f}" if runs > 1 else ""
                cells[f"{metric.upper()}, {minutes} min"] = number(values.mean().mean()) + spread
        return cells

    rows: list[dict[str, str]] = []
    muted = set()

    def add_theirs(title: str, figures: tuple[float, ...]) -> None:
        printed = dict(zip(_PAPER_COLUMNS, figures, strict=True))
        cells = {name: number(printed.get(name, np.nan)) for name in rows[0]}
        muted.add(len(rows))
        rows.append(cells | {"Patient": title, "Readings": number(printed["readings"], ",.0f")})

    for patient in patients:
        rows.append(ours(patient, [patient]))
        if patient in _PAPER:
            add_theirs(f"The paper's {patient}", _PAPER[patient])
    rows.append(ours("Mean", patients))
    if set(_PAPER) < set(patients):
        rows.append(ours("Mean of the paper's six", list(_PAPER)))
    add_theirs("The paper's mean, on OhioT1DM", _PAPER_MEAN)
    caption = f"The paper's Table 5: mean and SD of {runs} independent run(s), in mg/dL."
    return Table(caption, rows, key="table_5", muted=frozenset(muted))


def _by_patient(evidence: Evidence, horizons: list[int], patients: list[str]) -> Table:
    scores = {(minutes, m): _scores(evidence, m, minutes) for minutes in horizons for m in _MODELS}
    rows = [
        {"Patient": patient}
        | {f"{m}, {at} min": one.text("rmse", ".1f", patient) for (at, m), one in scores.items()}
        | {
            f"Coverage, {at} min": scores[at, NAME].text("interval_coverage", ".1%", patient)
            for at in horizons
        }
        for patient in [*patients, POOLED_ID]
    ]
    return Table(
        "RMSE in mg/dL, and the intervals' coverage. The last row pools all readings.", rows
    )


def _traces(evidence: Evidence, pairs: pd.DataFrame, horizons: list[int]) -> list[Block]:
    errors = (pairs["error"] ** 2).groupby(pairs["patient_id"]).mean().sort_values().index
    titles = {errors[0]: "Lowest RMSE", errors[len(errors) // 2]: "Median RMSE"}
    titles[errors[-1]] = "Highest RMSE"
    return [
        Figure(
            f"Forecasts made {minutes} minutes before, drawn at the time they are for.",
            figures.traces(pairs[pairs["horizon_min"] == minutes], titles),
            key=f"traces_{minutes}_min",
        )
        for minutes in dict.fromkeys([horizons[0], horizons[-1]])
    ]


def _zones(evidence: Evidence, horizons: list[int]) -> Table:
    rows = [
        {"Minutes": str(minutes), "Model": model}
        | {
            f"{grid.title()} {zone.upper()}": scores.text(f"{grid}_{zone}", ".2%")
            for grid in ("clarke", "parkes")
            for zone in ZONES
        }
        for minutes in horizons
        for model in _MODELS
        for scores in [_scores(evidence, model, minutes)]
    ]
    return Table("Share of all scored readings in each zone.", rows, 2, key="error_zones")


def _breakdown(pairs: pd.DataFrame, hypo_mg_dl: int, hyper_mg_dl: int) -> Table:
    actual = pairs["glucose_mg_dl"]
    groups = {
        "All": actual.notna(),
        **{f"By {name}": pairs["method"] == name for name in sorted(pairs["method"].unique())},
        f"Reading below {hypo_mg_dl}": actual < hypo_mg_dl,
        f"Reading above {hyper_mg_dl}": actual > hyper_mg_dl,
    }
    rows = [
        {
            "Minutes": str(minutes),
            "Forecasts": title.replace("_", " "),
            "Readings": f"{len(some):,}",
            "RMSE": f"{(some['error'] ** 2).mean() ** 0.5:.1f}",
            "Mean error": f"{some['error'].mean():+.1f}",
            "Coverage": f"{some['is_covered'].mean():.1%}",
            "Mean width": f"{(some['upper_mg_dl'] - some['lower_mg_dl']).mean():.0f}",
        }
        for title, chosen in groups.items()
        for minutes, some in pairs[chosen].groupby("horizon_min")
    ]
    rows.sort(key=lambda row: int(row["Minutes"]))
    return Table("Pooled over patients, in mg/dL.", rows, 2, key="interval_coverage")


def _method(evidence: Evidence, settings: Forecast) -> list[Block]:
    models = pd.DataFrame(model for fold in evidence.models.values() for model in fold)
    basal = (
        f"Basal is shown {settings.basal_delay_min} minutes late, because some exports stamp an "
        "hour's delivery at its start."
        if settings.basal_delay_min
        else "Basal is used as stamped. Where an export stamps an hour's delivery at its start, as "
        "AZT1D does, that tells the network some of the future; set basal_delay_min = 60 there."
    )
    return [
        Text(
            "After Yang et al. 2020. Each patient and horizon has its own networks, of up to "
            f"{models['parameters'].max():,} parameters, trained on a median of "
            f"{models['training_windows'].median():,.0f} of that patient's earlier windows. They "
            f"see {', '.join(['glucose', *settings.streams])} and the time of day. The forecast is "
            f"the mean of {settings.runs} run(s). {basal}"
        ),
        Text(
            f"Every testing reading after the first {settings.unscored_readings} is scored, in "
            "dropped periods too, and no gap is filled from a later reading than the forecast's. "
            "Persistence repeats the last reading. Ridge regression sees the last hour of glucose, "
            "and shares the network's fallbacks."
        ),
        settings_table(evidence),
    ]


def build_page(evidence: Evidence) -> Page:
    settings, limits = Forecast(**evidence.settings[NAME]), evidence.cohort.preparation
    own = evidence.predictions[evidence.predictions["model"] == NAME]
    patients, horizons = sorted(own["patient_id"].unique()), sorted(own["horizon_min"].unique())
    pairs = scored_pairs(own, evidence.cohort.only(patients), settings)
    unscored = [
        {"Patient": patient, "Reason": "too few readings before or in the testing days"}
        for patient in evidence.scored_patients
        if patient not in patients
    ]
    return Page(
        title="Glucose forecasts",
        question="What will glucose be, and how sure is that?",
        verdict=[_verdict(evidence, minutes, len(patients), settings) for minutes in horizons],
        sections={
            "Verdict": [_headline(evidence, horizons), Table("Not scored.", unscored, 2)],
            "Beside the paper": [
                Text(
                    "The paper's figures are from six people of OhioT1DM. Unless these are the "
                    "same, the cohorts differ, and only the baselines are a fair comparison."
                ),
                _table_5(evidence, horizons, patients, settings.runs),
                Folded("With the baselines", [_by_patient(evidence, horizons, patients)]),
            ],
            "Traces": _traces(evidence, pairs, horizons),
            "Error grids": [
                Text(
                    "Zone A is accurate, B wrong but harmless, C leads to needless treatment, D "
                    "misses a danger, and E suggests the opposite of what is needed."
                ),
                _zones(evidence, horizons),
                Figure("Darker is denser.", figures.error_grids(pairs), key="error_grids"),
            ],
            "Intervals and fallbacks": [
                Text(
                    "Intervals are calibrated on each patient's validation days, and hold on "
                    "average. Forecasts lean to the middle, so lows and highs are covered less."
                ),
                _breakdown(pairs, limits.hypo_mg_dl, limits.hyper_mg_dl),
            ],
            "Coverage": coverage(evidence),
            "Method": _method(evidence, settings),
        },
    )
