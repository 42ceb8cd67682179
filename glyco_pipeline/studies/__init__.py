"""The studies. A new one is a module that defines a `Study`, and a line here."""

from glyco_pipeline.studies import day_night, early_warning, night_attention, night_features

STUDIES = {
    study.name: study
    for study in (day_night.STUDY, night_features.STUDY, night_attention.STUDY, early_warning.STUDY)
}
