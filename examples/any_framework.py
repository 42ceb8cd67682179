"""A model that stores itself, as one in PyTorch or JAX would. Here it is least squares.

Run with: glyco run RAW --home H --model examples/any_framework.py:least_squares
"""

import numpy as np

import glyco_pipeline as glyco


class LeastSquares:
    def fit(self, inputs, targets):
        self.weights = np.linalg.lstsq(np.c_[inputs, np.ones(len(inputs))], targets)[0]

    def predict(self, inputs):
        return inputs @ self.weights[:-1] + self.weights[-1]

    def save(self, folder):
        np.save(folder / "weights.npy", self.weights)

    def load(self, folder):
        self.weights = np.load(folder / "weights.npy")


least_squares = glyco.Forecast(LeastSquares(), inputs=["insulin", "meals", "clock"])
