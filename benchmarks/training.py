"""How fast the networks of `day_night` train, against Keras and against the machine.

    python benchmarks/training.py [--json] [--cpu-time]

Every side trains on the same simulated windows and may use every core, so run it on an idle
machine. The sides take turns, and a ratio is the median of those within each round. Compiling is
left out here, and counted by networks.py and whole_run.py.

Against tuned Keras it is one model on each side, in float32, with the same batch and dropout.
Tuned Keras has XLA and a whole epoch in one call. Its LSTMs are tried both unrolled and as loops,
and the form with the higher median counts.
"""

import json
import platform
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median

import click
import numpy as np
import pandas as pd
from joblib import cpu_count
from networks import keras_epoch

from glyco_pipeline.models import training
from glyco_pipeline.models.backend import tf
from glyco_pipeline.models.keras_network import unrolled
from glyco_pipeline.models.multi_output_lstm import MultiOutputLstm
from glyco_pipeline.models.scaling import fit_scaler
from glyco_pipeline.physiology.demo_cohort import write_cohort
from glyco_pipeline.prepare.patient import prepare_patient
from glyco_pipeline.prepare.windows import input_columns, label_columns
from glyco_pipeline.readers.folders import read_folder
from glyco_pipeline.settings.loading import parse_settings

SETTINGS = parse_settings()
STEPS, HORIZONS = SETTINGS.preparation.window_slots, SETTINGS.preparation.horizon_slots
MATRIX = 1536
FAST_PASSES = 6
FORMS = ("unrolled", "looped")  # of tuned Keras
Round = Callable[[], float]  # does some work, and says how much


def simulated_windows(count: int) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        write_cohort(Path(folder), patients=1, days=count // 200 + 3)
        ((recording,), _) = read_folder(Path(folder), SETTINGS.reading)
    glucose, sleep = recording.tables["glucose"], recording.tables["sleep"]
    return prepare_patient("sim", glucose, sleep, SETTINGS.preparation)["windows"].dropna()[:count]


def _task(
    windows: pd.DataFrame, profile: str
) -> tuple[MultiOutputLstm, training.Samples, training.Schedule]:
    """Every window counts here: `fast` gains nothing from its subsampling."""
    own = parse_settings({"profile": profile}).for_study("day_night")
    glucose = windows[input_columns(SETTINGS.preparation)].to_numpy()
    inputs = fit_scaler(glucose, own.scaling, SETTINGS.preparation.hypo_mg_dl).transform(glucose)
    labels = windows[label_columns("hypo", SETTINGS.preparation)].to_numpy(np.int32)
    network = MultiOutputLstm(
        inputs.shape[2], HORIZONS, own.shared_units, own.head_units, own.dropout
    )
    schedule = training.Schedule(own.learning_rate, own.batch_size, max_epochs=1)
    return network, training.Samples(inputs, labels, np.ones(len(inputs))), schedule


def _in_keras(windows: pd.DataFrame, profile: str, form: str) -> Round:
    network, samples, schedule = _task(windows, profile)
    model = network.to_keras(network.initial_weights(np.random.default_rng(0)), STEPS)
    steps = -(-len(windows) // schedule.batch_size)
    tuning = {"jit_compile": True, "steps_per_execution": steps} if form in FORMS else {}
    fit = keras_epoch(unrolled(model) if form == "unrolled" else model, samples, schedule, **tuning)

    def epoch() -> float:
        fit()
        return len(windows)

    return epoch


def stock_keras(windows: pd.DataFrame) -> Round:
    """The published network with Keras's defaults."""
    return _in_keras(windows, "published", "stock")


def ours(windows: pd.DataFrame, profile: str, models: int) -> Round:
    network, samples, schedule = _task(windows, profile)
    start = network.initial_weights(np.random.default_rng(0))

    def epoch(seed: int) -> float:
        training.fit(network, samples, None, schedule, np.random.default_rng(seed), start)
        return len(windows)

    return lambda: sum(training.side_by_side(epoch, range(models)))


def published_flops() -> int:
    """Of the matrix products for one window: once forwards, and twice as many going back."""
    paper = parse_settings({"profile": "published"}).for_study("day_night")

    def lstm(inputs: int, units: int) -> int:
        return 4 * units * (STEPS * inputs + (STEPS - 1) * units)

    shared, head = paper.shared_units, paper.head_units
    return 2 * 3 * (lstm(1, shared) + HORIZONS * (lstm(shared, head) + lstm(head, head) + 2 * head))


def matrix_products() -> Round:
    """In published windows' worth of arithmetic."""
    matrix = tf.random.uniform((MATRIX, MATRIX))

    def multiply() -> float:
        for _ in range(10):
            tf.matmul(matrix, matrix).numpy()
        return 10 * 2 * MATRIX**3 / published_flops()

    return multiply


def rates_by_round(
    sides: dict[str, Round], rounds: int, clock: Callable[[], float] = time.perf_counter
) -> dict[str, np.ndarray]:
    rates = {name: np.zeros(rounds) for name in sides}
    for warm_up in sides.values():
        warm_up()
    for turn in range(rounds):
        for name, work in sides.items():
            began = clock()
            rates[name][turn] = work() / (clock() - began)
    return rates


def hardware() -> str:
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().splitlines() if listing.exists() else []
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    gpus = len(tf.config.list_physical_devices("GPU"))
    return f"{names[0] if names else platform.machine()}, {cpu_count()} cores, {gpus} GPUs"


@click.command(help=__doc__)
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@click.option("--windows", "count", default=5120, type=click.IntRange(256), show_default=True)
@click.option("--rounds", default=5, type=click.IntRange(1), show_default=True)
@click.option("--cpu-time", is_flag=True, help="Count CPU seconds, for a machine that is not idle.")
def main(as_json: bool, count: int, rounds: int, cpu_time: bool) -> None:
    windows = simulated_windows(count)
    # A round of the fast network would otherwise be too short to time, and too short for Keras,
    # whose `fit` takes a while to start.
    windows_of = {"published": windows, "fast": pd.concat([windows] * FAST_PASSES)}
    sides = {
        # Stock Keras is slow, and the six are many, so a part of the windows is enough for them.
        "stock_keras": stock_keras(windows[: count // 2]),
        # As a fold trains: six models side by side.
        "published": ours(windows[: count // 4], "published", models=6),
        "fast": ours(windows, "fast", models=6),
    }
    for profile, some in windows_of.items():
        sides[f"{profile}_one_model"] = ours(some, profile, models=1)
        sides |= {f"{profile}_{form}_keras": _in_keras(some, profile, form) for form in FORMS}
    sides["limit"] = matrix_products()
    rates = rates_by_round(sides, rounds, time.process_time if cpu_time else time.perf_counter)
    for profile in windows_of:
        forms = [rates[f"{profile}_{form}_keras"] for form in FORMS]
        rates[f"{profile}_tuned_keras"] = max(forms, key=median)
    pairs = {f"{name}_over_stock_keras": (name, "stock_keras") for name in list(rates)[1:]} | {
        "published_over_limit": ("published", "limit"),
        "published_over_tuned_keras": ("published_one_model", "published_tuned_keras"),
        "fast_over_tuned_keras": ("fast_one_model", "fast_tuned_keras"),
    }
    ratios = {name: rates[above] / rates[below] for name, (above, below) in pairs.items()}
    if as_json:
        result = {
            "data": "simulated",
            "hardware": hardware(),
            "clock": "cpu" if cpu_time else "wall",
            "windows_per_second": {name: median(values) for name, values in rates.items()},
            "ratios": {name: median(values) for name, values in ratios.items()},
            "spread": {name: [min(v), max(v)] for name, v in (rates | ratios).items()},
        }
        click.echo(json.dumps(result, indent=2))
        return
    click.echo(f"{len(windows):,} simulated windows on {hardware()}: median (least to most)")
    for name, values in rates.items():
        click.echo(f"{name:40}{median(values):9,.0f} windows/s")
    for name, values in ratios.items():
        click.echo(f"{name:40}{median(values):9.2f} ({min(values):.2f} to {max(values):.2f})")


if __name__ == "__main__":
    main()
