import os
import re
import runpy
import shutil
import subprocess

import pandas as pd
import pytest

from glyco_pipeline.physiology.demo_cohort import write_cohort
from glyco_pipeline_tests.helpers import DAYS, REPOSITORY

PAGES = [REPOSITORY / "README.md", *sorted(REPOSITORY.glob("docs/*.md"))]


def test_the_generated_pages_are_current():
    for path, text in runpy.run_path(REPOSITORY / "docs/generate.py")["pages"]().items():
        assert path.read_text() == text, "run `make docs`"


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for name, anchor in re.findall(r"]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


@pytest.mark.tutorial
def test_the_tutorial_runs_as_written(tmp_path):
    """With the installed command, on a zip of simulated files."""
    write_cohort(tmp_path / "export", 3, DAYS)
    shutil.make_archive(tmp_path / "downloads/export", "zip", tmp_path / "export")
    text = (REPOSITORY / "docs/tutorial.md").read_text()
    (model,) = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    (tmp_path / "mine.py").write_text(model)
    script = "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL))
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    subprocess.run(["bash", "-euc", script], cwd=tmp_path, env=environment, check=True)
    assert set(pd.read_parquet(tmp_path / "scored.parquet")["model"]) == {"boost"}
    overview = (tmp_path / "study/reports/overview/index.html").read_text()
    assert all(name in overview for name in ("boost", "early_warning"))
    assert "not a medical device" in (tmp_path / "alarms.html").read_text()
