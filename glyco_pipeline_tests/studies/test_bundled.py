import numpy as np
import pandas as pd
import pytest

import glyco_pipeline
from glyco_pipeline.reports.blocks import DISCLAIMER
from glyco_pipeline.steps.bundled import FOLDER, bundled_version
from glyco_pipeline_tests.helpers import glyco, write_xml

NAME = "early_warning"
# Steady for 3 hours, and then straight towards a limit, which is crossed at slot 46.
TRACES = {
    "hypo": [132] * 36 + list(range(126, 50, -6)),
    "hyper": [100] * 36 + list(range(108, 210, 8)),
}


def predicted(path, values, **options):
    write_xml(path, "new", values)
    return glyco_pipeline.predict(path, bundled=True, **options)


@pytest.mark.parametrize(("event", "least_lead"), [("hypo", 3), ("hyper", 2)])
def test_it_warns_of_a_steady_approach_and_of_nothing_else(tmp_path, event, least_lead):
    result = predicted(tmp_path / "new.xml", TRACES[event])
    assert result.model_version == "bundled"
    decisions = result.predictions.groupby("event")["decision"].agg(list)
    assert 46 - 9 <= decisions.pop(event).index(True) <= 46 - least_lead
    assert not any(decisions.item())


def test_a_prediction_ignores_later_readings_and_later_false_alarms(tmp_path):
    # Each swing nearly reaches a limit, so that the score has false alarms to adapt to.
    values = np.round(125 + 50 * np.sin(np.arange(600) / 6)).astype(int).tolist()
    whole, cut = (predicted(tmp_path / "new.xml", values[:end]) for end in (600, 411))
    assert cut.summary["false_alarms"].sum() > 5
    earlier = whole.predictions.merge(cut.predictions[["time", "event"]])
    pd.testing.assert_frame_equal(cut.predictions, earlier, atol=1e-6)


def test_the_command_needs_no_home_and_takes_a_budget(tmp_path):
    path, out, config = (tmp_path / name for name in ("new.xml", "out.parquet", "quiet.toml"))
    usual = predicted(path, TRACES["hypo"]).predictions
    config.write_text("[early_warning]\nfalse_alarms_per_day = 0.2")
    flags = ["--study", NAME, "--bundled", "--config", config, "--report", tmp_path / "page.html"]
    finished = glyco("predict", path, *flags, "--out", out)
    assert finished.status == 0, finished.err
    assert DISCLAIMER in finished.out
    assert str(bundled_version(NAME).card) in finished.out
    assert (pd.read_parquet(out)["threshold"] > usual["threshold"]).all()
    assert "Model bundled" in (tmp_path / "page.html").read_text()


def test_no_home_and_no_bundled_model_is_bad_usage(tmp_path):
    write_xml(path := tmp_path / "new.xml", "new", TRACES["hypo"])
    for flags, cause in (([], "'--bundled'"), (["--bundled", "--study", "bedtime"], NAME)):
        finished = glyco("predict", path, *flags)
        assert (finished.status, cause in finished.err) == (2, True)


def test_it_is_small_current_and_credits_its_cohorts():
    version = bundled_version(NAME)
    assert sum(path.stat().st_size for path in FOLDER.rglob("*")) < 2_000_000
    assert version.task.settings == version.study.settings()  # else rebuild it
    card = version.card.read_text()
    assert all(text in card for text in ("AZT1D", "T1D-UOM", "BrisT1D", "CC BY 4.0", DISCLAIMER))
    assert all(name in card for name in version.load().parts["training"].info["training_patients"])
