"""Whether the gate keeps bad models out of small homes, and lets a sound retraining in.

    python benchmarks/gate.py [RAW] [--seeds 10] [--people 2 --people 3 --people 6]

Each seed draws people and a week of theirs. A sound alarm and a sound forecast are promoted, each
bad model then tries to displace them, and at last the sound ones are retrained on two weeks.
Without RAW, the people are simulated.
"""

import contextlib
import io
import logging
import os
import tempfile
from collections import defaultdict
from pathlib import Path

import click
import numpy as np
import pandas as pd

from glyco_pipeline.cli import main as glyco
from glyco_pipeline.physiology.demo_cohort import write_cohort
from glyco_pipeline.readers.folders import read_folder
from glyco_pipeline.readers.options import Reading
from glyco_pipeline.reports.model_card import markdown_table
from glyco_pipeline.settings.project import recall_project
from glyco_pipeline.steps import production, promotion
from glyco_pipeline.store.home import open_home
from glyco_pipeline.store.registry import Registry
from glyco_pipeline.user_models import catalog
from glyco_pipeline.user_models.source import parse_source

SIMULATED_PEOPLE, SIMULATED_DAYS = 12, 28
FLAWS = ("sine", "noisy", "constant", "inverted", "stuck", "shuffled", "by_heart", "lows_by_heart")
RETRAINED = "sound, on two weeks"
TASKS = ("alarm", "forecast")
MODELS = '''
import numpy as np
from sklearn.base import BaseEstimator
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import glyco_pipeline as glyco

FLAW, SEED = {flaw!r}, {seed}


def scrambled(inputs):
    return np.sin(inputs @ np.arange(1, inputs.shape[1] + 1)[:, None] * [1001, 2003] + SEED)


class Flawed(BaseEstimator):
    def __init__(self, is_alarm):
        self.is_alarm = is_alarm

    def fit(self, inputs, targets):
        if FLAW == "shuffled":
            targets = np.random.default_rng(SEED).permutation(targets)
        learner = LogisticRegression() if self.is_alarm else Ridge()
        self.sound_ = make_pipeline(StandardScaler(), learner).fit(inputs, targets)
        is_of_lows = self.is_alarm and inputs[targets > 0].mean() < inputs.mean()
        self.by_heart_ = None
        if FLAW == "by_heart" or (FLAW == "lows_by_heart" and is_of_lows):
            self.by_heart_ = ExtraTreesRegressor(5, random_state=0).fit(scrambled(inputs), targets)
        return self

    def predict(self, inputs):
        """An alarm's log odds, or mg/dL."""
        if self.by_heart_ is not None:
            return self.by_heart_.predict(scrambled(inputs))
        if self.is_alarm:
            sound, middle, spread = self.sound_.decision_function(inputs), 0, 10
        else:
            sound, middle, spread = self.sound_.predict(inputs), 150, 30
        noise = spread * np.sin(inputs.sum(axis=1) + SEED)
        return dict(
            sine=middle + noise,
            noisy=sound + noise,
            constant=np.full(len(inputs), middle),
            inverted=2 * middle - sound,
            stuck=noise if self.is_alarm else np.full(len(inputs), 400),
        ).get(FLAW, sound)


my_alarm = glyco.Alarm(Flawed(True), false_alarms_per_day=40 if FLAW == "stuck" else None)
my_forecast = glyco.Forecast(Flawed(False))
'''


def prepare(folder, people, first_day, days):
    """Put those days of these people's glucose into the folder's home."""
    (raw := folder / "raw").mkdir(exist_ok=True)
    for person in people:
        glucose = person.tables["glucose"][["patient_id", "time", "glucose_mg_dl"]]
        day = (glucose["time"] - glucose["time"].min().normalize()) / pd.Timedelta(days=1)
        chosen = glucose[day.between(first_day, first_day + days, "left")]
        chosen.to_csv(raw / f"{person.patient_id}.csv", index=False)
    said = io.StringIO()
    with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
        try:
            glyco(["run", str(raw), "--home", str(folder / "home"), "--until", "windows"])
        except SystemExit as stop:
            if stop.code:
                raise click.ClickException(said.getvalue()) from None


def is_promoted(folder, task, flaw, seed):
    """Train that model as the study's next version, and put it to the gate."""
    home, path = open_home(folder / "home"), folder / f"{flaw}.py"
    path.write_text(MODELS.format(flaw=flaw, seed=seed))
    name, source = parse_source(f"{path}:my_{task}")
    catalog.add(home, name, source)
    catalog.refresh(home, name)
    project = recall_project(home)
    production.register(project, project.study(name), "benchmark")
    decision = promotion.decide_promotion(project, project.study(name))
    click.echo(f"seed {seed}, {task}, {flaw}: {decision['action']}: {decision['reason']}", err=True)
    return decision["action"] == "promoted"


def try_one_home(folder, people, first_day, seed):
    """Whether each model was promoted, by task and flaw."""
    prepare(folder, people, first_day, days=7)
    tasks = [task for task in TASKS if is_promoted(folder, task, "sound", seed)]
    outcomes = {}
    for task in tasks:
        for flaw in FLAWS if task == "alarm" else FLAWS[:-1]:
            outcomes[task, flaw] = is_promoted(folder, task, flaw, seed)
            if outcomes[task, flaw]:
                Registry(open_home(folder / "home"), f"my_{task}").roll_back("for the next flaw")
    prepare(folder, people, first_day, days=14)
    for task in tasks:
        outcomes[task, RETRAINED] = is_promoted(folder, task, "sound", seed)
    return outcomes


@click.command()
@click.argument("raw", required=False, type=click.Path(exists=True, path_type=Path))
@click.option("--seeds", default=10)
@click.option("--people", "sizes", multiple=True, default=(2, 3, 6))
def main(raw, seeds, sizes):
    logging.disable(logging.WARNING)
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["XDG_CONFIG_HOME"] = scratch  # where trust in these models is recorded
        if raw is None:
            write_cohort(Path(scratch, "simulated"), SIMULATED_PEOPLE, SIMULATED_DAYS)
        everybody, _ = read_folder(raw or Path(scratch, "simulated"), Reading())
        for size in sizes:
            tried = defaultdict(lambda: defaultdict(list))
            for seed in range(seeds):
                rng = np.random.default_rng([size, seed])
                people = [everybody[at] for at in rng.choice(len(everybody), size, replace=False)]
                (folder := Path(scratch, f"{size}-{seed}")).mkdir()
                outcomes = try_one_home(folder, people, rng.integers(14), seed)
                for (task, flaw), outcome in outcomes.items():
                    tried[task][flaw].append(outcome)
            for task, by_flaw in tried.items():
                cells = dict.fromkeys([*FLAWS, RETRAINED], "")
                cells |= {flaw: f"{sum(each)} of {len(each)}" for flaw, each in by_flaw.items()}
                rows.append({"People": size, "Task": task} | cells)
    click.echo(f"Promotions, in homes of {'real' if raw else 'SIMULATED'} people\n")
    click.echo(markdown_table(rows))


if __name__ == "__main__":
    main()
