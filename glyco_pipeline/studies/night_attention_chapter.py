"""The results of Geetha and Shieh 2026, for the report of `night_attention`."""

import pandas as pd

from glyco_pipeline.prepare.night_windows import PLAUSIBLE_MG_DL, NightWindowing, night_windows
from glyco_pipeline.reports import attention_figures
from glyco_pipeline.reports.blocks import Block, Evidence, Figure, Folded, Table, Text, number
from glyco_pipeline.scoring.baselines import BASELINES
from glyco_pipeline.settings.sections import (
    SLOT_MIN,
)
from glyco_pipeline.studies.night_attention_task import (
    FINE_TUNED,
    FITTED_BASELINES,
    GAIN,
    LATER_NIGHTS,
    NAME,
    NightAttention,
)
from glyco_pipeline.tasks.base import Chapter
from glyco_pipeline.tasks.night_alarm import NightAlarmTask, auc_cells, cohorts_differ, mean_and_sd

# All that the paper's text gives by horizon; the rest is only drawn.
_PAPER = {
    30: "Se 0.92, Sp 0.86",
    60: "episodes 0.85",
    120: "Se 0.72, Sp 0.76, episodes 0.72",
}
_SLOT = ["patient_id", "time"]
_STATISTICS = {
    "mean_mg_dl": "Mean, {unit}",
    "sd_mg_dl": "SD, {unit}",
    "cv_percent": "CV, %",
    "mage_mg_dl": "MAGE, {unit}",
}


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
                "Precision": scores.text("window_precision", ".2f"),
                "F1": scores.text("window_f1", ".2f"),
                **auc_cells(scores),
                "Episode accuracy": f"{scores.text('episode_accuracy', '.2f')} of {episodes}",
                **({"Paper": _PAPER.get(minutes, "")} if model == NAME else {}),
            }
        )
    return Table(
        f"{model}: per window, pooled over held-out patients.", rows, key=f"{model}_scores"
    )


def _horizons(evidence: Evidence, horizons: list[int]) -> list[Block]:
    rivals = [*FITTED_BASELINES, *BASELINES]
    return [
        cohorts_differ("a cohort that it does not describe"),
        Text(
            "Episode accuracy, the paper's equation 11, is the share of episodes for which the "
            "decision was already on a whole horizon before they began. The paper also reports a "
            "precision of 0.82, a recall of 0.88 and an F1 of 0.85, without naming a horizon. "
            "Recall is sensitivity."
        ),
        _horizon_table(evidence, NAME, horizons),
        Figure(
            "The paper's Figure 4: the network's sensitivity and specificity.",
            attention_figures.rates_by_horizon(evidence, horizons),
        ),
        Figure(
            "AUC by horizon. The band is the network's 95% interval.",
            attention_figures.by_horizon(evidence, [NAME, *rivals], horizons),
            key="auc_by_horizon",
        ),
        Folded("The baselines", [_horizon_table(evidence, name, horizons) for name in rivals]),
    ]


def _attention(evidence: Evidence, rows: pd.DataFrame, windowing: NightWindowing) -> list[Block]:
    return [
        Text(
            "Attention weighs the LSTM's states, and each state sums up all readings before it. "
            "So these shares show where the network reads out, not which reading caused a warning."
        ),
        Figure(
            "Mean attention.", attention_figures.mean_attention(rows, windowing), key="attention"
        ),
        Figure(
            f"Glucose (line) and the {windowing.horizons_min[0]}-minute network's attention "
            "(bars, full height is all of it), in each outcome's window of median probability.",
            attention_figures.attention_examples(rows, windowing, evidence.unit),
        ),
    ]


def _mistakes(evidence: Evidence, rows: pd.DataFrame, windowing: NightWindowing) -> list[Block]:
    unit, high, table = evidence.unit, evidence.cohort.preparation.hyper_mg_dl, []
    for outcome, chosen in attention_figures.outcomes_of(rows, windowing).items():
        glucose = chosen[windowing.inputs]
        now = glucose.iloc[:, -1]
        fall = now - chosen["next_lowest_mg_dl"]
        table.append(
            {
                "Outcome": outcome,
                "Windows": f"{len(chosen):,}",
                f"Reading, {unit}": unit.number(now.median()),
                "Change over the window": unit.number((now - glucose.iloc[:, 0]).median()),
                "SD in the window": unit.number(glucose.std(axis=1).median(), 1),
                "Fall that followed": unit.number(fall.median()),
                "With a high in the window": number((glucose > high).any(axis=1).mean(), ".1%"),
            }
        )
    return [
        Text(
            "The paper finds that lows are missed when a quiet trace falls quickly, and that false "
            "warnings follow highs."
        ),
        Table(
            f"Medians by outcome of the {windowing.horizons_min[0]}-minute decision, where glucose "
            "is not yet low.",
            table,
        ),
    ]


def _glucose_errors(evidence: Evidence) -> list[Block]:
    unit, errors = evidence.unit, evidence.tables["forecast_errors"]
    rows = [
        {
            "Forecast": name,
            "Minutes": str(minutes),
            f"RMSE, {unit}": mean_and_sd(unit.convert(patients["rmse"]), unit.style(1)),
            "MAPE, %": mean_and_sd(patients["mape_percent"], ".1f"),
            "Correlation": mean_and_sd(patients["correlation"], ".2f"),
        }
        for (name, minutes), patients in errors.groupby(["forecast", "horizon_min"])
    ]
    return [
        Text(
            f"The paper's Figure 6 has an RMSE of {unit.text(20)} (SD {unit.number(5)}) and a MAPE "
            "of 12% (SD 3). Its Figure 3 has about the same without CGM input, and a correlation "
            "near 0. It names no horizon, and its network gives a probability, which has no such "
            "error. So these are of our autoregressive baseline, and of a forecast without CGM "
            "input: the training patients' mean at that hour of the night, or outside it their "
            "mean over the hours."
        ),
        Table("Errors in glucose: mean (SD) over patients.", rows, 2, key="glucose_errors"),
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
            cells |= {f"{title}: {key}": of.text(metric) for key, of in scores.items()}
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


def _night_statistics(evidence: Evidence, windowing: NightWindowing) -> list[Block]:
    described, unit = evidence.tables["nights"], evidence.unit

    def shown(value: float, statistic: str) -> str:
        return number(unit.convert(value) if statistic.endswith("mg_dl") else value, ".2f")

    rows = [
        {
            "Statistic": _STATISTICS.get(test.statistic, test.statistic.replace("_", " ")).format(
                unit=unit
            ),
            "All nights": shown(described[test.statistic].mean(), test.statistic),
            "With a low": shown(test.with_low, test.statistic),
            "Without": shown(test.without_low, test.statistic),
            "Patients paired": str(test.patients),
            "t": number(test.t, ".2f"),
            "p": number(test.p, ".2g"),
        }
        for test in evidence.tables["night_tests"].itertuples()
    ]
    if described.empty:
        return [Text("No night has enough readings to describe.")]
    return [
        Text(
            f"{described['has_low'].sum():,} of {len(described):,} nights have a reading below the "
            "limit. Each pair is one patient's mean over nights with a low and over those "
            "without. The tests describe, and are not corrected for their number; a low lowers its "
            "night's mean by definition. The paper's GVI is left out: as printed it is 1 for any "
            "input."
        ),
        Table("Night statistics, with paired t-tests.", rows, key="night_statistics"),
        Figure(
            "The course of the night. The paper finds the steepest fall from 02:00 to 04:00.",
            attention_figures.night_profile(evidence.tables["night_profile"], windowing, unit),
        ),
    ]


def _cleaning(evidence: Evidence, task: NightAlarmTask, slots: pd.DataFrame) -> Text:
    readings = slots.loc[task.windowing.night_of(slots["time"]).notna(), "observed_mg_dl"].dropna()
    least, most = map(evidence.unit.text, PLAUSIBLE_MG_DL)
    done = (
        "As in the paper, these and missing slots are estimated in the input, from the rest of "
        "their window. Labels keep the real readings."
        if task.settings.impute
        else "The paper removes such readings and estimates missing ones, as the setting impute "
        "does. Here they stay, and a slot in a long gap is 0."
    )
    outside = (~readings.between(*PLAUSIBLE_MG_DL)).sum()
    return Text(
        f"{outside:,} of {len(readings):,} night readings are under {least} or over {most}. {done}"
    )


def _own_windows(evidence: Evidence, task: NightAlarmTask, slots: pd.DataFrame) -> pd.DataFrame:
    """The network's predictions, with their labelled windows and the lowest glucose to come."""
    steps, truth = task.windowing.horizons_min[0] // SLOT_MIN, slots["truth_mg_dl"]
    # A labelled window has truth that far ahead, so none reaches the next patient's rows.
    lowest = slots[_SLOT].assign(next_lowest_mg_dl=truth.rolling(steps).min().shift(-steps))
    windows = night_windows(slots, task.windowing).dropna().merge(lowest, on=_SLOT)
    return evidence.predictions[evidence.predictions["model"] == NAME].merge(windows, on=_SLOT)


def chapter(task: NightAlarmTask, evidence: Evidence) -> Chapter:
    settings, slots = task.settings, evidence.cohort.only(evidence.scored_patients).table("slots")
    windows = _own_windows(evidence, task, slots)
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
    return Chapter(
        title="Night lows up to two hours ahead",
        sections={
            "Horizons and baselines": _horizons(evidence, settings.horizons_min),
            "Attention": _attention(evidence, windows, task.windowing),
            "Errors": [*_mistakes(evidence, windows, task.windowing), *_glucose_errors(evidence)],
            "Fine-tuning": _fine_tuning(evidence, settings),
            "Night statistics": _night_statistics(evidence, task.windowing),
        },
        method=[Text(method), _cleaning(evidence, task, slots)],
        rivals=FITTED_BASELINES,
    )
