"""The `early_warning` report."""

from glyco_pipeline.reports.alarm_verdict import NOUNS, verdict, verdict_blocks, warning_cells
from glyco_pipeline.reports.blocks import Block, Evidence, Figure, Page, Table, Text, number
from glyco_pipeline.scoring.event_metrics import SHORT_NOTICE
from glyco_pipeline.settings.sections import EVENTS, SLOT_MIN
from glyco_pipeline.studies.early_warning.settings import NAME, EarlyWarning

_MATCHED = "warning_recall_at_trend_false_alarms"


def _against_trend(evidence: Evidence) -> list[Block]:
    from glyco_pipeline.studies.early_warning.figures import trade_off

    gains, periods, late = [], [], []
    for event in EVENTS:
        model, trend = (evidence.scores(name, event) for name in (NAME, "trend"))
        gains.append(
            {
                "Event": NOUNS[event],
                "Gain in warning F1": model.with_interval("warning_f1_gain_over_trend", "+.3f"),
                "Trend's false alarms a day": trend.text("false_alarms_per_day", ".2f"),
                "Trend's recall": trend.text("warning_recall"),
                "Model's recall at that rate": model.text(_MATCHED),
                "Gain in recall": model.with_interval(f"{_MATCHED}_gain", "+.3f"),
            }
        )
        recalls = (one.text(f"warning_recall{SHORT_NOTICE}", ".0%") for one in (model, trend))
        late.append("{} of {noun} against the rule's {}".format(*recalls, noun=NOUNS[event]))
        periods += [
            {"Event": NOUNS[event], "Period": period, "Alarm": name}
            | warning_cells(evidence.scores(name, event, period))
            for period in ("day", "night")
            for name in (NAME, "trend")
        ]
    return [
        Table(
            "Gains over the trend rule, with paired 95% intervals.", gains, key="gain_over_trend"
        ),
        Text(
            "The model is not trained to give late alarms. Counting any notice at all, it warned "
            f"of {', and '.join(late)}."
        ),
        Figure(
            "Recall against false alarms as the threshold varies. The trend rule's curve moves "
            "its limit. Dots are the operating points in use, which were fixed beforehand; the "
            "curves, and the recall read off them above, describe the held-out patients.",
            trade_off(evidence),
            key="trade_off",
        ),
        Table("By day and by night.", periods, label_columns=3),
    ]


def _severe(evidence: Evidence) -> list[Block]:
    rows = []
    for name in (NAME, "trend"):
        scores = evidence.scores(name, "hypo")
        warned, scored = (scores.text(f"severe_{one}", ".0f") for one in ("warned", "episodes"))
        recall = scores.with_interval("severe_warning_recall", ".2f")
        rows.append({"Alarm": name, "Warned": f"{warned} of {scored}", "Recall": recall})
    caption = "Lows that went on below 54 mg/dL. Notice is counted to the start of the low."
    return [Table(caption, rows, key="severe_lows")]


def _operating_point(evidence: Evidence, settings: EarlyWarning) -> list[Block]:
    from glyco_pipeline.studies.early_warning.figures import reliability

    own = evidence.predictions[evidence.predictions["model"] == NAME]
    rows = [
        {
            "Event": NOUNS[event],
            "Lowest threshold": number(slots["threshold"].min()),
            "Highest threshold": number(slots["threshold"].max()),
            "Patients with one for the night": str(
                (slots.groupby("patient_id")["threshold"].nunique() > 1).sum()
            ),
        }
        for event, slots in own.groupby("event", sort=False)
    ]
    budget = settings.false_alarms_per_day
    aim = "the best F1" if budget is None else f"most recall within {budget:g} false alarms a day"
    horizon = settings.rules.max_lead_slots * SLOT_MIN
    return [
        Text(
            f"Each fold chose its thresholds for {aim}, on training patients whom the network "
            "scoring them had not seen. A budget holds on average, not for each person. Setting "
            "early_warning.false_alarms_per_day changes the choice, and retrains nothing."
        ),
        Table("Thresholds on the score, over the folds.", rows),
        Figure(
            f"Reliability of the chance that an episode starts within {horizon} minutes, where an "
            "alarm could sound. Numbers are slots.",
            reliability(evidence),
            key="reliability",
        ),
    ]


def build_page(evidence: Evidence) -> Page:
    from glyco_pipeline.reports import alarm_sections
    from glyco_pipeline.reports.coverage import coverage, settings_table

    settings = EarlyWarning(**evidence.settings[NAME])
    method = Text(
        f"{settings.members} small networks see the last hour of glucose and these further inputs: "
        f"{', '.join(settings.inputs) or 'none'}. All come from the patient's own past. They are "
        f"trained on the last chance to give {settings.notice_min} minutes' notice of an episode. "
        "Every prediction comes from networks, a calibration and thresholds that were fitted "
        "without that patient."
    )
    return Page(
        title="Early warning of lows and highs",
        question=f"Can an alarm give {settings.notice_min} minutes' notice and rarely be false?",
        verdict=verdict(evidence),
        sections={
            "Verdict": verdict_blocks(evidence),
            "Against the trend rule": _against_trend(evidence),
            "Severe lows": _severe(evidence),
            "Thresholds and probabilities": _operating_point(evidence, settings),
            "Per patient": alarm_sections.per_patient(evidence),
            "Precision, recall and lead time": alarm_sections.ranking_and_timing(evidence),
            "Glucose traces": alarm_sections.traces(evidence),
            "Coverage": coverage(evidence),
            "Method": [method, settings_table(evidence)],
        },
    )
