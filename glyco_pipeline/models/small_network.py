"""A small feed-forward network, fitted by Levenberg-Marquardt on squared error."""

from itertools import pairwise
from typing import Any

import numpy as np
from scipy.optimize import least_squares
from scipy.special import expit

from glyco_pipeline.models.backend import keras


def _layers(parameters: np.ndarray, widths: list[int]) -> list[np.ndarray]:
    """One [inputs + 1, outputs] matrix a layer, whose last row is the bias."""
    shapes = [(inputs + 1, outputs) for inputs, outputs in pairwise(widths)]
    ends = np.cumsum([rows * columns for rows, columns in shapes])
    parts = np.split(parameters, ends[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def _activations(layers: list[np.ndarray], features: np.ndarray) -> list[np.ndarray]:
    values = [features]
    for layer in layers:
        squash = expit if layer is layers[-1] else np.tanh
        values.append(squash(values[-1] @ layer[:-1] + layer[-1]))
    return values


def outputs(parameters: np.ndarray, widths: list[int], features: np.ndarray) -> np.ndarray:
    return _activations(_layers(parameters, widths), features)[-1][:, 0]


def jacobian(parameters: np.ndarray, widths: list[int], features: np.ndarray) -> np.ndarray:
    """The derivative of each row's output by each parameter, by backpropagation."""
    layers = _layers(parameters, widths)
    *inputs, output = _activations(layers, features)
    slope = output * (1 - output)
    blocks = []
    for layer, values in zip(layers[::-1], inputs[::-1], strict=True):
        blocks += [slope, (values[:, :, None] * slope[:, None, :]).reshape(len(values), -1)]
        slope = slope @ layer[:-1].T * (1 - values**2)
    return np.hstack(blocks[::-1])


def fit_small_network(
    features: np.ndarray,
    targets: np.ndarray,
    hidden: list[int],
    decay: float,
    steps: int,
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    """Minimizes the sum of squared errors plus `decay` times that of the parameters."""
    widths = [features.shape[1], *hidden, 1]
    start = np.concatenate(
        [rng.normal(0, inputs**-0.5, (inputs + 1) * units) for inputs, units in pairwise(widths)]
    )
    root = np.sqrt(decay)
    fitted = least_squares(
        lambda p: np.concatenate([outputs(p, widths, features) - targets, root * p]),
        start,
        jac=lambda p: np.vstack([jacobian(p, widths, features), root * np.eye(len(p))]),
        method="lm",
        x_scale=1.0,
        max_nfev=steps,
    )
    return {"parameters": fitted.x, "widths": np.array(widths)}


def predict_small_network(model: dict[str, np.ndarray], features: np.ndarray) -> np.ndarray:
    return outputs(model["parameters"], list(model["widths"]), features)


def small_network_in_keras(model: dict[str, np.ndarray], features: Any) -> Any:
    """The log odds, for a Keras tensor."""
    layers = _layers(model["parameters"], list(model["widths"]))
    for layer in layers:
        dense = keras.layers.Dense(layer.shape[1], None if layer is layers[-1] else "tanh")
        features = dense(features)
        dense.set_weights([layer[:-1], layer[-1]])
    return features
