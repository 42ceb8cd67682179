"""Ordinary scikit-learn works, and a model that cannot is refused at once."""

import numpy as np
import pytest
import skops.io

from glyco_pipeline.errors import InputError, ModelError
from glyco_pipeline.user_models.learners import ScikitLearner
from glyco_pipeline.user_models.source import import_source
from glyco_pipeline_tests.user_models.conftest import HEAD

RNG = np.random.default_rng(0)
INPUTS, TARGETS = RNG.normal(size=(60, 12, 1)), RNG.normal(size=60)


def trained(declare, estimator, seed=0):
    study, _ = declare(f"m = glyco.Forecast({estimator})")
    learner = ScikitLearner(is_alarm=False, lagged=1)
    learner.fit(import_source(study.model.source), INPUTS, TARGETS, [seed])
    return learner


@pytest.mark.parametrize(
    "estimator",
    [
        "GridSearchCV(Ridge(), {'alpha': [1, 2]}, cv=KFold(2, shuffle=True))",
        "GridSearchCV(Ridge(), {'alpha': [1, 2]}, cv=ShuffleSplit(2))",
        "GridSearchCV(Pipeline([('m', Ridge())]), {'m': [SGDRegressor(max_iter=5)]}, cv=2)",
        "GridSearchCV(SGDRegressor(max_iter=5), [{'random_state': [None]}], cv=2)",
        "GridSearchCV(make_pipeline(SelectKBest(mutual_info_regression, k=1), Ridge()), {}, cv=2)",
    ],
)
@pytest.mark.filterwarnings("ignore:Maximum number of iteration")
def test_one_seed_gives_one_result(declare, estimator):
    first, second = (trained(declare, estimator) for _ in range(2))
    assert first.fitted.best_score_ == second.fitted.best_score_
    np.testing.assert_array_equal(first.predict(INPUTS), second.predict(INPUTS))


def test_a_splitter_follows_the_seed_unless_it_has_its_own(declare):
    def seeds(state):
        estimator = f"RidgeCV(cv=KFold(2, shuffle=True, random_state={state}))"
        return {trained(declare, estimator, seed).fitted.cv.random_state for seed in (0, 1)}

    assert (len(seeds(None)), seeds(7)) == (2, {7})


@pytest.mark.parametrize(
    "estimator",
    [
        "GridSearchCV(Ridge(), {'alpha': range(1, 3)}, cv=2)",
        "GridSearchCV(Ridge(), [{'alpha': np.logspace(0, 1, 2)}], cv=2)",
        "RandomizedSearchCV(Ridge(), {'alpha': stats.randint(1, 9)}, n_iter=2, cv=2)",
        "make_pipeline(RandomizedSearchCV(Ridge(), {'alpha': stats.loguniform(1, 9)}, n_iter=2))",
        "RidgeCV(alphas=range(1, 3))",
    ],
)
def test_a_search_is_stored_and_loads_with_no_trust(declare, tmp_path, estimator):
    learner, loaded = trained(declare, estimator), ScikitLearner(is_alarm=False, lagged=1)
    expected = learner.predict(INPUTS)
    learner.save(tmp_path / "m")
    loaded.load(tmp_path / "m", lambda: pytest.fail("it asked to run the user's code"))
    np.testing.assert_array_equal(loaded.predict(INPUTS), expected)
    types = skops.io.get_untrusted_types(file=tmp_path / "m.skops")
    assert all(name.startswith("sklearn.") for name in types)


OWN = """
class Own(StandardScaler):
    def fit(self, inputs, targets=None):
        raise SystemExit("it was given invented rows")
class Binned(GaussianNB):
    def predict(self, inputs):
        return self.predict_proba(inputs) @ self.classes_
def picky(rows):
    assert rows.max() > 300
    return rows
"""


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        ("Forecast(GaussianNB())", "needs a regressor, and GaussianNB is a classifier"),
        ("Forecast(make_pipeline(Own(), LogisticRegression()))", "needs a regressor"),
        ("Forecast(TransformedTargetRegressor(GaussianNB()))", "GaussianNB is a classifier"),
        ("Forecast(make_pipeline(BaggingRegressor(GaussianNB())))", "GaussianNB is a classifier"),
        ("Alarm(make_pipeline(StandardScaler(), KMeans(2)))", "KMeans is a clusterer"),
        ("Forecast(GridSearchCV(Ridge(), {}, refit=False, cv=2))", "refit=False"),
        ("Alarm(StandardScaler())", "StandardScaler has no predict_proba"),
        ("Forecast(Own())", "Own has no predict"),
        ("Alarm(LogisticRegression(C=-1))", "'C' parameter"),
        ("Alarm(make_pipeline(Own(), LogisticRegression(C=-1)))", "'C' parameter"),
        ("Alarm(LogisticRegression(l1_ratio=1, solver='lbfgs'))", "lbfgs supports only"),
        ("Forecast(GridSearchCV(Ridge(), {'alfa': [1]}))", "Invalid parameter 'alfa'"),
        ("Forecast(GridSearchCV(Ridge(), {'alpha': [-1]}, cv=2))", "'alpha' parameter"),
        ("Forecast(make_pipeline(FunctionTransformer(lambda x: x), Ridge()))", "a lambda"),
        ("Forecast(make_pipeline(Own(), FunctionTransformer(lambda x: x), Ridge()))", "a lambda"),
        ("Forecast(make_pipeline(ColumnTransformer([('a', 'drop', [12])]), Ridge()))", "0, 11"),
    ],
)
def test_a_model_that_cannot_work_is_bad_usage(declare, model, cause):
    with pytest.raises(
        InputError, match=rf"(?s)mine.py, line \d+: while checking it: .*{cause}"
    ) as e:
        declare(f"{OWN}m = glyco.{model}")
    assert "Traceback" not in str(e.value)


def test_a_failure_within_a_search_names_the_users_line(declare):
    search = "GridSearchCV(make_pipeline(FunctionTransformer(picky), Ridge()), {}, cv=2)"
    code = import_source(declare(f"{OWN}m = glyco.Forecast({search})")[0].model.source)
    line = (HEAD + OWN).splitlines().index("    assert rows.max() > 300") + 1
    message = f"line {line}: while training it: .*All the 2 fits failed.* AssertionError$"
    with pytest.raises(ModelError, match=message), code.running("training it"):
        ScikitLearner(is_alarm=False, lagged=1).fit(code, INPUTS, TARGETS, [0])


@pytest.mark.parametrize(
    "model",
    [
        "Forecast(KNeighborsRegressor(50_000))",
        "Alarm(Ridge())",
        "Alarm(IsolationForest(n_estimators=2))",
        "Alarm(make_pipeline(KMeans(2), GaussianNB()))",
        "Forecast(TransformedTargetRegressor(GaussianNB(), "
        "transformer=KBinsDiscretizer(encode='ordinal')))",
        "Alarm(CalibratedClassifierCV(GaussianNB(), cv=ShuffleSplit(1, train_size=5000)))",
        "Forecast(make_pipeline(ColumnTransformer([('a', 'passthrough', [99])]), Ridge()), "
        "features=picky)",
        "Forecast(make_pipeline(ColumnTransformer([('a', 'passthrough', [49])]), Ridge()), "
        "inputs=['insulin', 'meals', 'clock'])",
        "Forecast(make_pipeline(FunctionTransformer(picky), Ridge()))",
        "Forecast(make_pipeline(Own(), Ridge()))",
        "Forecast(GridSearchCV(make_pipeline(FunctionTransformer(picky), Ridge()), {}))",
        "Forecast(make_pipeline(KBinsDiscretizer([3] * 13), Ridge()), features=picky)",
        "Forecast(Binned())",
        "Forecast(GridSearchCV(Pipeline([('own', Own()), ('m', Ridge(-1))]), {'m__alpha': [1]}))",
    ],
)
def test_the_trial_refuses_no_model_for_its_own_shortcomings(declare, model):
    study, _ = declare(f"{OWN}m = glyco.{model}")
    assert study.name == "m"


@pytest.mark.slow
def test_the_command_stops_before_any_data_is_prepared(empty_site, tmp_path):
    (path := tmp_path / "mine.py").write_text(f"{HEAD}m = glyco.Forecast(GaussianNB())")
    finished = empty_site.add_patients(1).run(f"--model={path}:m", status=2)
    assert "needs a regressor" in finished.err
    assert not list(empty_site.home.rglob("stamp.json"))
