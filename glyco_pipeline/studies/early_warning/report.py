"""The `early_warning` report."""

from glyco_pipeline.reports.alarm_figures import reliability
from glyco_pipeline.reports.blocks import Block, Evidence, Figure, Table, Text, number
from glyco_pipeline.scoring.event_metrics import NOUNS
from glyco_pipeline.settings.sections import SLOT_MIN
from glyco_pipeline.studies.early_warning.settings import NAME, EarlyWarning
from glyco_pipeline.tasks.alarm import AlarmTask
from glyco_pipeline.tasks.base import Chapter


def _operating_point(evidence: Evidence, settings: EarlyWarning) -> list[Block]:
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


def chapter(task: AlarmTask, evidence: Evidence) -> Chapter:
    settings = task.settings
    method = Text(
        f"{settings.members} small networks see the last hour of glucose and these further inputs: "
        f"{', '.join(settings.inputs) or 'none'}. All come from the patient's own past. They are "
        f"trained on the last chance to give {settings.notice_min} minutes' notice of an episode. "
        "Every prediction comes from networks, a calibration and thresholds that were fitted "
        "without that patient."
    )
    sections = {"Thresholds and probabilities": _operating_point(evidence, settings)}
    return Chapter("Early warning of lows and highs", [method], sections)
