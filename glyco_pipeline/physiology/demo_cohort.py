"""Write simulated patients as OhioT1DM XML, marked as simulated."""

from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from glyco_pipeline.physiology.simulator import START, SimulatedPatient, simulate_patient
from glyco_pipeline.store.atomic import write_text


def _text(value: Any) -> str:
    if not isinstance(value, pd.Timestamp):
        return str(value)
    stamp = datetime.isoformat(value)  # several times quicker than strftime
    return f"{stamp[8:10]}-{stamp[5:7]}-{stamp[:4]} {stamp[11:19]}"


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
    # Written by hand, as no value here needs escaping, and a large cohort has millions of events.
    root = f'id="{patient_id}" weight="{patient.weight_kg}" insulin_type="" simulated="true"'
    lines = [f"<patient {root}>"]
    for name, (events, attributes) in sections.items():
        row = "\t\t<event " + "".join(f'{attribute}="{{}}" ' for attribute in attributes) + "/>"
        chosen = sorted(event for event in events if since <= event[0] < until)
        rows = [row.format(*map(_text, event)) for event in chosen]
        lines += [f"\t<{name}>", *rows, f"\t</{name}>"] if rows else [f"\t<{name} />"]
    return "\n".join([*lines, "</patient>\n"])


def write_cohort(raw: Path, patients: int, days: int, seed: int = 0, first: int = 1) -> list[Path]:
    """A training and a testing file for each patient, who does not depend on the cohort's size."""
    split = START + pd.Timedelta(days=days - max(days // 5, 1))
    spans = {"training": (START, split), "testing": (split, pd.Timestamp.max)}
    paths = []
    for number in range(first, patients + 1):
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
