"""What holds for every model, ours and the examples alike."""

import zipfile

import numpy as np
import pandas as pd
import pytest

from glyco_pipeline.settings.project import recall_project
from glyco_pipeline.steps.versions import promoted_version
from glyco_pipeline.steps.warehouse import open_cohort
from glyco_pipeline.store.artifacts import read_stamp
from glyco_pipeline.store.home import open_home
from glyco_pipeline.studies import STUDIES, base
from glyco_pipeline_tests.helpers import REPOSITORY
from glyco_pipeline_tests.homes import EXAMPLES, HOME_OF


def test_no_study_or_example_is_left_out():
    assert set(HOME_OF) == {*STUDIES, *EXAMPLES}
    assert set(EXAMPLES.values()) == {path.name for path in REPOSITORY.glob("examples/*.py")}


@pytest.mark.parametrize("study", HOME_OF)
def test_the_contract(request, study):
    home = open_home(request.getfixturevalue(HOME_OF[study]).home)
    project = recall_project(home)
    version = promoted_version(project, study)
    with open_cohort(project, ["sim-01", "sim-02"]) as cohort:
        rows = base.predict(version.load(), cohort)
        alone = base.predict(version.load(), cohort.only(["sim-02"]))
        assert version.task.tallies(rows, cohort)
        assert len(version.task.summarize(rows, cohort))

    # The public columns, one row a prediction, and values that make sense.
    assert set(rows["model"]) == {study}
    if version.task.kind == "forecast":
        assert not rows.duplicated(["patient_id", "time", "horizon_min"]).any()
        assert rows["forecast_mg_dl"].between(rows["lower_mg_dl"], rows["upper_mg_dl"]).all()
    else:
        assert not rows.duplicated(["patient_id", "time", "event", "trained_on"]).any()
        assert rows["probability"].between(0, 1).all()
        assert (rows["decision"].dtype, np.isfinite(rows["score"]).all()) == (bool, True)
    # The same from a second loading, and whoever else is scored with the patient.
    together = rows[rows["patient_id"] == "sim-02"].reset_index(drop=True)
    pd.testing.assert_frame_equal(alone, together, atol=1e-6)

    # Every fold, and the production model, was checked for leaks on real predictions.
    checks = [version.stamp.details["assessment"]["leak_check"]]
    checks += [
        read_stamp(path).details["leak_check"] for path in home.study(study).glob("*/*/predictions")
    ]
    assert len(checks) > 1
    assert all(check["passed"] and "nothing changed" in check["note"] for check in checks)

    for name in version.stamp.outputs:
        path = version.registry.folder(version.name) / name
        assert path.suffix in (".json", ".npz", ".npy", ".skops", ".keras", ".md", ".py")
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                assert not any(
                    archive.read(member).startswith(b"\x80\x04")
                    for member in archive.namelist()
                    if not member.endswith(".bin")
                )

    metrics = pd.read_csv(home.report(study) / "metrics.csv")
    assert {study, version.task.baseline} <= set(metrics["model"])
    assert "not a medical device" in (home.report(study) / "index.html").read_text()
