"""How far new glucose data has moved from what a model was trained on."""

import numpy as np
import pandas as pd

# Fixed clinical bands, so that histograms made at different times can be compared.
_EDGES = {
    "glucose": [-np.inf, 54, 70, 100, 140, 180, 250, np.inf],
    "change_in_15_min": [-np.inf, -30, -15, -5, 5, 15, 30, np.inf],
}
_FLOOR = 1e-4  # an empty band would make the index infinite


def histograms(slots: pd.DataFrame) -> dict[str, list[int]]:
    glucose = slots["observed_mg_dl"].where(slots["is_kept"])
    values = {"glucose": glucose, "change_in_15_min": glucose.groupby(slots["patient_id"]).diff(3)}
    return {
        name: np.histogram(values[name].dropna(), edges)[0].tolist()
        for name, edges in _EDGES.items()
    }


def stability_index(expected: list[int], found: list[int]) -> float:
    """The population stability index: 0 for equal shares; above 0.25 is usually called a shift."""
    old, new = (np.maximum(np.divide(counts, sum(counts)), _FLOOR) for counts in (expected, found))
    return float(((new - old) * np.log(new / old)).sum())
