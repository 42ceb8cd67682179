"""Extended, changed or missing. The steps run without Dagster, which keeps this quick."""

import json
import shutil

import pandas as pd
import pytest

from glyco_pipeline.physiology.demo_cohort import write_cohort
from glyco_pipeline.settings.loading import parse_settings
from glyco_pipeline.settings.project import Project
from glyco_pipeline.steps import earlier_bytes, used_rows
from glyco_pipeline.steps.clinical import clinical_step
from glyco_pipeline.steps.lineage import raw_problems
from glyco_pipeline.steps.manifest import manifest_step
from glyco_pipeline.steps.patients import recording_step
from glyco_pipeline.steps.raw_states import raw_states
from glyco_pipeline.store import suites
from glyco_pipeline.store.artifacts import ensure
from glyco_pipeline.store.home import create_home
from glyco_pipeline_tests.helpers import at


def readings(count):
    return [(at(5 * number), 100 + number) for number in range(count)]


def xml(rows, sleep_until=None, weight=70):
    def events(chosen, name):
        return "".join(f'<event ts="{t:%d-%m-%Y %H:%M:%S}" {name}="{v}"/>\n' for t, v in chosen)

    meals = events([row for row in rows if row[0].minute == 0], "carbs")
    span = sleep_until and f'ts_begin="01-01-2024 06:10:00" ts_end="{sleep_until:%d-%m-%Y %X}"'
    return (
        f'<patient id="p" weight="{weight}">\n'
        f"<glucose_level>\n{events(rows, 'value')}</glucose_level>\n<meal>\n{meals}</meal>\n"
        + (f"<sleep>\n<event {span}/>\n</sleep>\n" if span else "")
        + "</patient>\n"
    )


def csv(rows):
    return "patient_id,time,glucose\r\n" + "\r\n".join(f"p,{time},{value}" for time, value in rows)


def entries(rows, **layout):
    records = [{"type": "sgv", "dateString": f"{t:%Y-%m-%dT%X}+00:00", "sgv": v} for t, v in rows]
    return json.dumps(records, **layout)


FORMATS = {
    "xml": xml,
    "csv": csv,
    "csv, newest first": lambda rows: csv(rows[::-1]) + "\r\n",
    "json": entries,
    "json, newest first": lambda rows: entries(rows[::-1]),
    "json, indented and newest first": lambda rows: entries(rows[::-1], indent=2),
}


class Folder:
    def __init__(self, root):
        self.raw, self.home, self.reading = root / "raw", create_home(root / "home"), {}
        self.clinical = None
        self.raw.mkdir()

    @property
    def project(self):
        settings = parse_settings({"reading": self.reading})
        return Project(self.home, self.raw, settings, self.clinical)

    def write(self, text, name="p"):
        (self.raw / name).write_bytes(text.encode())

    def read(self):
        """As a run does. The stamp names the same files as that of a model trained now."""
        manifest, _ = ensure(self.home, lambda: manifest_step(self.project), "test")
        (patient,) = manifest.details["patients"]
        return ensure(self.home, lambda: recording_step(self.project, patient), "test")[0]

    def states(self, *stamps):
        states = raw_states(self.project, stamps, verify=True)
        return [
            "+".join(states[patient, *file] for file in files.items())
            for stamp in stamps
            for patient, files in stamp.sources.items()
        ]

    def forget_rows(self):
        """As if an earlier release had read the files again."""
        shutil.rmtree(self.home.root / "used_rows")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(suites, "validate", lambda name, frame: [])  # slow, and not at issue
    return Folder(tmp_path)


@pytest.mark.parametrize("export", FORMATS.values(), ids=FORMATS)
def test_a_grown_file_is_extended_however_little_is_left_of_the_old(folder, export):
    folder.write(export(readings(20)))
    first = folder.read()
    folder.write(export(readings(30)))
    assert folder.states(first) == ["extended"]
    second = folder.read()
    assert folder.states(first, second) == ["extended", "unchanged"]
    assert raw_problems(folder.project, first, verify=False) == []
    folder.forget_rows()
    assert folder.states(first) == ["extended"]

    rows = readings(40)
    rows[25] = (rows[25][0], 300)
    folder.write(export(rows))
    assert folder.states(first, second) == ["extended", "altered"]
    rows[5] = (rows[5][0], 300)
    folder.write(export(rows))
    assert folder.states(first, second) == ["altered", "altered"]


def test_each_version_is_judged_by_its_own_rows_and_a_row_is_stored_once(folder):
    rows, stamps = readings(50), []
    edited = [*rows[:15], (rows[15][0], 300), *rows[16:30]]
    for version in (rows[:10], rows[:20], edited, rows[:40], rows):
        folder.write(csv(version[1::2] + version[::2]))  # in an order that no cut brings back
        stamps.append(folder.read())
    assert folder.states(*stamps) == ["extended", "extended", "altered", "extended", "unchanged"]
    assert len(used_rows.read_log(folder.home, "p", "recording").rows) == 42
    folder.write(csv(rows[:35]))
    assert folder.states(*stamps[:2], stamps[3]) == ["extended", "extended", "altered"]
    folder.write(csv(rows[1:]))
    assert folder.states(stamps[0]) == ["altered"]


def test_a_new_export_may_have_a_new_name_and_fill_an_old_gap(folder):
    rows = readings(30)
    folder.write(csv(rows[:5] + rows[10:20]), "january.csv")
    first = folder.read()
    (folder.raw / "january.csv").unlink()
    assert folder.states(first) == ["removed"]
    folder.write(csv(rows[1:]), "february.csv")
    assert folder.states(first) == ["removed"]
    folder.write(csv(rows), "february.csv")
    assert folder.states(first) == ["extended"]
    folder.write("no longer a table", "january.csv")
    assert folder.states(first) == ["altered"]


def test_only_a_span_that_was_still_running_may_end_elsewhere(folder):
    folder.write(xml(readings(10), sleep_until=at(45)))
    asleep = folder.read()
    folder.write(xml(readings(40), sleep_until=at(90)))
    awake = folder.read()
    folder.write(xml(readings(50), sleep_until=at(95)))
    assert folder.states(asleep, awake) == ["extended", "altered"]
    folder.write(xml(readings(50), sleep_until=at(90), weight=80))
    assert folder.states(asleep, awake) == ["altered", "altered"]


def test_a_setting_that_reads_the_same_bytes_otherwise_changes_no_file(folder):
    def export(rows):
        return entries(rows[1::2] + rows[::2])

    folder.write(export(readings(10)))
    first = folder.read()
    folder.write(export(readings(20)))
    second = folder.read()
    folder.reading = {"time_zone": "Asia/Tokyo"}
    assert folder.read().details["content"] != second.details["content"]
    folder.write(export(readings(30)))
    assert folder.states(first, second) == ["extended", "extended"]
    folder.write(export(readings(30)[1:]))
    assert folder.states(first, second) == ["altered", "altered"]


def test_the_clinical_file_may_gain_and_lose_other_people(folder):
    folder.write(csv(readings(10)))
    folder.read()
    folder.clinical, stamps = folder.raw.parent / "facts.csv", []
    for rows in ("p,60\nq,70", "r,80\np,60", "r,80\np,61"):
        folder.clinical.write_text(f"patient_id,weight\n{rows}\n")
        stamps.append(ensure(folder.home, lambda: clinical_step(folder.project), "test")[0])
    assert folder.states(*stamps) == ["altered", "altered", "unchanged"]
    folder.clinical.write_text("patient_id,age,weight\np,30,60\n")
    assert folder.states(*stamps) == ["extended", "extended", "altered"]


def test_a_models_last_window_leads_the_search_to_a_much_earlier_file(folder, monkeypatch):
    path, _ = write_cohort(folder.raw.parent / "whole", 1, 10)
    lines = path.read_text().splitlines(keepends=True)
    later = tuple(f'="{day:02}-03-2025' for day in range(6, 20))
    folder.write("".join(line for line in lines if not any(day in line[:31] for day in later)))
    first = folder.read()
    folder.write("".join(lines))
    folder.read()
    folder.forget_rows()
    monkeypatch.setattr(earlier_bytes, "_MOST_BYTES_TO_HASH", 100 * path.stat().st_size)
    assert folder.states(first) == ["altered"]  # not shown to be extended, so it fails
    first.details["recorded_until"] = {"sim-01": pd.Timestamp("2025-03-05 23:00").isoformat()}
    assert folder.states(first) == ["extended"]
