"""A step whose output changes must raise its revision, or users' homes keep the old result.

After raising one, record the new output: GLYCO_RECORD_REVISIONS=1 pytest -k test_revisions
"""

import json
import os
import tempfile
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from filelock import FileLock

from glyco_pipeline.settings.project import recall_project
from glyco_pipeline.settings.sections import Folds
from glyco_pipeline.steps import extra_tables, patients
from glyco_pipeline.steps.study_data import task_of
from glyco_pipeline.store.artifacts import fingerprint
from glyco_pipeline.store.home import open_home
from glyco_pipeline.store.model_files import load_parts
from glyco_pipeline_tests.homes import HOME_OF

RECORDED = Path(__file__).with_name("revisions.json")
# Networks differ a little from one processor to the next. All the rest is held far more closely.
LEARNED, EXACT = 0.02, 1e-6
RULES = ["trend", "trend_tuned", "threshold", "persistence", "bedtime_glucose", "recent_nights"]
PATIENT_STEPS = {
    "recording": patients.recording_step,
    "prepared": patients.prepared_step,
    **extra_tables.EXTRA_STEPS,
}


def outline(frame):
    """Numbers that move when a table does: its length, and each column's size by position."""
    numbers = frame.select_dtypes(["number", "bool", "boolean"]).astype(float).abs()
    positions = np.linspace(1, 2, len(frame))
    sizes = numbers.replace(np.inf, np.nan).mul(positions, axis=0).mean().fillna(0)
    return [len(frame), frame.shape[1], *sizes]


@FileLock(Path(tempfile.gettempdir()) / "glyco-revisions.lock")  # two workers may record at once
def hold(name, revision, exact, learned=()):
    recorded = json.loads(RECORDED.read_text()) if RECORDED.exists() else {}
    entry = recorded.get(name, {})
    if entry.get("revision") != revision:
        assert os.environ.get("GLYCO_RECORD_REVISIONS"), f"{name} has a new revision. {__doc__}"
        rounded = [[float(f"{value:.8g}") for value in values] for values in (exact, learned)]
        recorded[name] = {"revision": revision, "exact": rounded[0], "learned": rounded[1]}
        lines = (f" {json.dumps(key)}: {json.dumps(recorded[key])}" for key in sorted(recorded))
        RECORDED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
        return
    message = f"the output of {name} has changed, and its revision has not. {__doc__}"
    assert list(exact) == pytest.approx(entry["exact"], rel=EXACT), message
    assert list(learned) == pytest.approx(entry["learned"], rel=LEARNED, abs=1e-3), message


def test_a_changed_output_fails_until_its_revision_is_raised(tmp_path, monkeypatch):
    monkeypatch.setitem(globals(), "RECORDED", tmp_path / "revisions.json")
    monkeypatch.setenv("GLYCO_RECORD_REVISIONS", "1")
    hold("step", 1, [1.0])
    with pytest.raises(AssertionError, match="its revision has not"):
        hold("step", 1, [1.001])
    hold("step", 2, [1.001])
    assert json.loads(RECORDED.read_text())["step"]["exact"] == [1.001]


@pytest.mark.parametrize("name", PATIENT_STEPS)
def test_a_patients_steps(finished_multivariate, name):
    step = PATIENT_STEPS[name](recall_project(open_home(finished_multivariate.home)), "sim-01")
    tables = map(pd.read_parquet, sorted(step.folder.glob("*.parquet")))
    hold(name, step.revision, [value for table in tables for value in outline(table)])


@pytest.mark.parametrize("name", [name for name in HOME_OF if name not in ("gru", "least_squares")])
def test_a_studys_training_and_scoring(request, name):
    project = recall_project(open_home(request.getfixturevalue(HOME_OF[name]).home))
    study, fold = project.study(name), project.home.fold(name, "fast", "sim-01")
    twins = {"a": "a", "b": "a", "c": "c", "d": "d", "sim-03": "sim-03"}
    folds = [asdict(fold) for fold in task_of(project, study).folds(twins, Folds())]
    parts = load_parts(fold / "models")
    # The median part, as one small network can land far from where it does on another processor.
    sizes = [
        np.mean(
            [np.abs(np.nan_to_num(array)).mean() for array in part.arrays.values() if array.size]
        )
        for part in parts.values()
        if part.arrays
    ]
    exact = [int(fingerprint(folds)[:4], 16), len(parts)]
    hold(f"{name} training", study.training_revision, exact, [np.median(sizes)])

    metrics = pd.read_parquet(project.home.study(name) / "metrics/metrics.parquet")
    of_rules = metrics[metrics["model"].isin(RULES) & ~metrics["metric"].str.contains("_over_")]
    predictions = pd.read_parquet(fold / "predictions/predictions.parquet")
    own = predictions[predictions["model"] == name]
    learned = own.filter(regex="^(probability|forecast_mg_dl|lower_mg_dl|upper_mg_dl)$").mean()
    exact = [len(metrics), *predictions.shape, *outline(of_rules)]
    hold(f"{name} scoring", study.revisions, exact, learned)
