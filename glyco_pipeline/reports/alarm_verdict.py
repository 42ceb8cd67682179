"""The opening of an alarm study's report: what the alarm did, in plain words."""

import pandas as pd

from glyco_pipeline.reports.blocks import Block, Evidence, Folded, Scores, Table, Text
from glyco_pipeline.scoring.event_metrics import SHORT_NOTICE
from glyco_pipeline.settings.sections import SLOT_MIN

NOUNS = {"hypo": "lows", "hyper": "highs"}
# With fewer, a tie goes all one way by chance more often than one time in twenty.
LEAST_PATIENTS_FOR_A_CLAIM = 6


def compared_models(evidence: Evidence, rivals: tuple[str, ...] = ()) -> tuple[str, ...]:
    return evidence.study, *rivals, "trend", "threshold"


def _comparison(model: Scores, trend: Scores, patients: int) -> str:
    gain = "warning_f1_gain_over_trend"
    low, high = model.interval(gain)
    ours, theirs = (scores.text("warning_f1", ".2f") for scores in (model, trend))
    figures = f"(F1: model {ours}, rule {theirs})"
    if pd.isna(low) or patients < LEAST_PATIENTS_FOR_A_CLAIM:
        return f"There are too few patients to say which is better {figures}."
    if low > 0:
        return f"The model does better than the trend rule {figures}."
    if high < 0:
        return f"The trend rule does better than the model {figures}."
    return f"Neither is clearly better {figures}."


def verdict(evidence: Evidence) -> list[str]:
    notice = evidence.scoring.min_lead_slots * SLOT_MIN
    sentences = []
    for event in evidence.events:
        model, trend = (evidence.scores(name, event) for name in (evidence.study, "trend"))
        noun = NOUNS[event] if evidence.period == "all" else f"night {NOUNS[event]}"
        false_alarms = [one.text("false_alarms_per_day", ".2f") for one in (model, trend)]
        if not model.value("scored_episodes") > 0:
            sentences.append(
                f"{noun.capitalize()}: there were no {noun} to warn of, so recall and F1 are "
                f"undefined. The model raised {false_alarms[0]} false alarms a day, and the trend "
                f"rule {false_alarms[1]}."
            )
            continue
        lead = model.value("median_lead_min")
        sentences.append(
            f"{noun.capitalize()}: the model warned of {model.text('warned_episodes', ',.0f')} of "
            f"{model.text('scored_episodes', ',.0f')} {NOUNS[event]} "
            f"({model.text('warning_recall', '.0%')}) at least {notice} minutes ahead"
            + ("" if pd.isna(lead) else f" (median {lead:g})")
            + f", with {false_alarms[0]} false alarms a day. A simple trend rule warned of "
            f"{trend.text('warned_episodes', ',.0f')} ({trend.text('warning_recall', '.0%')}), "
            f"with {false_alarms[1]}. {_comparison(model, trend, len(evidence.scored_patients))}"
        )
    return sentences


def warning_cells(scores: Scores, suffix: str = "") -> dict[str, str]:
    warned = scores.text(f"warned_episodes{suffix}", ",.0f")
    return {
        "Warned": f"{warned} of {scores.text('scored_episodes', ',.0f')}",
        "Median lead, min": scores.with_interval(f"median_lead_min{suffix}", ".3g"),
        "False alarms a day": scores.with_interval("false_alarms_per_day", ".2f"),
        "Recall": scores.with_interval(f"warning_recall{suffix}", ".2f"),
        "Precision": scores.with_interval(f"warning_precision{suffix}", ".2f"),
        "F1": scores.with_interval(f"warning_f1{suffix}"),
    }


def _warning_rows(evidence: Evidence, rivals: tuple[str, ...], suffix: str) -> list[dict[str, str]]:
    return [
        {"Event": NOUNS[event], "Alarm": model}
        | warning_cells(evidence.scores(model, event), suffix)
        for event in evidence.events
        for model in compared_models(evidence, rivals)
    ]


def verdict_blocks(evidence: Evidence, rivals: tuple[str, ...] = ()) -> list[Block]:
    rules, limits = evidence.scoring, evidence.cohort.preparation
    least, most = rules.min_lead_slots * SLOT_MIN, rules.max_lead_slots * SLOT_MIN
    high = f", and a high as long above {limits.hyper_mg_dl}" * ("hyper" in evidence.events)
    short = (
        "The same alarms, counting 5 minutes' notice as a warning, as much of the literature does"
    )
    return [
        Table(
            f"Warnings {least} to {most} minutes ahead, pooled over patients whom the model never "
            "saw. In brackets, 95% bootstrap intervals over patients. A dash means undefined.",
            _warning_rows(evidence, rivals, ""),
            label_columns=2,
            key="early_warning_score",
        ),
        Text(
            f"A low is {rules.run_slots * SLOT_MIN} minutes or more below {limits.hypo_mg_dl} "
            f"mg/dL{high}. The trend rule sounds when the "
            "last 15 minutes' change, repeated, would cross the limit. The threshold rule waits "
            "for the crossing, so it can never warn."
        ),
        Folded(
            short,
            [Table("Pooled over patients.", _warning_rows(evidence, rivals, SHORT_NOTICE), 2)],
        ),
    ]
