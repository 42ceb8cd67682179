import pytest

from glyco_pipeline.physiology.demo_cohort import write_cohort
from glyco_pipeline.readers.folders import read_folder
from glyco_pipeline.readers.options import Reading
from glyco_pipeline.store.home import create_home
from glyco_pipeline.user_models import catalog
from glyco_pipeline.user_models.source import parse_source

HEAD = """import glyco_pipeline as glyco
import numpy as np
import pandas as pd
from scipy import stats
from sklearn.calibration import CalibratedClassifierCV
from sklearn.cluster import KMeans
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.ensemble import BaggingRegressor, IsolationForest
from sklearn.feature_selection import SelectKBest, mutual_info_regression
from sklearn.linear_model import LogisticRegression, Ridge, RidgeCV, SGDRegressor
from sklearn.model_selection import GridSearchCV, KFold, RandomizedSearchCV, ShuffleSplit
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, KBinsDiscretizer, StandardScaler
"""


@pytest.fixture(scope="session")
def recordings(tmp_path_factory):
    """The tables of three simulated people. The first has no low."""
    write_cohort(folder := tmp_path_factory.mktemp("raw"), 3, 6)
    return {each.patient_id: each.tables for each in read_folder(folder, Reading())[0]}


@pytest.fixture
def declare(tmp_path):
    """From a file's text, the study of its model `m` and its task, in a home with no data."""

    def study_of(text):
        (path := tmp_path / "mine.py").write_text(HEAD + text)
        home = create_home(tmp_path / "home")
        catalog.add(home, *parse_source(f"{path}:m"))
        catalog.refresh(home, "m")
        study = catalog.all_studies(home)["m"]
        return study, study.task("m", study.settings(**study.fixed))

    return study_of
