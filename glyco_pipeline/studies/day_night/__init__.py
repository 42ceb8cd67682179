"""Mansour, Amroun and Habbas 2025: a low or a high within 30 minutes, by day and by night."""

from glyco_pipeline.studies import alarms
from glyco_pipeline.studies.base import Study
from glyco_pipeline.studies.day_night import models, report, settings

STUDY = Study(
    name=models.NAME,
    question="Will glucose be low or high within 30 minutes, by day and by night?",
    revision=1,
    settings=settings.DayNight,
    published=settings.PUBLISHED,
    train=models.train,
    predict=models.predict,
    baselines=alarms.baselines,
    evaluate=alarms.evaluate,
    report=report.build_page,
    quality=alarms.quality,
    quality_name=alarms.QUALITY_NAME,
    summarize=alarms.summarize,
)
