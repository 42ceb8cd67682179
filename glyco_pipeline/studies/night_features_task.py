"""What `night_features` asks: its settings, its arms and its folds."""

from typing import Literal

import pandas as pd
from pydantic import Field

from glyco_pipeline.prepare.night_windows import NightWindowing
from glyco_pipeline.prepare.splits import Fold, patient_folds
from glyco_pipeline.settings.sections import (
    Clock,
    Folds,
    Horizons,
    NightSection,
    Preparation,
)
from glyco_pipeline.store.warehouse import Cohort
from glyco_pipeline.tasks.base import Tables
from glyco_pipeline.tasks.night_alarm import NightAlarmTask

NAME = "night_features"
LEARNERS = ("forest", "lasso", "network")
SAMPLINGS = ("none", "over", "under")


class NightFeatures(NightSection):
    """Eight features, three learners. What is left unset follows the profile."""

    night_start: Clock = Field(default="00:00", description="First prediction of a night.")
    night_end: Clock = Field(default="06:00", description="Predictions stop before this.")
    horizons_min: Horizons = Field(default=[15, 30], description="How far labels look ahead.")
    window_slots: int = Field(default=9, ge=3, le=48, description="Slots behind the features.")
    low_slots: int = Field(default=3, ge=1, le=12, description="Consecutive slots that make a low.")
    long_gap_slots: int = Field(
        default=6, ge=3, le=48, description="A night that lacks this many in a row is left out."
    )
    negative_stride: int = Field(default=4, ge=1, description="Train on every nth negative window.")
    learner: Literal["forest", "lasso", "network"] = Field(
        default="forest", description="The learner of the study's own and its production model."
    )
    sampling: Literal["none", "over", "under"] = Field(
        default="none", description="The sampling of that model."
    )
    trees: int = Field(default=100, ge=1, description="Trees in the forest.")
    least_leaf: int = Field(default=5, ge=1, description="Fewest windows in a leaf.")
    lasso_c: float = Field(default=0.1, gt=0, description="Inverse strength of the L1 penalty.")
    hidden_units: int = Field(default=5, ge=1, le=30, description="Width of both hidden layers.")
    network_decay: float = Field(default=0.1, gt=0, description="The network's weight decay.")
    network_steps: int = Field(default=20, ge=1, description="Most Levenberg-Marquardt steps.")
    oversampling_noise: float = Field(
        default=0.05, ge=0, description="Noise on a copied window, as a share of each feature's SD."
    )

    def windowing(self, preparation: Preparation) -> NightWindowing:
        return NightWindowing(
            *(self.night_start, self.night_end, self.window_slots, self.horizons_min),
            *(preparation.hypo_mg_dl, self.low_slots, self.long_gap_slots),
        )

    def model_name(self, learner: str, sampling: str, has_clinical: bool) -> str:
        """The study's own model is chosen beforehand, never by its score."""
        if (learner, sampling, has_clinical) == (self.learner, self.sampling, False):
            return NAME
        return f"{NAME}:{learner}:{sampling}:{'clinical' if has_clinical else 'cgm'}"


PUBLISHED = {"trees": 500, "network_steps": 100}


class TenFoldNights(NightAlarmTask):
    alarm_rests_on = "the eight features"
    paper_part_in_alarm = "has no say"
    question_settings = (*NightAlarmTask.question_settings, "window_slots")

    @property
    def paper_model(self) -> str:
        return f"the paper's {self.settings.learner}"

    def folds(self, group_of: dict[str, str], settings: Folds) -> list[Fold]:
        """The paper's ten, in a cohort of any size that has the patients for them."""
        grouped = Folds(leave_one_out_up_to=settings.count, count=settings.count)
        return patient_folds(group_of, grouped, self.seed)

    def evaluate(self, predictions: pd.DataFrame, cohort: Cohort) -> Tables:
        seen = cohort.table("slots").dropna(subset="observed_mg_dl")
        recorded = self.windowing.night_of(seen["time"]).groupby(seen["patient_id"]).nunique()
        used = self.samples(cohort).groupby("patient_id")["night"].nunique()
        nights = pd.DataFrame({"recorded": recorded, "used": used}).fillna(0).reset_index()
        return super().evaluate(predictions, cohort) | {"nights": nights}
