"""A fold of one patient's own days is found without a look at the others."""

import shutil

import pytest

from glyco_pipeline.prepare.splits import Fold
from glyco_pipeline.settings.project import recall_project
from glyco_pipeline.steps.folds import current_folds, personal_fold
from glyco_pipeline.store.artifacts import OutOfDate
from glyco_pipeline.store.home import open_home


def test_it_needs_only_its_own_patient_to_be_up_to_date(finished_multivariate, tmp_path):
    home = open_home(shutil.copytree(finished_multivariate.home, tmp_path / "home"))
    project = recall_project(home)
    study = project.study("forecast")
    shutil.rmtree(home.patient("sim-02") / "prepared")
    assert personal_fold(project, study, "sim-01") == Fold("sim-01", ["sim-01"], ["sim-01"])
    assert personal_fold(project, project.study("bedtime"), "sim-01") is None
    with pytest.raises(OutOfDate):
        personal_fold(project, study, "sim-02")
    with pytest.raises(OutOfDate):
        current_folds(project, study)
