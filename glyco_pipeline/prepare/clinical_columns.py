"""Turn the clinical table into model columns, with blanks filled from training patients only."""

from typing import Any

import pandas as pd

Encoding = list[dict[str, Any]]


def fit_encoding(clinical: pd.DataFrame) -> Encoding:
    """For each column: its median, or its commonest class and the classes to indicate."""
    encoding: Encoding = []
    for name, rows in clinical.groupby("name", sort=False):
        if rows["number"].nunique() > 1:
            encoding.append({"name": name, "median": float(rows["number"].median())})
        elif len(classes := sorted(rows["category"].dropna().unique())) > 1:
            encoding.append(
                {
                    "name": name,
                    "commonest": rows["category"].mode()[0],
                    "classes": classes[1:] if len(classes) == 2 else classes,
                }
            )
    return encoding


def encode(clinical: pd.DataFrame, encoding: Encoding, patients: pd.Series) -> pd.DataFrame:
    """One row for each entry of `patients`."""
    columns = {}
    for column in encoding:
        name = column["name"]
        values = clinical[clinical["name"] == name].set_index("patient_id").reindex(patients)
        if "median" in column:
            columns[f"clinical: {name}"] = values["number"].fillna(column["median"]).to_numpy()
            continue
        category = values["category"].astype(object).fillna(column["commonest"])
        for one in column["classes"]:
            columns[f"clinical: {name} = {one}"] = (category == one).to_numpy(float)
    return pd.DataFrame(columns, index=patients.index)
