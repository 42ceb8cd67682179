"""A feed-forward network with many yes-or-no outputs."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from glyco_pipeline.models import layers
from glyco_pipeline.models.backend import tf


@dataclass(frozen=True)
class DenseNetwork:
    features: int
    units: int
    depth: int
    outputs: int
    dropout: float

    def initial_weights(self, rng: np.random.Generator) -> layers.Weights:
        widths = [self.features, *[self.units] * self.depth, self.outputs]
        return layers.stack_copies(
            {
                f"dense{level}": [layers.dense_weights(*shape, rng)]
                for level, shape in enumerate(pairwise(widths))
            }
        )

    def noise_size(self, steps: int) -> int:
        return self.depth * self.units

    def logits(self, weights: dict[str, Any], inputs: Any, noise: Any = None) -> Any:
        values = inputs[None]
        if noise is not None:
            masks = tf.reshape(
                layers.dropout_scale(noise, self.dropout), [self.depth, -1, self.units]
            )
        for level in range(self.depth):
            values = layers.dense(weights, f"dense{level}", values)
            values *= tf.sigmoid(values)
            if noise is not None:
                values *= masks[level]
        return layers.dense(weights, f"dense{self.depth}", values)[0]
