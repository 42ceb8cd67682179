"""Does each hand-written network earn its place? One against one with Keras at its best.

    python benchmarks/networks.py [--json] [--network NAME]...

Both sides train the same network, at the shapes of the `fast` profile, on random numbers. The
process is held to one core and counts its own CPU time, so other work matters little.
"""

import json
import os
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from statistics import median
from typing import Any

import click
import numpy as np

from glyco_pipeline.models import training
from glyco_pipeline.models.attention_lstm import AttentionLstm
from glyco_pipeline.models.backend import keras, tf
from glyco_pipeline.models.keras_network import unrolled
from glyco_pipeline.models.multi_output_lstm import MultiOutputLstm

STEPS_AN_EPOCH = 48
BATCH = 256
NETWORKS: dict[str, tuple[Any, int]] = {  # with the steps of a window
    "day_night": (MultiOutputLstm(3, 6, 16, 8, 0.2), 6),
    "night_attention": (AttentionLstm(3, 10, 16, 16, 2, 0.2), 12),
}
# Whether XLA compiles it, and whether its LSTMs are unrolled.
KERAS_OPTIONS = {
    "xla_unrolled": (True, True),
    "xla": (True, False),
    "unrolled": (False, True),
}


def keras_epoch(
    model: Any, samples: training.Samples, schedule: training.Schedule, **options: Any
) -> Callable[[], Any]:
    """Keras's own `fit`, for a model from `to_keras`. `options` are those of its `compile`."""
    loss = keras.losses.BinaryCrossentropy(from_logits=True)
    model.compile(keras.optimizers.Adam(schedule.learning_rate), loss, **options)
    return partial(model.fit, samples.inputs, samples.labels, schedule.batch_size, verbose=0)


def cpu_seconds(work: Callable[[], Any]) -> float:
    began = time.process_time()
    work()
    return time.process_time() - began


def compare(name: str, rounds: int) -> dict[str, Any]:
    network, steps = NETWORKS[name]
    rng, rows = np.random.default_rng(0), BATCH * STEPS_AN_EPOCH
    inputs = rng.standard_normal((rows, steps, network.features), np.float32)
    labels = rng.integers(2, size=(rows, network.horizons)).astype(np.float32)
    samples = training.Samples(inputs, labels, np.ones(rows))
    schedule, weights = training.Schedule(0.001, BATCH, 1), network.initial_weights(rng)
    sides = {"ours": partial(training.fit, network, samples, None, schedule, rng, weights)}
    keras_models = 1
    if isinstance(network, AttentionLstm):
        # Its horizons share nothing, and Keras takes minutes to compile them as one model.
        keras_models, network = network.horizons, replace(network, horizons=1)
        samples = replace(samples, labels=labels[:, :1])
    for side, (is_xla, is_unrolled) in KERAS_OPTIONS.items():
        model = network.to_keras(weights, steps)
        sides[side] = keras_epoch(
            *(unrolled(model) if is_unrolled else model, samples, schedule),
            jit_compile=is_xla,
            steps_per_execution=STEPS_AN_EPOCH,
        )
    first = {side: cpu_seconds(epoch) for side, epoch in sides.items()}
    turns = [{side: cpu_seconds(epoch) for side, epoch in sides.items()} for _ in range(rounds)]
    compiling = {side: first[side] - median(turn[side] for turn in turns) for side in sides}
    for turn in turns:
        turn |= {side: turn[side] * keras_models for side in KERAS_OPTIONS}
    seconds = {side: median(turn[side] for turn in turns) for side in sides}
    best = min(KERAS_OPTIONS, key=lambda side: seconds[side])
    ratios = [turn[best] / turn["ours"] for turn in turns]
    return {
        "rows_per_cpu_second": {side: round(rows / seconds[side]) for side in sides},
        "compile_cpu_seconds": {side: round(compiling[side], 1) for side in sides},
        "best_keras": best,
        "ours_over_best_keras": round(median(ratios), 2),
        "least_and_most": [round(min(ratios), 2), round(max(ratios), 2)],
    }


@click.command(help=__doc__)
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@click.option("--network", "names", multiple=True, type=click.Choice(list(NETWORKS)))
@click.option("--rounds", default=3, type=click.IntRange(1), show_default=True)
def main(as_json: bool, names: tuple[str, ...], rounds: int) -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    tf.config.threading.set_intra_op_parallelism_threads(1)
    tf.config.threading.set_inter_op_parallelism_threads(1)
    results = {}
    for name in names or NETWORKS:
        results[name] = compare(name, rounds)
        if not as_json:
            click.echo("\n  ".join([name, *(f"{k}: {v}" for k, v in results[name].items())]))
    if as_json:
        click.echo(json.dumps(results, indent=2))


if __name__ == "__main__":
    main()
