import shutil
import sys

import absl.logging
import pytest
from filelock import FileLock

from glyco_pipeline_tests.helpers import Site

# TensorFlow's logger closes the stream it first saw, pytest's, when Dagster resets logging.
absl.logging.get_absl_handler().python_handler.stream = sys.__stderr__


@pytest.fixture(scope="session")
def finished_site(tmp_path_factory):
    """Three simulated patients run to the end, once for all workers. Do not change it."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if base.name.startswith("popen-gw") else base) / "finished"
    site = Site(folder / "home")
    with FileLock(folder / "lock"):
        if not (folder / "done").exists():
            site.add_patients(3).run()
            (folder / "done").touch()
    return site


@pytest.fixture
def site(finished_site, tmp_path):
    """A copy of the finished home, free to be changed."""
    return Site(shutil.copytree(finished_site.home, tmp_path / "home"))


@pytest.fixture
def empty_site(tmp_path):
    return Site(tmp_path / "home")
