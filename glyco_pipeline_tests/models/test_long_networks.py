"""The two networks on the looped LSTM, each against the same one in stock Keras layers."""

import numpy as np
import pytest

from glyco_pipeline.models import training
from glyco_pipeline.models.backend import tf
from glyco_pipeline.models.four_branch_lstm import FourBranchLstm, penalized_cross_entropy
from glyco_pipeline.models.multi_scale_lstm import MultiScaleLstm
from glyco_pipeline.studies.bedtime.network import apply_network
from glyco_pipeline.studies.bedtime.settings import Bedtime

ONES = np.ones(5, np.float32)


class Stock:
    """Applies Keras layers that hold copies of our weights, and remembers whose they are."""

    def __init__(self, weights):
        self.weights, self.variables = weights, {}

    def __call__(self, layer, name, copy, inputs):
        layer.build(inputs.shape)
        keys = [f"{name}_{part}" for part in ("kernel", "recurrent", "bias")]
        keys = [key for key in keys if key in self.weights]
        layer.set_weights([self.weights[key][copy] for key in keys])
        self.variables |= {(k, copy): v for k, v in zip(keys, layer.weights, strict=True)}
        return layer(inputs)

    def lstm(self, name, copy, inputs, **options):
        units = self.weights[f"{name}_recurrent"].shape[1]
        return self(tf.keras.layers.LSTM(units, unroll=True, **options), name, copy, inputs)

    def dense(self, name, inputs, activation=None, copy=0):
        units = self.weights[f"{name}_bias"].shape[1]
        return self(tf.keras.layers.Dense(units, activation), name, copy, inputs)


def shaken(weights, rng):
    """So that no bias is zero."""
    return {
        key: value + (value.ndim > 1) * rng.normal(0, 0.3, value.shape).astype(np.float32)
        for key, value in weights.items()
    }


def assert_same(network, weights, inputs, labels, our_loss, stock_outputs_and_loss):
    stock, tensors = Stock(weights), {key: tf.constant(value) for key, value in weights.items()}
    with tf.GradientTape(persistent=True) as tape:
        tape.watch(tensors)
        outputs = network.logits(tensors, inputs)
        loss = our_loss(outputs, labels, ONES, tensors)
        expected, stock_loss = stock_outputs_and_loss(stock)
    np.testing.assert_allclose(outputs, expected, atol=1e-5)
    assert float(loss) == pytest.approx(float(stock_loss), rel=1e-5)
    ours = tape.gradient(loss, tensors)
    for (key, copy), theirs in tape.gradient(stock_loss, stock.variables).items():
        np.testing.assert_allclose(ours[key][copy], theirs, atol=1e-5, err_msg=key)
    return ours


def test_the_multi_scale_lstm():
    rng, lengths = np.random.default_rng(0), (2, 4, 4, 3, 2, 3, 3, 2, 2, 1, 1, 1)
    network = MultiScaleLstm(lengths, 2, 3, 4, (5, 3), (0.2, 0.1))
    inputs = rng.normal(size=(5, 4, 12, 2)).astype(np.float32)
    labels = rng.normal(size=(5, 1)).astype(np.float32)

    def in_keras(stock):
        windows = [stock.lstm("window", n, inputs[:, -k:, n]) for n, k in enumerate(lengths)]
        variables = [
            stock.lstm("scales", n, tf.stack(windows[n::4], 1), return_sequences=True)
            for n in range(4)
        ]
        values = stock.lstm("fusion", 0, tf.concat(variables, -1))
        values = stock.dense("dense1", stock.dense("dense0", values, "relu"), "relu")
        outputs = stock.dense("dense2", values)
        return outputs, tf.sqrt(tf.reduce_mean((outputs - labels) ** 2))

    weights = shaken(network.initial_weights(rng), rng)
    assert_same(network, weights, inputs, labels, training.root_mean_square, in_keras)


def test_the_four_branch_lstm_with_one_input_ablated():
    rng, network = np.random.default_rng(0), FourBranchLstm((4, 2, 2, 2), 3)
    inputs = rng.normal(size=(5, 4, 4)).astype(np.float32)
    labels = np.array([[0], [1], [1], [0], [1]], np.float32)

    def in_keras(stock):
        contexts = []
        for n, steps in enumerate(network.lengths[:3]):
            states = stock.lstm("lstm", n, inputs[:, -steps:, n, None], return_sequences=True)
            shares = tf.nn.softmax(stock.dense("attention", states, "tanh", n), axis=1)
            contexts.append(tf.reduce_sum(states * shares, axis=1))
        logits = stock.dense("output", tf.concat([*contexts, tf.zeros((5, 3))], 1))
        penalty = sum(
            tf.keras.regularizers.L2(0.1)(stock.variables["lstm_kernel", n]) for n in range(3)
        )
        return logits, tf.keras.losses.BinaryCrossentropy(from_logits=True)(
            labels, logits
        ) + penalty

    weights = shaken(network.initial_weights(rng, "he_normal", 0.4, 0.1, (1, 1, 1, 0)), rng)
    gradients = assert_same(network, weights, inputs, labels, penalized_cross_entropy, in_keras)
    assert not np.any(gradients["lstm_kernel"][3])
    assert [gradients[key] for key in ("dropout", "l2", "is_used")] == [None] * 3


def test_the_dropout_passes_agree_with_the_networks_own_dropout():
    rng, settings = np.random.default_rng(0), Bedtime(step_min=60, dropout_passes=4000)
    network = FourBranchLstm((24, 12, 12, 12), 2)
    weights = shaken(network.initial_weights(rng, dropout=0.6), rng)
    night = rng.normal(size=(1, 24, 4)).astype(np.float32)
    passes, attention = apply_network(weights, night, {"units": 2, "dropout": 0.6}, settings, 0)
    noise = rng.integers(0, 2**16, 4000 * 8).astype(np.uint16)
    slow = tf.sigmoid(network.logits(weights, np.repeat(night, 4000, 0), noise)).numpy()
    assert (passes.mean(), passes.std()) == pytest.approx((slow.mean(), slow.std()), abs=0.01)
    assert passes.std() > 0.03
    np.testing.assert_allclose(attention.sum(axis=2), 1, atol=1e-6)
    assert not attention[0, 1:, :12].any()
