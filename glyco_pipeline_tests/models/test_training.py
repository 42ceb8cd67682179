"""The one loop, on Keras models, and the lazy import."""

import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit

from glyco_pipeline.errors import GlycoError
from glyco_pipeline.models import training
from glyco_pipeline.models.backend import keras, made_once
from glyco_pipeline.models.keras_network import (
    build_seeded,
    fit_keras,
    keras_logits,
    network_of,
)
from glyco_pipeline.models.training import Samples, Schedule

ROW = (3, 2)


def rng(seed=0):
    return np.random.default_rng(seed)


def problem(count):
    inputs = rng(count).normal(size=(count, *ROW)).astype(np.float32)
    return Samples(inputs, (inputs[:, -1, :1] > 0).astype(np.int32), np.ones(count))


def dense(activation="sigmoid", *more):
    return keras.Sequential([keras.layers.Flatten(), keras.layers.Dense(1, activation), *more])


def dropping():
    return keras.Sequential([keras.layers.Dropout(0.3), dense()])


def recurrent():
    inputs = keras.Input(ROW)
    hidden = keras.layers.Dropout(0.2)(keras.layers.GRU(4, dropout=0.1)(inputs))
    return keras.Model(inputs, keras.layers.Dense(1, "sigmoid")(hidden))


def regularized():
    limits = {"kernel_regularizer": "l2", "kernel_constraint": keras.constraints.MaxNorm(0.5)}
    layers = keras.layers
    return keras.Sequential(
        [
            keras.Input(ROW),
            layers.Flatten(),
            layers.Dense(4, "tanh", trainable=False),
            layers.Dense(4, "tanh", **limits),
            layers.BatchNormalization(momentum=0.5),
            layers.Dense(1, "sigmoid"),
        ]
    )


def test_tensorflow_loads_on_first_use_even_from_threads():
    script = """
import importlib, pkgutil, sys
import glyco_pipeline.models as models
for module in pkgutil.iter_modules(models.__path__):
    importlib.import_module(f"{models.__name__}.{module.name}")
assert not {"tensorflow", "keras", "ai_edge_litert"} & set(sys.modules)
from concurrent.futures import ThreadPoolExecutor
from glyco_pipeline.models.backend import keras, tf
uses = [lambda: tf.abs(-2), lambda: keras.ops.abs(-3)] * 2
print(*ThreadPoolExecutor(4).map(lambda use: int(use()), uses))
print("heard", file=sys.stderr)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("2 3 2 3\n", "heard\n")


@pytest.mark.parametrize("own_loss", [None, "mse"])
def test_steps_equal_those_of_keras_itself(own_loss):
    def build():
        model = regularized()
        if own_loss:
            model.compile(keras.optimizers.Adam(0.02), own_loss)
        return model

    samples, schedule = problem(32), Schedule(0.5 if own_loss else 0.02, 32, max_epochs=3)
    ours, curve = fit_keras(build, samples, None, schedule, rng())
    stock = build_seeded(regularized, ROW, rng())
    stock.compile(keras.optimizers.Adam(0.02), own_loss or "binary_crossentropy", run_eagerly=True)
    history = stock.fit(samples.inputs, samples.labels, 32, epochs=3, verbose=0).history
    assert [epoch["training_loss"] for epoch in curve] == pytest.approx(history["loss"], rel=1e-4)
    for mine, theirs in zip(ours.get_weights(), stock.get_weights(), strict=True):
        np.testing.assert_allclose(mine, theirs, atol=1e-4)
    chances = expit(keras_logits(ours, samples.inputs))
    np.testing.assert_allclose(chances, stock(samples.inputs), atol=1e-4)


def test_a_short_last_batch_does_not_drag_a_batch_norm_to_zero():
    def build():
        return dense("sigmoid", keras.layers.BatchNormalization(momentum=0.0))

    samples = replace(problem(33), inputs=np.full((33, *ROW), 0.5, np.float32))
    model, _ = fit_keras(build, samples, None, Schedule(0.0, 32, 1), rng())
    mean, variance = model.get_weights()[-2:]
    assert mean == pytest.approx(model.layers[1](np.full((1, 6), 0.5))[0], abs=1e-6)
    assert variance == pytest.approx(0, abs=1e-6)


def test_a_seed_repeats_a_model_on_any_thread_with_one_compilation():
    def train(seed):
        return fit_keras(recurrent, problem(500), problem(90), Schedule(0.03, 32, 4), rng(seed))[0]

    models, unseen = list(training.side_by_side(train, [0, 1, 0])), problem(300)
    first, other, again = (keras_logits(model, unseen.inputs) for model in models)
    assert np.array_equal(first, again) and not np.allclose(first, other)
    assert np.mean((first > 0) == unseen.labels) > 0.9
    (network,) = {network_of(model, ROW) for model in models}
    step = training.compiled_step(network, training.cross_entropy)
    assert step.experimental_get_tracing_count() == 1
    # Nothing is learned at a step size of zero, so only dropout makes the epochs differ.
    _, curve = fit_keras(recurrent, problem(32), None, Schedule(0.0, 32, 2), rng())
    assert abs(curve[0]["training_loss"] - curve[1]["training_loss"]) > 1e-4


def test_an_epoch_is_the_same_however_many_steps_make_a_call(monkeypatch):
    results = []
    for steps_a_call in (16, 1):  # 19 batches, the last of them short
        monkeypatch.setattr(training, "_STEPS_A_CALL", steps_a_call)
        results.append(fit_keras(dropping, problem(600), None, Schedule(0.03, 32, 2), rng()))
    (model, curve), (single, single_curve) = results
    assert curve == [pytest.approx(epoch, rel=1e-5) for epoch in single_curve]
    np.testing.assert_allclose(model.get_weights()[0], single.get_weights()[0], atol=1e-6)


def test_folds_on_threads_equal_folds_in_turn():
    def fold(number):
        def train(member):
            schedule = Schedule(0.03, 32, 3)
            model, _ = fit_keras(
                dropping, problem(600 + number), problem(90), schedule, rng([number, member])
            )
            return keras_logits(model, problem(50).inputs)

        return list(training.side_by_side(train, range(3)))

    with ThreadPoolExecutor(2) as threads:
        together = list(threads.map(fold, range(2)))
    np.testing.assert_array_equal(together, [fold(0), fold(1)])


def test_threads_that_ask_at_once_get_one_object():
    all_asking = threading.Barrier(4)

    @made_once
    def make(key):
        time.sleep(0.02)  # lets the others in, if anything does
        return object()

    def ask(key):
        all_asking.wait()
        return make(key)

    with ThreadPoolExecutor(4) as threads:
        first, second, third, other = threads.map(ask, "aaab")
    assert first is second is third is not other


@pytest.mark.filterwarnings("ignore:The object being serialized")
def test_models_that_compute_differently_share_no_code():
    def doubling(factor):
        return dense(lambda values: factor * values)

    def adapted(shift):
        layer = keras.layers.Normalization()
        layer.adapt(problem(8).inputs + shift)
        return keras.Sequential([layer, dense()])

    builders = [dense, lambda: dense("tanh"), lambda: doubling(1), lambda: doubling(2)]
    builders += [lambda: adapted(0), lambda: adapted(1)]
    assert len({network_of(build_seeded(b, ROW, rng()), ROW) for b in builders}) == 6


def test_a_sigmoid_is_seen_through_a_reshape_and_a_wrong_width_is_refused():
    model = build_seeded(lambda: dense("sigmoid", keras.layers.Reshape(())), ROW, rng())
    inputs = problem(5).inputs
    np.testing.assert_allclose(expit(keras_logits(model, inputs))[:, 0], model(inputs), atol=1e-6)
    with pytest.raises(GlycoError, match="gives 6 values a row, not 1"):
        flat = keras.Sequential([keras.layers.Dense(2)])
        fit_keras(lambda: flat, problem(5), None, Schedule(0.1, 32, 1), rng())


def test_each_epoch_gets_its_own_samples_and_step_size():
    drawn = []

    def draw(generator):
        drawn.append(generator.random())
        return problem(32)

    start = build_seeded(dense, ROW, rng()).get_weights()[0]
    model, curve = fit_keras(dense, draw, None, Schedule([0.0, 0.0, 0.1], 32, 3), rng())
    assert len(set(drawn[-3:])) == len(curve) == 3
    # With a constant gradient, a step of Adam is as long as its step size.
    np.testing.assert_allclose(np.abs(model.get_weights()[0] - start), 0.1, rtol=0.01)
