"""Yang et al. 2020: glucose in 30 and 60 minutes, by a multi-scale LSTM for each patient."""

from typing import Literal

from pydantic import Field

from glyco_pipeline.prepare.channels import SAFE_BASAL_DELAY_MIN
from glyco_pipeline.settings.sections import Count, Dropout, Horizons, TimeSplitSection
from glyco_pipeline.studies.base import Study
from glyco_pipeline.studies.forecast_chapter import chapter
from glyco_pipeline.studies.forecast_networks import MultiScaleNetworks
from glyco_pipeline.tasks.forecast import PersonalForecastTask

Stream = Literal["basal", "boluses", "meals"]


class MultiScale(TimeSplitSection):
    """The multi-scale LSTMs. What is left unset follows the profile."""

    validation_fraction: float = Field(
        default=0.1, gt=0, lt=1, description="Last share in time of the training data."
    )
    horizons_min: Horizons = Field(default=[30, 60], description="How far ahead to forecast.")
    streams: list[Stream] = Field(
        default=["basal", "boluses", "meals"],
        description="Inputs besides glucose. A patient who lacks one is not trained on or scored.",
    )
    unscored_readings: int = Field(
        default=12, ge=0, description="First testing readings that are not scored."
    )
    basal_delay_min: int = Field(
        default=60, ge=0, le=240, multiple_of=5, description="Basal is shown this much later."
    )
    outlier_sd: float = Field(
        default=4.5, gt=0, description="A reading is clipped this far from what was expected."
    )
    outlier_readings: int = Field(
        default=288, ge=60, le=2000, description="First readings, which fit the Gaussian process."
    )
    long_gap_slots: int = Field(
        default=12, ge=3, le=72, description="From this many missing slots, the fallbacks apply."
    )
    adaptive_constant: float = Field(
        default=68, gt=0, description="Missing slots at which yesterday has half the weight."
    )
    lowest_mg_dl: int = Field(default=40, ge=0, le=100, description="No forecast is lower.")
    highest_mg_dl: int = Field(default=400, ge=200, description="No forecast is higher.")
    interval_level: float = Field(
        default=0.9, gt=0, lt=1, description="The coverage that prediction intervals aim for."
    )
    scaling: Literal["change", "coefficients"] = Field(
        default="change", description="How values become network input and output."
    )
    pools_doses: bool = Field(
        default=True, description="Sum the longer dose windows into 10- and 15-minute steps."
    )
    trains_on_filled: bool = Field(
        default=True, description="Also train on windows in which a gap was filled."
    )
    fusion_units: int = Field(default=32, ge=1, description="Width of the fusion LSTM.")
    dense_units: list[Count] = Field(
        default=[32, 16], min_length=2, max_length=2, description="Widths of the dense layers."
    )
    dropouts: list[Dropout] = Field(
        default=[0.2, 0.1], min_length=2, max_length=2, description="The dropout after each."
    )
    learning_rate: float = Field(default=0.01, gt=0, description="Adam's first step size.")
    rate_decay: float = Field(
        default=0.8, gt=0, le=1, description="Factor on the step size after each epoch."
    )
    batch_size: int = Field(default=256, ge=1, description="Windows in a training step.")
    max_epochs: int = Field(default=12, ge=1, description="Most passes over the training windows.")
    patience: int = Field(default=4, ge=1, description="Epochs without a gain before stopping.")
    runs: int = Field(default=4, ge=1, le=20, description="Independent trainings, averaged.")

    @property
    def caveat(self) -> str | None:
        if "basal" not in self.streams or self.basal_delay_min >= SAFE_BASAL_DELAY_MIN:
            return None
        return (
            f"sees basal insulin only {self.basal_delay_min} minutes late, which tells it the "
            "future wherever an export stamps an hour's delivery at its start, as AZT1D does"
        )


PUBLISHED = {
    "basal_delay_min": 0,
    "scaling": "coefficients",
    "pools_doses": False,
    "trains_on_filled": False,
    "fusion_units": 256,
    "dense_units": [256, 64],
    "learning_rate": 0.0001,
    "rate_decay": 1.0,
    "batch_size": 1024,
    "max_epochs": 10_000,
    "patience": 300,
}


STUDY = Study(
    name="forecast",
    question="What will glucose be in 30 and in 60 minutes?",
    task=PersonalForecastTask,
    model=MultiScaleNetworks,
    chapter=chapter,
    settings=MultiScale,
    published=PUBLISHED,
    training_revision=3,
    scoring_revision=4,
)
