import shutil
import sys

import absl.logging
import pytest

from glyco_pipeline.garbage import collect_garbage_less_often
from glyco_pipeline_tests import homes
from glyco_pipeline_tests.helpers import Site, once, shared_folder

collect_garbage_less_often()
# TensorFlow's logger closes the stream it first saw, pytest's, when Dagster resets logging.
absl.logging.get_absl_handler().python_handler.stream = sys.__stderr__


def pytest_collection_modifyitems(items):
    """The longest first, so that neither worker is left alone with one at the end."""
    items.sort(key=lambda item: [not item.get_closest_marker(m) for m in ("upgrade", "service")])


@pytest.fixture(scope="session", autouse=True)
def own_record_of_trust(tmp_path_factory):
    """Rather than the developer's."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CONFIG_HOME", str(shared_folder(tmp_path_factory) / "config"))
        yield


@pytest.fixture(scope="session")
def finished_site(tmp_path_factory):
    return once(tmp_path_factory, "finished", lambda site: site.add_patients(3).run())


@pytest.fixture(scope="session")
def finished_nights(tmp_path_factory):
    return once(tmp_path_factory, "nights", homes.build_nights)


@pytest.fixture(scope="session")
def finished_multivariate(tmp_path_factory):
    return once(tmp_path_factory, "multivariate", homes.build_multivariate)


@pytest.fixture(scope="session")
def finished_warning(finished_site, tmp_path_factory):
    return once(tmp_path_factory, "warning", lambda site: homes.build_warning(site, finished_site))


@pytest.fixture(scope="session")
def finished_examples(finished_site, tmp_path_factory):
    return once(
        tmp_path_factory, "examples", lambda site: homes.build_examples(site, finished_site)
    )


@pytest.fixture
def site(finished_site, tmp_path):
    """A copy of the finished home, free to be changed."""
    return Site(shutil.copytree(finished_site.home, tmp_path / "home"))


@pytest.fixture
def empty_site(tmp_path):
    return Site(tmp_path / "home")
