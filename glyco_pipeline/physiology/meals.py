"""How a meal's glucose appears in the blood (Dalla Man, Camilleri and Cobelli 2006)."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.integrate import solve_ivp


@dataclass(frozen=True)
class Gut:
    """Rates are per minute. The defaults are the healthy set of Dalla Man, Rizza, Cobelli 2007."""

    fastest_emptying: float = 0.0558  # also the rate of grinding
    slowest_emptying: float = 0.0080
    absorption: float = 0.057
    slows_at: float = 0.82  # the share of the meal still in the stomach
    recovers_at: float | None = None  # the original's second tanh, which the thesis leaves out
    appearing_share: float = 0.90

    def emptying(self, in_stomach: float) -> float:
        openness = np.tanh(2.5 * (in_stomach - self.slows_at) / (1 - self.slows_at)) + 1
        if self.recovers_at is not None:
            openness += 1 - np.tanh(2.5 * (in_stomach - self.recovers_at) / self.recovers_at)
        span = self.fastest_emptying - self.slowest_emptying
        return self.slowest_emptying + span / 2 * openness


@cache
def _unit_meal(gut: Gut, minutes: int) -> np.ndarray:
    """The share of a meal that appears per minute. It is the same for meals of every size."""

    def slope(_: float, state: np.ndarray) -> list[float]:
        solid, liquid, intestine = state
        ground, emptied = gut.fastest_emptying * solid, gut.emptying(solid + liquid) * liquid
        return [-ground, ground - emptied, emptied - gut.absorption * intestine]

    solved = solve_ivp(
        slope, (0, minutes), [1, 0, 0], "LSODA", np.arange(minutes), rtol=1e-9, atol=1e-14
    )
    return gut.appearing_share * gut.absorption * solved.y[2].clip(min=0)


def glucose_appearance(carbs_g: np.ndarray, weight_kg: float, gut: Gut | None = None) -> np.ndarray:
    """Ra in mg/kg/min at each minute, from the grams eaten at each minute."""
    curve, appearance = _unit_meal(gut or Gut(), len(carbs_g)), np.zeros(len(carbs_g))
    for minute in np.flatnonzero(carbs_g):
        appearance[minute:] += 1000 * carbs_g[minute] / weight_kg * curve[: len(curve) - minute]
    return appearance
