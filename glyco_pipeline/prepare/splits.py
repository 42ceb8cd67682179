"""Who is held out, and which of the rest's windows are for validation."""

from collections import defaultdict
from dataclasses import dataclass
from hashlib import sha256
from itertools import chain

import numpy as np
import pandas as pd
from sklearn.model_selection import KFold

from glyco_pipeline.errors import UnsuitableData
from glyco_pipeline.prepare.grid import SLOT
from glyco_pipeline.settings.sections import Folds, Preparation


@dataclass(frozen=True)
class Fold:
    name: str
    training: list[str]
    held_out: list[str]

    @property
    def is_time_split(self) -> bool:
        return not set(self.training).isdisjoint(self.held_out)


def patient_groups(patients: list[str], pairs: pd.DataFrame) -> dict[str, str]:
    """Patients whom `pairs` link, directly or through any other id, get the first of their ids."""
    links = list(zip(pairs["patient_id"], pairs["other_patient_id"], strict=True))
    members = {patient: {patient} for patient in chain(patients, *links)}
    for one, other in links:
        joined = members[one] | members[other]
        members |= dict.fromkeys(joined, joined)
    cohort = set(patients)
    return {patient: min(members[patient] & cohort) for patient in patients}


def patient_folds(group_of: dict[str, str], settings: Folds, seed: int) -> list[Fold]:
    """Leave one patient out, or grouped folds in a large cohort. A group is never split."""
    groups = defaultdict(list)
    for patient, group in sorted(group_of.items()):
        groups[group].append(patient)
    if len(groups) < 2:
        raise UnsuitableData(
            f"the cohort is too small for folds: {len(groups)} distinct patient(s) with usable "
            "windows, and holding one out needs at least 2"
        )
    members = list(groups.values())
    if len(members) <= settings.leave_one_out_up_to:
        held_out = {patients[0]: patients for patients in members}
    else:
        splitter = KFold(min(settings.count, len(members)), shuffle=True, random_state=seed)
        held_out = {
            f"fold-{number:02}": sorted(patient for at in chosen for patient in members[at])
            for number, (_, chosen) in enumerate(splitter.split(np.arange(len(members))), 1)
        }
    return [
        Fold(name, sorted(set(group_of) - set(patients)), patients)
        for name, patients in held_out.items()
    ]


def start_of_testing(readings: pd.DataFrame, days: float) -> pd.Timestamp:
    """When one patient's testing file begins, if other data precede it; else the last days."""
    start = readings.loc[readings["split"] == "testing", "time"].min()
    return (
        start
        if (readings["time"] < start).any()
        else readings["time"].max() - pd.Timedelta(days=days)
    )


def sample_patients(windows_of: dict[str, int], most_windows: int, seed: int) -> list[str]:
    """Everybody, or a seeded sample with at most that many windows, but never under two people.

    A patient's place in the draw depends on their id alone, so it survives the cohort's growth.
    """
    drawn = sorted(windows_of, key=lambda patient: sha256(f"{seed} {patient}".encode()).digest())
    fitting = np.cumsum([windows_of[patient] for patient in drawn]) <= most_windows
    return sorted(drawn[: max(2, fitting.sum())])


def embargo(settings: Preparation) -> pd.Timedelta:
    """Windows at least this far apart share no slot, as input, label or interpolation anchor."""
    return (settings.window_slots + settings.horizon_slots + 4 * settings.fill_slots) * SLOT


def split_in_time(
    windows: pd.DataFrame, later_fraction: float, gap: pd.Timedelta
) -> tuple[np.ndarray, np.ndarray]:
    """Masks of each patient's earlier and later windows; the earlier end `gap` before the later."""
    by_patient = windows.groupby("patient_id")["time"]
    is_later = by_patient.rank(pct=True) > 1 - later_fraction + 1e-12
    boundary = windows["time"].where(is_later).groupby(windows["patient_id"]).transform("min")
    return (windows["time"] <= boundary - gap).to_numpy(), is_later.to_numpy()
