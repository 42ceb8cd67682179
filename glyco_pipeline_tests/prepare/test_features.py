import numpy as np
import pandas as pd
import pytest

from glyco_pipeline.prepare.clinical_columns import encode, fit_encoding
from glyco_pipeline.prepare.features import glucose_features

# Mean 95. Deviations 25, 15, -5, -15, -20. Steps -10, -20, -10, -5, whose mean is -11.25.
WINDOW = np.array([[120.0, 110, 90, 80, 75]])


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("CV", 100 * (1500 / 4) ** 0.5 / 95),
        ("LI", (100 + 400 + 100 + 25) / 5),
        ("CONGA-1", ((1.25**2 + 8.75**2 + 1.25**2 + 6.25**2) / 4) ** 0.5),
        ("Minimum", 75),
        ("DLV", 80 - 75),
        ("ALV", -5 - -10),
        ("LC", (-10 * 25 - 5 * 15 + 5 * -15 + 10 * -20) / 250),
    ],
)
def test_features_by_hand(name, expected):
    assert glucose_features(WINDOW)[name].item() == pytest.approx(expected)


def test_lbgi_on_the_anchors_of_its_scale():
    """The risk is built to be 100 at 20 mg/dL and 0 at 112.5; above that it counts as high."""
    windows = np.array([[20.0] * 4, [112.5] * 4, [600] * 4, [20, 112.5, 600, 180]])
    assert list(glucose_features(windows)["LBGI"]) == pytest.approx([100, 0, 0, 25], abs=0.1)


def test_clinical_blanks_are_filled_from_training_patients_only():
    rows = [("a", 20, "f"), ("b", 30, "m"), ("c", 70, "m"), ("held", None, None), ("old", 99, "x")]
    wide = pd.DataFrame(rows, columns=["patient_id", "number", "category"])
    clinical = pd.concat(
        [wide.assign(name="age", category=None), wide.assign(name="sex", number=np.nan)]
    )
    encoding = fit_encoding(clinical[clinical["patient_id"].isin(["a", "b", "c"])])
    table = encode(clinical, encoding, pd.Series(["a", "held", "absent", "old"]))
    assert table.to_dict("list") == {
        "clinical: age": [20, 30, 30, 99],
        "clinical: sex = m": [0, 1, 1, 0],
    }
