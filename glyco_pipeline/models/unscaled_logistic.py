"""A logistic regression that is penalized on z-scores, and needs no scaler to predict."""

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler

from glyco_pipeline.store.model_files import Arrays


def fit_unscaled(
    values: np.ndarray, labels: np.ndarray, strength: float, weights: np.ndarray | None = None
) -> Arrays:
    """Logistic regression on z-scores, as a model of the values themselves."""
    scaler = StandardScaler().fit(values)
    fitted = LogisticRegression(C=strength, max_iter=1000)
    fitted.fit(scaler.transform(values), labels, weights)
    slopes = fitted.coef_[0] / scaler.scale_
    return {"coefficients": slopes, "intercept": fitted.intercept_ - slopes @ scaler.mean_}
