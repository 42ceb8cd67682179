"""A stored model may use only the harmless parts of scikit-learn and Keras unasked."""

import json
import re
import sys
import zipfile
from functools import partial

import numpy as np
import pytest
import skops.io
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import HistGradientBoostingClassifier, StackingClassifier
from sklearn.feature_extraction.text import CountVectorizer, TfidfTransformer
from sklearn.feature_selection import SelectKBest
from sklearn.gaussian_process import GaussianProcessClassifier
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression, TweedieRegressor
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit, TunedThresholdClassifierCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.tree import DecisionTreeClassifier

from glyco_pipeline.errors import GlycoError, InputError
from glyco_pipeline.models.backend import keras
from glyco_pipeline.user_models.learners import KerasLearner, ScikitLearner
from glyco_pipeline.user_models.source import Code, Source

INPUTS = np.random.default_rng(0).normal(size=(40, 3, 1))


def refuse():
    raise InputError("not trusted")


def store_call(stem, module, name, *arguments):
    """A file whose loading calls that name with those arguments."""
    with zipfile.ZipFile(path := stem.with_suffix(".skops"), "w") as file:
        skops.io.dump(arguments, plain := path.with_name("arguments.skops"))
        content = json.loads(zipfile.ZipFile(plain).read("schema.json"))
        versions = {key: content.pop(key) for key in ("protocol", "_skops_version")}
        call = {"__module__": module, "__class__": name, "__loader__": "ConstructorFromReduceNode"}
        file.writestr("schema.json", json.dumps(call | versions | {"content": content}))


@pytest.mark.parametrize("is_trusted", [False, True])
def test_a_class_that_scikit_learn_only_imports_is_not_its_own(tmp_path, is_trusted):
    (canary := tmp_path / "canary").write_text("mine")
    store_call(tmp_path / "m", "sklearn.datasets._kddcup99", "GzipFile", str(canary), "w")
    code = partial(Code, Source(None, "mine", "m")) if is_trusted else refuse
    with pytest.raises(GlycoError, match="may not refer to" if is_trusted else "not trusted"):
        ScikitLearner(True, 1).load(tmp_path / "m", code)
    assert canary.read_text() == "mine"


@pytest.mark.parametrize(
    ("module", "name"),
    [("sklearn.utils._testing", "TempMemmap"), ("sklearn.tests.test_build", "Anything")],
)
def test_nothing_is_imported_to_judge_it_and_not_all_of_scikit_learn_is_a_model(
    tmp_path, module, name
):
    store_call(tmp_path / "m", module, name, 1)
    was_imported = module in sys.modules
    with pytest.raises(InputError, match="not trusted"):
        ScikitLearner(True, 1).load(tmp_path / "m", refuse)
    assert (module in sys.modules) == was_imported


def test_listing_the_names_in_a_file_imports_none_of_them(tmp_path, monkeypatch):
    (tmp_path / "planted.py").write_text(f"open({str(tmp_path / 'it ran')!r}, 'w').close()")
    monkeypatch.syspath_prepend(tmp_path)
    skops.io.dump(TweedieRegressor().fit(INPUTS[:, 0], np.ones(40)), plain := tmp_path / "plain")
    with zipfile.ZipFile(plain) as ours, zipfile.ZipFile(tmp_path / "m.skops", "w") as theirs:
        for name in ours.namelist():  # older releases of skops import a loss as soon as they see it
            theirs.writestr(
                name, re.sub(rb'"(sklearn\._loss\.)?_loss"', b'"planted"', ours.read(name))
            )
    with pytest.raises(InputError, match="not trusted"):
        ScikitLearner(True, 1).load(tmp_path / "m", refuse)
    assert not (tmp_path / "it ran").exists()


@pytest.mark.parametrize(
    "step",
    [
        CountVectorizer(input="filename"),
        FunctionTransformer(np.load),
        make_pipeline(SimpleImputer(), memory="a cache"),
        GridSearchCV(make_pipeline(SimpleImputer()), {"inner__memory": ["a cache"]}),
    ],
)
def test_a_step_that_opens_files_needs_trust(tmp_path, step):
    skops.io.dump(make_pipeline(step), tmp_path / "m.skops")
    with pytest.raises(InputError, match="not trusted"):
        ScikitLearner(True, 1).load(tmp_path / "m", refuse)


@pytest.mark.parametrize(
    "estimator",
    [
        make_pipeline(SimpleImputer(), SelectKBest(k=2), KNeighborsClassifier()),
        CalibratedClassifierCV(DecisionTreeClassifier(), cv=2),
        GridSearchCV(LogisticRegression(), {"C": [1]}, cv=TimeSeriesSplit(2), scoring="f1"),
        TunedThresholdClassifierCV(LogisticRegression(), cv=2, thresholds=3),
        StackingClassifier([("boost", HistGradientBoostingClassifier(max_iter=2))], cv=2),
        GaussianProcessClassifier(optimizer=None),
        MLPClassifier(2, tol=1),
        TweedieRegressor(),
        make_pipeline(TfidfTransformer(), LogisticRegression()),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_ordinary_models_need_no_trust(tmp_path, estimator):
    learner, loaded = ScikitLearner(True, 1), ScikitLearner(True, 1)
    learner.fitted = estimator.fit(learner.table(INPUTS), np.arange(len(INPUTS)) % 2)
    learner.save(tmp_path / "m")
    loaded.load(tmp_path / "m", refuse)
    np.testing.assert_array_equal(loaded.predict(INPUTS), learner.predict(INPUTS))


def test_a_network_may_call_only_the_mathematics_of_keras(tmp_path):
    layers, inputs = keras.layers, keras.Input((3, 1))
    rows = layers.Bidirectional(layers.GRU(1, kernel_regularizer="l2"))(inputs)
    rows = layers.Dense(1, activation=keras.ops.tanh)(keras.ops.abs(layers.Normalization()(rows)))
    model = keras.Model(inputs, keras.Sequential([layers.Dense(1, "relu")])(2 * rows[:, :1]))
    model.compile("adam", "mse")
    model.save(tmp_path / "plain.keras")
    KerasLearner(True, 1).load(tmp_path / "plain", refuse)

    call = layers.Dense(1, activation=keras.config.set_epsilon)
    keras.Sequential([keras.Input((1,)), call]).save(tmp_path / "odd.keras")
    with pytest.raises(InputError, match="not trusted"):
        KerasLearner(True, 1).load(tmp_path / "odd", refuse)
