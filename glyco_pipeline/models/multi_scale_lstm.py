"""The MS-LSTM of Yang et al. 2020.

Each of four variables is seen through three windows, and each window has an LSTM. A second LSTM
reads a variable's three summaries, from the longest window to the shortest. The fusion LSTM reads
all four of those, and two dense layers lead to the forecast.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from glyco_pipeline.models import layers
from glyco_pipeline.models.backend import keras
from glyco_pipeline.models.keras_network import SEED_SIZE, call_in_keras

VARIABLES, SCALES = 4, 3


@dataclass(frozen=True)
class MultiScaleLstm:
    lengths: tuple[int, ...]  # of the twelve windows: by scale, longest first, then by variable
    features: int
    branch_units: int
    fusion_units: int
    dense_units: tuple[int, ...]
    dropouts: tuple[float, ...]

    def initial_weights(self, rng: np.random.Generator) -> layers.Weights:
        units, widths = self.branch_units, [self.fusion_units, *self.dense_units, 1]
        return layers.stack_copies(
            {
                "window": [layers.lstm_weights(self.features, units, rng) for _ in self.lengths],
                "scales": [layers.lstm_weights(units, units, rng) for _ in range(VARIABLES)],
                "fusion": [layers.lstm_weights(VARIABLES * units, self.fusion_units, rng)],
                **{
                    f"dense{level}": [layers.dense_weights(*shape, rng)]
                    for level, shape in enumerate(pairwise(widths))
                },
            }
        )

    def noise_size(self, steps: int) -> int:
        return SEED_SIZE

    def logits(self, weights: dict[str, Any], inputs: Any, noise: Any = None) -> Any:
        return call_in_keras(self, weights, inputs, noise)

    def to_keras(self, weights: layers.Weights, steps: int) -> Any:
        """From [batch, steps, windows, features], each window at the end of its steps."""
        inputs = keras.Input((steps, len(self.lengths), self.features))
        summaries = [
            layers.stock_lstm(weights, "window", at, inputs[:, -length:, at])
            for at, length in enumerate(self.lengths)
        ]
        by_scale = [keras.ops.stack(summaries[at::VARIABLES], axis=1) for at in range(VARIABLES)]
        joined = [
            layers.stock_lstm(weights, "scales", at, variable, return_sequences=True)
            for at, variable in enumerate(by_scale)
        ]
        values = layers.stock_lstm(weights, "fusion", 0, keras.ops.concatenate(joined, axis=2))
        for level, rate in enumerate(self.dropouts):
            values = layers.stock_dense(weights, f"dense{level}", 0, values, "relu")
            values = keras.layers.Dropout(rate)(values)
        last = f"dense{len(self.dense_units)}"
        return keras.Model(inputs, layers.stock_dense(weights, last, 0, values))
