"""The `[day_night]` section of the settings."""

from pydantic import Field

from glyco_pipeline.settings.sections import NetworkSection


class DayNight(NetworkSection):
    """The multi-output LSTMs. What is left unset follows the profile."""

    max_epochs: int = Field(default=8, ge=1, description="Most passes over the training windows.")
    shared_units: int = Field(default=32, ge=1, description="Width of the shared LSTM.")
    head_units: int = Field(default=16, ge=1, description="Width of each horizon's two LSTMs.")
    decision_threshold: float = Field(
        default=0.5, gt=0, lt=1, description="An output above this says that the event is coming."
    )


PUBLISHED = {
    "shared_units": 128,
    "head_units": 64,
    "scaling": "min_max",
    "batch_size": 64,
    "max_epochs": 50,
    "far_window_fraction": 1.0,
}
