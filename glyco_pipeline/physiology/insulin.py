"""Insulin from under the skin to plasma and liver (Dalla Man and others 2007, two papers).

Both models are linear, so a matrix exponential steps them exactly. It also copes with their
repeated eigenvalue, on which closed formulas divide by zero.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

PMOL_PER_UNIT = 6000
_KD, _KA1, _KA2 = 0.0164, 0.0018, 0.0182  # per minute, as are all rates here
_M1, _M2, _M4, _HEPATIC_EXTRACTION = 0.190, 0.484, 0.194, 0.6
_M3 = _M1 * _HEPATIC_EXTRACTION / (1 - _HEPATIC_EXTRACTION)
_PLASMA_L_PER_KG = 0.05
# The state in pmol/kg: hexamers and monomers under the skin, then plasma and liver.
_FLOWS = np.array(
    [
        [-(_KD + _KA1), 0, 0, 0],
        [_KD, -_KA2, 0, 0],
        [_KA1, _KA2, -(_M2 + _M4), _M1],
        [0, 0, _M2, -(_M1 + _M3)],
    ]
)
_UNDER_SKIN = np.array([1.0, 0, 0, 0])
_ONE_MINUTE = expm(_FLOWS)
_STEADY = np.linalg.solve(_FLOWS, -_UNDER_SKIN)  # under 1 pmol/kg/min
_INFUSED = _STEADY - _ONE_MINUTE @ _STEADY  # what one minute of that adds


class Insulin(NamedTuple):
    states: np.ndarray  # [minutes, 4]
    appearance_pmol_kg_min: np.ndarray  # Rai
    plasma_pmol_l: np.ndarray  # I


def absorb_insulin(basal_u_per_h: np.ndarray, bolus_u: np.ndarray, weight_kg: float) -> Insulin:
    """At the start of each minute, beginning in the steady state of the first basal rate."""
    infusion = basal_u_per_h / 60 * PMOL_PER_UNIT / weight_kg
    added = np.outer(bolus_u * PMOL_PER_UNIT / weight_kg, _UNDER_SKIN)
    added[0] += infusion[0] * _STEADY
    added[1:] += np.outer(infusion[:-1], _INFUSED)
    states = added
    for minute in range(1, len(states)):
        states[minute] += _ONE_MINUTE @ states[minute - 1]
    return Insulin(states, states[:, :2] @ [_KA1, _KA2], states[:, 2] / _PLASMA_L_PER_KG)
