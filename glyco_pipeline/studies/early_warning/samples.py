"""Each patient's inputs and training targets, slot by slot."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from glyco_pipeline.prepare import history
from glyco_pipeline.prepare.doses import amounts_on_grid
from glyco_pipeline.prepare.on_board import on_board_features
from glyco_pipeline.prepare.windows import is_beyond, is_prediction_slot
from glyco_pipeline.scoring.timeline import Timeline
from glyco_pipeline.settings.sections import EVENTS, Preparation
from glyco_pipeline.store.warehouse import Cohort
from glyco_pipeline.studies.early_warning.settings import EarlyWarning

# The first outputs, for each event in turn. Any auxiliary ones follow.
OUTPUTS = ("last_chance", "episode", "crossing")
_SLOW_STEP = 3
_FORECAST_SLOTS = (1, 2, 3, 4, 6, 9)
_FORECAST_CUTS = (-0.045, -0.018, 0, 0.018, 0.045)  # log change in one slot; wider further ahead


@dataclass(frozen=True)
class Patient:
    slots: pd.DataFrame
    doses: dict[str, pd.Series]  # boluses and meals on the same grid

    @property
    def is_predicted(self) -> np.ndarray:
        return is_prediction_slot(self.slots)


def patients_of(cohort: Cohort) -> Iterator[tuple[str, Patient]]:
    boluses, meals = cohort.table("boluses"), cohort.table("meals")
    for patient, slots in cohort.table("slots").groupby("patient_id"):
        slots = slots.reset_index(drop=True)
        given, eaten = (rows[rows["patient_id"] == patient] for rows in (boluses, meals))
        spans = given["start_time"], given["end_time"]
        doses = {
            "bolus": amounts_on_grid(slots["time"], *spans, given["dose_u"]),
            "meal": amounts_on_grid(slots["time"], eaten["time"], eaten["time"], eaten["carbs_g"]),
        }
        yield patient, Patient(slots, doses)


def slow_copy(observed: pd.Series) -> pd.Series | None:
    """The trace as a 15-minute sensor would have taken it; None if it is one already."""
    is_known = observed.notna()
    if (is_known & is_known.shift(fill_value=False)).sum() < is_known.sum() / 2:
        return None
    return observed.where(np.arange(len(observed)) % _SLOW_STEP == 0)


def input_table(
    patient: Patient, observed: pd.Series, preparation: Preparation, settings: EarlyWarning
) -> pd.DataFrame:
    """Columns are named GROUP.FEATURE. What is unknown is zero."""
    builders = {
        "recent": lambda: history.recent_features(observed, preparation),
        "hours": lambda: history.hours_features(observed, preparation),
        "clock": lambda: history.clock_features(patient.slots["time"]),
        "personal": lambda: history.personal_features(observed, preparation),
        "on_board": lambda: {
            key: values
            for name, amounts in patient.doses.items()
            for key, values in on_board_features(name, amounts).items()
        },
    }
    columns = {
        f"{group}.{name}": values
        for group, build in builders.items()
        if group == "recent" or group in settings.inputs
        for name, values in build().items()
    }
    return pd.DataFrame(columns).fillna(0).astype(np.float32)


def _auxiliary_targets(truth: pd.Series, preparation: Preparation) -> list[pd.Series]:
    """A forecast as yes-or-no questions, and episodes beyond limits that are easier to reach.

    There are few episodes to learn from, but every slot says how glucose moves.
    """
    targets = [
        np.log(truth.shift(-slots) / truth) > cut * slots**0.8
        for slots in _FORECAST_SLOTS
        for cut in _FORECAST_CUTS
    ]
    for slots in (3, 5):
        run = truth.shift(-slots - 2).rolling(3)
        targets += [run.max() < preparation.hypo_mg_dl + margin for margin in (0, 10, 20)]
        targets += [run.min() > preparation.hyper_mg_dl + margin for margin in (-20, 0, 20)]
    return targets


def target_table(
    patient: Patient,
    observed: pd.Series,
    grounds: dict[str, Timeline],
    preparation: Preparation,
    settings: EarlyWarning,
) -> tuple[np.ndarray, np.ndarray]:
    """The targets, and which slots have the truth for them.

    An alarm with just enough notice counts as fully as an earlier one, and is far surer. So the
    first target is an episode that starts at the *last chance* to warn of it.
    """
    truth, rules = patient.slots["truth_mg_dl"], settings.rules
    # A slower sensor gets fewer chances, so its last one comes earlier.
    width = np.where(
        observed.shift().isna(), max(settings.target_slots, _SLOW_STEP), settings.target_slots
    )
    latest = np.minimum(rules.min_lead_slots + width - 1, rules.max_lead_slots)
    targets = []
    for event in EVENTS:
        lead, beyond = (
            grounds[event].lead,
            pd.Series(is_beyond(truth.to_numpy(), event, preparation)),
        )
        crossings = beyond[::-1].rolling(preparation.horizon_slots, min_periods=1).max()[::-1]
        targets += [
            (lead >= rules.min_lead_slots) & (lead <= latest),
            lead <= rules.max_lead_slots,
            crossings.shift(-1) > 0,
        ]
    if settings.has_auxiliary_targets:
        targets += _auxiliary_targets(truth, preparation)
    ahead = max(rules.max_lead_slots + rules.run_slots - 1, preparation.horizon_slots)
    has_truth = truth.notna().rolling(ahead + 1).min().shift(-ahead) == 1
    return np.column_stack(targets).astype(np.int32), (has_truth & observed.notna()).to_numpy()
