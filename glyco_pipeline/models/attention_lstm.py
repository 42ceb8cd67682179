"""The network of Geetha and Shieh 2026: Conv1D, stacked LSTMs, attention and a sigmoid.

Each horizon has a network of its own. They share no weight, and are stacked only for speed.
`to_keras` gives the same function in stock layers, for the export and the tests.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from glyco_pipeline.models import layers
from glyco_pipeline.models.backend import keras, tf


@dataclass(frozen=True)
class AttentionLstm:
    features: int
    horizons: int
    filters: int
    units: int
    depth: int
    dropout: float

    @property
    def _input_widths(self) -> list[int]:
        return [self.filters] + [self.units] * (self.depth - 1)

    def initial_weights(self, rng: np.random.Generator) -> layers.Weights:
        copies = range(self.horizons)
        return layers.stack_copies(
            {
                "conv": [
                    layers.dense_weights(2 * self.features, self.filters, rng) for _ in copies
                ],
                **{
                    f"lstm{level}": [layers.lstm_weights(width, self.units, rng) for _ in copies]
                    for level, width in enumerate(self._input_widths)
                },
                "attention": [{"kernel": layers.glorot(self.units, 1, rng)} for _ in copies],
                "output": [layers.dense_weights(self.units, 1, rng) for _ in copies],
            }
        )

    def noise_size(self, steps: int) -> int:
        """As in Keras, one input mask and one recurrent mask serve all steps of a window."""
        return self.horizons * sum(width + self.units for width in self._input_widths)

    def _attend(self, weights: dict[str, Any], inputs: Any, noise: Any) -> tuple[Any, Any]:
        """Hidden states [steps - 1, horizons, batch, units], and their shares of attention."""
        masks = [None] * 2 * self.depth
        if noise is not None:
            scale = layers.dropout_scale(noise, self.dropout)
            sizes = [size for width in self._input_widths for size in (width, self.units)]
            masks = tf.split(tf.reshape(scale, [self.horizons, inputs.shape[0], -1]), sizes, -1)
        # A convolution of width 2 is a dense layer on each pair of neighbours.
        sequence = [
            tf.nn.relu(layers.dense(weights, "conv", tf.concat(pair, -1)[None]))
            for pair in pairwise(tf.unstack(inputs, axis=1))
        ]
        for level in range(self.depth):
            input_mask, recurrent_mask = masks[2 * level : 2 * level + 2]
            if input_mask is not None:
                sequence = [step * input_mask for step in sequence]
            sequence = layers.lstm(weights, f"lstm{level}", sequence, recurrent_mask)
        states = tf.stack(sequence)
        relevance = tf.reduce_sum(states * weights["attention_kernel"][:, None, :, 0], axis=-1)
        return states, tf.nn.softmax(relevance, axis=0)

    def attention(self, weights: dict[str, Any], inputs: Any) -> Any:
        """[batch, horizons, steps - 1], oldest first."""
        return tf.transpose(self._attend(weights, inputs, None)[1], [2, 1, 0])

    def logits(self, weights: dict[str, Any], inputs: Any, noise: Any = None) -> Any:
        states, shares = self._attend(weights, inputs, noise)
        logit = layers.dense(weights, "output", tf.reduce_sum(states * shares[..., None], axis=0))
        return tf.transpose(logit[..., 0])

    def to_keras(self, weights: layers.Weights, steps: int) -> Any:
        inputs, logits = keras.Input((steps, self.features)), []
        dropouts = {"dropout": self.dropout, "recurrent_dropout": self.dropout}
        for horizon in range(self.horizons):
            convolution = keras.layers.Conv1D(self.filters, 2, activation="relu")
            states = convolution(inputs)
            kernel = weights["conv_kernel"][horizon].reshape(2, self.features, -1)
            convolution.set_weights([kernel, weights["conv_bias"][horizon]])
            for level in range(self.depth):
                states = layers.stock_lstm(
                    weights, f"lstm{level}", horizon, states, return_sequences=True, **dropouts
                )
            relevance = layers.stock_dense(weights, "attention", horizon, states)
            context, _ = layers.stock_attention(states, relevance)
            logits.append(layers.stock_dense(weights, "output", horizon, context))
        return keras.Model(inputs, keras.ops.concatenate(logits, axis=1))
