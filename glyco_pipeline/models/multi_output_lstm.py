"""The network of Mansour et al. 2025: one shared LSTM, then two LSTMs and a softmax a horizon.

The heads are stacked only for speed. `to_keras` gives the same function in stock layers, for the
export and the tests.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from glyco_pipeline.models import layers
from glyco_pipeline.models.backend import keras, tf

_NARROW_UNITS = 32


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
        is_batch_last = self.head_units <= _NARROW_UNITS
        lstm = partial(layers.lstm, weights, is_batch_last=is_batch_last)
        head = partial(lstm, is_wide=not is_batch_last)
        shared_scale = head_scale = None
        if noise is not None:
            scale = layers.dropout_scale(noise, self.dropout)
            shared_scale, head_scale = tf.split(scale, [batch * steps * self.shared_units, -1])
        by_step = tf.transpose(inputs, [1, 2, 0] if is_batch_last else [1, 0, 2])
        sequence = _drop(lstm("shared", tf.unstack(by_step[:, None])), shared_scale)
        last = head("second", _drop(head("first", sequence), head_scale))[-1]
        last = tf.transpose(last, [0, 2, 1]) if is_batch_last else last
        no, yes = tf.unstack(layers.dense(weights, "output", last), axis=-1)
        return tf.transpose(yes - no)  # a two-way softmax is the sigmoid of this

    def to_keras(self, weights: layers.Weights, steps: int) -> Any:
        inputs = keras.Input((steps, self.features))
        shared = layers.stock_lstm(weights, "shared", 0, inputs, return_sequences=True)
        shared, logits = keras.layers.Dropout(self.dropout)(shared), []
        for head in range(self.horizons):
            hidden = layers.stock_lstm(weights, "first", head, shared, return_sequences=True)
            hidden = keras.layers.Dropout(self.dropout)(hidden)
            hidden = layers.stock_lstm(weights, "second", head, hidden)
            no_and_yes = layers.stock_dense(weights, "output", head, hidden)
            logits.append(no_and_yes[:, 1:] - no_and_yes[:, :1])
        return keras.Model(inputs, keras.ops.concatenate(logits, axis=1))


def _drop(sequence: list[Any], scale: Any) -> list[Any]:
    if scale is None:
        return sequence
    masks = tf.reshape(scale, [len(sequence), *sequence[0].shape])
    return [step * masks[at] for at, step in enumerate(sequence)]
