"""Train the networks so that each also predicts the patients whom it left out."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from glyco_pipeline.models import training
from glyco_pipeline.models.dense_network import DenseNetwork
from glyco_pipeline.models.layers import Weights
from glyco_pipeline.settings.sections import EVENTS
from glyco_pipeline.studies.early_warning.samples import OUTPUTS
from glyco_pipeline.studies.early_warning.settings import EarlyWarning

_STREAM_DROPOUT = 0.3


@dataclass(frozen=True)
class Chances:
    """The three outputs of one event."""

    last_chance: np.ndarray
    episode: np.ndarray
    crossing: np.ndarray

    @property
    def score(self) -> np.ndarray:
        """Were an alarm to sound now and be either timely or false: the chance of timely.

        The score neither rewards nor punishes a late alarm, so late episodes are left out.
        """
        return self.last_chance / (self.last_chance + 1 - self.episode).clip(min=1e-9)


def chances_of(outputs: np.ndarray, event: str) -> Chances:
    first = EVENTS.index(event) * len(OUTPUTS)
    return Chances(*outputs[:, first : first + len(OUTPUTS)].astype(float).T)


def assign_parts(
    groups: dict[str, str], lengths: dict[str, int], members: int
) -> dict[str, np.ndarray]:
    """For each slot, the member that leaves it out: by patient, or in time if they are too few."""
    distinct = sorted({groups[patient] for patient in lengths})
    if len(distinct) < members:
        return {patient: np.arange(size) * members // size for patient, size in lengths.items()}
    return {
        patient: np.full(size, distinct.index(groups[patient]) % members)
        for patient, size in lengths.items()
    }


def _disturbed(
    inputs: np.ndarray, columns: pd.Index, settings: EarlyWarning, rng: np.random.Generator
) -> np.ndarray:
    """Slow inputs would let a network recognise patients and days, and streams may be absent."""
    disturbed = inputs.copy()
    slow = np.flatnonzero(columns.str.startswith(("hours.", "personal.")))
    disturbed[:, slow] += settings.input_noise * rng.standard_normal(
        (len(inputs), len(slow)), np.float32
    )
    is_cgm_only = rng.random(len(inputs)) < _STREAM_DROPOUT
    for stream in ("bolus", "meal"):
        is_hidden = is_cgm_only | (rng.random(len(inputs)) < _STREAM_DROPOUT)
        disturbed[np.ix_(is_hidden, columns.str.contains(stream))] = 0
    return disturbed


def fit_member(
    network: DenseNetwork,
    inputs: np.ndarray,
    targets: np.ndarray,
    columns: pd.Index,
    settings: EarlyWarning,
    rng: np.random.Generator,
) -> tuple[Weights, list[float]]:
    """A fixed number of epochs, with the step size falling over the second half."""
    state, losses = training.initial_state(network.initial_weights(rng)), []
    for epoch in range(settings.epochs):
        rate = settings.learning_rate * min(1, 2 * (1 - epoch / settings.epochs)) ** 2
        samples = training.Samples(
            _disturbed(inputs, columns, settings, rng), targets, np.ones(len(inputs))
        )
        schedule = training.Schedule(rate, settings.batch_size, max_epochs=1, patience=1)
        state, loss = training.run_epoch(network, state, samples, schedule, rng)
        losses.append(loss)
    return training.weights_of(state), losses


def outputs(network: DenseNetwork, weights: Weights, inputs: np.ndarray) -> np.ndarray:
    """Without the auxiliary ones."""
    return training.predict(network, weights, inputs)[:, : len(EVENTS) * len(OUTPUTS)]
