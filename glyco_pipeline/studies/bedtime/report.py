"""The `bedtime` report."""

import pandas as pd

from glyco_pipeline.reports.alarm_verdict import LEAST_PATIENTS_FOR_A_CLAIM
from glyco_pipeline.reports.blocks import Block, Evidence, Figure, Folded, Page, Scores, Table, Text
from glyco_pipeline.reports.coverage import coverage, settings_table
from glyco_pipeline.studies.bedtime import figures
from glyco_pipeline.studies.bedtime.evaluation import with_outcomes
from glyco_pipeline.studies.bedtime.samples import nights_of
from glyco_pipeline.studies.bedtime.settings import (
    BASELINES,
    LATER_NIGHTS,
    NAME,
    SECOND_COHORT,
    Bedtime,
)

_SPLITS = {"": "Patients left out", LATER_NIGHTS: "Later nights", SECOND_COHORT: "Second cohort"}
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


def _scores(evidence: Evidence, model: str) -> Scores:
    minutes = 60 * evidence.settings[NAME]["night_hours"]
    return evidence.scores(model, "hypo", "night", "all", minutes)


def _verdict(evidence: Evidence, ending: str, patients: int) -> str:
    own, glucose, logistic = (_scores(evidence, model + ending) for model in (NAME, *BASELINES))
    gains = [own.interval(f"roc_auc_gain_over_{rival}") for rival in BASELINES]
    comparison = "It is not clearly better than both."
    if patients < LEAST_PATIENTS_FOR_A_CLAIM:
        comparison = "There are too few patients to say which is better."
    elif all(low > 0 for low, _ in gains):
        comparison = "It does better than both."
    elif any(high < 0 for _, high in gains):
        comparison = "A baseline does better."
    return (
        f"{_SPLITS[ending]}: on {own.text('nights', ',.0f')} nights, "
        f"{own.text('nights_with_low', ',.0f')} of them with a low, the network's AUC is "
        f"{own.with_interval('roc_auc', '.2f')}. Bedtime glucose alone has "
        f"{glucose.text('roc_auc', '.2f')}, and logistic regression "
        f"{logistic.text('roc_auc', '.2f')}. {comparison}"
    )


def _headline(evidence: Evidence, splits: dict[str, str]) -> Table:
    rows = []
    for ending, title in splits.items():
        for model in (NAME, *BASELINES):
            scores = _scores(evidence, model + ending)
            rows.append(
                {
                    "Split": title,
                    "Model": model,
                    "AUC": scores.with_interval("roc_auc"),
                    "Over the network": scores.with_interval(f"roc_auc_gain_over_{NAME}", "+.3f"),
                    "AUC within patients": scores.with_interval("roc_auc_within_patients"),
                    "Recall": scores.text("sensitivity", ".2f"),
                    "Specificity": scores.text("specificity", ".2f"),
                    "Brier": scores.text("brier_score"),
                }
            )
    caption = (
        "In brackets, 95% bootstrap intervals over patients. The pooled AUC also rewards telling "
        "who is often low; that within patients only rewards telling which night."
    )
    return Table(caption, rows, label_columns=2, key="bedtime_scores")


def _ablation(evidence: Evidence, ending: str, settings: Bedtime) -> Table:
    rows = []
    for model, (inputs, basal) in sorted(settings.arms.items(), key=lambda arm: len(arm[1][0])):
        scores = _scores(evidence, model + ending)
        rows.append(
            {"Inputs": "+".join(inputs), "Night basal": basal if inputs != ["cgm"] else ""}
            | {title: scores.text(metric, ".2f") for metric, title in _COLUMNS.items()}
            | {"AUC": scores.with_interval("roc_auc")}
            | {"Over the study's own": scores.with_interval(f"roc_auc_gain_over_{NAME}", "+.3f")}
        )
    ours = len(rows)
    for named, values in {LATER_NIGHTS: _THESIS, SECOND_COHORT: _THESIS_EXTERNAL}.get(
        ending, {}
    ).items():
        cells = [f"Thesis: {named}", "delivered" if named != "cgm" else ""]
        cells += [*(f"{value:.2f}" for value in values[:-1]), f"{values[-1]:.3f}", ""]
        rows.append(dict(zip(rows[0], cells, strict=True)))
    key = f"ablation{ending.replace(':', '_')}"
    return Table(f"{_SPLITS[ending]}.", rows, 2, key, frozenset(range(ours, len(rows))))


def _night_basal(evidence: Evidence, splits: dict[str, str], settings: Bedtime) -> list[Block]:
    forms = {
        basal: model for model, (used, basal) in settings.arms.items() if used == settings.inputs
    }
    if len(forms) < 2:
        return []
    changes = [
        f"{title.lower()}, "
        + " to ".join(
            _scores(evidence, forms[basal] + ending).text("roc_auc")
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


def _examples(evidence: Evidence, own: pd.DataFrame, settings: Bedtime) -> Figure:
    is_low, is_on = own["label"], own["decision"].astype(bool)
    outcomes = {
        "True positive": is_low & is_on,
        "True negative": ~is_low & ~is_on,
        "False positive": ~is_low & is_on,
        "False negative": is_low & ~is_on,
    }
    cases: dict[str, tuple[pd.DataFrame, dict] | None] = dict.fromkeys(outcomes)
    for title, chosen in outcomes.items():
        if chosen.any():
            row = own[chosen].sort_values("probability").iloc[[chosen.sum() // 2]]
            nights = nights_of(evidence.cohort.only([*row["patient_id"]]), settings)
            night = nights.where(nights.rows["time"] == row["time"].iloc[0])
            cases[title] = row, night.seen_with(settings.night_basal)
    return Figure(
        "Inputs (line) and attention (shade), on the night of median risk for each outcome.",
        figures.examples(cases, settings),
        key="examples",
    )


def _patients(evidence: Evidence, splits: dict[str, str]) -> Table:
    ending = next(iter(splits))
    scores = {model: _scores(evidence, model + ending) for model in (NAME, *BASELINES)}
    by_patient = dict(iter(evidence.tables["nights"].groupby("patient_id")))
    rows = []
    for patient in evidence.scored_patients:
        nights = by_patient.get(patient, evidence.tables["nights"][:0])
        rows.append(
            {
                "Patient": patient,
                "Weight, kg": "".join(f"{weight:.0f}" for weight in nights["weight_kg"][:1]),
                "Usable evenings": str(len(nights)),
                "Basal assumed": str(nights["is_basal_assumed"].sum()),
                "Nights judged": str(nights["has_low"].count()),
                "With a low": f"{nights['has_low'].sum():.0f}",
            }
            | {f"AUC, {m}": one.text("roc_auc", ".2f", patient) for m, one in scores.items()}
        )
    return Table(f"AUCs are those of the split: {_SPLITS[ending].lower()}.", rows)


def _method(evidence: Evidence, settings: Bedtime) -> list[Block]:
    chosen = [
        {"Fold": fold}
        | {
            k.replace("_", " "): f"{v:.3g}" if isinstance(v, float) else str(v)
            for k, v in one.items()
        }
        for fold, models in evidence.models.items()
        for one in models
    ]
    return [
        Text(
            f"After Tziavaras 2024. At {settings.bedtime} the network sees a day of glucose, and "
            f"the next {settings.night_hours} hours of glucose appearance (Ra), insulin appearance "
            "(Rai) and surface GLUT4, simulated from the meals and insulin so far. A night has a "
            f"low if any value in it is below {evidence.cohort.preparation.hypo_mg_dl} mg/dL. Each "
            f"fold tries {settings.trials} random settings on stratified folds of its training "
            "nights, and takes the threshold with the best Youden index on those nights. The "
            "logistic baseline sees bedtime glucose, its trend, four statistics of the day, and "
            "the mean Ra and Rai."
        ),
        Folded("What the search chose", [Table('Fold "all" is the split in time.', chosen)]),
        settings_table(evidence),
    ]


def build_page(evidence: Evidence) -> Page:
    settings = Bedtime(**evidence.settings[NAME])
    rows = with_outcomes(evidence.predictions, evidence.tables["nights"])
    own = {ending: rows[rows["model"] == NAME + ending] for ending in _SPLITS}
    splits = {ending: title for ending, title in _SPLITS.items() if len(own[ending])}
    shown = next(iter(splits))
    verdict = [_verdict(evidence, one, own[one]["patient_id"].nunique()) for one in splits]
    if settings.caveat:
        verdict = [f"This model {settings.caveat}. {sentence}" for sentence in verdict]
    second = (
        "The second cohort is scored by the model of the later nights, which saw none of it."
        if SECOND_COHORT in splits
        else "No second cohort was scored; the setting bedtime.second_cohort names one."
    )
    return Page(
        title="A low tonight?",
        question=f"At {settings.bedtime}: a low in the next {settings.night_hours} hours?",
        verdict=verdict,
        sections={
            "Verdict": [
                _headline(evidence, splits),
                Text(
                    "Later nights is the thesis's split: one model trains on everybody's earlier "
                    f"nights, and so knows the people it is scored on. {second}"
                ),
                Figure("ROC curves.", figures.roc_curves(rows, splits), key="roc"),
            ],
            "Inputs, and the night's basal": [
                *_night_basal(evidence, splits, settings),
                *(_ablation(evidence, ending, settings) for ending in splits),
                Text(
                    "The thesis's figures are from 77 nights of OhioT1DM and 90 of SMARTDIAB. The "
                    "cohorts differ, so only the baselines are a fair comparison."
                ),
            ],
            "Uncertainty": [
                Text(
                    f"The risk is the mean of {settings.dropout_passes} passes with dropout on. "
                    "Their spread shows how much the network's units disagree. It is not a "
                    "confidence interval for the true risk."
                ),
                Figure(f"{_SPLITS[shown]}.", figures.uncertainty(own[shown]), key="uncertainty"),
            ],
            "Attention": [
                Text(
                    "Attention is shown as a multiple of an equal share. It weighs the LSTMs' "
                    "states, so it shows where the network reads out, not what caused a low."
                ),
                Figure(
                    f"{_SPLITS[shown]}.", figures.attention_maps(own[shown], settings), "attention"
                ),
                _examples(evidence, own[shown], settings),
            ],
            "Patients": [_patients(evidence, splits)],
            "Coverage": coverage(evidence),
            "Method": _method(evidence, settings),
        },
    )
