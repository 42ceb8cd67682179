"""The one training loop, which is Adam with or without early stopping, and prediction.

The compiled functions take the weights as arguments and keep no state. One compilation, which
costs seconds, then serves every model and fold of the same shape. Any number of threads may train
at once, and each gets the weights that it would get alone.
"""

import logging
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar, runtime_checkable

import numpy as np
from joblib import Parallel, cpu_count, delayed
from scipy.special import expit

from glyco_pipeline.errors import GlycoError
from glyco_pipeline.models.backend import made_once, tf
from glyco_pipeline.models.layers import Weights

_BETA_1, _BETA_2, _EPSILON = 0.9, 0.999, 1e-7  # Keras's defaults
_PREDICTION_BATCH = 512
_STEPS_A_CALL = 16  # a call from Python costs half as much as the step of a small network
_LOG_EVERY_SECONDS = 20
_THREADS = 6  # each holds its own samples
Curve = list[dict[str, float]]
Job = TypeVar("Job")
Trained = TypeVar("Trained")
log = logging.getLogger(__name__)


class Network(Protocol):
    """A shape only. Equal shapes must compare and hash as equal, to share compiled code."""

    def __hash__(self) -> int: ...

    def initial_weights(self, rng: np.random.Generator) -> Weights: ...

    def noise_size(self, steps: int) -> int:
        """Random 16-bit numbers that dropout needs for one window."""

    def logits(self, weights: dict[str, Any], inputs: Any, noise: Any = None) -> Any:
        """[batch, outputs]: log odds, or the value of a forecast. `noise` turns dropout on."""


@runtime_checkable
class Regularized(Protocol):
    """A network in which training is more than following the loss's gradient."""

    def training_pass(self, weights: dict[str, Any], inputs: Any, noise: Any) -> Any:
        """The logits, a penalty to add to the loss, and weights that the pass itself has moved."""

    def constrained(self, weights: dict[str, Any]) -> dict[str, Any]: ...


@dataclass(frozen=True)
class Samples:
    inputs: np.ndarray  # [windows, steps, features]
    labels: np.ndarray  # [windows, outputs]
    keep_chance: np.ndarray  # below 1 for windows that are subsampled

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """A shuffled subsample, with the weights that keep its loss unbiased."""
        chosen = np.flatnonzero(rng.random(len(self.keep_chance)) < self.keep_chance)
        if len(chosen) == 0:
            return np.arange(len(self.keep_chance)), np.ones(len(self.keep_chance), np.float32)
        rng.shuffle(chosen)
        weights = 1 / self.keep_chance[chosen]
        return chosen, (weights / weights.mean()).astype(np.float32)


def mean_of_rows(losses: Any, weighting: Any) -> Any:
    """Summed over the outputs, and averaged over the rows that are not padding."""
    rows = tf.reduce_sum(tf.cast(weighting > 0, tf.float32))
    return tf.reduce_sum(losses * weighting[:, None]) / rows


def cross_entropy(logits: Any, labels: Any, weighting: Any, weights: Any) -> Any:
    return mean_of_rows(tf.nn.softplus(logits) - tf.cast(labels, tf.float32) * logits, weighting)


def root_mean_square(outputs: Any, labels: Any, weighting: Any, weights: Any) -> Any:
    return tf.sqrt(mean_of_rows((outputs - labels) ** 2, weighting) + _EPSILON**2)


@dataclass(frozen=True)
class Schedule:
    learning_rate: float | Sequence[float]  # the first epoch's, or one for each
    batch_size: int
    max_epochs: int
    patience: float = np.inf  # epochs without a gain on the validation samples
    loss: Callable[..., Any] = cross_entropy
    decay: float = 1  # of the learning rate, from one epoch to the next

    def rates(self) -> Sequence[float]:
        if isinstance(self.learning_rate, int | float):
            return np.cumprod([self.learning_rate, *[self.decay] * (self.max_epochs - 1)]).tolist()
        return self.learning_rate[: self.max_epochs]


@made_once
def compiled_step(network: Network, loss_of: Callable[..., Any]) -> Callable[..., Any]:
    def step(state: Any, batch: Any, rate: Any) -> Any:
        (weights, mean, square, count), (inputs, labels, weighting, noise) = state, batch
        with tf.GradientTape() as tape:
            tape.watch(weights)
            if isinstance(network, Regularized):
                logits, penalty, moved = network.training_pass(weights, inputs, noise)
                loss = loss_of(logits, labels, weighting, weights) + penalty
            else:
                loss = loss_of(network.logits(weights, inputs, noise), labels, weighting, weights)
        slope = tape.gradient(loss, weights, unconnected_gradients="zero")
        count += 1
        rate *= tf.sqrt(1 - _BETA_2**count) / (1 - _BETA_1**count)
        mean = {key: _BETA_1 * mean[key] + (1 - _BETA_1) * slope[key] for key in slope}
        square = {key: _BETA_2 * square[key] + (1 - _BETA_2) * slope[key] ** 2 for key in slope}
        weights = {
            key: weights[key] - rate * mean[key] / (tf.sqrt(square[key]) + _EPSILON)
            for key in slope
        }
        if isinstance(network, Regularized):
            weights = network.constrained(weights) | moved
        return (weights, mean, square, count), loss * tf.reduce_sum(tf.sign(weighting))

    def steps(state: Any, batches: Any, count: Any, rate: Any) -> Any:
        """The first `count` of the stacked batches: the new state, and the sum of rows' losses."""

        def advance(at: Any, batch: Any, state: Any, total: Any) -> Any:
            state, loss = step(state, batch, rate)
            # Cut out a turn ahead, or XLA repeats the cut inside every use of it, which is slow.
            following = [part[(at + 1) % _STEPS_A_CALL] for part in batches]
            return at + 1, following, state, total + loss

        first = [part[0] for part in batches]
        return tf.while_loop(lambda at, *_: at < count, advance, (0, first, state, 0.0))[2:]

    return tf.function(steps, jit_compile=True, autograph=False)


def initial_state(weights: Weights) -> Any:
    """The weights, Adam's two moments and its step count."""
    zeros = {key: tf.zeros_like(value) for key, value in weights.items()}
    return {key: tf.constant(value) for key, value in weights.items()}, zeros, zeros, tf.zeros(())


@made_once
def _compiled(network: Network, method: str) -> Callable[..., Any]:
    return tf.function(getattr(network, method), jit_compile=True, autograph=False)


def _padded(rows: np.ndarray, size: int) -> np.ndarray:
    """Every batch has one shape, so nothing is compiled twice and results ignore batch length."""
    if len(rows) == size:
        return rows
    return np.concatenate([rows, np.zeros((size - len(rows), *rows.shape[1:]), rows.dtype)])


def outputs(
    network: Network, weights: Weights, inputs: np.ndarray, method: str = "logits"
) -> np.ndarray:
    """Apply one of the network's methods, compiling it the first time it is seen."""
    tensors = {key: tf.constant(value) for key, value in weights.items()}
    starts = range(0, max(len(inputs), 1), _PREDICTION_BATCH)
    batches = (_padded(inputs[at : at + _PREDICTION_BATCH], _PREDICTION_BATCH) for at in starts)
    results = [_compiled(network, method)(tensors, batch).numpy() for batch in batches]
    return np.concatenate(results)[: len(inputs)]


def predict(network: Network, weights: Weights, inputs: np.ndarray) -> np.ndarray:
    """The probability of the event, [windows, outputs]."""
    return expit(outputs(network, weights, inputs))


def run_epoch(
    network: Network,
    state: Any,
    samples: Samples,
    schedule: Schedule,
    rng: np.random.Generator,
    epoch: int = 1,
) -> tuple[Any, float]:
    """One pass over a fresh draw of the samples: the new state and the mean loss."""
    steps, size = compiled_step(network, schedule.loss), schedule.batch_size
    chosen, weighting = samples.draw(rng)
    noise_size = size * network.noise_size(samples.inputs.shape[1])
    rate = tf.constant(schedule.rates()[epoch - 1], tf.float32)
    total, span = 0.0, size * _STEPS_A_CALL
    for start in range(0, len(chosen), span):
        count = min(_STEPS_A_CALL, -((start - len(chosen)) // size))
        # The last batch is filled with real rows of no weight: zeros would upset a batch norm.
        rows = chosen.take(np.arange(start, start + span), mode="wrap").reshape(-1, size)
        shares = _padded(weighting[start : start + span], span).reshape(-1, size)
        # Raw bits from NumPy are far cheaper than XLA's generator on a CPU.
        bits = _padded(rng.bit_generator.random_raw((count, noise_size // 4 + 1)), _STEPS_A_CALL)
        noise = bits.view(np.uint16)[:, :noise_size]
        batches = samples.inputs[rows], samples.labels[rows], shares, noise
        state, loss = steps(state, batches, tf.constant(count), rate)
        total += float(loss)
    return state, total / len(chosen)


def weights_of(state: Any) -> Weights:
    return {key: value.numpy() for key, value in state[0].items()}


def side_by_side(train: Callable[[Job], Trained], jobs: Iterable[Job]) -> Iterator[Trained]:
    """Results in the jobs' order. Steps of networks this small cannot keep two cores busy."""
    # More threads than cores, since each often waits for TensorFlow's own.
    threads = Parallel(
        _THREADS if cpu_count() > 1 else 1, backend="threading", return_as="generator"
    )
    return threads(delayed(train)(job) for job in jobs)


def _validation_loss(
    network: Network, validation: Samples, schedule: Schedule, rng: np.random.Generator
) -> Callable[[Weights], float]:
    held, weighting = validation.draw(rng)  # drawn once, so that epochs are comparable
    inputs, labels = validation.inputs[held], validation.labels[held]
    return lambda weights: float(
        schedule.loss(outputs(network, weights, inputs), labels, weighting, weights)
    )


def fit(
    network: Network,
    training: Samples | Callable[[np.random.Generator], Samples],
    validation: Samples | None,
    schedule: Schedule,
    rng: np.random.Generator,
    start: Weights | None = None,
) -> tuple[Weights, Curve]:
    """The weights of the epoch with the least validation loss, and the learning curve.

    Given `start`, training goes on from there, and returns it if no epoch improves on it.
    Without `validation`, every epoch is run and the last weights are returned, even if diverged.
    A function as `training` is asked for new samples before each epoch.
    """
    state = initial_state(start or network.initial_weights(rng))
    judge = _validation_loss(network, validation, schedule, rng) if validation else None
    best_weights, best_loss, best_epoch = start, judge(start) if judge and start else np.inf, 0
    curve: Curve = []
    last_logged = time.monotonic()
    for epoch in range(1, len(schedule.rates()) + 1):
        samples = training(rng) if callable(training) else training
        state, training_loss = run_epoch(network, state, samples, schedule, rng, epoch)
        if judge is None:
            curve.append({"epoch": epoch, "training_loss": training_loss})
            continue
        weights = weights_of(state)
        if not np.isfinite(loss := judge(weights)):
            break
        curve.append({"epoch": epoch, "training_loss": training_loss, "validation_loss": loss})
        if time.monotonic() - last_logged > _LOG_EVERY_SECONDS:
            last_logged = time.monotonic()
            log.info("    epoch %d: validation loss %.4f", epoch, loss)
        if loss < best_loss:
            best_weights, best_loss, best_epoch = weights, loss, epoch
        if epoch - best_epoch >= schedule.patience:
            break
    if judge is None:
        return weights_of(state), curve
    if best_weights is None:
        raise GlycoError("training diverged in its first epoch; lower learning_rate")
    return best_weights, curve
