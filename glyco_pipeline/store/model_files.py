"""A model on disk: JSON and plain arrays, which need no pickle and outlive library upgrades."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from glyco_pipeline.store.atomic import read_json, write_json

Arrays = dict[str, np.ndarray]


class Part(NamedTuple):
    """One network or estimator of a model, as NAME.json and NAME.npz."""

    info: dict[str, Any]
    arrays: Arrays


def save_parts(folder: Path, parts: Mapping[str, Part]) -> None:
    for name, part in parts.items():
        write_json(folder / f"{name}.json", part.info)
        np.savez_compressed(folder / f"{name}.npz", allow_pickle=False, **part.arrays)


def _load_arrays(path: Path) -> Arrays:
    with np.load(path, allow_pickle=False) as stored:
        return dict(stored)


def load_parts(folder: Path) -> dict[str, Part]:
    """In the order of their names."""
    parts = {}
    for path in sorted(folder.glob("*.npz")):
        try:
            arrays = _load_arrays(path)
        except SystemError:  # early Python 3.11 can trip when two threads parse a header at once
            arrays = _load_arrays(path)
        parts[path.stem] = Part(read_json(path.with_suffix(".json")), arrays)
    return parts
