"""Yang et al. 2020: glucose in 30 and 60 minutes, by a multi-scale LSTM for each patient."""

from glyco_pipeline.prepare.splits import Fold
from glyco_pipeline.settings.sections import Folds
from glyco_pipeline.studies.base import Context, Study, on_first_use
from glyco_pipeline.studies.forecast import settings


def _each_patient_alone(group_of: dict[str, str], folds: Folds, context: Context) -> list[Fold]:
    return [Fold(patient, [patient], [patient]) for patient in sorted(group_of)]


STUDY = Study(
    name=settings.NAME,
    question="What will glucose be in 30 and in 60 minutes?",
    revision=1,
    settings=settings.Forecast,
    published=settings.PUBLISHED,
    train=on_first_use(__name__, "fitting.train"),
    predict=on_first_use(__name__, "applying.predict"),
    evaluate=on_first_use(__name__, "evaluation.evaluate"),
    report=on_first_use(__name__, "report.build_page"),
    quality=on_first_use(__name__, "evaluation.quality"),
    quality_name="negative RMSE in mg/dL, averaged over the horizons",
    summarize=on_first_use(__name__, "evaluation.summarize"),
    folds=_each_patient_alone,
    question_settings=("horizons_min",),
    is_alarm=False,
    extra_tables=("doses",),
    streams=lambda own: own.streams,
)
