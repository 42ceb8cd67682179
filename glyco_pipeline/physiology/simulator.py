"""A seeded, simulated person with type 1 diabetes. For demos and tests, not for science.

Glucose is a balance of meals, insulin and a slowly wandering drift. Lows arise as they do in
life, from misjudged boluses, exercise and nights of high sensitivity, and are then treated.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from glyco_pipeline.settings.sections import SLOT_MIN, SLOTS_PER_DAY

START = pd.Timestamp("2025-03-03")
_PER_HOUR = 60 // SLOT_MIN
_MEALS = (("Breakfast", 7.7, 45), ("Lunch", 12.7, 60), ("Snack", 16, 20), ("Dinner", 19, 70))
_ACTION_SLOTS = 6 * _PER_HOUR


@dataclass(frozen=True)
class SimulatedPatient:
    """Events as tuples, in the order of the OhioT1DM attributes."""

    weight_kg: int
    glucose: list[tuple[pd.Timestamp, int]]
    finger_sticks: list[tuple[pd.Timestamp, int]]
    basal: list[tuple[pd.Timestamp, float]]
    temp_basal: list[tuple[pd.Timestamp, pd.Timestamp, float]]
    boluses: list[tuple[pd.Timestamp, pd.Timestamp, str, float]]
    meals: list[tuple[pd.Timestamp, str, int]]
    reported_sleep: list[tuple[pd.Timestamp, pd.Timestamp]]
    sensed_sleep: list[tuple[pd.Timestamp, pd.Timestamp]]


def _time(slot: float) -> pd.Timestamp:
    return START + pd.Timedelta(seconds=round(slot * SLOT_MIN * 60))


def _action(peak_min: float) -> np.ndarray:
    """The share of a dose or meal that acts in each following slot."""
    minutes = (np.arange(_ACTION_SLOTS) + 0.5) * SLOT_MIN
    curve = minutes * np.exp(-minutes / peak_min)
    return curve / curve.sum()


def _wander(slots: int, memory: float, spread: float, rng: np.random.Generator) -> np.ndarray:
    from scipy.signal import lfilter

    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(0, spread, slots))


def _live(patient: SimulatedPatient, days: int, rng: np.random.Generator) -> np.ndarray:
    """Fill in meals and insulin, and return the true glucose of each slot."""
    slots = days * SLOTS_PER_DAY
    drop_per_unit, grams_per_unit = rng.uniform(35, 55), rng.uniform(9, 14)
    rise_per_gram, resting = drop_per_unit / grams_per_unit, rng.uniform(120, 145)
    basal_rate = round(rng.uniform(0.6, 1.2), 2)
    change = _wander(slots + 2 * _ACTION_SLOTS, 0.96, 0.8, rng)  # mg/dL in each slot

    def act(slot: int, mg_dl: float, peak_min: float) -> None:
        change[slot : slot + _ACTION_SLOTS] += mg_dl * _action(peak_min)

    def bolus(slot: int, units: float, kind: str = "normal", duration: int = 0) -> None:
        units = round(units, 1)
        patient.boluses.append((_time(slot), _time(slot + duration), kind, units))
        for offset in range(max(duration, 1)):
            act(slot + offset, -units * drop_per_unit / max(duration, 1), 55)

    for day in range(days):
        midnight = day * SLOTS_PER_DAY
        patient.basal.append((_time(midnight), basal_rate))
        for name, hour, usual_grams in _MEALS:
            if name == "Snack" and rng.random() < 0.5:
                continue
            slot = midnight + round(rng.normal(hour, 0.5) * _PER_HOUR)
            grams = round(usual_grams * rng.lognormal(0, 0.25))
            patient.meals.append((_time(slot), name, grams))
            act(slot, grams * rise_per_gram, rng.uniform(28, 45))
            units = grams / grams_per_unit * rng.lognormal(-0.03, 0.18)
            if name == "Dinner" and rng.random() < 0.25:
                bolus(slot, units * 0.6, "normal dual")
                bolus(slot, units * 0.4, "square dual", duration=_PER_HOUR)
            else:
                bolus(slot, units)
        if rng.random() < 0.35:  # exercise, and the sensitive night that follows it
            act(midnight + 17 * _PER_HOUR, -rng.uniform(30, 70), 25)
            act(midnight + 24 * _PER_HOUR, -rng.uniform(50, 120), 90)

    glucose = np.full(slots, resting)
    next_treatment = next_correction = 0
    for slot in range(1, slots):
        level = glucose[slot - 1]
        # The liver pushes back on a deep low, and the kidneys spill a high.
        restoring = (
            0.02 * (resting - level) + 0.15 * max(0, 58 - level) - 0.03 * max(0, level - 250)
        )
        glucose[slot] = level = max(level + change[slot] + restoring, 35)
        if level < 66 and slot >= next_treatment and rng.random() < 0.4:
            next_treatment = slot + 8
            patient.meals.append((_time(slot), "HypoCorrection", 15))
            act(slot + 1, 15 * rise_per_gram, 18)
            patient.temp_basal.append((_time(slot), _time(slot + _PER_HOUR // 2), 0.0))
            act(slot + 1, basal_rate / 2 * drop_per_unit, 70)
        if level > 240 and slot >= next_correction and rng.random() < 0.2:
            next_correction = slot + 3 * _PER_HOUR
            bolus(slot + 1, (level - 190) / drop_per_unit)
    return glucose


def _sense(patient: SimulatedPatient, glucose: np.ndarray, rng: np.random.Generator) -> None:
    """Readings with noise, clock jitter, short dropouts and a long gap about once a week."""
    slots = len(glucose)
    readings = glucose * (1 + _wander(slots, 0.8, 0.025, rng)) + rng.normal(0, 1, slots)
    is_taken = np.ones(slots, dtype=bool)
    for count, longest in ((slots // 150, 4), (slots // 900, 24)):
        for start in rng.integers(1, slots, count):
            is_taken[start : start + rng.integers(1, longest + 1)] = False
    for start in rng.integers(1, slots, slots // (7 * SLOTS_PER_DAY)):
        is_taken[start : start + rng.integers(6, 11) * _PER_HOUR] = False
    phase = rng.uniform(0.05, 0.4)
    taken = np.flatnonzero(is_taken)
    seconds = ((taken + phase + rng.uniform(-0.02, 0.02, len(taken))) * SLOT_MIN * 60).round()
    values = readings[taken].round().clip(40, 400).astype(int).tolist()
    patient.glucose.extend(zip(START + pd.to_timedelta(seconds, "s"), values, strict=True))
    patient.finger_sticks.extend(
        (_time(slot), round(glucose[slot] * rng.normal(1, 0.04)))
        for slot in range(7 * _PER_HOUR, slots, SLOTS_PER_DAY // 2)
    )


def _sleep(patient: SimulatedPatient, days: int, rng: np.random.Generator) -> None:
    """Each source misses some nights, and the band splits a night where the sleeper stirs."""
    bedtime_hour = rng.uniform(22, 23.7)
    for day in range(days - 1):
        onset = day * SLOTS_PER_DAY + rng.normal(bedtime_hour, 0.5) * _PER_HOUR
        waking = onset + rng.normal(7.6, 0.6) * _PER_HOUR
        if rng.random() < 0.75:
            patient.reported_sleep.append((_time(round(onset - 3)), _time(round(waking + 1))))
        if rng.random() < 0.75:
            stir = rng.uniform(onset + 12, waking - 12)
            patient.sensed_sleep.append((_time(onset), _time(stir)))
            patient.sensed_sleep.append((_time(stir + 3), _time(waking)))


def simulate_patient(days: int, rng: np.random.Generator) -> SimulatedPatient:
    patient = SimulatedPatient(int(rng.integers(55, 95)), [], [], [], [], [], [], [], [])
    _sense(patient, _live(patient, days, rng), rng)
    _sleep(patient, days, rng)
    return patient
