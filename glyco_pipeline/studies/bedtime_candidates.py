"""The models of glucose alone that may become `bedtime`'s own, and the validation that chooses."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.metrics import log_loss, roc_auc_score
from sklearn.model_selection import GroupKFold, KFold

from glyco_pipeline.errors import GlycoError
from glyco_pipeline.models import training
from glyco_pipeline.models.backend import keras
from glyco_pipeline.models.estimators import youden_threshold
from glyco_pipeline.models.unscaled_logistic import fit_unscaled
from glyco_pipeline.prepare import bedtime_features as features
from glyco_pipeline.settings.sections import SLOTS_PER_DAY
from glyco_pipeline.store.model_files import Arrays, Part
from glyco_pipeline.studies import bedtime_network as network
from glyco_pipeline.studies.bedtime_settings import INPUTS, NAME, Bedtime
from glyco_pipeline.tasks.bedtime import BedtimeTask, Nights, risk_columns

DESCRIPTIONS = {
    "glucose": "logistic regression on glucose at bedtime",
    "day": "logistic regression on the last 24 hours",
    "history": "logistic regression on the last 24 hours and the person's recent nights",
    "cgm_network": "the thesis's network on its glucose branch alone",
}
_FEATURES = {"glucose": features.NOW, "day": features.DAY, "history": features.HISTORY}
_STRENGTH = 0.03  # scikit-learn's C. It matters only while there are a few hundred nights.
_REFITS = 40


@dataclass(frozen=True)
class Regression:
    names: tuple[str, ...]
    seed: int
    recipe = "bedtime_features"

    def inputs(self, arrays: Arrays, nights: Nights) -> np.ndarray:
        return nights.rows[list(self.names)].to_numpy(float)

    def fit(self, nights: Nights, is_final: bool) -> Arrays:
        """The final one is also refitted with people and nights weighted at random."""
        values, rng = self.inputs({}, nights), np.random.default_rng(self.seed)
        person, people = pd.factorize(nights.rows["patient_id"])
        fits = [fit_unscaled(values, nights.labels, _STRENGTH)]
        for _ in range(_REFITS * is_final):
            # Weights, unlike draws, never leave a small cohort without a low.
            weights = rng.exponential(size=len(people))[person] * rng.exponential(size=len(person))
            fits.append(fit_unscaled(values, nights.labels, _STRENGTH, weights / weights.mean()))
        return {key: np.stack([fit[key] for fit in fits]) for key in fits[0]}

    def risk(self, arrays: Arrays, nights: Nights) -> Arrays:
        # Not a matrix product, whose rounding depends on the number of rows.
        logits = (self.inputs(arrays, nights)[:, None] * arrays["coefficients"]).sum(axis=2)
        risks = expit(logits + arrays["intercept"][:, 0])
        return risk_columns(risks[:, 0], risks)

    def in_keras(self, arrays: Arrays) -> tuple[Any, dict[str, Any]]:
        inputs, layer = keras.Input((len(self.names),)), keras.layers.Dense(1, "sigmoid")
        model = keras.Model(inputs, layer(inputs))
        layer.set_weights([arrays["coefficients"][0][:, None], arrays["intercept"][0]])
        return model, {"units": "unscaled", "features": self.names}


@dataclass(frozen=True)
class CgmNetwork:
    """Gaps are straight lines, so that its file need not hold anybody's readings."""

    settings: Bedtime
    seed: int
    most_nights: int
    recipe = "bedtime_cgm"

    @property
    def trial(self) -> network.Trial:
        """The middle of the search's lists. A search of its own would flatter its validation."""
        space = network.search_space(self.settings)
        return {name: values[(len(values) - 1) // 2] for name, values in space.items()}

    def _series(self, nights: Nights) -> Arrays:
        unused = dict.fromkeys(INPUTS, np.zeros((len(nights.rows), self.settings.night_slots)))
        return unused | {"cgm": features.without_gaps(nights.series["cgm"])}

    def inputs(self, arrays: Arrays, nights: Nights) -> np.ndarray:
        return network.network_inputs(self._series(nights), arrays, self.settings)

    def fit(self, nights: Nights, is_final: bool) -> Arrays:
        order = np.random.default_rng(self.seed).permutation(len(nights.rows))
        nights = nights.where(order < self.most_nights)
        z_scores = network.fit_z_scores(self._series(nights), self.settings)
        inputs = self.inputs(z_scores, nights)
        return z_scores | network.fit_network(
            inputs, nights.labels, ["cgm"], self.trial, self.settings, self.seed
        )

    @staticmethod
    def _weights(arrays: Arrays) -> Arrays:
        return {k: v for k, v in arrays.items() if not k.startswith(network.Z_SCORES)}

    def risk(self, arrays: Arrays, nights: Nights) -> Arrays:
        weights, inputs = self._weights(arrays), self.inputs(arrays, nights)
        return network.network_risk(weights, inputs, self.trial, self.settings, self.seed, ["cgm"])

    def in_keras(self, arrays: Arrays) -> tuple[Any, dict[str, Any]]:
        weights = self._weights(arrays)
        return network.network_in_keras(weights, arrays, self.trial, self.settings, self.seed)


def learner_of(candidate: str, task: BedtimeTask) -> Regression | CgmNetwork:
    if candidate in _FEATURES:
        return Regression(_FEATURES[candidate], task.seed)
    return CgmNetwork(task.settings, task.seed, max(2, task.training.max_windows // SLOTS_PER_DAY))


def validation_folds(groups: pd.Series, count: int) -> list[np.ndarray]:
    """Masks of the nights held out: whole people, or stretches of time if there is one person."""
    if (people := groups.nunique()) > 1:
        splits = GroupKFold(min(count, people)).split(groups, groups=groups)
    else:
        splits = KFold(min(count, len(groups))).split(groups)
    return [np.isin(np.arange(len(groups)), held) for _, held in splits]


def _held_out_risk(
    learner: Regression | CgmNetwork, nights: Nights, folds: list[np.ndarray]
) -> np.ndarray:
    def judge(is_held: np.ndarray) -> np.ndarray:
        seen = nights.where(~is_held)
        if np.ptp(seen.labels) == 0:  # nothing to learn but the rate, which is never quite 0 or 1
            return np.full(is_held.sum(), (seen.labels.sum() + 1) / (len(seen.labels) + 2))
        return learner.risk(learner.fit(seen, False), nights.where(is_held))["probability"]

    risk = np.zeros(len(nights.rows))
    for is_held, values in zip(folds, training.side_by_side(judge, folds), strict=True):
        risk[is_held] = values
    return risk


def choose(nights: Nights, groups: pd.Series, task: BedtimeTask) -> Part:
    """The candidate with the least cross-entropy on nights held out, fitted to all the nights.

    `groups` says whose each night is. The threshold too comes from the risks of held-out nights.
    """
    labels, folds = nights.labels, validation_folds(groups, task.settings.validation_folds)
    risks = {
        name: _held_out_risk(learner_of(name, task), nights, folds)
        for name in task.settings.candidates
    }
    losses = {name: log_loss(labels, r) for name, r in risks.items() if np.isfinite(r).all()}
    if not losses:
        raise GlycoError("the only candidate diverged; lower bedtime.learning_rates")
    best = min(losses, key=losses.__getitem__)
    held_out = "people" if groups.nunique() > 1 else "stretches of time"
    why = f"yes: least loss on {len(labels):,} nights, in {len(folds)} folds of {held_out} left out"
    validation = [
        {
            "candidate": name,
            "model": DESCRIPTIONS[name],
            "validation_loss": loss,
            "validation_auc": roc_auc_score(labels, risks[name]),
            "chosen": why if name == best else "no",
        }
        for name, loss in losses.items()
    ]
    info = {"model": NAME, "candidate": best, "threshold": youden_threshold(labels, risks[best])}
    return Part(info | {"validation": validation}, learner_of(best, task).fit(nights, True))
