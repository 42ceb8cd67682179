"""Invented tables in the shapes of MetaboNet, GluPredKit and BabelBetes."""

import numpy as np
import pandas as pd

START = pd.Timestamp("2024-03-01 00:00")


def slots(person, study="Loop", count=288, seed=0, **columns):
    """0.1 U of basal in each slot; a meal of 40 g and a bolus of 4 U at 01:00."""
    is_meal = np.arange(count) == 12
    rows = {
        "source_file": study,
        "id": person,
        "date": pd.date_range(START, periods=count, freq="5min"),
        "CGM": np.random.default_rng(seed).integers(80, 200, count).astype(float),
        "basal": 0.1,
        "bolus": np.where(is_meal, 4.0, 0.0),
        "insulin": np.where(is_meal, 4.1, 0.1),
        "carbs": np.where(is_meal, 40.0, np.nan),
        "is_test": np.arange(count) >= count - 48,
        "weight": 154.0,
        "ethnicity": "not read",
    }
    return pd.DataFrame(rows | columns)


def parquet(*people, **options):
    return pd.concat(people).to_parquet(index=False, **options)


def glupredkit_csv(*people):
    columns = ["carbs", "date", "id", "CGM", "insulin", "is_test", "basal", "bolus"]
    return pd.concat(people).filter(columns).to_csv(index=False)
