"""A model on disk: JSON and plain arrays, which need no pickle and outlive library upgrades."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from glyco_pipeline.store.atomic import read_json, write_json

Arrays = dict[str, np.ndarray]


def save_model(folder: Path, name: str, facts: dict[str, Any], arrays: Arrays) -> None:
    write_json(folder / f"{name}.json", facts)
    np.savez_compressed(folder / f"{name}.npz", allow_pickle=False, **arrays)


def load_models(folder: Path) -> Iterator[tuple[dict[str, Any], Arrays]]:
    for path in sorted(folder.glob("*.npz")):
        with np.load(path, allow_pickle=False) as stored:
            arrays = dict(stored)
        yield read_json(path.with_suffix(".json")), arrays
