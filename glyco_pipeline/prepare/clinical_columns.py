"""Turn the clinical table into model columns, with blanks filled from training patients only."""

import re
from typing import Any

import pandas as pd

from glyco_pipeline.errors import InputError

Encoding = list[dict[str, Any]]
_WEIGHT = r"(body)?(weight|mass|wt)(in)?(?P<unit>kgs?|kilograms|lbs?|pounds)?"
_KG_PER_POUND = 0.45359237
_LIGHTEST_KG, _HEAVIEST_KG = 5, 400


def body_weights(clinical: pd.DataFrame, file_name: str) -> dict[str, float]:
    """Kilograms by patient, from the first column called weight, weight_kg, weight_lb or alike."""
    for name, rows in clinical.groupby("name", sort=False):
        header = re.fullmatch(_WEIGHT, re.sub("[^a-z]", "", name.lower()))
        if header and "number" in rows:
            rows = rows.dropna(subset="number")
            is_pounds = (header["unit"] or "kg").startswith(("lb", "pound"))
            kilograms = rows["number"] * (_KG_PER_POUND if is_pounds else 1)
            for row in rows[~kilograms.between(_LIGHTEST_KG, _HEAVIEST_KG)].itertuples():
                raise InputError(
                    f"{file_name}, line {row.source_line}: {row.number:g} in column {name!r} is "
                    f"not a body weight of {_LIGHTEST_KG} to {_HEAVIEST_KG} kg; correct or empty it"
                )
            return dict(zip(rows["patient_id"], kilograms, strict=True))
    return {}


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
        for label in column["classes"]:
            columns[f"clinical: {name} = {label}"] = (category == label).to_numpy(float)
    return pd.DataFrame(columns, index=patients.index)
