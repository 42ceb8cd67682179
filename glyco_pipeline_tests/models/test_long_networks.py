"""The attention LSTM against stock Keras, and the two in Keras against an earlier release's own."""

import numpy as np
import pytest

from glyco_pipeline.models.attention_lstm import AttentionLstm
from glyco_pipeline.models.backend import keras, tf
from glyco_pipeline.models.four_branch_lstm import FourBranchLstm, penalized_cross_entropy
from glyco_pipeline.models.multi_scale_lstm import MultiScaleLstm
from glyco_pipeline.studies.bedtime_network import apply_network
from glyco_pipeline.studies.bedtime_settings import Bedtime


def shaken(weights, rng):
    """So that no bias is zero."""
    return {
        key: value + (value.ndim > 1) * rng.normal(0, 0.3, value.shape).astype(np.float32)
        for key, value in weights.items()
    }


def test_the_attention_lstm():
    rng, network = np.random.default_rng(0), AttentionLstm(2, 2, 4, 3, depth=2, dropout=0.2)
    inputs = rng.normal(size=(5, 4, 2)).astype(np.float32)
    weights = shaken(network.initial_weights(rng), rng)
    stock = network.to_keras(weights, 4)
    np.testing.assert_allclose(network.logits(weights, inputs), stock(inputs), atol=1e-6)
    shares = [layer.output for layer in stock.layers if isinstance(layer, keras.layers.Softmax)]
    expected = np.stack(keras.Model(stock.input, shares)(inputs), axis=1)
    np.testing.assert_allclose(network.attention(weights, inputs), expected, atol=1e-6)


def test_the_multi_scale_lstm():
    rng, lengths = np.random.default_rng(0), (2, 4, 4, 3, 2, 3, 3, 2, 2, 1, 1, 1)
    network = MultiScaleLstm(lengths, 2, 3, 4, (5, 3), (0.2, 0.1))
    inputs = rng.normal(size=(5, 4, 12, 2)).astype(np.float32)
    weights = shaken(network.initial_weights(rng), rng)
    expected = [-0.287086, -0.28465, -0.281369, -0.285458, -0.287214]  # from b7e275e's own LSTM
    np.testing.assert_allclose(network.logits(weights, inputs)[:, 0], expected, atol=2e-6)
    noise = rng.integers(2**16, size=5 * network.noise_size(4)).astype(np.uint16)
    assert not np.allclose(network.logits(weights, inputs, noise)[:, 0], expected, atol=1e-3)


def test_the_four_branch_lstm_with_one_input_ablated():
    rng, network = np.random.default_rng(0), FourBranchLstm((4, 2, 2, 2), 3)
    inputs = rng.normal(size=(5, 4, 4)).astype(np.float32)
    labels = np.array([[0], [1], [1], [0], [1]], np.float32)
    weights = shaken(network.initial_weights(rng, "he_normal", 0.4, 0.1, (1, 1, 1, 0)), rng)
    tensors = {key: tf.constant(value) for key, value in weights.items()}
    with tf.GradientTape() as tape:
        tape.watch(tensors)
        logits = network.logits(tensors, inputs)
        loss = penalized_cross_entropy(logits, labels, np.ones(5, np.float32), tensors)
    expected = [-0.256307, -0.300339, 0.273288, -0.275132, 0.078117]  # from b7e275e's own LSTM
    np.testing.assert_allclose(logits[:, 0], expected, atol=2e-6)
    assert float(loss) == pytest.approx(8.659714, rel=1e-5)
    slopes = tape.gradient(loss, tensors)
    assert np.all(np.any(slopes["lstm_recurrent"][:3], axis=(1, 2)))
    assert not np.any(slopes["lstm_kernel"][3])
    assert [slopes[key] for key in ("dropout", "l2", "is_used")] == [None] * 3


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
