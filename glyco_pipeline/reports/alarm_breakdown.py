"""Behind an alarm's three counts: why alarms were false, and for whom the counts differ."""

import numpy as np
import pandas as pd

from glyco_pipeline.prepare.missingness import SLOW_CADENCE_MIN, cadence_at
from glyco_pipeline.reports.alarm_verdict import COUNTS, trend_rules
from glyco_pipeline.reports.blocks import Block, Evidence, Table, number
from glyco_pipeline.reports.cohort_tables import hundredths, median_and_quartiles
from glyco_pipeline.reports.units import GlucoseUnit
from glyco_pipeline.scoring.alarm_breakdown import CAUSES, NEAR_MG_DL, cadence_of, count_causes
from glyco_pipeline.scoring.event_metrics import NOUNS
from glyco_pipeline.settings.sections import MINUTES_PER_DAY, SLOT_MIN, Scoring
from glyco_pipeline.store.warehouse import Cohort


def false_alarm_table(
    alarms: pd.DataFrame,
    series: list[tuple[str, str]],
    cohort: Cohort,
    rules: Scoring,
    unit: GlucoseUnit,
) -> Table:
    """`series` are the events and models to show."""
    counts = count_causes(alarms, cohort, rules).reindex(series, fill_value=0)
    near = f"Came within {unit.text(NEAR_MG_DL)}"
    titles = ("Crossed too briefly", near, "A meal or bolus followed", "None of these")
    rows = [
        {"Event": NOUNS[event], "Alarm": model, "False alarms": f"{causes.sum():,}"}
        | {
            title: f"{causes[cause]:,}"
            + (f" ({causes[cause] / causes.sum():.0%})" if causes.any() else "")
            for title, cause in zip(titles, CAUSES, strict=True)
        }
        for (event, model), causes in counts.iterrows()
    ]
    meals, boluses = (
        cohort.table(name, ["patient_id"])["patient_id"].nunique() for name in ("meals", "boluses")
    )
    caption = (
        f"What happened in the {rules.max_lead_slots * SLOT_MIN} minutes from each false alarm; "
        "the first that holds counts. A meal counts for lows and a bolus for highs, as they may "
        f"have kept the episode away. Patients with recorded meals: {meals} of "
        f"{len(cohort.patients)}; with boluses: {boluses}."
    )
    return Table(caption, rows, label_columns=2, key="false_alarm_causes")


def spread_table(evidence: Evidence) -> Table:
    rows, patients = [], evidence.scored_patients
    for event in evidence.events if len(patients) > 1 else ():
        sides = [evidence.scores(name, event) for name in (evidence.study, "trend")]
        for title, metric in COUNTS.items():
            ours, theirs = (side.by_patient(metric, patients) for side in sides)
            both = pd.DataFrame({"model": ours, "trend": theirs}).dropna()
            gain = (both["model"] - both["trend"]) * (-1 if metric.startswith("false") else 1)
            rows.append(
                {
                    "Event": NOUNS[event],
                    "Count": title,
                    "Model": median_and_quartiles(both["model"], hundredths),
                    "Model, range": " to ".join(map(hundredths, both["model"].agg(["min", "max"]))),
                    "Trend": median_and_quartiles(both["trend"], hundredths),
                    "Patients ahead": str((gain > 0).sum()),
                    "Level": str((gain == 0).sum()),
                    "Behind": str((gain < 0).sum()),
                }
            )
    caption = (
        "Median over patients (first to third quartile), and for how many the model is ahead of "
        "the trend rule. Somebody with few episodes can differ widely by chance."
    )
    return Table(caption, rows, label_columns=2, key="spread_over_patients")


def _slots_by_sensor(evidence: Evidence, periods: pd.DataFrame) -> pd.Series:
    """The trend rule's predictions, counted by event, cadence and patient."""
    counts: dict[tuple, int] = {}
    for patient, theirs in periods.groupby("patient_id"):
        rows = evidence.stored.of(patient, ["time", "model", "event"])
        for event in evidence.events if len(rows) else ():
            times = rows["time"].to_numpy()[(rows["model"] == "trend") & (rows["event"] == event)]
            at_cadence = np.bincount(cadence_at(theirs, times))
            counts |= {(event, at, patient): at_cadence[at] for at in np.flatnonzero(at_cadence)}
    return pd.Series(counts)


def sensor_table(evidence: Evidence, models: list[str]) -> Table:
    """Empty unless some predictions are of a 15-minute sensor."""
    periods, rows = evidence.cohort.only(evidence.scored_patients).table("periods"), []
    is_slow = periods["is_kept"] & (periods["cadence_min"] == SLOW_CADENCE_MIN)
    episodes = evidence.main_rows("episodes", models).query("is_scored")
    false = evidence.main_rows("alarms", models).query("verdict == 'false'")
    least_min = evidence.scoring.min_lead_slots * SLOT_MIN
    slots = _slots_by_sensor(evidence, periods) if is_slow.any() else None
    for event in evidence.events if slots is not None else ():
        tables = [
            table.assign(cadence_min=cadence_of(table, periods))
            for table in (episodes[episodes["event"] == event], false[false["event"] == event])
        ]
        for cadence, predicted in slots[event].groupby(level=0):  # type: ignore[index]
            scored, raised = (table[table["cadence_min"] == cadence] for table in tables)
            days = predicted.sum() * cadence / MINUTES_PER_DAY
            for model in models:
                leads = scored.loc[scored["model"] == model, "lead_min"]
                rate = (raised["model"] == model).sum() / days
                rows.append(
                    {
                        "Event": NOUNS[event],
                        "Sensor": f"{cadence} min",
                        "Alarm": model,
                        "Patients": f"{len(predicted):,}",
                        "Episodes": f"{len(leads):,}",
                        "Warned in time": number((leads >= least_min).mean(), ".2f"),
                        "Warned at all": number((leads > 0).mean(), ".2f"),
                        "False alarms a day": f"{rate:.2f}",
                    }
                )
    return Table("By sensor.", rows, label_columns=3, key="by_sensor")


def breakdown(evidence: Evidence) -> list[Block]:
    models = [evidence.study, *trend_rules(evidence)]
    return [
        false_alarm_table(
            evidence.main_rows("alarms", models),
            [(event, model) for event in evidence.events for model in models],
            evidence.cohort.only(evidence.scored_patients),
            evidence.scoring,
            evidence.unit,
        ),
        spread_table(evidence),
        sensor_table(evidence, models),
    ]
