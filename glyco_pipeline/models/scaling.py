"""Turn windows of mg/dL into network inputs. A scaler is plain numbers, stored with its model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.preprocessing import MinMaxScaler, StandardScaler

from glyco_pipeline.models.backend import keras


def _features(windows: np.ndarray, kind: str, limit_mg_dl: float) -> np.ndarray:
    if kind == "min_max":
        return windows[..., None].astype(np.float32)
    # Under min-max a fall of 5 mg/dL is about 0.01 and a missing slot looks like a deep low.
    # So show the log distance from the limit, its change, and which slots are missing.
    is_known = windows > 0
    distance = np.log(np.where(is_known, windows, limit_mg_dl) / limit_mg_dl)
    change = np.zeros_like(distance)
    change[:, 1:] = np.diff(distance) * (is_known[:, 1:] & is_known[:, :-1])
    return np.stack([distance, change, ~is_known], axis=-1).astype(np.float32)


@dataclass(frozen=True)
class Scaler:
    kind: str  # min_max, or distance_and_change
    limit_mg_dl: float
    factor: list[float]
    offset: list[float]

    def transform(self, windows: np.ndarray) -> np.ndarray:
        """[windows, steps] in mg/dL to [windows, steps, features]."""
        features = _features(windows, self.kind, self.limit_mg_dl)
        return (features * self.factor + self.offset).astype(np.float32)

    def in_keras(self, windows: Any) -> Any:
        """`transform` for a Keras tensor, so that an exported network takes mg/dL."""
        ops, features = keras.ops, keras.ops.expand_dims(windows, -1)
        if self.kind != "min_max":
            is_known = ops.cast(features > 0, "float32")
            distance = ops.log(features / self.limit_mg_dl * is_known + (1 - is_known))
            change = (distance[:, 1:] - distance[:, :-1]) * is_known[:, 1:] * is_known[:, :-1]
            change = keras.layers.ZeroPadding1D((1, 0))(change)
            features = ops.concatenate([distance, change, 1 - is_known], axis=-1)
        return keras.layers.Rescaling(self.factor, self.offset)(features)


def fit_scaler(windows: np.ndarray, kind: str, limit_mg_dl: float) -> Scaler:
    features = _features(windows, kind, limit_mg_dl)
    rows = features.reshape(-1, features.shape[-1]).astype(float)
    if kind == "min_max":
        fitted = MinMaxScaler().fit(rows)
        return Scaler(kind, limit_mg_dl, fitted.scale_.tolist(), fitted.min_.tolist())
    # Not centred: zero must stay "at the limit", "steady" and "not missing".
    spread = StandardScaler(with_mean=False).fit(rows[:, :2]).scale_
    return Scaler(kind, limit_mg_dl, [*(1 / spread).tolist(), 1.0], [0.0] * 3)
