"""What a stored model may name without the user's trust: the parts of two libraries that compute.

Names are judged before the file is loaded, and can have nothing outside Keras imported.
"""

import inspect
import json
import sys
import zipfile
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

from sklearn.base import BaseEstimator

# Where scikit-learn defines what a fitted estimator holds besides other estimators.
_SCIKIT_PARTS = (
    "sklearn._loss.link",
    "sklearn._loss.loss",
    "sklearn.calibration",
    "sklearn.ensemble._hist_gradient_boosting.predictor",
    "sklearn.gaussian_process.kernels",
    "sklearn.impute._iterative",
    "sklearn.metrics._dist_metrics",
    "sklearn.metrics._scorer",
    "sklearn.model_selection._search_successive_halving",
    "sklearn.model_selection._split",
    "sklearn.neighbors._ball_tree",
    "sklearn.neighbors._kd_tree",
    "sklearn.neural_network._stochastic_optimizers",
    "sklearn.tree._tree",
    "sklearn.utils._bunch",
    "sklearn.utils._metadata_requests",
    "sklearn.compose._column_transformer",
    "scipy.interpolate._bsplines",
    "scipy.interpolate._interpolate",
)
# Its other functions fetch and open files, and a pipeline can call any.
_SCIKIT_SCORES = (
    "sklearn.feature_selection._mutual_info",
    "sklearn.feature_selection._univariate_selection",
    "sklearn.metrics._classification",
    "sklearn.metrics._ranking",
    "sklearn.metrics._regression",
)
# These can be told that their input is the name of a file. skops itself would allow them.
_SCIKIT_FILE_READERS = {
    f"sklearn.feature_extraction.text.{kind}Vectorizer" for kind in ("Count", "Hashing", "Tfidf")
}

_KERAS_PARTS = {
    *("activations", "constraints", "dtype_policies", "initializers", "layers", "losses"),
    *("metrics", "ops", "optimizers", "quantizers", "regularizers"),
}
_KERAS_MODELS = {"Functional", "Model", "Sequential", "DTypePolicy", "FloatDTypePolicy"}
_KERAS_VALUES = {
    *("__bytes__", "__ellipsis__", "__keras_tensor__", "__numpy__", "__slice__", "__tensor__"),
    "__tuple__",
}
# Layers that open a file, or hold another framework's code.
_KERAS_LOADERS = {
    *("IndexLookup", "IntegerLookup", "StringLookup", "TextVectorization"),
    *("FlaxLayer", "JaxLayer", "TFSMLayer", "TorchModuleWrapper"),
}


def _objects(value: Any) -> Iterator[dict[str, Any]]:
    """Each object in some JSON, at any depth."""
    if isinstance(value, dict):
        yield value
        value = list(value.values())
    for inner in value if isinstance(value, list) else ():
        yield from _objects(inner)


def _read_member(path: Path, name: str) -> Any:
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read(name))


def _is_harmless_in_scikit(name: str) -> bool:
    module, _, attribute = name.rpartition(".")
    found = getattr(sys.modules.get(module), "__dict__", {}).get(attribute)
    if getattr(found, "__module__", None) != module:  # it is only imported there
        return False
    if not inspect.isclass(found):
        return module in _SCIKIT_SCORES and not attribute.startswith("_")
    is_estimator = module.startswith("sklearn.") and issubclass(found, BaseEstimator)
    return is_estimator or module in _SCIKIT_PARTS or name == "numpy.dtype"


def _has_a_cache(entries: list[dict[str, Any]]) -> bool:
    """A pipeline's `memory` is a folder that it writes to, and whose pickles it loads."""
    return any(
        key.endswith("memory") and not (isinstance(value, dict) and value.get("content") == "null")
        for entry in entries
        for key, value in entry.items()
    )


def foreign_in_skops(path: Path) -> list[str]:
    """The classes and functions in a skops file that need trust."""
    skops = import_module("skops.io")  # which imports all of scikit-learn's stable estimators
    for module in (*_SCIKIT_PARTS, *_SCIKIT_SCORES):
        import_module(module)
    unknown = skops.get_untrusted_types(file=path)
    entries = list(_objects(_read_member(path, "schema.json")))
    named = {f"{entry.get('__module__')}.{entry.get('__class__')}" for entry in entries}
    foreign = {name for name in unknown if not _is_harmless_in_scikit(name)}
    if _has_a_cache(entries):
        foreign.add("joblib.Memory")
    return sorted(foreign | (named & _SCIKIT_FILE_READERS))


def is_of_standard_library(name: str) -> bool:
    """By its name or by where it is defined. This may import it, so only for a trusted model."""
    module, _, attribute = name.rpartition(".")
    # Ordinary models hold named tuples and partial functions.
    barred = sys.stdlib_module_names - {"collections", "functools"}
    if module.partition(".")[0] in barred:
        return True
    try:
        found = getattr(import_module(module), attribute, None)
    except ImportError:  # a method, whose class is judged too; or loading will say what is missing
        return False
    return str(getattr(found, "__module__", "")).partition(".")[0] in barred


def _is_harmless_in_keras(entry: dict[str, Any]) -> bool:
    kind, module = entry["class_name"], entry.get("module")
    name = entry.get("config") if kind == "function" else kind
    if not (isinstance(name, str) and name.isidentifier()) or name in _KERAS_LOADERS:
        return False
    if kind in _KERAS_VALUES or (kind == "function" and module == "builtins"):
        return True  # Keras looks for the latter among its activations and the like
    package, *path = str(module).replace("keras.src.", "keras.", 1).split(".")
    if package != "keras" or name.startswith("__"):
        return False
    return kind in _KERAS_MODELS if path[:1] in ([], ["models"]) else path[0] in _KERAS_PARTS


def is_plain_keras(path: Path) -> bool:
    """Keras's own safe mode bars only a list of functions, and lets a layer call all others."""
    config = _read_member(path, "config.json")
    config.pop("compile_config", None)  # it is not loaded, so its loss may be the user's own
    return all(_is_harmless_in_keras(entry) for entry in _objects(config) if "class_name" in entry)
