"""The studies. A new one is a module that defines a `Study`, and a line here."""

from glyco_pipeline.studies import (
    bedtime,
    day_night,
    early_warning,
    forecast,
    night_attention,
    night_features,
)

STUDIES = {
    module.STUDY.name: module.STUDY
    for module in (day_night, night_features, night_attention, forecast, bedtime, early_warning)
}
