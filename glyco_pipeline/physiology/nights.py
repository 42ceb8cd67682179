"""Simulate the night after each bedtime from the day before it."""

import numpy as np
import pandas as pd

from glyco_pipeline.physiology.insulin import absorb_insulin
from glyco_pipeline.physiology.meals import glucose_appearance
from glyco_pipeline.physiology.signalling import surface_glut4
from glyco_pipeline.prepare.doses import background_insulin
from glyco_pipeline.settings.sections import SLOT_MIN, SLOTS_PER_DAY, Simulation

_PER_HOUR = 60 // SLOT_MIN


def _at_slot_ends(amounts: np.ndarray, minutes: int) -> np.ndarray:
    """By minute. A slot's amounts count from its end, the first moment they are surely given."""
    by_minute = np.zeros(minutes)
    by_minute[SLOT_MIN * np.arange(1, len(amounts) + 1)] = amounts
    return by_minute


def _slot_means(by_minute: np.ndarray, slots: int) -> np.ndarray:
    """Of the last `slots` slots."""
    last = by_minute[-slots * SLOT_MIN - 1 :]
    return ((last[:-1] + last[1:]) / 2).reshape(slots, SLOT_MIN).mean(axis=1)


def _insulin_curves(
    basal_u: np.ndarray, bolus_u: np.ndarray, weight_kg: float, settings: Simulation
) -> dict[str, np.ndarray]:
    """`basal_u` has the day's and the night's slots, and `bolus_u` the day's only."""
    rates = np.append(np.repeat(basal_u * _PER_HOUR, SLOT_MIN), 0)
    insulin = absorb_insulin(rates, _at_slot_ends(bolus_u, len(rates)), weight_kg)
    signalled = (settings.night_hours + settings.warm_up_hours) * 60 + 1
    glut4 = surface_glut4(insulin.plasma_pmol_l[-signalled:])
    return {
        "rai_pmol_kg_min": _slot_means(insulin.appearance_pmol_kg_min, settings.night_slots),
        "glut4_percent": _slot_means(glut4, settings.night_slots),
    }


def simulate_nights(doses: pd.DataFrame, weight_kg: float, settings: Simulation) -> pd.DataFrame:
    """The `physiology` table. Only its `delivered_` columns know anything after bedtime."""
    slots = settings.night_slots
    basal = background_insulin(doses).to_numpy()
    assumed = settings.assumed_basal_u_per_kg_h * weight_kg / _PER_HOUR
    nights = []
    for at in np.flatnonzero(doses["time"].dt.time == pd.Timestamp(settings.bedtime).time()):
        if not SLOTS_PER_DAY <= at < len(doses) - slots:
            continue
        day = slice(at + 1 - SLOTS_PER_DAY, at + 1)
        recorded = pd.Series(basal[day])
        # The first rate stands for the hours before it, unless it is itself only a fragment.
        has_gaps = recorded.ffill().count() > recorded.count()
        by_day = (recorded if has_gaps else recorded.bfill()).fillna(assumed).to_numpy()
        expected = by_day[:slots]  # the same hours of the night before
        delivered = basal[at + 1 : at + 1 + slots]
        delivered = np.where(np.isnan(delivered), expected, delivered)

        bolus_u, carbs_g = (doses[name].to_numpy()[day] for name in ("bolus_u", "carbs_g"))
        known = actual = _insulin_curves(np.append(by_day, expected), bolus_u, weight_kg, settings)
        if not np.allclose(expected, delivered):
            actual = _insulin_curves(np.append(by_day, delivered), bolus_u, weight_kg, settings)
        eaten = _at_slot_ends(carbs_g, (SLOTS_PER_DAY + slots) * SLOT_MIN + 1)
        columns = {
            "patient_id": doses["patient_id"].iloc[at],
            "time": doses["time"].iloc[at],
            "minutes_ahead": SLOT_MIN * np.arange(1, slots + 1),
            "ra_mg_kg_min": _slot_means(glucose_appearance(eaten, weight_kg), slots),
            **known,
            **{f"delivered_{name}": curve for name, curve in actual.items()},
            "weight_kg": weight_kg,
            "is_basal_assumed": recorded.isna().all(),
        }
        nights.append(pd.DataFrame(columns))
    return pd.concat(nights, ignore_index=True) if nights else pd.DataFrame()
