"""The network of Mansour et al. 2025: one shared LSTM, then two LSTMs and a softmax a horizon.

It is the same function as thirteen Keras layers (`stock_keras.py`; a test compares outputs and
gradients), but with the heads stacked it is several times quicker on a CPU.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from glyco_pipeline.models import layers
from glyco_pipeline.models.backend import tf


@dataclass(frozen=True)
class MultiOutputLstm:
    features: int
    horizons: int
    shared_units: int
    head_units: int
    dropout: float

    def initial_weights(self, rng: np.random.Generator) -> layers.Weights:
        heads, shared, units = range(self.horizons), self.shared_units, self.head_units
        return layers.stack_copies(
            {
                "shared": [layers.lstm_weights(self.features, shared, rng)],
                "first": [layers.lstm_weights(shared, units, rng) for _ in heads],
                "second": [layers.lstm_weights(units, units, rng) for _ in heads],
                "output": [layers.dense_weights(units, 2, rng) for _ in heads],
            }
        )

    def noise_size(self, steps: int) -> int:
        return steps * (self.shared_units + self.horizons * self.head_units)

    def logits(self, weights: dict[str, Any], inputs: Any, noise: Any = None) -> Any:
        batch, steps = inputs.shape[:2]
        shared_masks = head_masks = None
        if noise is not None:
            scale = layers.dropout_scale(noise, self.dropout)
            cut = batch * steps * self.shared_units
            shared_masks = tf.reshape(scale[:cut], [steps, 1, batch, self.shared_units])
            head_masks = tf.reshape(scale[cut:], [steps, self.horizons, batch, self.head_units])
        sequence = [step[None] for step in tf.unstack(inputs, axis=1)]
        sequence = _drop(layers.lstm(weights, "shared", sequence), shared_masks)
        sequence = _drop(layers.lstm(weights, "first", sequence), head_masks)
        last = layers.lstm(weights, "second", sequence)[-1]
        no, yes = tf.unstack(layers.dense(weights, "output", last), axis=-1)
        return tf.transpose(yes - no)  # a two-way softmax is the sigmoid of this


def _drop(sequence: list[Any], masks: Any) -> list[Any]:
    return sequence if masks is None else [step * masks[at] for at, step in enumerate(sequence)]
