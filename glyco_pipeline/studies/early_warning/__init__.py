"""Our own study: the earliest alarm that is rarely false."""

from typing import Any

import pandas as pd

from glyco_pipeline.store.warehouse import Cohort
from glyco_pipeline.studies.base import Study
from glyco_pipeline.studies.early_warning import applying, fitting, report, settings
from glyco_pipeline.tasks.alarm import CalibratedAlarmTask
from glyco_pipeline.tasks.base import Model


class DenseEnsemble(Model):
    decision_settings = settings.DECISION

    def fit(self, cohort: Cohort) -> list[dict[str, Any]]:
        return fitting.train(self, cohort)

    def predict(self, cohort: Cohort, with_rivals: bool) -> pd.DataFrame:
        return applying.predict(self, cohort)


STUDY = Study(
    name=settings.NAME,
    question="Will a low or a high begin in 15 to 45 minutes?",
    task=CalibratedAlarmTask,
    model=DenseEnsemble,
    chapter=report.chapter,
    settings=settings.EarlyWarning,
    training_revision=1,
    scoring_revision=2,
)
