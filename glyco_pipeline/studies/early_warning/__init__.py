"""Our own study: the earliest alarm that is rarely false."""

from glyco_pipeline.studies import alarms
from glyco_pipeline.studies.base import Study, on_first_use
from glyco_pipeline.studies.early_warning import report, settings

STUDY = Study(
    name=settings.NAME,
    question="Will a low or a high begin in 15 to 45 minutes?",
    revision=1,
    settings=settings.EarlyWarning,
    published={},
    train=on_first_use(__name__, "fitting.train"),
    predict=on_first_use(__name__, "applying.predict"),
    baselines=alarms.baselines,
    evaluate=on_first_use(__name__, "evaluation.evaluate"),
    report=report.build_page,
    quality=on_first_use(__name__, "evaluation.quality"),
    quality_name="mean average precision of timely warnings",
    summarize=alarms.summarize,
    question_settings=("notice_min",),
    decision_settings=settings.DECISION,
)
