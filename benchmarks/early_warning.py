"""Measure `early_warning` beside the trend rules, and rebuild the model that ships in the package.

    python benchmarks/early_warning.py bundle RAW HOME
    python benchmarks/early_warning.py card HOME
    python benchmarks/early_warning.py folds HOME
    python benchmarks/early_warning.py cohorts HOME
    python benchmarks/early_warning.py unseen TRAINING_HOME HOME [--ablation]

RAW holds the three open cohorts, in folders named as in COHORTS.
"""

import shutil
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import click
import numpy as np
import pandas as pd

from glyco_pipeline.prepare.overlap import fingerprints, shared_traces, trace_of
from glyco_pipeline.reports.blocks import DISCLAIMER, Scores, number
from glyco_pipeline.reports.model_card import markdown_table
from glyco_pipeline.scoring import alarm_curves, alarm_scores
from glyco_pipeline.scoring.alarm_verdicts import compare_alarms
from glyco_pipeline.scoring.baselines import TREND_RULES
from glyco_pipeline.scoring.event_metrics import NOUNS, three_counts, three_measures
from glyco_pipeline.scoring.operating_point import candidate_thresholds
from glyco_pipeline.scoring.timeline import AT_ALL, FALSE, IN_TIME, timeline_of
from glyco_pipeline.settings.project import recall_project
from glyco_pipeline.settings.sections import EVENTS, Training
from glyco_pipeline.steps import bundled
from glyco_pipeline.steps.study_data import open_for_study, participants, sources_of, task_of
from glyco_pipeline.steps.warehouse import warehouse_step
from glyco_pipeline.store.home import open_home
from glyco_pipeline.store.warehouse import connect
from glyco_pipeline.studies import base
from glyco_pipeline.studies.early_warning import NAME, STUDY
from glyco_pipeline.tasks.alarm import slots_by_patient

COHORTS = {
    "azt1d": "AZT1D: Khamesian, Arefeen, Thompson, Grando and Ghasemzadeh 2025, "
    "doi 10.17632/gk9m674wcx.1",
    "t1d-uom": "T1D-UOM: Alsuhaymi et al. 2025, doi 10.1038/s41597-025-05695-1",
    "brist1d": "BrisT1D-Open: James, Armstrong, O'Kane, Emerson and Abdallah 2025, "
    "doi 10.5523/bris.33z5jc8fa6tob21ptrugzqog08, by way of the Glucose-ML collection",
}
# The files of T1D-UOM's 2304 hold the readings of two people.
CONFIG = '[reading]\nignore = ["*2304*"]\n[folds]\ncount = 5\n'
EVERY_ROW = Training(max_windows=10**7)
ABLATIONS = {
    "Limits not moved": {"has_moved_limits": False},
    "Not adapted to the person": {"adapts_to_person": False},
    "No auxiliary targets": {"has_auxiliary_targets": False},
    "The last hour alone": {"inputs": []},
    "With insulin and meals": {"inputs": ["hours", "clock", "personal", "on_board"]},
}
CARD = """# The bundled `early_warning` model

{question} A low is under 70 mg/dL and a high over 180, for 15 minutes. It reads glucose alone.

**{disclaimer}** It has had no clinical validation.

## On people it had not seen

Models with the same settings, in {folds} folds by person, with thresholds chosen in training. An
episode is warned in time with 15 minutes' notice, and at all with 5. Brackets hold 95% jackknife
intervals over people. The design was chosen on these same people, which flatters the figures.

{counts}

## Trained on

{people} people with type 1 diabetes and {readings:,} readings, from parts of three open cohorts,
each under CC BY 4.0. The model holds weights and pooled counts, and no recording.

{cohorts}

## Limits

It knows nothing of other populations or sensors. It predicts only where there is a reading. What it
learns of a person takes days to build up, so give it their earlier recording too.

`python benchmarks/early_warning.py bundle RAW HOME` rebuilds the model and this card.
"""


@contextmanager
def opened(home):
    """A home's project, and its cohort."""
    project = recall_project(open_home(Path(home)))
    everybody = participants(project, STUDY, warehouse_step(project).require())
    with open_for_study(project, STUDY, everybody) as cohort:
        yield project, cohort


def people_by_cohort(project, cohort):
    people = {name: [] for name in COHORTS}
    for patient, files in sources_of(project, cohort.patients).items():
        people[next(iter(files)).split("/")[0]].append(patient)
    return people


def by_sensor(cohort):
    cadence = cohort.table("periods").groupby("patient_id")["cadence_min"].median()
    groups = {"5-minute": cadence.index[cadence < 10], "15-minute": cadence.index[cadence >= 10]}
    return {name: cohort.only(list(people)) for name, people in groups.items() if len(people)}


def trained_and_applied(task, training, others):
    model = STUDY.model(task)
    model.fit(training)
    return base.predict_with_baselines(model, others, training)


def scores_and_verdict(task, predictions, cohort, event):
    """The scores of the rules and of the model, and the model's verdict against `trend`."""
    slots_of, counts, scores = slots_by_patient(cohort), {}, {}
    rows = predictions.query("event == @event and patient_id in @cohort.patients")
    for model in (*TREND_RULES, NAME):
        series = rows[rows["model"] == model]
        outcomes = task.judge(series, slots_of, event)
        own = alarm_scores.count_series(outcomes, series, cohort, task.scoring)
        scores[model] = Scores(alarm_scores.event_rows(outcomes, own, counts, task.scoring, 0))
        counts[model] = own
    ours, trend = (three_counts(counts[model], task.scoring) for model in (NAME, "trend"))
    return scores, compare_alarms(ours, trend, NOUNS[event], cohort.groups()).verdict


def counts_table(task, predictions, groups):
    styles = dict(zip(three_measures(""), (".3f", ".3f", ".2f"), strict=True))
    titles = ("Warned in time", "Warned at all", "False alarms a day")
    rows = []
    for name, cohort in groups.items():
        for event in EVENTS:
            scores, verdict = scores_and_verdict(task, predictions, cohort, event)
            cells = {m: [s.text(*style) for style in styles.items()] for m, s in scores.items()}
            cells[f"minus trend ({verdict})"] = [
                scores[NAME].with_interval(f"{metric}_minus_trend", f"+{style}")
                for metric, style in styles.items()
            ]
            episodes = scores[NAME].text("scored_episodes", ",.0f")
            label = f"{name}, {len(cohort.patients)} people, {episodes} {NOUNS[event]}"
            for at, (model, values) in enumerate(cells.items()):
                opening = {"Sensors": "" if at else label, "Alarm": model}
                rows.append(opening | dict(zip(titles, values, strict=True)))
    return markdown_table(rows)


def quieter_table(task, predictions, cohort):
    """Read off the model's curve afterwards, so no threshold here was chosen in training."""
    slots_of, rows = slots_by_patient(cohort), []
    for event in EVENTS:
        lines = [timeline_of(s, event, task.preparation, task.scoring) for s in slots_of.values()]
        series = dict(iter(predictions[predictions["event"] == event].groupby("model")))
        scores, ruled = (
            alarm_curves.on_grid(series[model], "score", slots_of) for model in (NAME, "trend")
        )
        where_open = [score[line.is_open] for line, score in zip(lines, scores, strict=True)]
        cuts = candidate_thresholds(np.concatenate(where_open))
        order = [task.scoring.min_lead_slots, 1, 0]
        curve = alarm_curves.sweep(lines, scores, list(cuts)).sum(axis=0)[:, order]
        rule = alarm_curves.sweep(lines, ruled, [0]).sum(axis=0)[0, order]
        share, episodes = curve[:, FALSE] / rule[FALSE], sum(len(line.starts) for line in lines)
        gains = (curve - rule)[:, [IN_TIME, AT_ALL]] / episodes
        row = {"Event": NOUNS[event]}
        for name, wanted in (("the rule's false alarms", 1), ("half of them", 0.5)):
            at = [np.interp(wanted, np.maximum.accumulate(share), gain) for gain in gains.T]
            row[f"In time / at all minus trend, at {name}"] = "{:+.3f} / {:+.3f}".format(*at)
        protects = share[(gains >= [0, -0.01]).all(axis=1)]
        row["Share of them that the rule's protection takes"] = number(
            min(protects, default=np.nan), ".0%"
        )
        rows.append(row)
    return markdown_table(rows)


def fold_predictions(project):
    return pd.read_parquet(project.home.root / "reports" / NAME / "predictions.parquet")


def card_of(project, cohort):
    task, people = task_of(project, STUDY), people_by_cohort(project, cohort)
    return CARD.format(
        question=STUDY.question,
        disclaimer=DISCLAIMER,
        folds=project.settings.folds.count,
        counts=counts_table(task, fold_predictions(project), by_sensor(cohort)),
        people=len(cohort.patients),
        readings=cohort.table("patients")["windows"].sum(),
        cohorts="\n".join(
            f"- {credit}. {len(people[name])} people: {', '.join(people[name])}."
            for name, credit in COHORTS.items()
        ),
    )


@click.group()
def main():
    pass


@main.command()
@click.argument("raw", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("home")
def bundle(raw, home):
    """Cross-validate in HOME, train on everybody, and write the model and its card."""
    if {path.name for path in raw.glob("[!.]*")} != set(COHORTS):
        raise click.UsageError(f"{raw} must hold these folders alone: {', '.join(COHORTS)}")
    with tempfile.TemporaryDirectory() as scratch:
        (config := Path(scratch, "config.toml")).write_text(CONFIG)
        run = ["run", raw, "--home", home, "--study", NAME, "--config", config, "--until", "report"]
        subprocess.run([sys.executable, "-m", "glyco_pipeline", *run], check=True)
    with opened(home) as (project, cohort):
        model = STUDY.model(replace(task_of(project, STUDY), training=EVERY_ROW), "production")
        model.fit(cohort)
        card = card_of(project, cohort)
    shutil.rmtree(bundled.FOLDER / NAME, ignore_errors=True)
    bundled.write(model, card)
    click.echo(card)


@main.command("card")
@click.argument("home")
def rewrite_card(home):
    """Write the card anew from the folds of the HOME that `bundle` made, and keep the model."""
    with opened(home) as (project, cohort):
        card = card_of(project, cohort)
    bundled.bundled_version(NAME).card.write_text(card, encoding="utf-8")
    click.echo(card)


@main.command()
@click.argument("home")
def folds(home):
    """The results of HOME's folds, by sensor."""
    with opened(home) as (project, cohort):
        task, predictions = task_of(project, STUDY), fold_predictions(project)
        groups = by_sensor(cohort)
        click.echo(counts_table(task, predictions, groups) + "\n")
        click.echo(quieter_table(task, predictions, groups["5-minute"]))


@main.command()
@click.argument("home")
def cohorts(home):
    """Leave out each whole cohort of the HOME that `bundle` made."""
    with opened(home) as (project, cohort):
        task = task_of(project, STUDY)
        for name, people in people_by_cohort(project, cohort).items():
            training = cohort.only(list(set(cohort.patients) - set(people)))
            predictions = trained_and_applied(task, training, cohort.only(people))
            groups = {f"{name}, {k}": some for k, some in by_sensor(cohort.only(people)).items()}
            click.echo(counts_table(task, predictions, groups) + "\n")


def strangers(cohort, training):
    """Without those who share a trace with a training patient."""
    traces = {
        prefix + name: trace_of(prefix + name, patient.table("glucose"))
        for prefix, people in (("training ", training), ("", cohort))
        for name, patient in people.one_by_one()
    }
    with connect(None) as connection:
        pairs = shared_traces(connection, fingerprints(traces.values()), traces, traces.get)
    known = {pair[side] for pair in pairs for side in ("patient_id", "other_patient_id")}
    return cohort.only(list(set(cohort.patients) - known))


@main.command()
@click.argument("training_home")
@click.argument("home")
@click.option("--ablation", is_flag=True, help="Also change one setting at a time.")
def unseen(training_home, home, ablation):
    """Train on the people of TRAINING_HOME, and score the strangers in HOME."""
    with opened(training_home) as (project, training), opened(home) as (_, cohort):
        task, others = task_of(project, STUDY), strangers(cohort, training)
        predictions, groups = trained_and_applied(task, training, others), by_sensor(others)
        click.echo(counts_table(task, predictions, groups) + "\n")
        for name, change in ({"The model": {}} | ABLATIONS).items() if ablation else ():
            if change:
                changed = replace(task, settings=task.settings.model_copy(update=change))
                predictions = trained_and_applied(changed, training, groups["5-minute"])
            click.echo(f"{name}\n\n{quieter_table(task, predictions, groups['5-minute'])}\n")


if __name__ == "__main__":
    main()
