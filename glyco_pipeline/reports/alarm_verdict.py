"""The opening of an alarm's report: its three counts beside the rules', in plain words."""

from glyco_pipeline.reports.blocks import Block, Evidence, Folded, Scores, Table, Text
from glyco_pipeline.scoring.baselines import TREND_RULES
from glyco_pipeline.scoring.comparison import (
    LEAST_PATIENTS_FOR_A_CLAIM,
    Difference,
    in_words,
    verdict_of,
)
from glyco_pipeline.scoring.event_metrics import NOUNS, SHORT_NOTICE, three_measures
from glyco_pipeline.settings.sections import SLOT_MIN

_COUNT_TITLES = ("Warned in time", "Warned at all", "False alarms a day")
COUNTS = dict(zip(_COUNT_TITLES, three_measures(""), strict=True))


def trend_rules(evidence: Evidence) -> list[str]:
    """Without other patients to tune on, there is no tuned rule."""
    return [name for name in TREND_RULES if (evidence.tables["metrics"]["model"] == name).any()]


def compared_models(evidence: Evidence, rivals: tuple[str, ...] = ()) -> tuple[str, ...]:
    return evidence.study, *rivals, *trend_rules(evidence), "threshold"


def differences(
    model: Scores, theirs: Scores, rival: str, noun: str, patients: int
) -> list[Difference]:
    """A difference is clear if its paired 95% interval leaves out zero."""
    compared = []
    for metric, measure in three_measures(noun).items():
        low, high = model.interval(f"{metric}_minus_{rival}")
        is_clear = patients >= LEAST_PATIENTS_FOR_A_CLAIM and (low > 0 or high < 0)
        compared.append(Difference(measure, model.value(metric), theirs.value(metric), is_clear))
    return compared


def count_cells(scores: Scores) -> dict[str, str]:
    return {title: scores.with_interval(metric, ".2f") for title, metric in COUNTS.items()}


def difference_cells(model: Scores, theirs: Scores, rival: str, patients: int) -> dict[str, str]:
    verdict = verdict_of(differences(model, theirs, rival, "", patients))
    return {
        "Verdict": verdict if patients >= LEAST_PATIENTS_FOR_A_CLAIM else "too few patients",
        **{
            title: model.with_interval(f"{metric}_minus_{rival}", "+.2f")
            for title, metric in COUNTS.items()
        },
    }


def verdict(evidence: Evidence) -> list[str]:
    notice, patients = evidence.scoring.min_lead_slots * SLOT_MIN, len(evidence.scored_patients)
    sentences = []
    for event in evidence.events:
        model, trend = (evidence.scores(name, event) for name in (evidence.study, "trend"))
        noun = NOUNS[event] if evidence.period == "all" else f"night {NOUNS[event]}"
        false_alarms = [side.text("false_alarms_per_day", ".2f") for side in (model, trend)]
        if not model.value("scored_episodes") > 0:
            sentences.append(
                f"{noun.capitalize()}: there were no {noun} to warn of, so recall and F1 are "
                f"undefined. The model raised {false_alarms[0]} false alarms a day, and the trend "
                f"rule {false_alarms[1]}."
            )
            continue
        plain, *tuned = (
            differences(model, evidence.scores(rule, event), rule, NOUNS[event], patients)
            for rule in trend_rules(evidence)
        )
        comparison = f"The model is {in_words(plain, 'the trend rule')}."
        if tuned and verdict_of(tuned[0]) == verdict_of(plain):
            comparison += " Tuning the rule does not change that."
        elif tuned:
            comparison += f" It is {in_words(tuned[0], 'the tuned rule')}."
        at_all = f"warning_recall{SHORT_NOTICE}"
        sentences.append(
            f"{noun.capitalize()}: the model warned of {model.text('warned_episodes', ',.0f')} of "
            f"{model.text('scored_episodes', ',.0f')} {NOUNS[event]} "
            f"({model.text('warning_recall', '.0%')}) at least {notice} minutes ahead and of "
            f"{model.text(at_all, '.0%')} at all, with {false_alarms[0]} false alarms a day. A "
            f"simple trend rule had {trend.text('warning_recall', '.0%')}, "
            f"{trend.text(at_all, '.0%')} and {false_alarms[1]}. "
            + (
                comparison
                if patients >= LEAST_PATIENTS_FOR_A_CLAIM
                else "There are too few patients to say which is better."
            )
        )
    return sentences


def _f1_cells(scores: Scores) -> dict[str, str]:
    return {
        "Median lead, min": scores.with_interval("median_lead_min", ".3g"),
        "Precision": scores.with_interval("warning_precision", ".2f"),
        "F1": scores.with_interval("warning_f1"),
        "F1 over trend": scores.with_interval("warning_f1_gain_over_trend", "+.3f"),
        "F1, any notice": scores.with_interval(f"warning_f1{SHORT_NOTICE}"),
    }


def verdict_blocks(evidence: Evidence, rivals: tuple[str, ...] = ()) -> list[Block]:
    rules, limits, unit = evidence.scoring, evidence.cohort.preparation, evidence.unit
    least, most = rules.min_lead_slots * SLOT_MIN, rules.max_lead_slots * SLOT_MIN
    beyond = f"below {unit.text(limits.hypo_mg_dl)}"
    if "hyper" in evidence.events:
        beyond += f", and a high as long above {unit.number(limits.hyper_mg_dl)}"
    counts, f1, paired = [], [], []
    for event in evidence.events:
        for model in compared_models(evidence, rivals):
            scores, labels = evidence.scores(model, event), {"Event": NOUNS[event], "Alarm": model}
            episodes = {"Episodes": scores.text("scored_episodes", ",.0f")}
            counts.append(labels | episodes | count_cells(scores))
            f1.append(labels | _f1_cells(scores))
        ours, patients = evidence.scores(evidence.study, event), len(evidence.scored_patients)
        paired += [
            {"Event": NOUNS[event], "Against": rule}
            | difference_cells(ours, evidence.scores(rule, event), rule, patients)
            for rule in trend_rules(evidence)
        ]
    return [
        Table(
            f"The share of episodes warned in time ({least} to {most} minutes ahead) and at all "
            f"({SLOT_MIN} to {most}), and false alarms, pooled over patients. In brackets, 95% "
            "bootstrap intervals over patients. A dash means undefined.",
            counts,
            label_columns=2,
            key="early_warning_score",
        ),
        Table(
            "The model minus each rule, with paired intervals.", paired, 3, key="gain_over_trend"
        ),
        Text(
            f"A low is {rules.run_slots * SLOT_MIN} minutes or more {beyond}. "
            "The trend rule sounds when the last 15 minutes' change, repeated, would "
            "cross the limit; trend_tuned has its span, projection and margin chosen on other "
            "patients. The threshold rule waits for the crossing, so it can never warn. An alarm "
            "is better only if it is clearly ahead on one count and clearly behind on none."
        ),
        Folded(
            "Lead times and F1",
            [
                Text("F1 ignores late alarms, so staying silent can raise it. It decides nothing."),
                Table("Pooled over patients.", f1, 2),
            ],
        ),
    ]
