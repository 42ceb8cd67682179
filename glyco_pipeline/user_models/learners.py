"""One `fit`, `predict`, `save` and `load` over scikit-learn, Keras and anything else. No pickle."""

import copy
import inspect
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import expit
from sklearn.base import clone

from glyco_pipeline.errors import GlycoError
from glyco_pipeline.models import training
from glyco_pipeline.models.backend import keras
from glyco_pipeline.models.keras_network import KERAS_LOCK, fit_keras, keras_logits, network_of
from glyco_pipeline.models.layers import stock_z_scores
from glyco_pipeline.store.model_files import Arrays
from glyco_pipeline.user_models import harmless, scikit
from glyco_pipeline.user_models.source import Code

_KERAS_STEP_SIZE, _KERAS_DECAY = 0.005, 0.75


@dataclass
class Learner:
    """Inputs are [rows, steps, channels]. A table has the history of the first `lagged` only."""

    is_alarm: bool
    lagged: int
    fitted: Any = None
    arrays: Arrays = field(default_factory=dict)

    kind: ClassVar[str]

    @classmethod
    def for_inputs(cls, model_kind: str, inputs: Sequence[str]) -> Self:
        """An untrained one for an "alarm" or a "forecast" that sees those `inputs`."""
        return cls(model_kind == "alarm", 1 + 2 * ("insulin" in inputs) + ("meals" in inputs))

    def table(self, inputs: np.ndarray) -> np.ndarray:
        histories = [inputs[:, :, channel] for channel in range(self.lagged)]
        return np.hstack([*histories, inputs[:, -1, self.lagged :]]).astype(float)

    def fit(self, code: Code, inputs: np.ndarray, targets: np.ndarray, seeds: list[int]) -> None:
        self.fitted = self.fresh(code.declaration.estimator, seeds)
        with scikit.seeded_numpy(_seed(seeds)):
            self.fitted.fit(self.table(inputs), targets.astype(int if self.is_alarm else float))

    def fresh(self, estimator: Any, seeds: list[int]) -> Any:
        return copy.deepcopy(estimator)

    def method(self) -> str:
        """The name of the estimator's method that gives its outputs."""
        names = ("predict_proba", "decision_function", "predict") if self.is_alarm else ("predict",)
        for name in names:
            if hasattr(self.fitted, name):
                return name
        if any(map(scikit.lacks_refit, scikit.predictors(self.fitted))):
            raise GlycoError("a search with refit=False keeps no model to predict with")
        raise GlycoError(
            f"{type(self.fitted).__name__} has no {' or '.join(names)}; a transformer needs a "
            "pipeline that ends in a classifier or regressor"
        )

    def predict(self, inputs: np.ndarray) -> np.ndarray:
        """A score from 0 to 1, or mg/dL."""
        method = self.method()
        values = np.asarray(getattr(self.fitted, method)(self.table(inputs)), float)
        if method == "predict_proba" and values.shape == (len(inputs), 2):
            values = values[:, 1]
        if values.shape not in ((len(inputs),), (len(inputs), 1)):
            raise GlycoError(
                f"{method} gave the shape {values.shape} for {len(inputs):,} rows; "
                "it must give one number a row"
            )
        values = _finite(values.ravel(), method)
        if method == "predict_proba" and not ((values >= 0) & (values <= 1)).all():
            raise GlycoError("predict_proba gave values outside 0 to 1")
        # Unlike a sigmoid, this keeps the order of scores on any scale.
        is_unbounded = self.is_alarm and method != "predict_proba"
        return 0.5 + np.arctan(values) / np.pi if is_unbounded else values

    def save(self, stem: Path) -> None:
        raise NotImplementedError

    def load(self, stem: Path, trusted_code: Callable[[], Code]) -> None:
        """`trusted_code` imports the user's file, or refuses. It is the last resort."""
        raise NotImplementedError


def _seed(seeds: list[int]) -> int:
    return int(np.random.default_rng(seeds).integers(2**31))


def _finite(values: np.ndarray, method: str) -> np.ndarray:
    if wrong := int((~np.isfinite(values)).sum()):
        raise GlycoError(f"{method} gave NaN or infinity for {wrong:,} of {len(values):,} rows")
    return values


class ScikitLearner(Learner):
    kind = "scikit-learn"

    def fresh(self, estimator: Any, seeds: list[int]) -> Any:
        fresh = clone(estimator, safe=False)
        # By `set_params` first, as other libraries' estimators keep their parameters elsewhere.
        for name, value in getattr(fresh, "get_params", dict)().items():
            if name.rpartition("__")[2] == "random_state" and value is None:
                fresh.set_params(**{name: _seed(seeds)})
        scikit.seed_unseeded(fresh, _seed(seeds))
        return fresh

    def save(self, stem: Path) -> None:
        skops = import_module("skops.io")
        scikit.make_storable(self.fitted)
        skops.dump(self.fitted, path := stem.with_suffix(".skops"), compression=8)
        if any("<" in name for name in skops.get_untrusted_types(file=path)):
            raise GlycoError("a lambda cannot be stored; define it with def at the top of the file")

    def load(self, stem: Path, trusted_code: Callable[[], Code]) -> None:
        skops, path = import_module("skops.io"), stem.with_suffix(".skops")
        context: AbstractContextManager[None] = nullcontext()
        if foreign := harmless.foreign_in_skops(path):
            context = trusted_code().running("loading it")
        with context:
            if barred := next(filter(harmless.is_of_standard_library, foreign), None):
                raise GlycoError(f"a stored model may not refer to {barred}")
            self.fitted = skops.load(path, trusted=skops.get_untrusted_types(file=path))


class KerasLearner(Learner):
    """The network sees z-scores, and for a forecast gives one."""

    kind = "keras"

    def _scaled(self, inputs: np.ndarray) -> np.ndarray:
        scaled = ((inputs - self.arrays["mean"]) / self.arrays["sd"]).astype(np.float32)
        return np.nan_to_num(scaled)  # a feature that is not known yet counts as average

    def fit(self, code: Code, inputs: np.ndarray, targets: np.ndarray, seeds: list[int]) -> None:
        declared, now = code.declaration, inputs[:, -1].astype(float)
        spread = np.nanstd(now, axis=0)
        self.arrays = {
            "mean": np.nanmean(now, axis=0),
            "sd": np.where(spread > 0, spread, 1),
            "output_mean": np.array(0 if self.is_alarm else targets.mean()),
            "output_sd": np.array(1 if self.is_alarm else targets.std() or 1),
        }
        labels = (targets - self.arrays["output_mean"]) / self.arrays["output_sd"]
        samples = training.Samples(
            self._scaled(inputs), labels.astype(np.float32)[:, None], np.ones(len(labels))
        )
        schedule = training.Schedule(
            *(_KERAS_STEP_SIZE, declared.batch_size, declared.epochs),
            loss=training.cross_entropy if self.is_alarm else training.root_mean_square,
            decay=_KERAS_DECAY,
        )
        shape = [inputs.shape[1:]] * bool(inspect.signature(declared.estimator).parameters)
        rng = np.random.default_rng(seeds)
        self.fitted, _ = fit_keras(lambda: declared.estimator(*shape), samples, None, schedule, rng)

    def predict(self, inputs: np.ndarray) -> np.ndarray:
        outputs = _finite(keras_logits(self.fitted, self._scaled(inputs))[:, 0], "the network")
        outputs = outputs.astype(float) * self.arrays["output_sd"] + self.arrays["output_mean"]
        return expit(outputs) if self.is_alarm else outputs

    def in_keras(self, inputs: Any, name: str, can_be_nan: bool) -> Any:
        """`predict` for a Keras tensor, as [rows, 1]."""
        scaled = stock_z_scores(inputs, self.arrays["mean"], self.arrays["sd"])
        if can_be_nan:
            scaled = keras.ops.where(keras.ops.isnan(scaled), 0.0, scaled)
        self.fitted.name = name  # the members may all have been given the same
        outputs = keras.layers.Reshape((1,))(self.fitted(scaled))
        if network_of(self.fitted, inputs.shape[1:]).gives_probabilities:
            if self.is_alarm:
                return outputs
            outputs = keras.ops.log(outputs / (1 - outputs))
        outputs = outputs * float(self.arrays["output_sd"]) + float(self.arrays["output_mean"])
        return keras.ops.sigmoid(outputs) if self.is_alarm else outputs

    def save(self, stem: Path) -> None:
        self.fitted.save(stem.with_suffix(".keras"))

    def load(self, stem: Path, trusted_code: Callable[[], Code]) -> None:
        path = stem.with_suffix(".keras")
        with KERAS_LOCK:
            if harmless.is_plain_keras(path):
                with suppress(TypeError, ValueError):  # a function of the user's own after all
                    self.fitted = keras.saving.load_model(path, compile=False)
                    return
            with (code := trusted_code()).running("loading it"):
                names = {k: v for module in code.modules.values() for k, v in vars(module).items()}
                callables = {name: value for name, value in names.items() if callable(value)}
                self.fitted = keras.saving.load_model(
                    path, callables, compile=False, safe_mode=False
                )


class SelfStoringLearner(Learner):
    """Any framework's model that has `save(folder)` and `load(folder)` of its own."""

    kind = "own"

    def save(self, stem: Path) -> None:
        stem.mkdir()
        self.fitted.save(stem)

    def load(self, stem: Path, trusted_code: Callable[[], Code]) -> None:
        with (code := trusted_code()).running("loading it"):
            self.fitted = copy.deepcopy(code.declaration.estimator)
            self.fitted.load(stem)


LEARNERS = {kind.kind: kind for kind in (ScikitLearner, KerasLearner, SelfStoringLearner)}


def learner_for(estimator: Any) -> type[Learner]:
    if inspect.isclass(estimator):
        raise GlycoError(f"give an instance, {estimator.__name__}(), and not the class")
    if hasattr(estimator, "stateless_call"):
        raise GlycoError(
            "give a function that builds the Keras model, as each fold needs a new one"
        )
    if hasattr(estimator, "fit"):
        stores_itself = hasattr(estimator, "save") and hasattr(estimator, "load")
        return SelfStoringLearner if stores_itself else ScikitLearner
    if callable(estimator):
        return KerasLearner
    raise GlycoError(
        f"{estimator!r} has no fit method, and is no function that builds a Keras model"
    )
