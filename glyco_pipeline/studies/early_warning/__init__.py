"""Our own study: the earliest alarm that is rarely false."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

from glyco_pipeline.studies import alarms
from glyco_pipeline.studies.base import Study
from glyco_pipeline.studies.early_warning import report, settings


def _on_first_use(module: str, function: str) -> Callable[..., Any]:
    """These modules import TensorFlow or SciPy."""
    return lambda *arguments: getattr(import_module(f"{__name__}.{module}"), function)(*arguments)


STUDY = Study(
    name=settings.NAME,
    question="Will a low or a high begin in 15 to 45 minutes?",
    revision=1,
    settings=settings.EarlyWarning,
    published={},
    train=_on_first_use("fitting", "train"),
    predict=_on_first_use("applying", "predict"),
    baselines=alarms.baselines,
    evaluate=_on_first_use("evaluation", "evaluate"),
    report=report.build_page,
    quality=_on_first_use("evaluation", "quality"),
    quality_name="mean average precision of timely warnings",
    summarize=alarms.summarize,
    question_settings=("notice_min",),
    decision_settings=settings.DECISION,
)
