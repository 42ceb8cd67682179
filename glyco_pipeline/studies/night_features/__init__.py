"""Berikov et al. 2022: a night low in 15 or 30 minutes, from eight features."""

from glyco_pipeline.prepare.splits import Fold, patient_folds
from glyco_pipeline.settings.sections import Folds
from glyco_pipeline.studies import alarms, nights
from glyco_pipeline.studies.base import Context, Study
from glyco_pipeline.studies.night_features import evaluation, models, report, settings


def _grouped_folds(group_of: dict[str, str], folds: Folds, context: Context) -> list[Fold]:
    """The paper's ten folds, in a cohort of any size that has the patients for them."""
    grouped = Folds(leave_one_out_up_to=folds.count, count=folds.count)
    return patient_folds(group_of, grouped, context.seed)


STUDY = Study(
    name=settings.NAME,
    question="Will there be a night low in 15 or 30 minutes?",
    revision=1,
    settings=settings.NightFeatures,
    published=settings.PUBLISHED,
    train=models.train,
    predict=models.predict,
    baselines=alarms.baselines,
    evaluate=evaluation.evaluate,
    report=report.build_page,
    quality=nights.quality,
    quality_name=nights.QUALITY_NAME,
    summarize=nights.summarize,
    folds=_grouped_folds,
    question_settings=settings.QUESTION,
    folds_use_clinical=True,
)
