"""The `[night_attention]` section of the settings."""

from pydantic import Field

from glyco_pipeline.prepare.night_windows import NightTask
from glyco_pipeline.settings.sections import (
    Clock,
    Horizons,
    NetworkSection,
    NightSection,
    Preparation,
)

NAME = "night_attention"
FINE_TUNED = f"{NAME}:fine_tuned"
FITTED_BASELINES = ("logistic", "autoregressive")


class NightAttention(NightSection, NetworkSection):
    """The attention networks. What is left unset follows the profile."""

    night_start: Clock = Field(default="22:00", description="First prediction of a night.")
    night_end: Clock = Field(default="06:00", description="Predictions stop before this.")
    horizons_min: Horizons = Field(
        default=list(range(30, 121, 10)), description="How far labels look ahead."
    )
    window_slots: int = Field(default=12, ge=3, le=48, description="Slots in the network's input.")
    filters: int = Field(default=16, ge=1, description="Filters of the convolution.")
    units: int = Field(default=16, ge=1, description="Width of each LSTM.")
    depth: int = Field(default=2, ge=1, le=4, description="LSTMs in the stack.")
    fine_tuning_fraction: float = Field(
        default=0.5, gt=0, lt=1, description="First share of a patient's nights to fine-tune on."
    )
    fine_tuning_rate: float = Field(default=0.001, gt=0, description="Adam's step size for that.")

    def task(self, preparation: Preparation) -> NightTask:
        clock = self.night_start, self.night_end
        return NightTask(*clock, self.window_slots, self.horizons_min, preparation.hypo_mg_dl)


# The paper gives no batch size, epochs or learning rate: these are usual ones.
PUBLISHED = {
    "filters": 256,
    "units": 128,
    "scaling": "min_max",
    "learning_rate": 0.001,
    "fine_tuning_rate": 0.0001,
    "batch_size": 64,
    "max_epochs": 50,
    "far_window_fraction": 1.0,
}
QUESTION = ("night_start", "night_end", "horizons_min")
