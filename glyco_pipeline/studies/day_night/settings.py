"""The `[day_night]` section of the settings."""

from typing import Literal

from pydantic import Field

from glyco_pipeline.settings import Section


class DayNight(Section):
    """The multi-output LSTMs. What is left unset follows the profile."""

    shared_units: int = Field(default=32, ge=1, description="Width of the shared LSTM.")
    head_units: int = Field(default=16, ge=1, description="Width of each horizon's two LSTMs.")
    dropout: float = Field(default=0.2, ge=0, le=0.9, description="After the first two LSTMs.")
    scaling: Literal["distance_and_change", "min_max"] = Field(
        default="distance_and_change", description="How mg/dL becomes network input."
    )
    learning_rate: float = Field(default=0.01, gt=0, description="Adam's step size.")
    batch_size: int = Field(default=256, ge=1, description="Windows in a training step.")
    max_epochs: int = Field(default=12, ge=1, description="Most passes over the training windows.")
    patience: int = Field(default=5, ge=1, description="Epochs without a gain before stopping.")
    validation_fraction: float = Field(
        default=0.3, gt=0, lt=1, description="Last share in time of each training patient."
    )
    far_from_limit_mg_dl: float = Field(
        default=40, ge=0, description="A reading farther than this from the limit is far."
    )
    far_window_fraction: float = Field(
        default=0.15, gt=0, le=1, description="Share of uneventful far windows drawn each epoch."
    )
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
