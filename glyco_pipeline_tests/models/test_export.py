import json
from dataclasses import replace

import numpy as np
import pytest

from glyco_pipeline.errors import GlycoError, InputError
from glyco_pipeline.models.backend import keras
from glyco_pipeline.models.export import PortableNetwork, run_litert, write_export

INPUTS = np.random.default_rng(0).normal(2, 3, (9, 3, 2)).astype(np.float32)
TIMES = np.arange(9).astype("datetime64[h]")


def portable(name, *layers):
    model = keras.Sequential([keras.Input((3, 2)), *layers, keras.layers.Dense(1, "sigmoid")])
    description = {"input": {"units": "none"}, "output": {"units": "probability"}}
    return PortableNetwork(name, model, description, INPUTS, model(INPUTS).numpy(), TIMES)


def test_a_looped_network_runs_in_both_runtimes_at_any_batch_size(tmp_path):
    scaling = keras.layers.Normalization()
    scaling.adapt(INPUTS)
    network = portable("gru", scaling, keras.layers.GRU(3), keras.layers.Dropout(0.5))
    write_export([network], {"study": "mine"}, tmp_path / "out")
    entry = json.loads((tmp_path / "out/model.json").read_text())["networks"]["gru"]
    assert entry["input"] == {"dtype": "float32", "shape": [None, 3, 2], "units": "none"}
    inputs, outputs = (np.array(entry["test_vectors"][side], "f") for side in ("input", "output"))
    assert outputs[[0, -1], 0].tolist() == [network.expected.min(), network.expected.max()]
    stock = keras.saving.load_model(tmp_path / "out/gru.keras")
    np.testing.assert_allclose(stock(inputs), outputs, atol=1e-6)
    np.testing.assert_allclose(run_litert(tmp_path / "out/gru.tflite", inputs), outputs, atol=1e-5)


@pytest.mark.parametrize("error", [0.001, np.nan])
def test_one_network_that_disagrees_leaves_nothing_behind(tmp_path, error):
    right = portable("right", keras.layers.Flatten())
    wrong = replace(right, name="wrong", expected=right.expected + np.eye(9)[:, -1:] * error)
    with pytest.raises(GlycoError, match=r"wrong\.keras differs from `glyco predict`"):
        write_export([right, wrong], {}, tmp_path / "out")
    assert not list(tmp_path.iterdir())


def test_a_lambda_is_refused(tmp_path):
    with pytest.raises(InputError, match="last has a Lambda layer"):
        write_export([portable("last", keras.layers.Lambda(lambda x: x[:, -1]))], {}, tmp_path)


def test_only_an_earlier_export_is_overwritten(tmp_path):
    network = portable("flat", keras.layers.Flatten())
    (tmp_path / "flat.keras").write_text("mine")
    with pytest.raises(InputError, match=r"flat\.keras is not from an export"):
        write_export([network], {}, tmp_path)
    (tmp_path / "flat.keras").rename(tmp_path / "kept.keras")
    for version in ("v1", "v2"):
        write_export([network], {"version": version}, tmp_path)
    assert json.loads((tmp_path / "model.json").read_text())["version"] == "v2"
    assert (tmp_path / "kept.keras").read_text() == "mine"
