"""From insulin to GLUT4 at the cell's surface: the 20 equations of Sedaghat, Sherman, Quon 2002.

This is their model without feedback. Names follow the paper, with `r` for a reverse rate and `p`
for its prime. x2 to x12 are in fM, since in M the solver's absolute tolerance would swallow them;
x13 to x21 are percentages. PTP, PTEN and SHIP are 1, and so are left out.
"""

import numpy as np
from scipy.integrate import odeint

from glyco_pipeline.errors import GlycoError

INTERSTITIAL_SHARE = 0.6  # of the plasma concentration
_REST = (900, 0, 0, 0, 100, 0, 0, 1000, 0, 100, 0, 0.31, 99.4, 0.29, 100, 0, 100, 0, 96, 4)

# Derived constants are computed from their fractions, so that the resting state stays at rest.
_K1, _R1, _K2, _R2, _K3, _R3 = 6e7, 0.2, 6e7, 20, 2500, 0.2
_R4, _K4P, _R4P, _K6 = 0.003, 2.1e-3, 2.1e-4, 0.461
_K4 = _R4 / 9
# The paper makes receptors six times faster when internal ones run short. That switch changes
# nothing to five decimals, and would make the solver chatter.
_K5, _R5 = 1 / 60, 1.66667e-18
_K7, _IRP, _R8 = 4.16, 897, 10
_R7, _K8 = 2.5 / 7.45 * _K7, 5 * _R8 / (745 * 95)
_K9_STIMULATED, _PI3K = 1.39, 5
_R9 = 94 / 3.1 * _K9_STIMULATED
_K9_BASAL = 0.31 / 99.4 * _R9
_R10, _R11, _R13, _R14 = 2.77, 6.93, 0.167, 0.001155
_K10, _K13, _K14 = 3.1 / 2.9 * _R10, 4 / 96 * _R13, 96 * _R14
_FULL_EFFECT = 100 / 11


def _slope(state: np.ndarray, minute: float, insulin_m: list[float]) -> tuple[float, ...]:
    # Plain floats: this runs thousands of times a night, and NumPy's scalars are slow.
    x2, x3, x4, x5, x6, x7, x8, x9, x10, x11, x12, *percentages = state.tolist()
    x13, x14, x15, x16, x17, x18, x19, x20, x21 = percentages
    before = min(int(minute), len(insulin_m) - 2)
    x1 = insulin_m[before] + (minute - before) * (insulin_m[before + 1] - insulin_m[before])

    v1 = _K1 * x1 * x2 - _R1 * x3
    v2 = _K3 * x3
    v3 = _K2 * x1 * x5 - _R2 * x4
    v4 = _R3 * x5
    v5 = _K4 * x2 - _R4 * x6
    v6 = _K4P * x4 - _R4P * x7
    v7 = _K4P * x5 - _R4P * x8
    v8 = _K7 * x9 * (x4 + x5) / _IRP - _R7 * x10
    v9 = _K8 * x10 * x11 - _R8 * x12
    v10 = ((_K9_STIMULATED - _K9_BASAL) * x12 / _PI3K + _K9_BASAL) * x14 - _R9 * x13
    v11 = _K10 * x15 - _R10 * x13
    activation = 0.1 * _R11 * (x13 - 0.31) / 2.79  # the same for Akt and PKC
    v12 = activation * x16 - _R11 * x17
    v13 = activation * x18 - _R11 * x19
    effect = min(1.0, (0.2 * x17 + 0.8 * x19) / _FULL_EFFECT)
    v14 = (_K13 + (40 / 60 - 4 / 96) * _R13 * effect) * x20 - _R13 * x21
    return (
        *(v4 - v1 - v5, v1 - v2, v3 - v6, v2 - v3 - v4 - v7),  # receptors at the surface
        *(_K5 - _R5 * x6 + _K6 * (x7 + x8) + v5, v6 - _K6 * x7, v7 - _K6 * x8),  # inside
        *(-v8, v8 - v9, -v9, v9),  # IRS-1 and PI 3-kinase
        *(v10 + v11, -v10, -v11),  # lipids
        *(-v12, v12, -v13, v13),  # Akt and PKC
        *(_K14 - _R14 * x20 - v14, v14),  # GLUT4
    )


def signal(insulin_m: np.ndarray, start: np.ndarray | None = None) -> np.ndarray:
    """x2 to x21 at each minute, from interstitial insulin in mol/L at each minute.

    The rates span six orders of magnitude, hence LSODA. Its steps are capped so that none can
    jump over a bolus.
    """
    states, report = odeint(
        _slope,
        _REST if start is None else start,
        np.arange(len(insulin_m)),
        (insulin_m.tolist(),),
        rtol=1e-5,
        atol=1e-7,
        hmax=5,
        mxstep=5000,
        full_output=True,
    )
    if "successful" not in report["message"] or not np.isfinite(states).all():
        raise GlycoError(f"the insulin signalling model could not be solved: {report['message']}")
    return states


def surface_glut4(plasma_pmol_l: np.ndarray) -> np.ndarray:
    """Percent of the initial pool at each minute, starting from rest."""
    return signal(INTERSTITIAL_SHARE * plasma_pmol_l * 1e-12)[:, -1]
