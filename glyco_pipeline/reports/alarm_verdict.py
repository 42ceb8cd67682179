"""The opening of an alarm's report: its three counts beside the rules', in plain words."""

from typing import Any

from glyco_pipeline.reports.blocks import (
    MOST_LISTED_PATIENTS,
    Block,
    Evidence,
    Folded,
    Scores,
    Table,
    Text,
    difference_cell,
)
from glyco_pipeline.scoring.baselines import TREND_RULES
from glyco_pipeline.scoring.event_metrics import NOUNS, SHORT_NOTICE, three_measures
from glyco_pipeline.settings.sections import SLOT_MIN

_COUNT_TITLES = ("Warned in time", "Warned at all", "False alarms a day")
COUNTS = dict(zip(_COUNT_TITLES, three_measures(""), strict=True))


def trend_rules(evidence: Evidence) -> list[str]:
    """Without other patients to tune on, there is no tuned rule."""
    return [name for name in TREND_RULES if (evidence.tables["metrics"]["model"] == name).any()]


def compared_models(evidence: Evidence, rivals: tuple[str, ...] = ()) -> tuple[str, ...]:
    return evidence.study, *rivals, *trend_rules(evidence), "threshold"


def count_cells(scores: Scores) -> dict[str, str]:
    return {title: scores.with_interval(metric, ".2f") for title, metric in COUNTS.items()}


def difference_cells(verdict: dict[str, Any]) -> dict[str, str]:
    """From a row of verdicts.csv."""
    cells = {title: difference_cell(verdict, metric, "+.3f") for title, metric in COUNTS.items()}
    return {"Verdict": verdict["verdict"], **cells, "People failed": str(verdict["people_failed"])}


def _judgement(by_rival: dict[str, dict[str, Any]]) -> str:
    """Against the plain rule, and against the tuned one if that differs."""
    if "trend" not in by_rival:
        return ""
    words, plain = by_rival["trend"]["sentence"], by_rival["trend"]["verdict"]
    tuned = by_rival.get("trend_tuned")
    if tuned and tuned["verdict"] != plain:
        words += f" Against the tuned rule, the verdict is {tuned['verdict']}."
    return words


def verdict(evidence: Evidence, model: str | None = None, subject: str = "the model") -> list[str]:
    """For each event, a model's three counts and its verdict. By default the study's own."""
    notice, model = evidence.scoring.min_lead_slots * SLOT_MIN, model or evidence.study
    sentences = []
    for event in evidence.events:
        ours, trend = (evidence.scores(name, event) for name in (model, "trend"))
        noun = NOUNS[event] if evidence.period == "all" else f"night {NOUNS[event]}"
        false_alarms = [side.text("false_alarms_per_day", ".2f") for side in (ours, trend)]
        at_all = f"warning_recall{SHORT_NOTICE}"
        if ours.value("scored_episodes") > 0:
            counts = (
                f"{subject} warned of {ours.text('warned_episodes', ',.0f')} of "
                f"{ours.text('scored_episodes', ',.0f')} {NOUNS[event]} "
                f"({ours.text('warning_recall', '.0%')}) at least {notice} minutes ahead and of "
                f"{ours.text(at_all, '.0%')} at all, with {false_alarms[0]} false alarms a day. A "
                f"simple trend rule had {trend.text('warning_recall', '.0%')}, "
                f"{trend.text(at_all, '.0%')} and {false_alarms[1]}."
            )
        else:
            counts = (
                f"there were no {noun} to warn of, so recall and F1 are undefined; {subject} "
                f"had {false_alarms[0]} false alarms a day, and the trend rule {false_alarms[1]}."
            )
        judgement = _judgement(evidence.verdicts(model, event=event))
        sentences.append(f"{noun.capitalize()}: {counts} {judgement}".rstrip())
    return sentences


def _failed_people(verdicts: list[dict[str, Any]]) -> list[Block]:
    """Names those whom an alarm fails, beside the plain rule."""
    blocks: list[Block] = []
    for row in verdicts:
        if row["rival"] != "trend" or not row["people_failed"]:
            continue
        opening = f"For {NOUNS[row['event']]}, {row['model']} fails"
        if row["people_failed"] <= MOST_LISTED_PATIENTS:
            blocks.append(Text(f"{opening} these people: {row['failed']}.", is_prominent=True))
        else:
            blocks.append(
                Folded(f"{opening} {row['people_failed']:,} people", [Text(row["failed"])])
            )
    return blocks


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
    counts, f1 = [], []
    verdicts: list[dict[str, Any]] = []
    for event in evidence.events:
        for model in compared_models(evidence, rivals):
            scores, labels = evidence.scores(model, event), {"Event": NOUNS[event], "Alarm": model}
            episodes = {"Episodes": scores.text("scored_episodes", ",.0f")}
            counts.append(labels | episodes | count_cells(scores))
            f1.append(labels | _f1_cells(scores))
        for model in (evidence.study, *rivals):
            verdicts += evidence.verdicts(model, event=event).values()
    paired = [
        {"Event": NOUNS[row["event"]], "Alarm": row["model"], "Against": row["rival"]}
        | difference_cells(row)
        for row in verdicts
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
            "The alarm minus each rule. In brackets, the paired jackknife intervals over people "
            "that decide the verdict: at 98.3% each, for 95% over the three counts.",
            paired,
            label_columns=4,
            key="gain_over_trend",
        ),
        *_failed_people(verdicts),
        Text(
            f"A low is {rules.run_slots * SLOT_MIN} minutes or more {beyond}. "
            "The trend rule sounds when the last 15 minutes' change, repeated, would "
            "cross the limit; trend_tuned has its span, projection and margin chosen on other "
            "patients, and trend_matched its margin moved to the alarm's false alarms on these "
            "people. The threshold rule waits for the crossing, so it can never warn."
        ),
        Text(
            "An alarm is better only if it is clearly ahead on one count by enough to matter (0.01 "
            "of the episodes, or 5% of the false alarms), behind by that much on none, and fails "
            "at most 1 person in 100. It fails somebody if it is silent for all their episodes "
            "while the rule warns of five, or stuck: over 12 false alarms a day, and over three "
            "times the rule's."
        ),
        Folded(
            "Lead times and F1",
            [
                Text("F1 ignores late alarms, so staying silent can raise it. It decides nothing."),
                Table("Pooled over patients.", f1, 2),
            ],
        ),
    ]
