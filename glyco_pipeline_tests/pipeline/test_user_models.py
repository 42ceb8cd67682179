"""A user's own model, from `--model` to `glyco predict`."""

import json
import re
import shutil
import sys

import dagster as dg
import pandas as pd
import pytest

import glyco_pipeline
from glyco_pipeline.defs.build import build_definitions
from glyco_pipeline.defs.history import open_instance
from glyco_pipeline.errors import InputError, ModelError
from glyco_pipeline.settings.project import recall_project
from glyco_pipeline.steps.study_data import task_of
from glyco_pipeline.steps.warehouse import open_cohort
from glyco_pipeline.steps.watching import is_up_to_date
from glyco_pipeline.store.artifacts import read_stamp
from glyco_pipeline.store.home import open_home
from glyco_pipeline.studies import base
from glyco_pipeline.user_models import catalog
from glyco_pipeline.user_models.source import import_source, parse_source
from glyco_pipeline_tests.helpers import Site

HEAD = """import glyco_pipeline as glyco
import numpy as np
from sklearn.linear_model import LogisticRegression, Ridge
"""
ONE_FOLD = ("--fold", "sim-01")


def write(folder, text, name="mine.py"):
    (folder / name).write_text(HEAD + text)
    return folder / name


def fitted(finished_site, tmp_path, text):
    """The model `m` of that text, trained on two patients, loaded, and applied to a third."""
    home = open_home(shutil.copytree(finished_site.home, tmp_path / "home"))
    catalog.add(home, *parse_source(f"{write(tmp_path, text)}:m"))
    catalog.refresh(home, "m")
    project = recall_project(home)
    study = project.study("m")
    (folder := tmp_path / "model").mkdir()
    with open_cohort(project, ["sim-01", "sim-02", "sim-03"]) as cohort:
        task = task_of(project, study)
        base.train(study, task, "left_out", cohort.only(["sim-02", "sim-03"]), folder)
        model = base.load(study, task, "left_out", folder)
        return model, base.predict(model, cohort.only(["sim-01"]))


def test_a_model_has_assets_lineage_and_a_paired_row_in_the_overview(finished_examples):
    definitions = build_definitions(finished_examples.home)
    dg.Definitions.validate_loadable(definitions)
    keys = {spec.key.to_user_string() for spec in definitions.resolve_all_asset_specs()}
    assert {"boost/models", "boost/report", "linear/promotion"} <= keys
    (model, *_) = json.loads(finished_examples.glyco("lineage", "studies/boost/fast", "--json").out)
    assert (model["patients"], model["settings"]["boost"]["history_min"]) == (
        ["sim-02", "sim-03"],
        60,
    )
    tables = read_stamp(finished_examples.home / "reports/overview").details["tables"]
    pairs = {(row["Model"], row["Against"]) for row in tables["lows_head_to_head"]}
    assert {("day_night", "boost"), ("boost", "gru"), ("gru", "trend_tuned")} <= pairs
    assert {row["Model"] for row in tables["forecasts_30_min"]} == {
        "linear",
        "least_squares",
        "persistence",
    }


def test_a_forecast_beats_persistence_and_knows_its_errors(finished_examples):
    folder = finished_examples.home / "reports/linear"
    scores = pd.read_csv(folder / "metrics.csv").query("patient_id == 'all' and period == 'all'")
    value = scores.query("model == 'linear' and horizon_min == 30").set_index("metric")["value"]
    assert value["rmse_over_persistence"] < 0.95
    assert 0.75 < value["interval_coverage"] < 0.99
    rows = pd.read_parquet(folder / "predictions.parquet").query("model == 'linear'")
    is_far = rows["lower_mg_dl"] > 100
    assert rows["probability_hypo"][is_far].max() < rows["probability_hypo"][~is_far].max() / 2


def test_an_estimator_sees_its_history_filled_from_the_past(finished_site, tmp_path):
    text = """
class Last:
    def fit(self, inputs, targets):
        assert inputs.shape[1] == 9 and np.isfinite(inputs).all() and inputs.min() >= 40
    def predict(self, inputs):
        return inputs[:, -1]
m = glyco.Forecast(Last(), history_min=45, horizons_min=[15])
"""
    _, rows = fitted(finished_site, tmp_path, text)
    readings = finished_site.query(
        "SELECT lag_0_min_mg_dl FROM windows WHERE patient_id = 'sim-01' ORDER BY time"
    )
    assert list(rows["forecast_mg_dl"]) == [value for (value,) in readings]


BROKEN = """
class Broken:
    def fit(self, inputs, targets):
        {fit}
    def predict(self, inputs):
        return {predict}
m = glyco.Alarm(Broken())
"""
LAMBDA = """from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer as F
m = glyco.Forecast(make_pipeline(F(lambda x: x), Ridge()))
"""


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("import torchh\n", 4, "ModuleNotFoundError: No module named 'torchh'"),
        ("m = (\n", 4, "SyntaxError"),
        ("raise SystemExit(3)\n", 4, "SystemExit"),
        ("\nm = glyco.Alarm(LogisticRegression)\n", 5, "give an instance"),
        ("m = glyco.Alarm(Ridge(), history_min=62)\n", 4, "history_min: .*multiple of 5"),
        (BROKEN.format(fit="1 / 0", predict="0"), 7, "training it: ZeroDivisionError"),
        (BROKEN.format(fit="pass", predict="inputs"), 10, r"predict gave the shape \(\d+, 12\)"),
        (BROKEN.format(fit="pass", predict="inputs[:, 0] * np.nan"), 10, "gave NaN"),
        ("m = glyco.Alarm(Ridge(), features=lambda rows: rows[1:])\n", 4, "features gave"),
        (LAMBDA, 6, "a lambda cannot be stored"),
    ],
)
def test_a_mistake_names_the_file_and_line(finished_site, tmp_path, text, line, cause):
    with pytest.raises(
        ModelError, match=f"{re.escape(str(tmp_path))}/mine.py, line {line}: .*{cause}"
    ):
        fitted(finished_site, tmp_path, text)


def test_a_feature_that_peeks_is_blocked_and_the_other_studies_finish(site, tmp_path):
    text = """
peeks = glyco.Forecast(Ridge(), features=lambda rows: rows.shift(-1).ffill(), horizons_min=[30])
sound = glyco.Forecast(Ridge(), features=lambda rows: rows.index.year, horizons_min=[30])
"""
    path, broken = write(tmp_path, text), write(tmp_path, "import nothing\n", "broken.py")
    models = (
        f"--model={source}" for source in (f"{broken}:lost", f"{path}:peeks", f"{path}:sound")
    )
    messages = site.run(*models, *ONE_FOLD, "--until", "report", status=1).err
    assert "peeks: it reads the future: the input 'feature glucose_mg_dl'" in messages
    assert f"lost: {broken}, line 4" in messages
    assert [(site.home / "reports" / name).exists() for name in ("peeks", "sound")] == [False, True]
    assert not list(site.home.glob("studies/peeks/*/*/predictions/*.parquet"))
    with open_instance(open_home(site.home)) as instance:
        key = dg.AssetCheckKey(dg.AssetKey(["peeks", "predictions"]), "no_future_leak")
        check = instance.get_latest_asset_check_evaluation_record(key).evaluation
    assert (check.passed, check.blocking) == (False, True)
    assert not list(site.home.glob("studies/peeks/*/*/models"))

    warning = "features depend on the date"
    assert f"sound: Its {warning}" in messages
    page = (site.home / "reports/sound/index.html").read_text()
    assert all(text in page for text in (warning, "probes of 3 people", "keyed by position"))

    # The production model can be asked for alone.
    job = build_definitions(site.home).resolve_job_def("peeks_release_model")
    result = job.execute_in_process(raise_on_error=False)
    (check,) = result.get_asset_check_evaluations()
    assert (result.success, check.check_name, check.passed) == (False, "no_future_leak", False)
    assert not list(site.home.glob("registry/peeks/v*"))


TWO = """
def slope(rows):
    return rows["glucose_mg_dl"].diff(3).fillna(0)
first = glyco.Forecast(Ridge(), features=slope, horizons_min=[30])
second = glyco.Forecast(Ridge(), horizons_min=[30])
open(__import__("os").environ["MARK"], "w").close()
"""


@pytest.mark.slow
def test_an_edit_retrains_that_model_only_and_another_home_runs_no_code(
    site, tmp_path, monkeypatch
):
    mark, path = tmp_path / "it ran", write(tmp_path, TWO)
    monkeypatch.setenv("MARK", str(mark))
    site.run(f"--model={path}:first", f"--model={path}:second", *ONE_FOLD)
    recording, before = site.raw / "sim-01-ws-testing.xml", site.made_by()
    predicted = glyco_pipeline.predict(recording, site.home, study="first").predictions

    write(tmp_path, "# a comment\n" + TWO.replace("diff(3)", "diff(1)"))
    assert not is_up_to_date(recall_project(open_home(site.home)))
    assert glyco_pipeline.predict(recording, site.home, study="first").predictions.equals(predicted)
    site.run("--study=first", "--study=second", *ONE_FOLD, "--until", "report")
    remade = site.remade_since(before)
    assert "studies/first/fast/sim-01/models" in remade
    assert not any("second" in name or "day_night" in name for name in remade)

    theirs = Site(shutil.copytree(site.home, tmp_path / "theirs/home"))
    mark.unlink()
    build_definitions(theirs.home)
    for command in (
        ["lineage"],
        ["models", "--study=first"],
        ["predict", recording, "--study=second"],
    ):
        assert theirs.glyco(*command).status == 0
    assert "--trust-code" in theirs.glyco("predict", recording, "--study=first").err
    assert "not asked to run" in theirs.run("--study=first", *ONE_FOLD, status=2).err
    assert not mark.exists()
    trusted = glyco_pipeline.predict(recording, theirs.home, study="first", trust_code=True)
    assert trusted.predictions.equals(predicted)
    assert mark.exists()


def test_what_counts_as_an_edit(tmp_path):
    def digest(text, helper="size = 1\n"):
        (tmp_path / "helper.py").write_text(helper)
        return import_source(parse_source(f"{write(tmp_path, text)}:m")[1]).digest

    text = "import helper\nalpha = 1\nm = glyco.Forecast(Ridge(alpha), members=helper.size)\n"
    first = digest(text)
    assert digest(f'"""Mine."""\nimport json\n{text}other = glyco.Alarm(Ridge())\n') == first
    assert digest(text.replace("= 1", "= 2")) != first
    assert digest(text + "m.estimator.set_params(tol=1)\n") != first
    assert digest(text, helper="size = 2\n") != first
    assert "helper" not in sys.modules


def test_an_installed_package_offers_a_model(finished_site, tmp_path, monkeypatch):
    (packages := tmp_path / "site-packages").mkdir()
    write(packages, "tiny = glyco.Forecast(Ridge())\n", "their_lab.py")
    (info := packages / "their_lab-1.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: their_lab\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[glyco_pipeline.models]\nlab = their_lab:tiny\n")
    monkeypatch.syspath_prepend(packages)
    named = catalog.admit(finished_site.home, ["day_night", "lab"], ["their_lab:tiny"])
    assert {name: str(source) for name, source in named.items()} == dict.fromkeys(
        ["tiny", "lab"], "their_lab:tiny"
    )
    assert import_source(named["lab"]).declaration.kind == "forecast"


@pytest.mark.parametrize(
    ("studies", "model", "message"),
    [
        (["boots"], "{path}:m", "no study 'boots'"),
        ([], "{path}", "give FILE.py:NAME"),
        ([], "{path}x.py:m", "there is no file"),
        ([], "{path}:trend", "the package uses it"),
        ([], "{path}:forecast", "the package uses it"),
    ],
)
def test_bad_names_are_refused_before_anything_runs(tmp_path, studies, model, message):
    with pytest.raises(InputError, match=message):
        catalog.admit(tmp_path, studies, [model.format(path=write(tmp_path, "1 / 0"))])


def test_a_stored_pipeline_cannot_call_functions_unasked(tmp_path):
    import numpy as np
    import skops.io
    from sklearn.preprocessing import FunctionTransformer

    from glyco_pipeline.user_models.learners import ScikitLearner

    def refuse():
        raise InputError("not trusted")

    skops.io.dump(FunctionTransformer(np.load), tmp_path / "model.skops")
    with pytest.raises(InputError, match="not trusted"):
        ScikitLearner(True, 1).load(tmp_path / "model", refuse)
