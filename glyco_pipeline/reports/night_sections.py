"""The frame that the reports of night lows share."""

from glyco_pipeline.reports.alarm_verdict import verdict, verdict_blocks
from glyco_pipeline.reports.blocks import Block, Evidence, Page, Scores, Text
from glyco_pipeline.scoring.baselines import BASELINES


def auc_cells(scores: Scores) -> dict[str, str]:
    return {
        "AUC": scores.with_interval("roc_auc"),
        "AUC, not yet low": scores.with_interval("roc_auc_in_range"),
    }


def cohorts_differ(theirs: str) -> Text:
    return Text(
        f"The cohorts differ: the paper's figures are from {theirs}. Ours are from the files in "
        "this home. Se is sensitivity and Sp specificity.",
        is_prominent=True,
    )


def _ranking_verdict(evidence: Evidence, horizons_min: list[int], rivals: tuple[str, ...]) -> str:
    sentences = []
    for minutes in sorted({horizons_min[0], horizons_min[-1]}):
        own = evidence.scores(evidence.study, "hypo", horizon_min=minutes)
        others = {
            name: evidence.scores(name, "hypo", horizon_min=minutes) for name in rivals + BASELINES
        }
        best = max(others, key=lambda name: others[name].value("roc_auc_in_range"))
        sentences.append(
            f"At {minutes} minutes its AUC is {own.text('roc_auc')} over all windows, and "
            f"{own.text('roc_auc_in_range')} where glucose is not yet low; the best baseline "
            f"there, {best}, has {others[best].text('roc_auc_in_range')}."
        )
    return " ".join(["Ranking of night windows by risk.", *sentences])


def night_page(
    evidence: Evidence,
    title: str,
    horizons_min: list[int],
    sections: dict[str, list[Block]],
    method: list[Block],
    rivals: tuple[str, ...] = (),
) -> Page:
    from glyco_pipeline.reports import alarm_sections
    from glyco_pipeline.reports.coverage import coverage, settings_table

    alarm = Text(
        f"The alarm is the {evidence.alarm_horizon_min}-minute decision, and runs at night only, "
        "so a day of false alarms is 24 hours of night. Its threshold gives the most sensitivity "
        "plus specificity on the training patients' later nights. That suits the paper's tables; "
        "because lows are rare, it also makes many false alarms."
    )
    table, *notes = verdict_blocks(evidence, rivals)
    spans = f"{horizons_min[0]} to {horizons_min[-1]}" if horizons_min[1:] else horizons_min[0]
    return Page(
        title=title,
        question=f"Will there be a night low within {spans} minutes?",
        verdict=[*verdict(evidence), _ranking_verdict(evidence, horizons_min, rivals)],
        sections={
            "Verdict": [table, alarm, *notes],
            **sections,
            "Per patient": alarm_sections.per_patient(evidence),
            "Precision, recall and lead time": alarm_sections.ranking_and_timing(evidence),
            "Glucose traces": alarm_sections.traces(evidence),
            "Coverage": coverage(evidence),
            "Method": [*method, settings_table(evidence)],
        },
    )
