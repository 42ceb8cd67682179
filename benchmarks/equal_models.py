"""How often the rule for verdicts calls one of two equally good models `better`.

    python benchmarks/equal_models.py [RAW] [--draws 2000] [--seed 0]

Each draw takes 6 or 12 people, and gives each two noisy copies of one simple model. A copy also
suits each person by a random amount of its own, as real models do: without that, the noise would
average out and no difference would be material. Without RAW, the people are simulated.
"""

import tempfile
from collections import Counter
from pathlib import Path

import click
import numpy as np
import pandas as pd
from scipy.special import expit

from glyco_pipeline.physiology.demo_cohort import write_cohort
from glyco_pipeline.prepare.evenings import bedtimes_of, describe_evenings
from glyco_pipeline.prepare.missingness import days_of
from glyco_pipeline.prepare.patient import prepare_patient
from glyco_pipeline.readers.folders import read_folder
from glyco_pipeline.readers.options import Reading
from glyco_pipeline.reports.model_card import markdown_table
from glyco_pipeline.scoring.alarm_verdicts import COUNT_COLUMNS, compare_alarms, patient_counts
from glyco_pipeline.scoring.baselines import RULES, rule_scores
from glyco_pipeline.scoring.bedtime_verdicts import compare_risks
from glyco_pipeline.scoring.forecast_verdicts import compare_forecasts
from glyco_pipeline.scoring.timeline import timeline_of
from glyco_pipeline.settings.sections import Preparation, Scoring
from glyco_pipeline.tasks.forecast import reading_ahead

PREPARATION = Preparation()
SIMULATED_PEOPLE, SIMULATED_DAYS = 40, 42
FORECASTS_A_PERSON = 300


class Person:
    """What the three tasks need of one recording."""

    def __init__(self, recording):
        self.name, glucose = recording.patient_id, recording.tables["glucose"]
        tables = prepare_patient(self.name, glucose, recording.tables["sleep"], PREPARATION)
        slots = tables["slots"]
        self.days = days_of(tables["periods"], tables["windows"]["time"])
        self.line = timeline_of(slots, "hypo", PREPARATION, Scoring())
        (self.trend,) = rule_scores(slots, "hypo", PREPARATION, [RULES["trend"]])

        pairs = slots.assign(glucose_mg_dl=reading_ahead(slots, 30))
        pairs = pairs[["patient_id", "time", "observed_mg_dl", "glucose_mg_dl"]].dropna()
        self.pairs = pairs[:: max(len(pairs) // FORECASTS_A_PERSON, 1)]

        bedtimes = bedtimes_of(glucose, "20:00")
        evenings = describe_evenings(bedtimes, slots, glucose, 144, 12, PREPARATION)
        nights = {"patient_id": self.name, "time": bedtimes, "label": evenings.has_low}
        nights = pd.DataFrame(nights).assign(at_bedtime=evenings.glucose[:, -1]).dropna()
        self.nights = nights.astype({"label": bool})


def noisy_alarms(people, rng):
    """The trend rule for lows, with its margin moved for each person and at each slot."""
    counts = {}
    for person in people:
        margin_mg_dl = rng.normal(0, 3) + rng.normal(0, 3, len(person.trend))
        is_on = person.trend + margin_mg_dl > 0
        counts[person.name] = patient_counts(person.line, is_on, person.days)
    return pd.DataFrame.from_dict(counts, "index", columns=COUNT_COLUMNS)


def each_persons(rows, rng, mean, spread):
    """One random number for each person, at all of their rows."""
    codes, people = pd.factorize(rows["patient_id"])
    return rng.normal(mean, spread, len(people))[codes]


def noisy_forecasts(people, rng):
    """The last reading, with errors and 90% intervals whose sizes differ by person."""
    pairs = pd.concat([person.pairs for person in people], ignore_index=True)
    forecast = pairs["observed_mg_dl"] + rng.normal(size=len(pairs)) * each_persons(
        pairs, rng, 10, 4
    )
    half_width = each_persons(pairs, rng, 42, 8).clip(min=0)
    return pairs.assign(
        error=forecast - pairs["glucose_mg_dl"],
        lower_mg_dl=forecast - half_width,
        upper_mg_dl=forecast + half_width,
    )


def noisy_risks(people, rng):
    """A risk that falls with glucose at bedtime, and is shifted for each person and each night."""
    nights = pd.concat([person.nights for person in people], ignore_index=True)
    noise = each_persons(nights, rng, 0, 0.3) + rng.normal(0, 0.3, len(nights))
    risk = expit(0.8 - nights["at_bedtime"] / 100 + noise)
    return nights.assign(probability=risk, score=risk)


TASKS = {
    "alarm": (noisy_alarms, lambda ours, theirs: compare_alarms(ours, theirs, "lows", {})),
    "forecast": (noisy_forecasts, lambda ours, theirs: compare_forecasts(ours, theirs, None, {})),
    "forecast with intervals": (
        noisy_forecasts,
        lambda ours, theirs: compare_forecasts(ours, theirs, 0.9, {}),
    ),
    "bedtime": (noisy_risks, lambda ours, theirs: compare_risks(ours, theirs, {})),
}


def verdict_shares(task, everybody, size, draws, rng):
    noisy, compare = TASKS[task]
    verdicts = Counter()
    for _ in range(draws):
        people = [everybody[at] for at in rng.choice(len(everybody), size, replace=False)]
        verdicts[compare(noisy(people, rng), noisy(people, rng)).verdict] += 1
    return {
        verdict: f"{verdicts[verdict] / draws:.2%}"
        for verdict in ("better", "worse", "trade", "level", "unclear")
    }


@click.command()
@click.argument("raw", required=False, type=click.Path(exists=True, path_type=Path))
@click.option("--draws", default=2000)
@click.option("--seed", default=0)
def main(raw, draws, seed):
    with tempfile.TemporaryDirectory() as scratch:
        if raw is None:
            write_cohort(Path(scratch), SIMULATED_PEOPLE, SIMULATED_DAYS, seed)
        recordings, _ = read_folder(raw or Path(scratch), Reading())
    everybody = [Person(one) for one in recordings if len(one.tables["glucose"])]
    rng = np.random.default_rng(seed)
    rows = [
        {"Task": task, "People": size} | verdict_shares(task, everybody, size, draws, rng)
        for task in TASKS
        for size in (6, 12)
    ]
    click.echo(f"{draws:,} draws from {len(everybody)} {'real' if raw else 'SIMULATED'} people\n")
    click.echo(markdown_table(rows))


if __name__ == "__main__":
    main()
