"""Write networks as Keras and LiteRT files, and check both before anybody can pick them up."""

import json
import logging
import shutil
import tempfile
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from glyco_pipeline.errors import GlycoError, InputError
from glyco_pipeline.models.backend import keras, silenced, tf
from glyco_pipeline.models.keras_network import is_stock, unrolled
from glyco_pipeline.store.atomic import replacing, sha256, write_json

MANIFEST = "model.json"
_FORMAT = "glyco_pipeline export 1"
_TEST_VECTORS = 5
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class PortableNetwork:
    """A network in stock Keras layers, and what its files must reproduce."""

    name: str
    model: Any
    description: dict[str, Any]  # for model.json: `input`, `output`, and how to use them
    inputs: np.ndarray
    expected: np.ndarray  # [rows, outputs], computed as `glyco predict` does
    times: Any  # of each row's prediction
    recipes: tuple[str, ...] = ()  # in steps/export_recipes.toml: what happens outside the graph

    @property
    def tolerance(self) -> float:
        return 0.01 if self.description["output"]["units"] == "mg/dL" else 1e-4


def run_litert(path: Path, inputs: np.ndarray) -> np.ndarray:
    """This runtime has no Flex ops, so a file that runs here needs none."""
    from ai_edge_litert.interpreter import Interpreter

    interpreter = Interpreter(model_content=path.read_bytes())
    (entry,), (exit_,) = interpreter.get_input_details(), interpreter.get_output_details()
    interpreter.resize_tensor_input(entry["index"], inputs.shape, strict=True)
    interpreter.allocate_tensors()
    interpreter.set_tensor(entry["index"], inputs)
    interpreter.invoke()
    return interpreter.get_tensor(exit_["index"])


def _largest_error(network: PortableNetwork, path: Path) -> float:
    """Over batches of several sizes, since a graph can have one size built into it."""
    stock = keras.saving.load_model(path) if path.suffix == ".keras" else None
    errors = []
    for size in (1, 3, len(network.inputs)):
        inputs, expected = network.inputs[:size].astype(np.float32), network.expected[:size]
        outputs = run_litert(path, inputs) if stock is None else np.asarray(stock(inputs))
        errors.append(
            np.abs(outputs - expected).max() if outputs.shape == expected.shape else np.inf
        )
    return float(np.max(errors))


def _write_checked(network: PortableNetwork, folder: Path) -> dict[str, Any]:
    """The network's entry in model.json."""
    if not is_stock(network.model):
        raise InputError(
            f"{network.name} has a Lambda layer, or a layer or function of its own, which stock "
            "Keras cannot load; build it from keras.layers and keras.ops"
        )
    log.info("Converting and checking %s", network.name)
    paths = {"keras": folder / f"{network.name}.keras", "litert": folder / f"{network.name}.tflite"}
    try:
        with silenced(), warnings.catch_warnings(action="ignore"):
            network.model.save(paths["keras"])
            # LiteRT's own ops cannot loop over a batch whose size is left open.
            unrolled(network.model).export(
                str(paths["litert"]),
                format="litert",
                verbose=False,
                target_spec={"supported_ops": [tf.lite.OpsSet.TFLITE_BUILTINS]},
            )
            errors = {kind: _largest_error(network, path) for kind, path in paths.items()}
    except Exception as error:  # the converter and the runtime have no common class
        cause = f"{type(error).__name__}: {str(error)[:600]}"
        raise GlycoError(f"{network.name} could not be exported ({cause})") from error
    for kind, path in paths.items():
        if not errors[kind] <= network.tolerance:
            raise GlycoError(
                f"{path.name} differs from `glyco predict` by {errors[kind]:.2g}, where "
                f"{network.tolerance:g} is allowed, so nothing was exported"
            )
    # From the least output to the greatest, so that a constant would not pass for the network.
    rows = np.argsort(network.expected[:, -1])
    rows = rows[np.isfinite(network.inputs[rows]).reshape(len(rows), -1).all(axis=1)]  # for JSON
    rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), _TEST_VECTORS)).astype(int)]
    arrays = {"input": network.inputs.astype(np.float32), "output": network.expected}
    return {
        "files": {kind: {"name": p.name, "sha256": sha256(p)} for kind, p in paths.items()},
        **network.description,
        **{
            side: {"dtype": "float32", "shape": [None, *values.shape[1:]]}
            | network.description[side]
            for side, values in arrays.items()
        },
        "check": {"rows": len(network.inputs), "tolerance": network.tolerance, "error": errors},
        "test_vectors": {
            "time": np.datetime_as_string(np.asarray(network.times)[rows], "s").tolist(),
            **{side: values[rows].tolist() for side, values in arrays.items()},
        },
    }


def _refuse_to_overwrite(folder: Path, names: list[str]) -> None:
    """Only an earlier export's files are replaced."""
    try:
        earlier = json.loads((folder / MANIFEST).read_bytes())
        files = [file for entry in earlier["networks"].values() for file in entry["files"].values()]
        ours = {MANIFEST, *(file["name"] for file in files)}
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        ours = set()
    for name in names:
        if name not in ours and (folder / name).exists():
            raise InputError(f"{folder / name} is not from an export; move it, or use a new folder")


def write_export(
    networks: Iterable[PortableNetwork],
    description: dict[str, Any],
    folder: Path,
    appendix: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """Writes NAME.keras, NAME.tflite and model.json, or else nothing. Returns model.json."""
    _refuse_to_overwrite(folder, [MANIFEST])
    with tempfile.TemporaryDirectory() as scratch:
        draft = Path(scratch)
        entries = {network.name: _write_checked(network, draft) for network in networks}
        manifest = {"format": _FORMAT, **description, "networks": entries, **(appendix or {})}
        names = [*sorted(path.name for path in draft.iterdir()), MANIFEST]
        write_json(draft / MANIFEST, manifest)
        _refuse_to_overwrite(folder, names)
        for name in names:
            with replacing(folder / name) as target:
                shutil.copyfile(draft / name, target)
    return manifest
