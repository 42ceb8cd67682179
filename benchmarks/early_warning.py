"""Two experiments on the `early_warning` study. Each prints a Markdown table.

python benchmarks/early_warning.py ablation HOME
python benchmarks/early_warning.py unseen HOME OTHER_HOME
"""

import tempfile
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import click
import pandas as pd

from glyco_pipeline.prepare.overlap import shared_traces
from glyco_pipeline.prepare.splits import patient_folds
from glyco_pipeline.reports.alarm_verdict import NOUNS
from glyco_pipeline.reports.blocks import Scores
from glyco_pipeline.reports.model_card import markdown_table
from glyco_pipeline.settings.project import recall_project
from glyco_pipeline.settings.sections import EVENTS, Folds, Scoring
from glyco_pipeline.store import warehouse
from glyco_pipeline.store.home import open_home
from glyco_pipeline.store.registry import Registry
from glyco_pipeline.studies import STUDIES
from glyco_pipeline.studies.base import Context
from glyco_pipeline.studies.early_warning.settings import NAME, EarlyWarning

STUDY = STUDIES[NAME]
GAIN = "warning_f1_gain_over_trend"
MATCHED = "warning_recall_at_trend_false_alarms"
TRAINING_CHANGES = {
    "the final model": {},
    "target: any lead of 15 to 45 min": {"target_slots": 7},
    "no auxiliary targets": {"has_auxiliary_targets": False},
    "no insulin or meals": {"inputs": ["hours", "clock", "personal"]},
    "no personal statistics": {"inputs": ["hours", "clock", "on_board"]},
    "the last hour alone": {"inputs": []},
    "no 15-minute copies": {"has_slow_copies": False},
}
DECISION_CHANGES = {
    "night threshold always": {"night_threshold": "always"},
    "night threshold never": {"night_threshold": "never"},
    "budget of 1 false alarm a day": {"false_alarms_per_day": 1},
}


def open_copy(stack, root):
    """A home's warehouse, copied into memory so that streams can be taken out of it."""
    home = open_home(Path(root))
    copy = stack.enter_context(warehouse.connect(None))
    with warehouse.connect(home.warehouse / warehouse.DATABASE) as stored:
        for name in ("patients", "glucose", "boluses", "meals", "slots", "periods", "windows"):
            warehouse.append(copy, name, stored.table(name).to_arrow_table())
    patients = [row[0] for row in copy.sql("FROM patients WHERE is_included").fetchall()]
    return warehouse.Cohort(copy, patients, recall_project(home).settings.preparation)


def score(predictions, cohort):
    context = Context(EarlyWarning(), seed=0)
    metrics = STUDY.evaluate(predictions, cohort, context, Scoring())["metrics"]
    pooled = metrics[metrics["period"] == "all"]
    return {key: Scores(rows) for key, rows in pooled.groupby(["model", "event"])}


@click.group()
def main():
    pass


@main.command()
@click.argument("home")
@click.option("--folds", default=4)
def ablation(home, folds):
    """Change one thing at a time, with folds grouped by patient."""
    with ExitStack() as stack:
        cohort = open_copy(stack, home)
        groups = cohort.table("patients").set_index("patient_id")["group_id"].to_dict()
        split = patient_folds(groups, Folds(leave_one_out_up_to=0, count=folds), seed=0)
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        rows = []
        for name, change in (TRAINING_CHANGES | DECISION_CHANGES).items():
            context, parts = Context(EarlyWarning(**change), seed=0), []
            for fold in split:
                folder = (
                    scratch / (name if name in TRAINING_CHANGES else "the final model") / fold.name
                )
                if not folder.exists():
                    STUDY.train(cohort.only(fold.training), context, folder)
                parts.append(
                    STUDY.predict_with_baselines(folder, cohort.only(fold.held_out), context)
                )
            scores = score(pd.concat(parts, ignore_index=True), cohort)
            rows.append({"Variant": name})
            for event in EVENTS:
                own = scores[NAME, event]
                rows[-1][f"F1, {NOUNS[event]}"] = own.text("warning_f1")
                rows[-1][f"False alarms a day, {NOUNS[event]}"] = own.text(
                    "false_alarms_per_day", ".2f"
                )
            click.echo(rows[-1], err=True)
    click.echo(markdown_table(rows))


def strangers(cohort, training):
    """Leaves out whoever shares a trace with a training patient, or holds somebody else's."""
    known = training.table("glucose").assign(
        patient_id=lambda rows: "training " + rows["patient_id"]
    )
    pairs = shared_traces([pd.concat([known, cohort.table("glucose")])])
    is_with_training = pairs["other_patient_id"].str.startswith("training ")
    shared = {*pairs["other_patient_id"], *pairs.loc[is_with_training, "patient_id"]}
    return replace(cohort, patients=[one for one in cohort.patients if one not in shared])


@main.command()
@click.argument("home")
@click.argument("other_home")
def unseen(home, other_home):
    """Score HOME's promoted model, thresholds and all, on the strangers in OTHER_HOME."""
    registry, context = Registry(open_home(Path(home)), NAME), Context(EarlyWarning(), seed=0)
    folder, rows = registry.folder(registry.promoted()), []
    with ExitStack() as stack:
        cohort = strangers(open_copy(stack, other_home), open_copy(stack, home))
        click.echo(f"Scoring {', '.join(cohort.patients)}", err=True)
        cadence = cohort.table("periods").groupby("patient_id")["cadence_min"].median()
        subsets = {
            "all": cohort,
            "5-minute sensors": cohort.only(list(cadence.index[cadence < 10])),
            "15-minute sensors": cohort.only(list(cadence.index[cadence >= 10])),
            "all, CGM alone": cohort,
        }
        for name, subset in subsets.items():
            if name.endswith("CGM alone"):
                cohort.connection.execute("TRUNCATE boluses; TRUNCATE meals").fetchall()
            if not subset.patients:
                continue
            scores = score(STUDY.predict_with_baselines(folder, subset, context), subset)
            for event in EVENTS:
                own, trend = scores[NAME, event], scores["trend", event]
                rows.append(
                    {
                        "Patients": f"{name} ({len(subset.patients)})",
                        "Episodes": f"{own.text('scored_episodes', ',.0f')} {NOUNS[event]}",
                        "F1": own.text("warning_f1"),
                        "Trend's F1": trend.text("warning_f1"),
                        "Gain": own.with_interval(GAIN, "+.3f"),
                        "Recall at trend's false alarms": own.text(MATCHED, ".2f"),
                        "Trend's recall": trend.text("warning_recall", ".2f"),
                    }
                )
    click.echo(markdown_table(rows))


if __name__ == "__main__":
    main()
