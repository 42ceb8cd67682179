"""Write simulated patients as OhioT1DM XML, marked as simulated."""

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from glyco_pipeline.physiology.simulator import START, SimulatedPatient, simulate_patient
from glyco_pipeline.store.atomic import write_text


def _text(value: Any) -> str:
    return f"{value:%d-%m-%Y %H:%M:%S}" if isinstance(value, pd.Timestamp) else str(value)


def _to_xml(
    patient_id: str, patient: SimulatedPatient, since: pd.Timestamp, until: pd.Timestamp
) -> str:
    sections: dict[str, tuple[list[Any], tuple[str, ...]]] = {
        "glucose_level": (patient.glucose, ("ts", "value")),
        "finger_stick": (patient.finger_sticks, ("ts", "value")),
        "basal": (patient.basal, ("ts", "value")),
        "temp_basal": (patient.temp_basal, ("ts_begin", "ts_end", "value")),
        "bolus": (patient.boluses, ("ts_begin", "ts_end", "type", "dose")),
        "meal": (patient.meals, ("ts", "type", "carbs")),
        "sleep": (patient.reported_sleep, ("ts_begin", "ts_end")),
        "basis_sleep": (patient.sensed_sleep, ("tbegin", "tend")),
    }
    root = ElementTree.Element(
        "patient", id=patient_id, weight=str(patient.weight_kg), insulin_type="", simulated="true"
    )
    for name, (events, attributes) in sections.items():
        section = ElementTree.SubElement(root, name)
        for event in sorted(event for event in events if since <= event[0] < until):
            ElementTree.SubElement(
                section, "event", dict(zip(attributes, map(_text, event), strict=True))
            )
    ElementTree.indent(root, "\t")
    return ElementTree.tostring(root, encoding="unicode") + "\n"


def write_cohort(raw: Path, patients: int, days: int, seed: int = 0) -> list[Path]:
    """A training and a testing file for each patient, who does not depend on the cohort's size."""
    split = START + pd.Timedelta(days=days - max(days // 5, 1))
    spans = {"training": (START, split), "testing": (split, pd.Timestamp.max)}
    paths = []
    for number in range(1, patients + 1):
        patient_id = f"sim-{number:02}"
        patient = simulate_patient(days, np.random.default_rng([seed, number]))
        for part, span in spans.items():
            paths.append(raw / f"{patient_id}-ws-{part}.xml")
            write_text(paths[-1], _to_xml(patient_id, patient, *span))
    return paths


def write_clinical(path: Path, patients: int, seed: int = 0) -> None:
    """Random facts that have nothing to do with the glucose, and one blank."""
    rng = np.random.default_rng(seed)
    rows = [
        f"sim-{number:02},{rng.integers(18, 70)},{'fm'[number % 2]},"
        + ("" if number == 1 else f"{rng.uniform(6, 9):.1f}")
        for number in range(1, patients + 1)
    ]
    write_text(path, "\n".join(["patient_id,age,sex,hba1c_percent", *rows, ""]))
