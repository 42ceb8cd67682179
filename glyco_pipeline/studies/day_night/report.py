"""The `day_night` report: the shared alarm sections around the paper's own tables."""

import pandas as pd

from glyco_pipeline.reports.alarm_verdict import NOUNS, verdict, verdict_blocks, warning_cells
from glyco_pipeline.reports.blocks import Block, Evidence, Figure, Page, Scores, Table, Text
from glyco_pipeline.scoring.baselines import BASELINES
from glyco_pipeline.settings.sections import EVENTS, SLOT_MIN
from glyco_pipeline.studies.day_night import paper

_PERIOD_NAMES = {"all": "all day", "day": "day", "night": "night"}
_SCORE_COLUMNS = {
    "Precision": "published_precision",
    "Recall": "published_recall",
    "Specificity": "specificity",
    "F1": "published_f1",
}
_DISTANCE_COLUMNS = {
    "Mean": "distance_mean_slots",
    "SD": "distance_sd_slots",
    "Median": "distance_median_slots",
}


def _score_cells(scores: Scores) -> dict[str, str]:
    return {name: scores.mean_and_sd(metric) for name, metric in _SCORE_COLUMNS.items()}


def _score_table(evidence: Evidence, is_all_day: bool, caption: str, key: str) -> Table:
    rows: list[dict[str, str]] = []
    for (trained_on, period, event), printed in paper.SCORES.items():
        if (trained_on == "all") != is_all_day:
            continue
        sources = {
            evidence.study: _score_cells(
                evidence.scores(evidence.study, event, period, trained_on)
            ),
            "paper": {
                name: f"{mean:.3f} ± {sd:.3f}"
                for name, (mean, sd) in zip(_SCORE_COLUMNS, printed, strict=True)
            },
        }
        if period == "all":
            sources |= {name: _score_cells(evidence.scores(name, event)) for name in BASELINES}
        labels = {"Event": NOUNS[event], "Period": _PERIOD_NAMES[period]}
        rows += [labels | {"Source": source} | cells for source, cells in sources.items()]
    muted = frozenset(at for at, row in enumerate(rows) if row["Source"] == "paper")
    return Table(caption, rows, label_columns=3, key=key, muted=muted)


def _distance_table(evidence: Evidence, is_all_day: bool, caption: str) -> Table:
    rows = []
    for (trained_on, period, event), printed in paper.DISTANCES.items():
        if (trained_on == "all") == is_all_day:
            scores = evidence.scores(evidence.study, event, period, trained_on)
            rows.append(
                {"Event": NOUNS[event], "Period": _PERIOD_NAMES[period]}
                | {name: scores.text(metric, ".2f") for name, metric in _DISTANCE_COLUMNS.items()}
                | {
                    f"{name}, paper": f"{value:.2f}"
                    for name, value in zip(_DISTANCE_COLUMNS, printed, strict=True)
                }
            )
    return Table(caption, rows, label_columns=2)


def _paper_tables(evidence: Evidence) -> list[Block]:
    rules = evidence.scoring
    distance = "predicted minus actual start of the matched events, in 5-minute slots"
    return [
        Text(
            "The cohorts differ: the paper's figures are from its own run on the 12 people of "
            "OhioT1DM, and ours are from the files in this home. They are a point of reference, "
            "not a contest.",
            is_prominent=True,
        ),
        Text(
            f"The paper's score accepts an alarm {(rules.match_late_slots - 1) * SLOT_MIN} minutes "
            f"late and rejects one {rules.match_early_slots * SLOT_MIN} minutes early. It thus "
            "rewards the threshold rule, which forecasts nothing, and punishes early warning. "
            "The paper defines no true negative event, so our specificity is per window."
        ),
        _score_table(
            evidence, True, "Table 2. The all-day models: mean ± SD over patients.", "table_2"
        ),
        _score_table(
            evidence, False, "Table 3. The day and night models, each in its own period.", "table_3"
        ),
        _distance_table(
            evidence, True, f"Table 4. The all-day models: {distance}. Negative is early."
        ),
        _distance_table(evidence, False, f"Table 5. The day and night models: {distance}."),
    ]


def _day_against_night(evidence: Evidence) -> list[Block]:
    from glyco_pipeline.reports.alarm_figures import day_against_night

    rows = []
    for event in EVENTS:
        for period in ("day", "night"):
            alarms = {
                "all-day model": evidence.scores(evidence.study, event, period),
                f"{period} model": evidence.scores(evidence.study, event, period, period),
                "trend": evidence.scores("trend", event, period),
            }
            rows += [
                {"Event": NOUNS[event], "Period": period, "Alarm": name} | warning_cells(scores)
                for name, scores in alarms.items()
            ]
    return [
        Text(
            "Does a model trained on one period do better there than the all-day model? An episode "
            "belongs to the period in which it starts, and a false alarm to that in which it "
            "sounds. A day of false alarms is 24 hours of that period."
        ),
        Figure(
            "Warning F1 with 95% intervals.", day_against_night(evidence), key="day_against_night"
        ),
        Table("The early-warning score by period.", rows, label_columns=3),
    ]


def _training_table(evidence: Evidence) -> Table:
    models = pd.DataFrame(model for fold in evidence.models.values() for model in fold)
    rows = [
        {
            "Event": NOUNS[event],
            "Trained on": _PERIOD_NAMES[trained_on],
            "Folds": str(len(own)),
            "Parameters": f"{own['parameters'].max():,}",
            "Training windows": f"{own['training_windows'].median():,.0f}",
            "With the event": f"{own['positive_windows'].median():,.0f}",
            "Epochs": f"{own['epochs'].median():g}",
            "Best epoch": f"{own['best_epoch'].median():g}",
            "Validation loss": f"{own['validation_loss'].median():.3f}",
        }
        for (event, trained_on), own in models.groupby(["event", "trained_on"], sort=False)
    ]
    return Table("The models: medians over folds.", rows, label_columns=2)


def build_page(evidence: Evidence) -> Page:
    from glyco_pipeline.reports import alarm_sections
    from glyco_pipeline.reports.coverage import coverage, settings_table

    preparation = evidence.cohort.preparation
    horizon = preparation.horizons_min[-1]
    method = Text(
        "After Mansour, Amroun and Habbas 2025. A multi-output LSTM sees the last "
        f"{preparation.window_slots * SLOT_MIN} minutes of glucose and gives the chance of a low, "
        f"or a high, within each 5 minutes up to {horizon}. The alarm is on when any output says "
        "so. Every prediction comes from models and scalers fitted without that patient. Labels "
        "and episodes use observed or bridged readings only, never filled zeros."
    )
    return Page(
        title="Warning of lows and highs, by day and by night",
        question=f"Will glucose be low or high within {horizon} minutes?",
        verdict=verdict(evidence),
        sections={
            "Verdict": verdict_blocks(evidence),
            "The paper's tables": _paper_tables(evidence),
            "Day against night": _day_against_night(evidence),
            "Per patient": alarm_sections.per_patient(evidence),
            "Precision, recall and lead time": alarm_sections.ranking_and_timing(evidence),
            "Glucose traces": alarm_sections.traces(evidence),
            "Coverage": coverage(evidence),
            "Method": [method, _training_table(evidence), settings_table(evidence)],
        },
    )
