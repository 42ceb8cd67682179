import numpy as np
import pandas as pd
import pytest

from glyco_pipeline.store.predictions import FILE, Predictions, pieces_of, write_predictions
from glyco_pipeline_tests.helpers import at


def rows(patients, **columns):
    times = pd.Series([at(5 * n) for n in range(len(patients))], dtype="datetime64[us]")
    return pd.DataFrame({"patient_id": patients, "time": times, "model": "own", **columns})


def test_what_is_written_comes_back_by_patient_with_its_types(tmp_path):
    frame = rows(
        ["b'é", "a", "b'é"], score=np.float32([1, np.nan, 3]), decision=[True, False, True]
    )
    stored = write_predictions(tmp_path, pieces_of(frame))
    expected = frame.iloc[[1, 0, 2]].reset_index(drop=True)
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / FILE), expected)
    pd.testing.assert_frame_equal(stored.frame_of(["a", "nobody", "b'é"]), expected)
    assert (stored.patients, len(stored)) == (["a", "b'é"], 3)
    assert stored.of("b'é", ["score", "absent"]).to_dict("list") == {"score": [1, 3]}


@pytest.mark.parametrize("step", [1, -1])
def test_a_column_that_only_some_patients_have(tmp_path, step):
    frames = [rows(["a"]), rows(["b"], decision_30_min=pd.array([True], dtype="boolean"))][::step]
    stored = write_predictions(tmp_path, (piece for each in frames for piece in pieces_of(each)))
    pd.testing.assert_frame_equal(stored.whole(), pd.concat(frames, ignore_index=True))
    assert [path.name for path in tmp_path.iterdir()] == [FILE]


def test_files_of_an_earlier_release_and_of_a_fold_without_a_model(tmp_path):
    rows(list("aba"), score=[1.0, 2, 3]).to_parquet(tmp_path / "earlier.parquet")
    assert write_predictions(tmp_path, []).head().empty
    stored = Predictions([tmp_path / FILE, tmp_path / "earlier.parquet"])
    assert {name: list(stored.of(name)["score"]) for name in stored.patients} == {
        "a": [1, 3],
        "b": [2],
    }
