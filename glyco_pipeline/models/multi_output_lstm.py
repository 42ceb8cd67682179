"""The network of Mansour et al. 2025: one shared LSTM, then two LSTMs and a softmax a horizon.

The heads are stacked along a leading axis and run as batched matrix products. That is the same
function as thirteen Keras layers (`stock_keras.py`; a test compares outputs and gradients), but
several times quicker on a CPU. Weights are plain arrays in Keras's layout.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from glyco_pipeline.models.backend import tf

Weights = dict[str, np.ndarray]


@dataclass(frozen=True)
class MultiOutputLstm:
    features: int
    horizons: int
    shared_units: int
    head_units: int
    dropout: float

    def initial_weights(self, rng: np.random.Generator) -> Weights:
        """Keras's defaults: Glorot kernels, orthogonal recurrence, a forget bias of one."""
        heads = range(self.horizons)
        stacked = {
            "shared": [_lstm_weights(self.features, self.shared_units, rng)],
            "first": [_lstm_weights(self.shared_units, self.head_units, rng) for _ in heads],
            "second": [_lstm_weights(self.head_units, self.head_units, rng) for _ in heads],
            "output": [
                {"kernel": _glorot(self.head_units, 2, rng), "bias": np.zeros(2)} for _ in heads
            ],
        }
        return {
            f"{layer}_{part}": np.stack([copy[part] for copy in copies]).astype(np.float32)
            for layer, copies in stacked.items()
            for part in copies[0]
        }

    def noise_size(self, steps: int) -> int:
        """Random 16-bit numbers that dropout needs for one window."""
        return steps * (self.shared_units + self.horizons * self.head_units)

    def logits(self, weights: dict[str, Any], inputs: Any, noise: Any = None) -> Any:
        """[batch, steps, features] to [batch, horizons, 2]. Dropout is on if `noise` is given."""
        batch, steps = inputs.shape[:2]
        shared_masks = head_masks = None
        if noise is not None:
            is_kept = noise >= round(self.dropout * 2**16)
            scale = tf.cast(is_kept, tf.float32) / (1 - self.dropout)
            cut = batch * steps * self.shared_units
            shared_masks = tf.reshape(scale[:cut], [steps, 1, batch, self.shared_units])
            head_masks = tf.reshape(scale[cut:], [steps, self.horizons, batch, self.head_units])
        sequence = [step[None] for step in tf.unstack(inputs, axis=1)]
        sequence = _drop(_lstm(weights, "shared", sequence), shared_masks)
        sequence = _drop(_lstm(weights, "first", sequence), head_masks)
        last = _lstm(weights, "second", sequence)[-1]
        logits = tf.matmul(last, weights["output_kernel"]) + weights["output_bias"][:, None]
        return tf.transpose(logits, [1, 0, 2])


def _drop(sequence: list[Any], masks: Any) -> list[Any]:
    return sequence if masks is None else [step * masks[at] for at, step in enumerate(sequence)]


def _lstm(weights: dict[str, Any], layer: str, sequence: list[Any]) -> list[Any]:
    kernel, recurrent, bias = (weights[f"{layer}_{p}"] for p in ("kernel", "recurrent", "bias"))
    outputs: list[Any] = []
    cell = None
    for step in sequence:
        gates = tf.matmul(step, kernel) + bias[:, None]
        if outputs:  # the state starts at zero, so the first step has no recurrent term
            gates += tf.matmul(outputs[-1], recurrent)
        admit, forget, candidate, emit = tf.split(gates, 4, axis=-1)
        update = tf.sigmoid(admit) * tf.tanh(candidate)
        cell = update if cell is None else tf.sigmoid(forget) * cell + update
        outputs.append(tf.sigmoid(emit) * tf.tanh(cell))
    return outputs


def _glorot(inputs: int, outputs: int, rng: np.random.Generator) -> np.ndarray:
    limit = np.sqrt(6 / (inputs + outputs))
    return rng.uniform(-limit, limit, (inputs, outputs))


def _lstm_weights(inputs: int, units: int, rng: np.random.Generator) -> Weights:
    basis, triangle = np.linalg.qr(rng.normal(size=(4 * units, units)))
    return {
        "kernel": _glorot(inputs, 4 * units, rng),
        "recurrent": (basis * np.sign(np.diag(triangle))).T,
        "bias": np.repeat([0.0, 1.0, 0.0, 0.0], units),
    }
