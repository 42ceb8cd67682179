"""Hand-made recordings, and the command line run in this process."""

import contextlib
import io
import time
from dataclasses import dataclass
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pytest
from filelock import FileLock

from glyco_pipeline.cli import main
from glyco_pipeline.physiology.demo_cohort import write_cohort
from glyco_pipeline.prepare.doses import doses_on_grid
from glyco_pipeline.prepare.patient import prepare_patient
from glyco_pipeline.settings.sections import Preparation
from glyco_pipeline.store import contracts, warehouse
from glyco_pipeline.store.artifacts import read_stamp
from glyco_pipeline.store.atomic import sha256

REPOSITORY = Path(__file__).parents[1]
DATA = REPOSITORY.parent / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the real recordings are not present")

GAP = np.nan
MORNING = pd.Timestamp("2024-01-01 06:00")
DAYS = 8
PATIENCE_SECONDS = 240
# Small enough to train in a moment; one shape, so that the network is compiled once.
TINY = """
[day_night]
shared_units = 4
head_units = 2
max_epochs = 2
batch_size = 128
learning_rate = 0.1

[night_features]
trees = 5
network_steps = 3
hidden_units = 2

[night_attention]
horizons_min = [30, 120]
window_slots = 4
filters = 3
units = 2
depth = 1
max_epochs = 2

[forecast]
horizons_min = [30]
fusion_units = 4
dense_units = [4, 4]
max_epochs = 2
runs = 2

[bedtime]
units = [2]
epochs = [2]
trials = 2
search_folds = 2
step_min = 60

[early_warning]
members = 2
units = 8
epochs = 3
batch_size = 64

[scoring]
bootstrap_samples = 100
"""


def readings(values, start=MORNING, step_min=5):
    """One reading a step from `start`; GAP leaves one out."""
    times = pd.date_range(start, periods=len(values), freq=f"{step_min}min")
    return pd.DataFrame({"time": times, "glucose_mg_dl": values}).dropna()


def sleep(reported=(), sensed=()):
    rows = [
        (pd.Timestamp(start), pd.Timestamp(end), source)
        for source, spans in (("reported", reported), ("sensed", sensed))
        for start, end in spans
    ]
    return pd.DataFrame(rows, columns=["start_time", "end_time", "source"])


def prepare(values, start=MORNING, patient="p", **settings):
    return prepare_patient(patient, readings(values, start), sleep(), Preparation(**settings))


def at(minutes):
    return MORNING + pd.Timedelta(seconds=round(60 * minutes))


def dose_tables(glucose=(100,) * 288, **events):
    """A recording from 06:00. An event is its time or span in minutes from then, and an amount."""
    columns = {
        "basal": ["time", "rate_u_per_h"],
        "temp_basal": ["start_time", "end_time", "rate_u_per_h"],
        "boluses": ["start_time", "end_time", "dose_u"],
        "long_acting": ["time", "dose_u"],
        "meals": ["time", "carbs_g"],
    }
    tables = {"glucose": readings(list(glucose)).assign(patient_id="p")}
    for name, names in columns.items():
        rows = [(*map(at, event[:-1]), event[-1]) for event in events.get(name, ())]
        tables[name] = contracts.conform(name, pd.DataFrame(rows, columns=names))
    return tables


@contextlib.contextmanager
def cohort_of(recordings):
    """From each patient's tables, in memory."""
    with warehouse.connect(None) as connection:
        for patient, tables in recordings.items():
            glucose = tables["glucose"].assign(patient_id=patient)
            prepared = prepare_patient(
                patient, glucose, tables.get("sleep", sleep()), Preparation()
            )
            for name, frame in (prepared | {"glucose": glucose}).items():
                warehouse.append(connection, name, contracts.to_arrow(name, frame))
            row = {"patient_id": [patient], "group_id": [patient]}
            listed = pd.DataFrame(row).assign(windows=len(prepared["windows"]))
            warehouse.append(connection, "patients", contracts.to_arrow("patients", listed))
        beside = {"doses": lambda patient: doses_on_grid(recordings[patient])}
        yield warehouse.Cohort(connection, list(recordings), Preparation(), beside=beside)


def a_day(*values, rest=120):
    """These values from 06:00, then `rest` until the day ends at 22:00."""
    return [*values, *[rest] * (192 - len(values))]


def write_xml(path, patient_id, values, start=MORNING):
    events = "\n".join(
        f'<event ts="{row.time:%d-%m-%Y %H:%M:%S}" value="{row.glucose_mg_dl:g}"/>'
        for row in readings(values, start).itertuples()
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(
        f'<patient id="{patient_id}">\n<glucose_level>\n{events}\n</glucose_level>\n</patient>\n'
    )


def write_two_models(path):
    """`first` and `second`, which train in a moment."""
    path.write_text(
        "import glyco_pipeline as glyco\n"
        "from sklearn.linear_model import Ridge\n"
        "first = glyco.Forecast(Ridge(1), horizons_min=[30])\n"
        "second = glyco.Forecast(Ridge(2), horizons_min=[30])\n"
    )
    return path


@dataclass
class Finished:
    status: int
    out: str
    err: str


def glyco(*arguments):
    out, err = io.StringIO(), io.StringIO()
    redirected = contextlib.redirect_stdout(out), contextlib.redirect_stderr(err)
    with redirected[0], redirected[1], pytest.raises(SystemExit) as stop:
        main([str(argument) for argument in arguments])
    return Finished(stop.value.code, out.getvalue(), err.getvalue())


@dataclass
class Site:
    """A home with its raw folder inside it, so that it can be copied."""

    home: Path

    @property
    def raw(self):
        return self.home / "raw"

    def add_patients(self, count):
        write_cohort(self.raw, count, DAYS)
        return self

    def remove_patient(self, patient):
        for path in self.raw.glob(f"{patient}-*"):
            path.unlink()

    def run_arguments(self, *flags, config=""):
        path = self.home.parent / "config.toml"
        path.write_text(config + TINY)
        return ["run", self.raw, "--home", self.home, "--config", path, *flags]

    def run(self, *flags, config="", status=0):
        finished = glyco(*self.run_arguments(*flags, config=config))
        assert finished.status == status, finished.err
        return finished

    def glyco(self, *arguments):
        return glyco(*arguments, "--home", self.home)

    def query(self, sql):
        with duckdb.connect(self.home / "warehouse.duckdb", read_only=True) as connection:
            return connection.sql(sql).fetchall()

    def made_by(self):
        """Each artifact, and the run that made it."""
        return {
            path.parent.relative_to(self.home).as_posix(): read_stamp(path.parent).run_id
            for path in self.home.glob("[!.]*/**/stamp.json")
        }

    def remade_since(self, before):
        return {name for name, run in self.made_by().items() if before.get(name) != run}


def shared_folder(tmp_path_factory):
    base = tmp_path_factory.getbasetemp()
    return base.parent if base.name.startswith("popen-gw") else base


def once(tmp_path_factory, name, build):
    """A site that is built once for all of pytest's workers. Do not change it."""
    folder = shared_folder(tmp_path_factory) / name
    site = Site(folder / "home")
    with FileLock(folder / "lock"):
        if not (folder / "done").exists():
            build(site)
            (folder / "done").touch()
    return site


def assert_whole(site):
    """Every published file belongs to an artifact and has the content that its stamp records."""
    for top in ("cohort", "patients", "studies", "reports"):
        stamped = {
            path.parent / name: output["sha256"]
            for path in (site.home / top).rglob("stamp.json")
            for name, output in read_stamp(path.parent).outputs.items()
        }
        files = (path for path in (site.home / top).rglob("*") if path.is_file())
        notes = set(site.home.glob("studies/*/model.json"))  # of users' models
        listed = {path for path in files if path.parent != site.home / "reports"} - notes
        assert {path: sha256(path) for path in listed if path.name != "stamp.json"} == stamped


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while time.monotonic() < deadline:
        with contextlib.suppress(OSError):
            if found := condition():
                return found
        time.sleep(1)
    pytest.fail(f"still false after {PATIENCE_SECONDS} s: {condition}")
