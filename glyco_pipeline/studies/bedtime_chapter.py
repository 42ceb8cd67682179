"""What `bedtime` adds to its report: how the model was chosen, and the thesis's own results."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import pandas as pd

from glyco_pipeline.reports import bedtime_figures
from glyco_pipeline.reports.bedtime_page import scores_of, splits_of
from glyco_pipeline.reports.blocks import (
    Block,
    Evidence,
    Figure,
    Folded,
    Table,
    Text,
    number,
    plural,
)
from glyco_pipeline.scoring.bedtime_metrics import (
    CONFUSION,
    GLUCOSE,
    LATER_NIGHTS,
    RECENT_NIGHTS,
    SECOND_COHORT,
    gain_over,
    with_outcomes,
)
from glyco_pipeline.scoring.window_metrics import ranking_metrics
from glyco_pipeline.studies.bedtime_candidates import DESCRIPTIONS
from glyco_pipeline.studies.bedtime_materials import materials
from glyco_pipeline.studies.bedtime_settings import NAME
from glyco_pipeline.tasks.base import Chapter
from glyco_pipeline.tasks.bedtime import BedtimeTask

_COLUMNS = {
    "accuracy": "Accuracy",
    "precision": "Precision",
    "specificity": "Specificity",
    "sensitivity": "Recall",
    "f1": "F1",
}
# The thesis's Table 8, on 77 later nights, and its external test: these columns, then the AUC.
_THESIS = {
    "cgm": (0.8312, 0.5417, 0.8226, 0.8667, 0.6667, 0.9065),
    "cgm+rai": (0.8571, 0.5909, 0.8548, 0.8667, 0.7027, 0.9430),
    "cgm+rai+ra": (0.8312, 0.5385, 0.8065, 0.9333, 0.6829, 0.9355),
    "cgm+rai+ra+glut4": (0.8701, 0.6087, 0.8548, 0.9333, 0.7368, 0.9215),
}
_THESIS_EXTERNAL = {"cgm+rai+ra+glut4": (0.8111, 0.9259, 0.96, 0.625, 0.7463, 0.9145)}
# Its Figures 29 and 41, in the order of CONFUSION.
_THESIS_CONFUSION = {LATER_NIGHTS: (14, 9, 1, 53), SECOND_COHORT: (25, 2, 15, 48)}
# Its Table 9: the AUC, specificity and recall that it quotes.
_LITERATURE = {
    "Berikov et al.: random forest, 406 people": (0.94, 0.87, 0.90),
    "Jensen et al.: linear discriminant, 463 people": (0.79, 0.70, 0.75),
    "Parcerisas et al.: SVM, 10 people": (0.81, 0.75, 0.95),
    "Mosquera-Lopez et al.: SVR, 124 people": (0.86, 0.94, 0.72),
    "Guemes et al.: SVM, 6 people": (0.78, 0.72, 0.68),
    "Afentakis et al.: SVM, 37 people": (0.79, 0.72, 0.72),
    "The thesis: LSTM, 12 people": (0.92, 0.85, 0.93),
}
_KNOWN_NIGHTS = {"Under 7": (0, 6), "7 to 27": (7, 27), "28 or more": (28, 90)}


def _judged(evidence: Evidence, model: str) -> pd.DataFrame:
    rows = evidence.predictions[evidence.predictions["model"] == model]
    return with_outcomes(rows, evidence.tables["nights"])


def _by_history(evidence: Evidence) -> Table:
    ending, title = next(iter(splits_of(evidence).items()))
    judged = {model: _judged(evidence, model + ending) for model in (NAME, RECENT_NIGHTS, GLUCOSE)}
    rows = []
    for span, limits in _KNOWN_NIGHTS.items():
        row = {"Nights known": span}
        for model, nights in judged.items():
            some = nights[nights["known_nights"].between(*limits)]
            auc = ranking_metrics(some["label"].to_numpy(), some["score"].to_numpy())["roc_auc"]
            row |= {"Nights scored": f"{len(some):,}", f"AUC, {model}": number(auc)}
        rows.append(row)
    caption = f"{title}, by how many of the person's last 90 nights were known at bedtime."
    return Table(caption, rows, is_compact=True)


def _choice(evidence: Evidence) -> list[Block]:
    tried = pd.DataFrame(
        row for rows in evidence.models.values() for row in rows if "candidate" in row
    )
    if tried.empty:
        return [Text("None was chosen: the settings make the thesis's network the study's own.")]
    wins = Counter(tried.loc[tried["chosen"] != "no", "candidate"])
    ((winner, count),) = wins.most_common(1)
    rows = [
        {
            "Candidate": name,
            "What it is": DESCRIPTIONS[name],
            "Cross-entropy": number(folds["validation_loss"].mean()),
            "AUC": number(folds["validation_auc"].mean()),
            "Folds that chose it": str(wins[name]),
        }
        for name, folds in tried.groupby("candidate", sort=False)
    ]
    return [
        Text(
            f"{count} of {plural(wins.total(), 'fold')} chose {DESCRIPTIONS[winner]}, which had "
            "the least cross-entropy in validation. Each fold leaves its own training people out "
            "in turn, and never sees the nights that it is scored on. Every candidate reads "
            "glucose alone, and trains on everybody. The production model is chosen in the same "
            "way from all the people, and its model card says which it is."
        ),
        Table("Validation inside training, as means over the folds.", rows, 2, "candidates"),
        _by_history(evidence),
    ]


def _ablation(task: BedtimeTask, evidence: Evidence, ending: str) -> Table:
    settings, rows = task.settings, []
    for model, (inputs, basal) in sorted(settings.arms.items(), key=lambda arm: len(arm[1][0])):
        scores = scores_of(evidence, model + ending)
        rows.append(
            {"Inputs": "+".join(inputs), "Night basal": basal if inputs != ["cgm"] else ""}
            | {title: scores.text(metric, ".2f") for metric, title in _COLUMNS.items()}
            | {"AUC": scores.with_interval("roc_auc")}
            | {"Over all inputs": scores.with_interval(gain_over(settings.thesis_model), "+.3f")}
        )
    ours = len(rows)
    for named, values in {LATER_NIGHTS: _THESIS, SECOND_COHORT: _THESIS_EXTERNAL}.get(
        ending, {}
    ).items():
        cells = [f"Thesis: {named}", "delivered" if named != "cgm" else ""]
        cells += [*(f"{value:.2f}" for value in values[:-1]), f"{values[-1]:.3f}", ""]
        rows.append(dict(zip(rows[0], cells, strict=True)))
    key = f"ablation{ending.replace(':', '_')}"
    return Table(f"{splits_of(evidence)[ending]}.", rows, 2, key, frozenset(range(ours, len(rows))))


def _confusion(task: BedtimeTask, evidence: Evidence, splits: dict[str, str]) -> Table:
    counts: dict[str, list[float]] = {}
    for ending, title in splits.items():
        scores = scores_of(evidence, task.settings.thesis_model + ending)
        counts[title] = [scores.value(name) for name in CONFUSION]
    counts |= {
        f"Thesis: {title.lower()}": [*_THESIS_CONFUSION[ending]]
        for ending, title in splits.items()
        if ending in _THESIS_CONFUSION
    }
    titles = [name.replace("_", " ").capitalize() for name in CONFUSION]
    rows = [
        {"Split": split} | {title: f"{n:,.0f}" for title, n in zip(titles, values, strict=True)}
        for split, values in counts.items()
    ]
    caption = "Nights by outcome, at the Youden threshold (the thesis's Figures 29 and 41)."
    return Table(caption, rows, muted=frozenset(range(len(splits), len(rows))), is_compact=True)


def _literature(task: BedtimeTask, evidence: Evidence, splits: dict[str, str]) -> Table:
    metrics = {"AUC": "roc_auc", "Specificity": "specificity", "Recall": "sensitivity"}
    models = {NAME: "our own model"} | {task.settings.thesis_model: "the thesis's network"}
    ours = {
        f"{model} ({whose}): {title.lower()}": [
            scores_of(evidence, model + ending).value(metric) for metric in metrics.values()
        ]
        for model, whose in models.items()
        for ending, title in splits.items()
    }
    rows = [
        {"Study": name} | {k: number(v, ".2f") for k, v in zip(metrics, values, strict=True)}
        for name, values in (ours | _LITERATURE).items()
    ]
    caption = (
        "Other studies, as the thesis's Table 9 quotes them. Their people, lows and horizons "
        "differ: the first looks only 15 to 30 minutes ahead."
    )
    return Table(caption, rows, muted=frozenset(range(len(ours), len(rows))), is_compact=True)


def _night_basal(task: BedtimeTask, evidence: Evidence, splits: dict[str, str]) -> list[Block]:
    settings = task.settings
    forms = {
        basal: model for model, (used, basal) in settings.arms.items() if used == settings.inputs
    }
    if len(forms) < 2:
        return []
    changes = [
        f"{title.lower()}, "
        + " to ".join(
            scores_of(evidence, forms[basal] + ending).text("roc_auc")
            for basal in ("expected", "delivered")
        )
        for ending, title in splits.items()
    ]
    return [
        Text(
            "The thesis feeds in the basal insulin delivered during the night. A pump that "
            "suspends for a low then gives the answer away, and nobody knows it at bedtime. The "
            "expected basal repeats the night before. From expected to delivered, the AUC goes: "
            f"{'; '.join(changes)}."
        )
    ]


def _examples(task: BedtimeTask, evidence: Evidence, rows: pd.DataFrame) -> Figure:
    settings = task.settings
    is_low, is_on = rows["label"], rows["decision"].astype(bool)
    outcomes = {
        "True positive": is_low & is_on,
        "True negative": ~is_low & ~is_on,
        "False positive": ~is_low & is_on,
        "False negative": is_low & ~is_on,
    }
    cases: dict[str, tuple[pd.DataFrame, dict] | None] = dict.fromkeys(outcomes)
    for title, chosen in outcomes.items():
        if chosen.any():
            row = rows[chosen].sort_values("probability").iloc[[chosen.sum() // 2]]
            patient = evidence.cohort.only([*row["patient_id"]])
            nights = task.with_curves(task.nights(patient), patient)
            night = nights.where(nights.rows["time"] == row["time"].iloc[0])
            cases[title] = row, night.seen_with(settings.night_basal)
    return Figure(
        "Inputs (line) and attention (shade), on the night of median risk for each outcome.",
        bedtime_figures.examples(cases, settings.inputs, settings.step_min, evidence.unit),
        key="examples",
    )


def _thesis_sections(task: BedtimeTask, evidence: Evidence) -> dict[str, list[Block]]:
    settings = task.settings
    needs = f"records of {', '.join(settings.thesis_streams) or 'glucose'}"
    if not (splits := splits_of(evidence, settings.thesis_model)):
        absent = f"It was not scored: it needs {needs}, and lows among such people to learn from."
        return {"The thesis's network": [Text(absent)]}
    judged = {
        title: _judged(evidence, settings.thesis_model + end) for end, title in splits.items()
    }
    served = sorted({patient for rows in judged.values() for patient in rows["patient_id"]})
    everybody = plural(len(evidence.scored_patients), "patient")

    def for_each_split(key: str, draw: Callable[[pd.DataFrame], bytes]) -> list[Block]:
        first, *others = (Figure(f"{title}.", draw(rows)) for title, rows in judged.items())
        folded: list[Block] = [Folded("On the other splits", [*others])] if others else []
        return [replace(first, key=key), *folded]

    return {
        "The thesis's network": [
            Text(
                f"This and the next two sections are of {settings.thesis_model}. It needs {needs}, "
                f"and was scored on {len(served)} of {everybody}."
            ),
            *_night_basal(task, evidence, splits),
            *(_ablation(task, evidence, ending) for ending in splits),
            Text(
                "The thesis's figures are from 77 nights of OhioT1DM and 90 of SMARTDIAB. The "
                "cohorts differ, so only the baselines are a fair comparison."
            ),
            _confusion(task, evidence, splits),
            Folded("Beside other studies", [_literature(task, evidence, splits)]),
            *materials(task, evidence.cohort.only(served), evidence.unit),
        ],
        "Uncertainty": [
            Text(
                f"The risk is the mean of {settings.dropout_passes} passes with dropout on. Their "
                "spread shows how much the network's units disagree. It is not a confidence "
                "interval for the true risk."
            ),
            *for_each_split("uncertainty", bedtime_figures.uncertainty),
        ],
        "Attention": [
            Text(
                "Attention is shown as a multiple of an equal share. It weighs the LSTMs' states, "
                "so it shows where the network reads out, not what caused a low."
            ),
            *for_each_split(
                "attention",
                lambda rows: bedtime_figures.attention_maps(
                    rows, settings.inputs, settings.step_min
                ),
            ),
            _examples(task, evidence, next(iter(judged.values()))),
        ],
    }


def chapter(task: BedtimeTask, evidence: Evidence) -> Chapter:
    settings = task.settings
    searched = [
        {"Fold": fold}
        | {
            k.replace("_", " "): f"{v:.3g}" if isinstance(v, float) else str(v)
            for k, v in trial.items()
        }
        for fold, models in evidence.models.items()
        for trial in models
        if "candidate" not in trial
    ]
    method: list[Block] = [
        Text(
            "A night has a low if any value in it is below "
            f"{evidence.unit.text(task.preparation.hypo_mg_dl)}. A person's recent nights are "
            "those before the bedtime in question, up to 90; while there are few, typical values "
            "stand in for the rest. The chosen model's threshold has the best Youden index on the "
            f"nights left out in validation. {RECENT_NIGHTS} ranks nights by the mean of the "
            "logarithm of the person's last 28 night minima. Its risk is a logistic regression on "
            "that, fitted to the fold's training nights."
        ),
        Text(
            f"The network follows Tziavaras 2024. At {settings.bedtime} it sees a day of glucose, "
            f"and the next {settings.night_hours} hours of glucose appearance (Ra), insulin "
            "appearance (Rai) and surface GLUT4, simulated from the meals and insulin so far. "
            f"Each fold tries {settings.trials} random settings on stratified folds of its "
            "training nights, and takes the threshold with the best Youden index on those. The "
            "logistic baseline has the same nights, and sees bedtime glucose, its trend, four "
            "statistics of the day, and the mean Ra and Rai."
        ),
        Folded("What the search chose", [Table('Fold "all" is the split in time.', searched)]),
    ]
    sections = {"The choice of model": _choice(evidence), **_thesis_sections(task, evidence)}
    return Chapter("A low tonight?", method, sections)
