"""Find out, before any data is prepared, whether a declared estimator can work at all.

What is in doubt is let through: real training reports it soon enough.
"""

import io
import tempfile
import traceback
import warnings
from contextlib import redirect_stdout, suppress
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.utils import get_tags

from glyco_pipeline.errors import GlycoError
from glyco_pipeline.prepare.channels import lagged
from glyco_pipeline.settings.sections import SLOT_MIN
from glyco_pipeline.user_models import scikit
from glyco_pipeline.user_models.learners import KerasLearner, Learner, ScikitLearner, learner_for
from glyco_pipeline.user_models.source import Code

# Rows and feature columns. The second is tried only if the first fails.
_SMALL, _LARGE = (240, 2), (20_000, 50)
_CHANNELS = {"insulin": 2, "meals": 1, "clock": 2}
_NO_FORECASTERS = ("classifier", "clusterer", "outlier_detector", "density_estimator")


def _invented(code: Code, rows: int, features: int) -> tuple[np.ndarray, np.ndarray]:
    """Inputs and targets that upset no estimator: positive, varied, and with balanced classes."""
    declared, rng = code.declaration, np.random.default_rng(0)
    glucose = np.round(150 + 60 * np.sin(np.arange(rows) / 7) + rng.normal(0, 8, rows))
    others = sum(_CHANNELS[name] for name in set(declared.inputs))
    others += features if declared.features else 0
    channels = np.column_stack([glucose, rng.integers(1, 3, (rows, others))]).astype(np.float32)
    later = np.roll(glucose, -3)
    targets = later > 150 if declared.kind == "alarm" else later
    return lagged(channels, declared.history_min // SLOT_MIN), targets.astype(float)


def _store_and_load(code: Code, learner: Learner) -> None:
    with tempfile.TemporaryDirectory() as folder:
        learner.save(Path(folder, "trial"))
        learner.load(Path(folder, "trial"), lambda: code)


def _failure(code: Code, learner: Learner, size: tuple[int, int]) -> Exception | None:
    inputs, targets = _invented(code, *size)
    try:
        learner.fit(code, inputs, targets, [0])
        _store_and_load(code, learner)
        learner.predict(inputs[: _SMALL[0]])
    except Exception as error:
        return error
    return None


def _try_training(code: Code, learner: Learner) -> None:
    """Raise an error that does not depend on the number of invented rows or columns."""
    if not (first := _failure(code, learner, _SMALL)):
        return
    # As text, since a search or a worker process quotes its failures.
    trace = "".join(traceback.format_exception(first))
    if any(str(path) in trace for path in code.files):
        return  # the user's own function may need real rows
    if code.declaration.features and "n_features" in str(first):
        return
    rows, features = _LARGE
    rows = min(rows, code.declaration.max_rows or rows)
    if repr(_failure(code, learner, (rows, features))) == repr(first):
        raise first


def _check_untrained(code: Code, learner: Learner) -> None:
    """What can be told without calling `fit`."""
    learner.fitted = estimator = learner.fresh(code.declaration.estimator, [0])
    if not any(map(scikit.is_search, scikit.nested(estimator))):  # which may replace any part
        learner.method()
        for part in scikit.nested(estimator):
            if type(part).__module__.startswith("sklearn.") and hasattr(
                part, "_parameter_constraints"
            ):
                part._validate_params()
    if isinstance(learner, ScikitLearner):
        _store_and_load(code, learner)


def _check_kind(model_kind: str, estimator: Any) -> None:
    """Refuse one that would run, and give numbers that mean something else."""
    for part in reversed(list(scikit.predictors(estimator))):
        kind = None
        with suppress(AttributeError, TypeError):  # it is not of scikit-learn's making
            kind = get_tags(part).estimator_type
        found = f"{type(part).__name__} is a {kind}"
        if model_kind == "forecast" and kind in _NO_FORECASTERS:
            raise GlycoError(
                f"a Forecast needs a regressor, and {found}; a classifier goes into glyco.Alarm"
            )
        if model_kind == "alarm" and kind == "clusterer":
            raise GlycoError(
                f"an Alarm needs a score, and {found}, which only numbers its clusters; "
                "end the pipeline in a classifier"
            )


def try_estimator(code: Code) -> None:
    """Raise what would surely stop its training, storing or loading. Call it in `code.running`."""
    declared = code.declaration
    estimator = declared.estimator
    learner = learner_for(estimator).for_inputs(declared.kind, declared.inputs)
    own = [part for part in scikit.nested(estimator) if code.owns(type(part).__module__)]
    if not any(hasattr(part, "predict") for part in own):  # which may make mg/dL of classes
        _check_kind(declared.kind, estimator)
    # A user's own `fit` may log, take hours or ask a server, so it never gets invented rows.
    fits_itself = any(hasattr(part, "fit") for part in own)
    # A network may be built for just the number of its features, which is not known yet.
    lacks_shape = isinstance(learner, KerasLearner) and declared.features
    with warnings.catch_warnings(action="ignore"), redirect_stdout(io.StringIO()):
        if fits_itself:
            _check_untrained(code, learner)
        elif not lacks_shape:
            _try_training(code, learner)
