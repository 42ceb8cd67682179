"""Homes made by earlier releases, run from the git history, and what those releases predicted.

They are kept between runs in the folder that GLYCO_OLD_HOMES names, or else in build/old-homes.
"""

import hashlib
import io
import os
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest
from filelock import FileLock

REPOSITORY = Path(__file__).parents[1]
_FIRST_STUDIES = ("day_night", "night_features", "night_attention", "early_warning")
_ALL_STUDIES = (*_FIRST_STUDIES, "forecast", "bedtime")
RELEASES = {"060b7a6": _FIRST_STUDIES, "b7e275e": _ALL_STUDIES, "1eb57c4": _ALL_STUDIES}
# Users' models, from that release's examples: one for each task and each way of storing one.
USER_MODELS = {
    "1eb57c4": {
        "boost": "mine.py",
        "linear": "mine.py",
        "gru": "gru.py",
        "least_squares": "any_framework.py",
    }
}
RECORDING = "raw/sim-01-ws-testing.xml"

# Not shared with the other tests: these are the old releases' settings, which must go on working.
_SETTINGS = {
    "day_night": "shared_units = 4\nhead_units = 2\nmax_epochs = 2\nbatch_size = 128",
    "night_features": "trees = 5\nnetwork_steps = 3\nhidden_units = 2",
    "night_attention": "horizons_min = [30, 120]\nwindow_slots = 4\nfilters = 3\nunits = 2\n"
    "depth = 1\nmax_epochs = 2",
    "early_warning": "members = 2\nunits = 8\nepochs = 3\nbatch_size = 64",
    "forecast": "horizons_min = [30]\nfusion_units = 4\ndense_units = [4, 4]\nmax_epochs = 2\n"
    "runs = 2",
    "bedtime": "units = [2]\nepochs = [2]\ntrials = 2\nsearch_folds = 2\nstep_min = 60",
    "scoring": "bootstrap_samples = 100",
}
# One process does it all, so that TensorFlow is imported once.
_IN_THE_OLD_RELEASE = f"""
import sys
from pathlib import Path

import glyco_pipeline
from glyco_pipeline.cli import main
from glyco_pipeline.physiology.demo_cohort import write_clinical, write_cohort
from glyco_pipeline.store.home import open_home
from glyco_pipeline.store.registry import Registry

assert Path(glyco_pipeline.__file__).is_relative_to(Path.cwd())
folder = Path(sys.argv[1])
studies = [flag for flag in sys.argv[2:] if flag.startswith("--study=")]
models = [flag for flag in sys.argv[2:] if flag.startswith("--model=")]
home = folder / "home"
write_cohort(home / "raw", 3, 21)
write_clinical(home / "clinical.csv", 3)
run = ["run", home / "raw", "--home", home, "--clinical", home / "clinical.csv"]
for flags in [studies, [*models, "--fold=sim-01"]] if models else [studies]:
    try:
        main([*map(str, run), f"--config={{folder}}/config.toml", *flags])
    except SystemExit as stop:
        assert not stop.code
for study in (path.name for path in (home / "registry").iterdir()):
    if not Registry(open_home(home), study).promoted():  # so small a model can be silent
        Registry(open_home(home), study).record("promoted", "v0001", "by hand: for the test")
    predicted = glyco_pipeline.predict(home / {RECORDING!r}, home, study=study).predictions
    predicted.to_parquet(folder / f"{{study}}.parquet")
"""


def _unpack(release, folder):
    try:
        archive = subprocess.check_output(["git", "archive", release], cwd=REPOSITORY)
    except (OSError, subprocess.CalledProcessError):
        # In CI a skip would let a broken promise pass unseen.
        give_up = pytest.fail if os.environ.get("CI") else pytest.skip
        give_up(f"release {release} is not in the git history; try `git fetch --unshallow`")
    with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extraction_filter = getattr(tarfile, "data_filter", None)  # since Python 3.11.4
        tar.extractall(folder)


def model_flags(release, folder):
    """For the users' models of a release, in the folder that `made_by_release` gives."""
    models = USER_MODELS.get(release, {})
    return [f"--model={folder}/examples/{file}:{name}" for name, file in models.items()]


def made_by_release(release):
    """A folder with `home`, its `config.toml`, and STUDY.parquet for each study. Only copy it."""
    studies = RELEASES[release]
    config = "".join(f"[{name}]\n{_SETTINGS[name]}\n" for name in (*studies, "scoring"))
    recipe = hashlib.sha256((config + _IN_THE_OLD_RELEASE).encode()).hexdigest()[:8]
    cache = Path(os.environ.get("GLYCO_OLD_HOMES") or REPOSITORY / "build" / "old-homes").resolve()
    folder = cache / f"{release}-{recipe}"
    with FileLock(cache / f"{release}.lock"):
        if not (folder / "done").exists():
            shutil.rmtree(folder, ignore_errors=True)
            source = folder / "source"
            _unpack(release, source)
            (folder / "config.toml").write_text(config)
            if release in USER_MODELS:
                shutil.copytree(source / "examples", folder / "examples")
            flags = [*(f"--study={study}" for study in studies), *model_flags(release, folder)]
            command = [sys.executable, "-c", _IN_THE_OLD_RELEASE, folder, *flags]
            environment = os.environ | {"PYTHONPATH": str(source)}
            subprocess.run(command, cwd=source, env=environment, check=True)
            shutil.rmtree(source)
            (folder / "done").touch()
    return folder
