"""Recordings prepared in memory, as an alarm would meet them: no period is dropped."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any

import pandas as pd

from glyco_pipeline.prepare.doses import doses_on_grid
from glyco_pipeline.prepare.patient import prepare_patient
from glyco_pipeline.steps.extra_tables import simulate
from glyco_pipeline.store import contracts, warehouse
from glyco_pipeline.tasks.base import Tables, Task


@contextmanager
def live_cohort(
    recordings: Mapping[str, Tables], task: Task, weights_kg: Mapping[str, float | None]
) -> Iterator[warehouse.Cohort]:
    # An alarm cannot know how complete the rest of the night will be.
    preparation = task.preparation.model_copy(update={"max_missing_fraction": 1})

    def doses(patient: str) -> pd.DataFrame:
        return doses_on_grid(recordings[patient])

    @cache
    def physiology(patient: str) -> pd.DataFrame:
        weight = weights_kg.get(patient) or task.settings.default_weight_kg
        return simulate(doses(patient), weight, task.settings)

    with warehouse.connect(None) as connection:
        for patient, tables in recordings.items():
            prepared = prepare_patient(patient, tables["glucose"], tables["sleep"], preparation)
            for name, frame in (tables | prepared).items():
                warehouse.append(connection, name, contracts.to_arrow(name, frame))
        beside: dict[str, Any] = {"doses": doses, "physiology": physiology}
        yield warehouse.Cohort(connection, [*recordings], preparation, is_live=True, beside=beside)
