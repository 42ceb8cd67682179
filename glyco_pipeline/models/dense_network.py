"""A feed-forward network with many yes-or-no outputs: trained in Keras, and applied without it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import expit

from glyco_pipeline.models.backend import keras
from glyco_pipeline.models.layers import Weights

_FIRST_LOG_ODDS = -4  # what it is asked about is rare


def build(widths: Sequence[int], dropout: float = 0, l2: float = 0) -> Any:
    """`widths` runs from the inputs through the hidden layers to the outputs."""
    layers, penalty = [keras.Input((widths[0],))], keras.regularizers.L2(l2) if l2 else None
    for units in widths[1:-1]:
        layers.append(keras.layers.Dense(units, "silu", kernel_regularizer=penalty))
        layers += [keras.layers.Dropout(dropout)] if dropout else []
    rare = keras.initializers.Constant(_FIRST_LOG_ODDS)
    last = keras.layers.Dense(
        widths[-1], "sigmoid", kernel_regularizer=penalty, bias_initializer=rare
    )
    return keras.Sequential([*layers, last])


def weights_of(model: Any) -> Weights:
    return {
        f"dense{at // 2}_{'bias' if at % 2 else 'kernel'}": values
        for at, values in enumerate(model.get_weights())
    }


def _layers(weights: Weights) -> list[tuple[np.ndarray, np.ndarray]]:
    """Kernels and biases. Earlier releases stored each with a leading axis of one."""
    pairs = [
        (weights[f"dense{level}_kernel"], weights[f"dense{level}_bias"])
        for level in range(len(weights) // 2)
    ]
    return [(kernel.reshape(kernel.shape[-2:]), bias.ravel()) for kernel, bias in pairs]


def as_keras(weights: Weights) -> Any:
    """A model of stock layers that gives what `predict` gives."""
    layers = _layers(weights)
    model = build([len(layers[0][0]), *(len(bias) for _, bias in layers)])
    model.set_weights([values for layer in layers for values in layer])
    return model


def predict(weights: Weights, inputs: np.ndarray) -> np.ndarray:
    """Probabilities. Loading TensorFlow would take longer than all of this."""
    *hidden, (last_kernel, last_bias) = _layers(weights)
    for kernel, bias in hidden:
        inputs = inputs @ kernel + bias
        inputs *= 0.5 + 0.5 * np.tanh(0.5 * inputs)  # the sigmoid, and quicker than SciPy's
    return expit(inputs @ last_kernel + last_bias)
