"""The commands that are killed, each with the home that it starts from."""

import re
import shutil
from dataclasses import dataclass
from pathlib import Path

from glyco_pipeline.physiology.demo_cohort import write_cohort
from glyco_pipeline.store.home import open_home
from glyco_pipeline.store.registry import Registry
from glyco_pipeline_tests.helpers import Site
from glyco_pipeline_tests.soak import checks
from glyco_pipeline_tests.soak.killing import ELSEWHERE

QUICK_STUDY = "night_features"  # needs no TensorFlow, which cannot be imported before a fork
_DAYS = 8
_LAST_HOURS = re.compile(r'\t\t<event \w+="10-03-2025 [12].*\n')
# So that the short reserve holds lows, and the second version is judged and promoted.
_SETTINGS = "[preparation]\nhypo_mg_dl = 125\n[promotion]\ntolerance = 100\n"


def _run(site, *flags):
    site.run(*flags, config=_SETTINGS)


@dataclass(frozen=True)
class Scenario:
    name: str
    share: int  # of the kills
    start: str
    until: str = "production"
    aims: tuple[str, ...] = ()  # the places to kill in; none means anywhere
    study: str = QUICK_STUDY
    withdrawn: str | None = None

    def run(self, site):
        _run(site, "--study", self.study, "--until", self.until)

    def command(self, site):
        if self.withdrawn:
            assert site.glyco("purge", self.withdrawn).status == 0
        else:
            self.run(site)

    def finish(self, site):
        """As a user would: the same command again, and a run after a purge."""
        if self.withdrawn:
            again = site.glyco("purge", self.withdrawn)
            assert again.status == 0 or "nothing here was made from" in again.err, again.err
            checks.assert_no_trace(site, self.withdrawn)
        self.run(site)
        checks.assert_opens_and_verifies(site, self.study, withdrawn=None)
        return checks.results(site, self.study)


SCENARIOS = (
    Scenario("first preparation", 16, "empty", until="windows"),
    Scenario("retraining on grown files", 5, "grown"),
    Scenario(
        "promotion",
        48,
        "reported",
        aims=("registering", "judging", "writing the ledger", ELSEWHERE),
    ),
    Scenario(
        *("purge", 30, "withdrawn", "windows"),
        aims=("erasing history", "erasing files"),
        withdrawn="sim-02",
    ),
    Scenario("training with TensorFlow", 1, "prepared", study="day_night"),
)


def copy_site(source: Path, target: Path) -> Site:
    shutil.rmtree(target, ignore_errors=True)
    return Site(shutil.copytree(source / "home", target / "home"))


def make_starts(folder: Path) -> None:
    """Each from the one before. This process then has its imports done and its caches warm."""

    def after(earlier, name):
        return copy_site(folder / earlier, folder / name)

    for path in write_cohort(folder / "empty/home/raw", 2, _DAYS):
        path.write_text(_LAST_HOURS.sub("", path.read_text()))
    site = after("empty", "prepared")
    _run(site, "--until", "windows")
    site = after("prepared", "grown")
    _run(site, "--study", QUICK_STUDY)
    write_cohort(site.raw, 2, _DAYS)
    site = after("grown", "reported")
    _run(site, "--study", QUICK_STUDY, "--until", "report")
    site = after("reported", "withdrawn")
    _run(site, "--study", QUICK_STUDY)
    decisions = Registry(open_home(site.home), QUICK_STUDY).history()
    assert [decision["action"] for decision in decisions] == ["promoted"] * 2, decisions
    site.remove_patient("sim-02")
