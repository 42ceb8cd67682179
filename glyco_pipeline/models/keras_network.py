"""Any Keras model with one input and one output, trained and applied by `training.py`.

Keras's own `fit` and `predict` compile anew for every model. Here the first model of an
architecture lends its layers to all later ones, which bring only their weights.
"""

import json
import logging
import random
import threading
from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from glyco_pipeline.errors import GlycoError
from glyco_pipeline.models import training
from glyco_pipeline.models.backend import keras, tf
from glyco_pipeline.models.layers import Weights
from glyco_pipeline.models.training import Curve, Samples, Schedule

# Keras seeds new layers from Python's global generator, and layers keep notes while being traced.
KERAS_LOCK = threading.RLock()
SEED_SIZE = 2  # random 16-bit numbers that seed all dropout in a step
_NAMING_KEYS = {"name", "keras_history", "input_layers", "output_layers"}
_REARRANGING_OPS = {"Identity", "Reshape", "Squeeze", "ExpandDims", "StridedSlice", "ConcatV2"}
_LEAST_PROBABILITY = 1e-7  # Keras's own
_networks: dict[Any, "KerasNetwork"] = {}
log = logging.getLogger(__name__)


def _is_probability(tensor: Any) -> bool:
    if tensor.op.type in _REARRANGING_OPS:
        return all(_is_probability(part) for part in tensor.op.inputs if part.dtype.is_floating)
    return tensor.op.type in ("Sigmoid", "Softmax")


def _learned(model: Any) -> dict[str, Any]:
    return {f"{at:04}": v for at, v in enumerate(model.weights) if "float" in v.dtype}


def weights_of(model: Any) -> Weights:
    return {key: variable.numpy() for key, variable in _learned(model).items()}


class KerasNetwork:
    """A `training.Network`. Get one from `network_of`."""

    def __init__(self, model: Any, row_shape: tuple[int, ...]) -> None:
        self._model, self._row_shape, self._variables = model, row_shape, _learned(model)
        self._seeds = [v for v in model.non_trainable_variables if "seed_generator" in v.name]

    @cached_property
    def _traced_output(self) -> Any:
        weights, rows = weights_of(self._model), tf.TensorSpec((2, *self._row_shape))
        traced = tf.function(lambda inputs: self.call(weights, inputs)[0], autograph=False)
        return traced.get_concrete_function(rows).outputs[0]

    @property
    def gives_probabilities(self) -> bool:
        """Whether it ends in a sigmoid or softmax. Any other output counts as linear."""
        return _is_probability(self._traced_output)

    @property
    def output_count(self) -> int:
        return self._traced_output.shape.num_elements() // 2

    def initial_weights(self, rng: np.random.Generator) -> Weights:
        raise NotImplementedError("a Keras model brings its own: pass them as `start`")

    def noise_size(self, steps: int) -> int:
        return SEED_SIZE

    def call(self, weights: dict[str, Any], inputs: Any, noise: Any = None) -> Any:
        """The output, the regularizers' penalty, and the new values of untrained weights."""
        model = self._model
        values = {id(variable): weights[key] for key, variable in self._variables.items()}
        if noise is not None:
            high, low = tf.unstack(tf.cast(noise[:SEED_SIZE], tf.int64))
            for at, seed in enumerate(self._seeds):  # each counts on from its second number
                values[id(seed)] = tf.stack([high * 2**16 + low, at * 2**16])
        with KERAS_LOCK:
            outputs, updated, penalties = model.stateless_call(
                [values[id(variable)] for variable in model.trainable_variables],
                [values.get(id(v), v) for v in model.non_trainable_variables],
                tf.cast(inputs, tf.float32),
                training=noise is not None,
                return_losses=True,
            )
        if len(outputs := tf.nest.flatten(outputs)) != 1:
            raise GlycoError(f"the Keras model must have one output, and has {len(outputs)}")
        by_id = dict(zip(map(id, model.non_trainable_variables), updated, strict=True))
        moved = {key: by_id[id(v)] for key, v in self._variables.items() if id(v) in by_id}
        return outputs[0], sum(tf.reduce_sum(penalty) for penalty in penalties), moved

    def training_pass(self, weights: dict[str, Any], inputs: Any, noise: Any) -> Any:
        outputs, penalty, moved = self.call(weights, inputs, noise)
        if outputs.op.type == "Sigmoid":
            outputs = outputs.op.inputs[0]
        elif _is_probability(outputs):
            outputs = tf.clip_by_value(outputs, _LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)
            outputs = tf.math.log(outputs / (1 - outputs))
        return tf.reshape(outputs, [inputs.shape[0], -1]), penalty, moved

    def constrained(self, weights: dict[str, Any]) -> dict[str, Any]:
        limits = {key: v.constraint for key, v in self._variables.items() if v.constraint}
        return weights | {key: limit(weights[key]) for key, limit in limits.items()}

    def logits(self, weights: dict[str, Any], inputs: Any, noise: Any = None) -> Any:
        return self.training_pass(weights, inputs, noise)[0]

    def compiled_loss(self, logits: Any, labels: Any, weighting: Any, weights: Any) -> Any:
        """The loss that the model was compiled with, in the form that `Schedule` takes."""
        (loss,) = tf.nest.flatten(self._model.loss)
        loss, outputs = keras.losses.get(loss), tf.convert_to_tensor(logits)
        outputs = keras.activations.sigmoid(outputs) if self.gives_probabilities else outputs
        by_row = getattr(loss, "call", loss)(tf.cast(labels, tf.float32), outputs)
        by_row = tf.reshape(by_row, [-1, 1] if by_row.shape.rank < 2 else [len(labels), -1])
        return training.mean_of_rows(by_row, weighting) / by_row.shape[1]


def _anonymous(config: Any, numbers: dict[str, int], key: str = "") -> Any:
    """Keras numbers its layers through a whole process. Here they count from the model's start."""
    if isinstance(config, dict):
        is_stock = str(config.get("module", "keras")).startswith("keras")
        if not is_stock or config.get("class_name") in ("Lambda", "__lambda__", "function"):
            raise NotImplementedError("a name does not say what somebody's own code does")
        return {
            name: _anonymous(value, numbers, key if key == "dtype" else name)
            for name, value in config.items()
            if name not in ("shared_object_id", "optimizer", "build_config")
        }
    if isinstance(config, list | tuple):
        return [_anonymous(value, numbers, key) for value in config]
    is_name = key in _NAMING_KEYS and isinstance(config, str)
    return numbers.setdefault(config, len(numbers)) if is_name else config


def _stock_config(model: Any) -> str | None:
    try:
        return json.dumps(_anonymous(keras.saving.serialize_keras_object(model), {}))
    except (NotImplementedError, TypeError, ValueError):
        return None


def is_stock(model: Any) -> bool:
    """Whether Keras alone can rebuild it."""
    return _stock_config(model) is not None


def _architecture(model: Any) -> Any:
    """Equal for models that differ only in their weights."""
    # An adapted Normalization layer computes with constants, and not with its weights.
    constants = [v.numpy().tobytes() for v in model.weights if v.name in ("mean", "variance")]
    return _stock_config(model) or id(model), *constants


def network_of(model: Any, row_shape: tuple[int, ...]) -> KerasNetwork:
    """The same object, and so the same compiled code, for all models of one architecture."""
    with KERAS_LOCK:
        key = _architecture(model), row_shape
        if key not in _networks:
            _networks[key] = KerasNetwork(model, row_shape)
        return _networks[key]


@cache
def _layers_of(network: Any, row_shape: tuple[int, ...]) -> tuple[KerasNetwork, dict[str, Any]]:
    """With the stacked array and the copy in it that belong to each variable."""
    with KERAS_LOCK, tf.init_scope():
        model = network.to_keras(network.initial_weights(np.random.default_rng(0)), row_shape[0])
    places = {}
    for key, variable in _learned(model).items():
        layer, copy = variable.path.split("/")[0].rsplit("_", 1)
        places[key] = f"{layer}_{variable.name.removesuffix('_kernel')}", int(copy)
    return KerasNetwork(model, row_shape), places


def call_in_keras(network: Any, weights: dict[str, Any], inputs: Any, noise: Any = None) -> Any:
    """The output of `network.to_keras`, for stacked weights that may be tensors under training."""
    stock, places = _layers_of(network, tuple(inputs.shape[1:]))
    copies = {name: tf.unstack(weights[name]) for name in dict(places.values())}
    by_variable = {key: copies[name][copy] for key, (name, copy) in places.items()}
    return stock.call(by_variable, inputs, noise)[0]


def build_seeded(
    build: Callable[[], Any], row_shape: tuple[int, ...], rng: np.random.Generator
) -> Any:
    """A new model, whose first weights depend only on `rng`."""
    layers = keras.layers  # imported first, as that draws random numbers too
    with KERAS_LOCK:
        callers_state = random.getstate()
        random.seed(int(rng.integers(2**32)))
        try:
            model = build()
            if not isinstance(model, keras.Model):
                raise GlycoError(f"expected a Keras model, and got {type(model).__name__}")
            if not model.built:
                model(layers.Input(row_shape))
            return model
        finally:
            random.setstate(callers_state)


def _as_compiled(model: Any, network: KerasNetwork, schedule: Schedule) -> Schedule:
    if getattr(model, "loss", None):
        schedule = replace(schedule, loss=network.compiled_loss)
    if (optimizer := getattr(model, "optimizer", None)) is None:
        return schedule
    if type(optimizer) is not keras.optimizers.Adam:
        log.warning("  training uses Adam, and not the model's %s", type(optimizer).__name__)
        return schedule
    return replace(schedule, learning_rate=float(optimizer.learning_rate))


def fit_keras(
    build: Callable[[], Any],
    samples: Samples | Callable[[np.random.Generator], Samples],
    validation: Samples | None,
    schedule: Schedule,
    rng: np.random.Generator,
) -> tuple[Any, Curve]:
    """`training.fit` for the model that `build` returns: that model, trained, and its curve.

    Of a compiled model, the loss and Adam's step size replace the schedule's.
    """
    example = samples(np.random.default_rng(0)) if callable(samples) else samples
    row_shape, label_count = example.inputs.shape[1:], example.labels.shape[1]
    del example
    model = build_seeded(build, row_shape, rng)
    network = network_of(model, row_shape)
    if network.output_count != label_count:
        raise GlycoError(
            f"the Keras model gives {network.output_count} values a row, not {label_count}"
        )
    schedule, start = _as_compiled(model, network, schedule), weights_of(model)
    weights, curve = training.fit(network, samples, validation, schedule, rng, start)
    if not curve:
        raise GlycoError("training diverged in its first epoch; lower learning_rate")
    for key, variable in _learned(model).items():
        variable.assign(weights[key])
    return model, curve


def keras_logits(model: Any, inputs: np.ndarray) -> np.ndarray:
    """[rows, outputs]: the log odds behind a sigmoid output, or a linear output as it is."""
    network = network_of(model, inputs.shape[1:])
    return training.outputs(network, weights_of(model), inputs.astype(np.float32, copy=False))


def unrolled(model: Any) -> Any:
    """A copy whose recurrent layers are written out step by step, in place of a loop."""
    config = json.dumps(keras.saving.serialize_keras_object(model) | {"compile_config": None})
    if '"unroll": false' not in config:
        return model
    with KERAS_LOCK:
        config = config.replace('"unroll": false', '"unroll": true')
        copy = keras.saving.deserialize_keras_object(json.loads(config))
    copy.set_weights(model.get_weights())
    for layer in copy._flatten_layers():
        if isinstance(layer, keras.layers.Normalization):
            layer.finalize_state()
    return copy
