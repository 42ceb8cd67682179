"""The `night_attention` report."""

import pandas as pd

from glyco_pipeline.reports import night_sections
from glyco_pipeline.reports.blocks import Block, Evidence, Figure, Folded, Page, Table, Text, number
from glyco_pipeline.scoring.baselines import BASELINES
from glyco_pipeline.settings.sections import SLOT_MIN
from glyco_pipeline.studies import nights
from glyco_pipeline.studies.night_attention.evaluation import GAIN, LATER_NIGHTS
from glyco_pipeline.studies.night_attention.settings import (
    FINE_TUNED,
    FITTED_BASELINES,
    NAME,
    NightAttention,
)

# All that the paper's text gives by horizon; the rest is only drawn.
_PAPER = {
    30: "Se 0.92, Sp 0.86",
    60: "episodes 0.85",
    120: "Se 0.72, Sp 0.76, episodes 0.72",
}
_STATISTICS = {"mean_mg_dl": "Mean, mg/dL", "cv_percent": "CV, %", "mage_mg_dl": "MAGE, mg/dL"}


def _horizon_table(evidence: Evidence, model: str, horizons: list[int]) -> Table:
    rows = []
    for minutes in horizons:
        scores = evidence.scores(model, "hypo", horizon_min=minutes)
        episodes = scores.text("episodes_at_horizon", ".0f")
        rows.append(
            {
                "Minutes": str(minutes),
                "Se": scores.text("sensitivity", ".2f"),
                "Sp": scores.text("specificity", ".2f"),
                "F1": scores.text("window_f1", ".2f"),
                **night_sections.auc_cells(scores),
                "Episode accuracy": f"{scores.text('episode_accuracy', '.2f')} of {episodes}",
                **({"Paper": _PAPER.get(minutes, "")} if model == NAME else {}),
            }
        )
    return Table(
        f"{model}: per window, pooled over held-out patients.", rows, key=f"{model}_scores"
    )


def _horizons(evidence: Evidence, horizons: list[int]) -> list[Block]:
    from glyco_pipeline.studies.night_attention.figures import by_horizon

    rivals = [*FITTED_BASELINES, *BASELINES]
    return [
        night_sections.cohorts_differ("a cohort that it does not describe"),
        Text(
            "Episode accuracy, the paper's equation 11, is the share of episodes for which the "
            "decision was already on a whole horizon before they began. The paper also reports a "
            "precision of 0.82, a recall of 0.88 and an F1 of 0.85, without naming a horizon."
        ),
        _horizon_table(evidence, NAME, horizons),
        Figure(
            "AUC by horizon. The band is the network's 95% interval.",
            by_horizon(evidence, [NAME, *rivals], horizons),
            key="auc_by_horizon",
        ),
        Folded("The baselines", [_horizon_table(evidence, name, horizons) for name in rivals]),
    ]


def _attention(evidence: Evidence, settings: NightAttention) -> list[Block]:
    from glyco_pipeline.studies.night_attention import figures

    task, predictions = settings.task(evidence.cohort.preparation), evidence.predictions
    windows = nights.windows_of(evidence.cohort.only(evidence.scored_patients), settings).dropna()
    rows = predictions[predictions["model"] == NAME].merge(windows, on=["patient_id", "time"])
    return [
        Text(
            "Attention weighs the LSTM's states, and each state sums up all readings before it. "
            "So these shares show where the network reads out, not which reading caused a warning."
        ),
        Figure("Mean attention.", figures.mean_attention(rows, task), key="attention"),
        Figure(
            f"Glucose (line) and the {task.horizons_min[0]}-minute network's attention (bars, full "
            "height is all of it), in the window of median probability for each outcome.",
            figures.attention_examples(rows, task),
        ),
    ]


def _fine_tuning(evidence: Evidence, settings: NightAttention) -> list[Block]:
    if not (evidence.predictions["model"] == FINE_TUNED).any():
        return [Text("No patient has enough nights to fine-tune on.")]
    models = {
        "population": NAME + LATER_NIGHTS,
        "fine-tuned": FINE_TUNED,
        "trend": "trend" + LATER_NIGHTS,
    }
    pooled = []
    for minutes in settings.horizons_min:
        scores = {
            key: evidence.scores(model, "hypo", horizon_min=minutes)
            for key, model in models.items()
        }
        cells = {"Minutes": str(minutes)}
        for metric, title in (("roc_auc", "AUC"), ("roc_auc_in_range", "Not yet low")):
            cells |= {f"{title}: {key}": one.text(metric) for key, one in scores.items()}
            cells[f"{title}: gain"] = scores["fine-tuned"].with_interval(metric + GAIN, "+.3f")
        pooled.append(cells)
    ends = {
        f"{minutes} min: {key}": evidence.scores(models[key], "hypo", horizon_min=minutes)
        for minutes in (settings.horizons_min[0], settings.horizons_min[-1])
        for key in ("population", "fine-tuned")
    }
    by_patient = [
        {"Patient": patient}
        | {name: scores.text("roc_auc_in_range", patient=patient) for name, scores in ends.items()}
        for patient in evidence.scored_patients
    ]
    return [
        Text(
            "Each held-out patient's copy of the network goes on training on the first "
            f"{settings.fine_tuning_fraction:.0%} of their nights. It is scored on the remaining "
            "nights only, beside the population model on the same slots. A pooled gain can come "
            "from learning how often a patient is low; the per-patient table leaves that out."
        ),
        Table("Later nights, pooled, with paired 95% intervals.", pooled, key="fine_tuning"),
        Folded("By patient", [Table("AUC where glucose is not yet low.", by_patient)]),
    ]


def _night_statistics(evidence: Evidence) -> list[Block]:
    described = evidence.tables["nights"]
    rows = [
        {
            "Statistic": _STATISTICS.get(test.statistic, test.statistic.replace("_", " ")),
            "All nights": number(described[test.statistic].mean(), ".2f"),
            "With a low": number(test.with_low, ".2f"),
            "Without": number(test.without_low, ".2f"),
            "Patients paired": str(test.patients),
            "t": number(test.t, ".2f"),
            "p": number(test.p, ".2g"),
        }
        for test in evidence.tables["night_tests"].itertuples()
    ]
    return [
        Text(
            f"{described['has_low'].sum():,} of {len(described):,} nights have a reading below the "
            "limit. Each pair is one patient's mean over nights with a low and over those "
            "without. The tests describe, and are not corrected for their number; a low lowers its "
            "night's mean by definition. The paper's GVI is left out: as printed it is 1 for any "
            "input."
        ),
        Table("Night statistics, with paired t-tests.", rows, key="night_statistics"),
    ]


def build_page(evidence: Evidence) -> Page:
    settings = NightAttention(**evidence.settings[evidence.study])
    models = pd.DataFrame(model for fold in evidence.models.values() for model in fold)
    method = (
        f"After Geetha and Shieh 2026. From {settings.night_start} to {settings.night_end}, a "
        f"convolution, {settings.depth} LSTMs and attention turn the last "
        f"{settings.window_slots * SLOT_MIN} minutes of glucose into the chance of a reading below "
        f"the limit. Each horizon has its own network, {models['parameters'].max():,} parameters "
        f"in all. The median fold trained on {models['training_windows'].median():,.0f} windows, "
        f"and its best epoch was {models['best_epoch'].median():g} of "
        f"{models['epochs'].median():g}. The logistic baseline sees the same window. The "
        "autoregressive one forecasts step by step, and ranks windows by the lowest point it "
        "reaches."
    )
    return night_sections.night_page(
        evidence,
        title="Night lows up to two hours ahead",
        horizons_min=settings.horizons_min,
        sections={
            "Horizons and baselines": _horizons(evidence, settings.horizons_min),
            "Attention": _attention(evidence, settings),
            "Fine-tuning": _fine_tuning(evidence, settings),
            "Night statistics": _night_statistics(evidence),
        },
        method=[Text(method)],
        rivals=FITTED_BASELINES,
    )
