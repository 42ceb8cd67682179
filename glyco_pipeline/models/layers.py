"""Layers whose weights are plain arrays in Keras's layout, with copies stacked on a leading axis.

`dense` and `lstm` run all copies as batched matrix products, for the networks that this makes much
quicker to train (docs/speed.md). The `stock_` functions put one copy into a layer of Keras.
"""

from typing import Any

import numpy as np

from glyco_pipeline.models.backend import keras, tf

Weights = dict[str, np.ndarray]


def glorot(inputs: int, outputs: int, rng: np.random.Generator) -> np.ndarray:
    limit = np.sqrt(6 / (inputs + outputs))
    return rng.uniform(-limit, limit, (inputs, outputs))


def dense_weights(inputs: int, outputs: int, rng: np.random.Generator) -> Weights:
    return {"kernel": glorot(inputs, outputs, rng), "bias": np.zeros(outputs)}


def lstm_weights(inputs: int, units: int, rng: np.random.Generator) -> Weights:
    """Orthogonal recurrence, and a forget bias of one."""
    basis, triangle = np.linalg.qr(rng.normal(size=(4 * units, units)))
    return {
        "kernel": glorot(inputs, 4 * units, rng),
        "recurrent": (basis * np.sign(np.diag(triangle))).T,
        "bias": np.repeat([0.0, 1.0, 0.0, 0.0], units),
    }


def stack_copies(layers: dict[str, list[Weights]]) -> Weights:
    return {
        f"{layer}_{part}": np.stack([copy[part] for copy in copies]).astype(np.float32)
        for layer, copies in layers.items()
        for part in copies[0]
    }


def dropout_scale(noise: Any, rate: Any) -> Any:
    """From random 16-bit numbers to factors of 0 or 1 / (1 - rate)."""
    return tf.cast(tf.cast(noise, tf.float32) >= rate * 2**16, tf.float32) / (1 - rate)


def dense(weights: dict[str, Any], layer: str, inputs: Any) -> Any:
    return tf.matmul(inputs, weights[f"{layer}_kernel"]) + weights[f"{layer}_bias"][:, None]


def _sigmoid(values: Any) -> Any:
    return 0.5 * tf.tanh(0.5 * values) + 0.5  # quicker than XLA's own, which divides


def _gates_batch_last(weights: dict[str, Any], layer: str, step: Any, state: Any) -> Any:
    kernel, recurrent, bias = (weights[f"{layer}_{p}"] for p in ("kernel", "recurrent", "bias"))
    # One product for input, bias and state saves two passes over the gates, and three going back.
    step = tf.broadcast_to(step, [kernel.shape[0], *step.shape[1:]])
    parts = [(kernel, step), (bias[:, None], tf.ones_like(step[:, :1])), (recurrent, state)]
    matrices, values = zip(*parts[: 2 if state is None else 3], strict=True)
    return tf.matmul(tf.concat(matrices, 1), tf.concat(values, 1), transpose_a=True)


def lstm(
    weights: dict[str, Any],
    layer: str,
    sequence: list[Any],
    recurrent_mask: Any = None,
    is_batch_last: bool = False,
    is_wide: bool = False,
) -> list[Any]:
    """Each step is [copies or 1, batch, features] in, and [copies, batch, units] out.

    `is_batch_last` swaps the last two axes of both. That is quicker for a narrow layer, whose
    rows would be too short for the processor's vector instructions. `is_wide`, instead, multiplies
    the inputs of all steps at once, which is quicker where the matrix products take most time.
    """
    if is_wide:
        products = tf.matmul(tf.concat(sequence, 1), weights[f"{layer}_kernel"])
        sequence = tf.split(products, len(sequence), 1)
    outputs: list[Any] = []
    state = cell = None  # both start at zero, so the first step has fewer terms
    for step in sequence:
        if is_batch_last:
            gates = _gates_batch_last(weights, layer, step, state)
        else:
            gates = (
                step + weights[f"{layer}_bias"][:, None] if is_wide else dense(weights, layer, step)
            )
            if state is not None:
                gates += tf.matmul(state, weights[f"{layer}_recurrent"])
        admit, forget, candidate, emit = tf.split(gates, 4, axis=1 if is_batch_last else 2)
        update = _sigmoid(admit) * tf.tanh(candidate)
        cell = update if cell is None else _sigmoid(forget) * cell + update
        outputs.append(_sigmoid(emit) * tf.tanh(cell))
        state = outputs[-1] if recurrent_mask is None else outputs[-1] * recurrent_mask
    return outputs


def _apply_stock(layer: Any, inputs: Any, arrays: list[np.ndarray]) -> Any:
    outputs = layer(inputs)
    layer.set_weights(arrays)
    return outputs


def stock_dense(
    weights: Weights, layer: str, copy: int, inputs: Any, activation: str | None = None
) -> Any:
    """Keras's Dense layer, holding one copy of ours, applied to a Keras tensor."""
    arrays = [weights[key][copy] for key in (f"{layer}_kernel", f"{layer}_bias") if key in weights]
    stock = keras.layers.Dense(
        arrays[0].shape[1], activation, len(arrays) == 2, name=f"{layer}_{copy}"
    )
    return _apply_stock(stock, inputs, arrays)


def stock_lstm(weights: Weights, layer: str, copy: int, inputs: Any, **options: Any) -> Any:
    """The same for Keras's LSTM."""
    arrays = [weights[f"{layer}_{part}"][copy] for part in ("kernel", "recurrent", "bias")]
    return _apply_stock(
        keras.layers.LSTM(len(arrays[1]), name=f"{layer}_{copy}", **options), inputs, arrays
    )


def stock_attention(states: Any, relevance: Any) -> tuple[Any, Any]:
    """The mean of [batch, steps, units], weighted by the softmax of [batch, steps, 1], and that."""
    shares = keras.layers.Softmax()(keras.layers.Flatten()(relevance))
    return keras.ops.sum(states * keras.ops.expand_dims(shares, -1), axis=1), shares


def stock_z_scores(inputs: Any, mean: Any, sd: Any) -> Any:
    """Along the last axis."""
    return keras.layers.Rescaling(np.divide(1, sd).tolist(), (-np.divide(mean, sd)).tolist())(
        inputs
    )
