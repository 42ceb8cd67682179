"""The LSTM of `layers.py` as a loop, for sequences too long to compile step by step.

Its backward pass is written out: TensorFlow's own would keep a dozen arrays for each step, and
add up the weights' gradients inside the loop.
"""

from typing import Any

import numpy as np

from glyco_pipeline.models.backend import tf

_CLOSED = -1e4


def _recur(projected: Any, recurrent: Any) -> tuple[Any, Any]:
    # sigmoid(x) = tanh(x / 2) / 2 + 1 / 2, so one tanh serves all four gates.
    half = np.repeat(np.array([0.5, 0.5, 1, 0.5], np.float32), recurrent.shape[1])[:, None]
    zero = tf.zeros_like(projected[0, :, : recurrent.shape[1]])
    transposed = tf.transpose(recurrent, [0, 2, 1])

    def forward(last: Any, step: Any) -> Any:
        state, cell, _ = last
        gates = tf.tanh((step + tf.matmul(transposed, state)) * half) * half + (1 - half)
        admit, forget, candidate, emit = tf.split(gates, 4, axis=1)
        cell = forget * cell + admit * candidate
        return emit * tf.tanh(cell), cell, gates

    def backward(later: Any, step: Any) -> Any:
        (by_gates, by_cell), (by_state, gates, cell, earlier_cell) = later, step
        admit, forget, candidate, emit = tf.split(gates, 4, axis=1)
        by_state += tf.matmul(recurrent, by_gates)
        by_cell += by_state * emit * (1 - tf.tanh(cell) ** 2)
        by_each = [
            by_cell * candidate * admit * (1 - admit),
            by_cell * earlier_cell * forget * (1 - forget),
            by_cell * admit * (1 - candidate**2),
            by_state * tf.tanh(cell) * emit * (1 - emit),
        ]
        return tf.concat(by_each, axis=1), by_cell * forget

    no_gates = tf.zeros_like(projected[0])
    states, cells, gates = tf.scan(forward, projected, (zero, zero, no_gates))

    def gradient(by_states: Any) -> tuple[Any, Any]:
        steps = by_states, gates, cells, tf.concat([zero[None], cells[:-1]], axis=0)
        by_gates, _ = tf.scan(backward, steps, (no_gates, zero), reverse=True)
        return by_gates, tf.reduce_sum(tf.matmul(states[:-1], by_gates[1:], transpose_b=True), 0)

    return states, gradient


def long_lstm(
    weights: dict[str, Any], layer: str, sequence: Any, lengths: tuple[int, ...] | None = None
) -> Any:
    """[steps, copies, features, batch] in, and [steps, copies, units, batch] out.

    With `lengths`, each copy reads only that many last steps.
    """
    kernel, recurrent, bias = (weights[f"{layer}_{p}"] for p in ("kernel", "recurrent", "bias"))
    projected = tf.matmul(kernel, sequence, transpose_a=True) + bias[..., None]
    if lengths is not None:
        # While its gates are closed, a copy's state stays zero.
        steps = sequence.shape[0]
        is_early = np.arange(steps)[:, None] < steps - np.array(lengths)
        projected += (_CLOSED * is_early).astype(np.float32)[..., None, None]
    return tf.custom_gradient(_recur)(projected, tf.convert_to_tensor(recurrent))
