"""Make any scikit-learn estimator repeatable and storable, however deeply it nests others."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from sklearn.compose import TransformedTargetRegressor
from sklearn.pipeline import Pipeline

_GRIDS = ("param_grid", "param_distributions")


def _is_scikit(value: Any) -> bool:
    """Also a user's own estimator or splitter, and the helpers that a fitted one holds."""
    is_theirs = type(value).__module__.startswith("sklearn.")
    is_like_theirs = hasattr(value, "fit") or hasattr(value, "get_n_splits")
    return (is_theirs or is_like_theirs) and not isinstance(value, type)


def nested(estimator: Any) -> Iterator[Any]:
    """The estimator, and each estimator, splitter, list, tuple and dict within it, once."""
    waiting, seen = [estimator], {}
    while waiting:
        value = waiting.pop()
        is_container = isinstance(value, dict | list | tuple)
        if id(value) in seen or not (is_container or _is_scikit(value)):
            continue
        seen[id(value)] = value  # kept, so that its id is not used again
        yield value
        waiting += value if isinstance(value, list | tuple) else _entries(value).values()


def _entries(value: Any) -> dict[Any, Any]:
    """A dict itself, or else an object's attributes. A change to them changes it."""
    return value if isinstance(value, dict) else getattr(value, "__dict__", {})


def is_search(value: Any) -> bool:
    return not isinstance(value, dict) and any(grid in _entries(value) for grid in _GRIDS)


def predictors(estimator: Any) -> Iterator[Any]:
    """The estimator, and then each one within it that is given the same targets to predict."""
    while estimator is not None:
        yield estimator
        if isinstance(estimator, Pipeline):
            estimator = estimator.steps[-1][1] if estimator.steps else None
        elif isinstance(estimator, TransformedTargetRegressor):
            is_transformed = estimator.transformer is not None or estimator.func is not None
            estimator = None if is_transformed else estimator.regressor  # perhaps into classes
        elif type(estimator).__module__.startswith("sklearn."):
            estimator = _entries(estimator).get("estimator")
        else:
            return


def lacks_refit(value: Any) -> bool:
    return is_search(value) and _entries(value).get("refit") is False


def seed_unseeded(estimator: Any, seed: int) -> None:
    """In place, set every `random_state` that is None: of splitters, and within grids, too."""
    for value in nested(estimator):
        entries = _entries(value)
        if hasattr(value, "split") and entries.get("shuffle") is False:
            continue  # such a splitter allows no seed
        for name, state in list(entries.items()):
            if str(name).rpartition("__")[2] != "random_state":
                continue
            if state is None:
                entries[name] = seed
            elif isinstance(state, list):
                entries[name] = [seed if choice is None else choice for choice in state]


@contextmanager
def seeded_numpy(seed: int) -> Iterator[None]:
    """Seed NumPy's global generator for a while. `mutual_info_classif`, for one, draws from it."""
    before = np.random.get_state()  # noqa: NPY002
    np.random.seed(seed)  # noqa: NPY002
    try:
        yield
    finally:
        np.random.set_state(before)  # noqa: NPY002


def make_storable(fitted: Any) -> None:
    """In place, turn ranges into lists and empty the grids, so that loading need trust neither.

    A search predicts without its grid, and `cv_results_` still lists what it tried.
    """
    for value in nested(fitted):
        entries = _entries(value)
        if is_search(value):
            entries.update({grid: {} for grid in _GRIDS if grid in entries})
        entries.update({k: list(v) for k, v in entries.items() if isinstance(v, range)})
