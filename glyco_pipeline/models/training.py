"""Adam with early stopping, and prediction, for a network with two-way softmax outputs.

The compiled functions take the weights as arguments and keep no state. One compilation, which
costs seconds, then serves every model and fold of the same shape.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from glyco_pipeline.errors import GlycoError
from glyco_pipeline.models.backend import tf
from glyco_pipeline.models.multi_output_lstm import MultiOutputLstm, Weights

_BETA_1, _BETA_2, _EPSILON = 0.9, 0.999, 1e-7  # Keras's defaults
_PREDICTION_BATCH = 512


@dataclass(frozen=True)
class Samples:
    inputs: np.ndarray  # [windows, steps, features]
    labels: np.ndarray  # [windows, outputs], 0 or 1
    keep_chance: np.ndarray  # below 1 for windows that are subsampled

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """A shuffled subsample, with the weights that keep its loss unbiased."""
        chosen = np.flatnonzero(rng.random(len(self.keep_chance)) < self.keep_chance)
        if len(chosen) == 0:
            return np.arange(len(self.keep_chance)), np.ones(len(self.keep_chance), np.float32)
        rng.shuffle(chosen)
        weights = 1 / self.keep_chance[chosen]
        return chosen, (weights / weights.mean()).astype(np.float32)


@dataclass(frozen=True)
class Schedule:
    learning_rate: float
    batch_size: int
    max_epochs: int
    patience: int


def batch_loss(logits: Any, labels: Any, sample_weights: Any) -> Any:
    """Cross-entropy summed over the outputs, and averaged over the rows that are not padding."""
    losses = tf.nn.softmax_cross_entropy_with_logits(tf.one_hot(labels, 2), logits)
    rows = tf.reduce_sum(tf.cast(sample_weights > 0, tf.float32))
    return tf.reduce_sum(losses * sample_weights[:, None]) / rows


@cache
def compiled_step(network: MultiOutputLstm) -> Callable[..., Any]:
    def step(state: Any, inputs: Any, labels: Any, weighting: Any, noise: Any, rate: Any) -> Any:
        weights, mean, square, count = state
        with tf.GradientTape() as tape:
            tape.watch(weights)
            loss = batch_loss(network.logits(weights, inputs, noise), labels, weighting)
        slope = tape.gradient(loss, weights)
        count += 1
        rate *= tf.sqrt(1 - _BETA_2**count) / (1 - _BETA_1**count)
        mean = {key: _BETA_1 * mean[key] + (1 - _BETA_1) * slope[key] for key in slope}
        square = {key: _BETA_2 * square[key] + (1 - _BETA_2) * slope[key] ** 2 for key in slope}
        weights = {
            key: weights[key] - rate * mean[key] / (tf.sqrt(square[key]) + _EPSILON)
            for key in slope
        }
        return (weights, mean, square, count), loss

    return tf.function(step, jit_compile=True, autograph=False)


def initial_state(weights: Weights) -> Any:
    """The weights, Adam's two moments and its step count."""
    zeros = {key: tf.zeros_like(value) for key, value in weights.items()}
    return {key: tf.constant(value) for key, value in weights.items()}, zeros, zeros, tf.zeros(())


@cache
def _compiled_probabilities(network: MultiOutputLstm) -> Callable[..., Any]:
    return tf.function(
        lambda weights, inputs: tf.nn.softmax(network.logits(weights, inputs))[..., 1],
        jit_compile=True,
        autograph=False,
    )


def _padded(rows: np.ndarray, size: int) -> np.ndarray:
    """Every batch has one shape, so nothing is compiled twice and results ignore batch length."""
    if len(rows) == size:
        return rows
    return np.concatenate([rows, np.zeros((size - len(rows), *rows.shape[1:]), rows.dtype)])


def predict(network: MultiOutputLstm, weights: Weights, inputs: np.ndarray) -> np.ndarray:
    """The probability of the event, [windows, outputs]."""
    probabilities = _compiled_probabilities(network)
    tensors = {key: tf.constant(value) for key, value in weights.items()}
    result = np.empty((len(inputs), network.horizons), np.float32)
    for start in range(0, len(inputs), _PREDICTION_BATCH):
        batch = inputs[start : start + _PREDICTION_BATCH]
        padded = probabilities(tensors, _padded(batch, _PREDICTION_BATCH)).numpy()
        result[start : start + len(batch)] = padded[: len(batch)]
    return result


def run_epoch(
    network: MultiOutputLstm,
    state: Any,
    samples: Samples,
    schedule: Schedule,
    rng: np.random.Generator,
) -> tuple[Any, float]:
    """One pass over a fresh draw of the samples: the new state and the mean loss."""
    step, size = compiled_step(network), schedule.batch_size
    chosen, weighting = samples.draw(rng)
    noise_size = size * network.noise_size(samples.inputs.shape[1])
    rate = tf.constant(schedule.learning_rate)
    total = 0.0
    for start in range(0, len(chosen), size):
        rows = chosen[start : start + size]
        # Raw bits from NumPy are far cheaper than XLA's generator on a CPU.
        noise = rng.bit_generator.random_raw(noise_size // 4 + 1).view(np.uint16)[:noise_size]
        batch = (samples.inputs[rows], samples.labels[rows], weighting[start : start + size])
        state, loss = step(state, *(_padded(part, size) for part in batch), noise, rate)
        total += float(loss) * len(rows)
    return state, total / len(chosen)


def fit(
    network: MultiOutputLstm,
    training: Samples,
    validation: Samples,
    schedule: Schedule,
    rng: np.random.Generator,
    on_epoch: Callable[[dict[str, float]], None] = lambda _: None,
) -> tuple[Weights, list[dict[str, float]]]:
    """The weights of the epoch with the least validation loss, and the learning curve."""
    state = initial_state(network.initial_weights(rng))
    held, weighting = validation.draw(rng)  # drawn once, so that epochs are comparable
    inputs, labels = validation.inputs[held], validation.labels[held]
    best_weights, best_loss, best_epoch = None, np.inf, 0
    curve = []
    for epoch in range(1, schedule.max_epochs + 1):
        state, training_loss = run_epoch(network, state, training, schedule, rng)
        weights = {key: value.numpy() for key, value in state[0].items()}
        chance = predict(network, weights, inputs).astype(float)
        likelihood = np.where(labels == 1, chance, 1 - chance).clip(min=_EPSILON)
        loss = float(np.average(-np.log(likelihood).sum(axis=1), weights=weighting))
        if not np.isfinite(loss):
            break
        curve.append({"epoch": epoch, "training_loss": training_loss, "validation_loss": loss})
        on_epoch(curve[-1])
        if loss < best_loss:
            best_weights, best_loss, best_epoch = weights, loss, epoch
        if epoch - best_epoch >= schedule.patience:
            break
    if best_weights is None:
        raise GlycoError("training diverged in its first epoch; lower learning_rate")
    return best_weights, curve
