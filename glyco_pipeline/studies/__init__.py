"""The built-in studies, one module each. Users bring their own through `user_models`."""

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
