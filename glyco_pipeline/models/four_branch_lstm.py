"""The network of Tziavaras 2024: an LSTM with attention for each input, dropout and a sigmoid.

The dropout rate, the L2 factor and which branches count travel with the weights, untrained. So
one compilation serves every ablation, and every trial of the search with this width.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import truncnorm

from glyco_pipeline.models import layers
from glyco_pipeline.models.backend import keras, tf
from glyco_pipeline.models.keras_network import call_in_keras
from glyco_pipeline.models.training import cross_entropy

BRANCHES = 4


def _kernel(initializer: str, outputs: int, rng: np.random.Generator) -> np.ndarray:
    """For one input feature, as Keras's initializers of these names draw it."""
    if initializer == "random_normal":
        return rng.normal(0, 0.05, (1, outputs))
    variance = {"glorot_normal": 2 / (1 + outputs), "he_normal": 2}[initializer]
    cut = truncnorm(-2, 2)
    return cut.rvs((1, outputs), random_state=rng) * np.sqrt(variance) / cut.std()


@dataclass(frozen=True)
class FourBranchLstm:
    lengths: tuple[int, ...]  # of the four inputs
    units: int

    def initial_weights(
        self,
        rng: np.random.Generator,
        initializer: str = "glorot_normal",
        dropout: float = 0,
        l2: float = 0,
        is_used: tuple[bool, ...] = (True,) * BRANCHES,
    ) -> layers.Weights:
        lstms = [
            layers.lstm_weights(1, self.units, rng)
            | {"kernel": _kernel(initializer, 4 * self.units, rng)}
            for _ in range(BRANCHES)
        ]
        trained = {
            "lstm": lstms,
            "attention": [layers.dense_weights(self.units, 1, rng) for _ in range(BRANCHES)],
            "output": [layers.dense_weights(BRANCHES * self.units, 1, rng)],
        }
        fixed = {"dropout": dropout, "l2": l2, "is_used": is_used}
        return layers.stack_copies(trained) | {k: np.array(v, np.float32) for k, v in fixed.items()}

    def noise_size(self, steps: int) -> int:
        return BRANCHES * self.units

    def to_keras(self, weights: layers.Weights, steps: int) -> Any:
        """The branches. From [batch, steps, branches], each input at the end of its steps.

        Gives [batch, branches, units + steps]: a branch's context vector, then its attention.
        """
        inputs, branches = keras.Input((steps, BRANCHES)), []
        for at, length in enumerate(self.lengths):
            series = inputs[:, -length:, at : at + 1]
            states = layers.stock_lstm(weights, "lstm", at, series, return_sequences=True)
            relevance = layers.stock_dense(weights, "attention", at, states, "tanh")
            context, shares = layers.stock_attention(states, relevance)
            shares = keras.ops.pad(shares, [[0, 0], [steps - length, 0]])
            branches.append(keras.ops.concatenate([context, shares], axis=1))
        return keras.Model(inputs, keras.ops.stack(branches, axis=1))

    def read_out(self, weights: dict[str, Any], inputs: Any) -> Any:
        """The branches' output, with a context of zero in those that are not used."""
        context, shares = tf.split(call_in_keras(self, weights, inputs), [self.units, -1], axis=2)
        return tf.concat([context * tf.stop_gradient(weights["is_used"])[:, None], shares], axis=2)

    def logits(self, weights: dict[str, Any], inputs: Any, noise: Any = None) -> Any:
        context = self.read_out(weights, inputs)[..., : self.units]
        context = tf.reshape(context, [1, inputs.shape[0], -1])
        if noise is not None:
            rate = tf.stop_gradient(weights["dropout"])
            context *= layers.dropout_scale(tf.reshape(noise, context.shape), rate)
        return layers.dense(weights, "output", context)[0]


def penalized_cross_entropy(logits: Any, labels: Any, weighting: Any, weights: Any) -> Any:
    """With L2 on the LSTMs' input kernels."""
    squares = tf.reduce_sum(weights["lstm_kernel"] ** 2, axis=[1, 2])
    penalty = tf.reduce_sum(squares * tf.stop_gradient(weights["l2"] * weights["is_used"]))
    return cross_entropy(logits, labels, weighting, weights) + penalty
