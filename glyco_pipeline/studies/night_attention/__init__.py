"""Geetha and Shieh 2026: a night low within 30 to 120 minutes, by an LSTM with attention."""

from glyco_pipeline.studies import alarms, nights
from glyco_pipeline.studies.base import Study
from glyco_pipeline.studies.night_attention import evaluation, models, report, settings

STUDY = Study(
    name=settings.NAME,
    question="Will there be a night low within 30 to 120 minutes?",
    revision=1,
    settings=settings.NightAttention,
    published=settings.PUBLISHED,
    train=models.train,
    predict=models.predict,
    baselines=alarms.baselines,
    evaluate=evaluation.evaluate,
    report=report.build_page,
    quality=nights.quality,
    quality_name=nights.QUALITY_NAME,
    summarize=nights.summarize,
    question_settings=settings.QUESTION,
)
