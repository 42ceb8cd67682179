"""Tziavaras 2024: at 20:00, a low tonight? From glucose, simulated physiology and attention."""

from collections import Counter

from glyco_pipeline.prepare.splits import Fold, patient_folds
from glyco_pipeline.readers.files import POOLED_ID
from glyco_pipeline.settings.sections import Folds
from glyco_pipeline.studies.base import Context, Study, on_first_use
from glyco_pipeline.studies.bedtime import settings


def _folds(group_of: dict[str, str], folds: Folds, context: Context) -> list[Fold]:
    """Patients left out, and then the thesis's split, which also scores the second cohort."""
    apart = {group_of[one] for one in group_of if context.settings.is_in_second_cohort(one)}
    first = {patient: group for patient, group in group_of.items() if group not in apart}
    second = [patient for patient in group_of if context.settings.is_in_second_cohort(patient)]
    # Somebody's later nights can be among the earlier ones of an id that shares their trace.
    sizes = Counter(first.values())
    alone = [patient for patient, group in first.items() if sizes[group] == 1]
    in_time = Fold(POOLED_ID, sorted(first), sorted(alone + second))  # no patient has that name
    return patient_folds(first, folds, context.seed) + [in_time] * in_time.is_time_split


STUDY = Study(
    name=settings.NAME,
    question="At bedtime: will there be a low tonight?",
    revision=1,
    settings=settings.Bedtime,
    published=settings.PUBLISHED,
    train=on_first_use(__name__, "fitting.train"),
    predict=on_first_use(__name__, "applying.predict"),
    evaluate=on_first_use(__name__, "evaluation.evaluate"),
    report=on_first_use(__name__, "report.build_page"),
    quality=on_first_use(__name__, "evaluation.quality"),
    quality_name="ROC AUC over nights",
    summarize=on_first_use(__name__, "evaluation.summarize"),
    folds=_folds,
    fold_settings=("second_cohort",),
    question_settings=settings.QUESTION,
    is_alarm=False,
    extra_tables=("doses", "physiology"),
    streams=lambda own: own.streams,
    caveat=lambda own: own.caveat,
)
