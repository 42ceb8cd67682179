"""The `[early_warning]` section of the settings."""

from typing import Literal

from pydantic import Field

from glyco_pipeline.settings.sections import SLOT_MIN, Scoring, Section

NAME = "early_warning"
InputGroup = Literal["hours", "clock", "personal", "on_board"]


class EarlyWarning(Section):
    """Our own alarm. It has no paper, so both profiles are the same."""

    false_alarms_per_day: float | None = Field(
        default=None, gt=0, description="A budget for each event. Unset, the alarm seeks best F1."
    )
    night_threshold: Literal["if_better", "never", "always"] = Field(
        default="if_better", description="Whether nights get a threshold of their own."
    )
    notice_min: int = Field(
        default=15, ge=5, le=35, multiple_of=5, description="The notice that the alarm aims for."
    )
    target_slots: int = Field(
        default=2, ge=1, le=9, description="Slots of lead, from the notice on, that it trains on."
    )
    inputs: list[InputGroup] = Field(
        default=["hours", "clock", "personal", "on_board"],
        description="What the model sees besides the last hour of glucose.",
    )
    has_auxiliary_targets: bool = Field(
        default=True, description="Also learn where glucose goes, which every slot can teach."
    )
    has_slow_copies: bool = Field(
        default=True, description="Also train on traces thinned to 15 minutes."
    )
    members: int = Field(default=4, ge=2, le=20, description="Networks in the ensemble.")
    units: int = Field(default=64, ge=1, description="Width of both hidden layers.")
    dropout: float = Field(default=0.1, ge=0, le=0.9, description="The dropout rate.")
    input_noise: float = Field(
        default=0.4, ge=0, description="Training noise on the hours and personal inputs."
    )
    learning_rate: float = Field(default=0.005, gt=0, description="Adam's first step size.")
    batch_size: int = Field(default=512, ge=1, description="Slots in a training step.")
    epochs: int = Field(default=8, ge=1, description="Passes over the training slots.")

    @property
    def rules(self) -> Scoring:
        """What training aims at. `[scoring]` changes how it is judged, and retrains nothing."""
        return Scoring(min_lead_slots=self.notice_min // SLOT_MIN)


DECISION = ("false_alarms_per_day", "night_threshold")
